"""A PSF for each of several frames of one scene.

The image is integrated out under a Gaussian prior, which leaves a cost in the PSFs alone. Frames that differ
fix each other's PSFs, up to a blur that all of them share. That is held by the PSFs' positivity, a cost on their
spread, and a start whose width follows from how much the frames differ (von der Lühe's spectral ratio).
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import TINY, Array, Shape, Spectrum
from napari_blinddeconv.solver.measures.noise import NoiseModel
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.psf import resized
from napari_blinddeconv.solver.model.recording import MaskedBlur
from napari_blinddeconv.solver.numerics import filters, heartbeat
from napari_blinddeconv.solver.numerics.grid import Grid, length_of
from napari_blinddeconv.solver.numerics.spectra import inverse_filter, power_of, squared
from napari_blinddeconv.solver.optimize.lbfgs import descend

# Each round fills in the unseen pixels so many times, and then descends for so many iterations.
_ROUNDS = 4
_ITERATIONS = 20
_FILLS = 3
# The power of each frequency counts up to this many times the noise's. A low cap is better conditioned.
_CAPS = 30, 3000
# The first prior: the sharp gradient has this many times the observed power, and this slope.
_SHARPENING = 20
_SLOPE = 0.4
# From the second round on, the prior is the image's own smoothed spectrum to this power.
_ADAPTATION = 0.8
# The first PSF's radius is `_RADIUS` over the frequency at which the frames' mean has `_RATIO` times the power
# of their differences.
_RADIUS = 0.2
_RATIO = 30
_RINGS = 200
_MILD_SHARPENING = 1.5
_MILD_RADIUS = 1.5
# Where the frames' mean MTF is under this, they are taken not to differ.
_LEAST_MTF = 0.1
# The cost of light at the support's rim. Without it, all frames get a halo that they do not have: from a smooth
# scene such as a planet, and from what is left of a local warp. It is the first over the share of the variance that is
# in detail, up to the second, plus the third for frames that seem warped.
_SPREAD_COST, _MOST_SPREAD_COST, _COST_IF_WARPED = 0.003, 3.0, 1.2


def frame_psfs(
    views: Sequence[Observation],
    noises: Sequence[NoiseModel],
    support: Shape,
    effort: float,
    seem_warped: bool,
    diverse: bool,
) -> Array:
    """A PSF for each of these views, which are in register and in the same standardised units.

    Unless the frames are `diverse` in their blur, they differ mostly by noise, compression and warping, to which no
    halo must be fitted.
    """
    frames = [MaskedBlur(view, support) for view in views]
    noise = float(np.median([each.variance(view.values).mean() for each, view in zip(noises, views, strict=True)]))
    grid = frames[0].grid
    seen = np.stack([frame.seen for frame in frames])
    filled = np.stack([frame.observed for frame in frames])
    slopes = grid.laplacian + 1e-4
    level = np.mean([np.square(frame.observed_gradient).sum(0)[frame.seen].mean() for frame in frames])
    sharpening = _SHARPENING if diverse else _MILD_SHARPENING
    first = (sharpening * float(level) + 1e-9) / slopes / (grid.laplacian + 0.02) ** _SLOPE
    prior = first
    offsets = np.indices(support) - np.reshape(support, (-1, *[1] * len(support))) // 2
    at_rim = (_spread_cost(frames) + _COST_IF_WARPED * seem_warped) / len(frames)
    spread = (at_rim * np.square(length_of(offsets) / (max(support) / 2))).astype(np.float32)
    radius = _first_radius(frames) if diverse else _MILD_RADIUS
    start = 1 / (1 + np.square(length_of(offsets) / radius))
    roots = np.stack([start / np.linalg.norm(start)] * len(frames)).astype(np.float32)
    steps = max(1, round(_ITERATIONS * effort))
    last_cap = _CAPS[1] if diverse else _CAPS[0]
    for index, cap in enumerate(np.geomspace(_CAPS[0], last_cap, _ROUNDS).tolist()):
        otfs = _otfs(grid, roots)
        gain = otfs.conj() / (power_of(otfs) + noise / prior)
        for _ in range(_FILLS):
            image = (gain * grid.transform(filled)).sum(0)
            filled = np.where(seen, filled, grid.invert(otfs * image))
        if index:
            own = _smoothed(squared(image) * slopes) / (grid.size * slopes) + 1e-9
            prior = own**_ADAPTATION * first ** (1 - _ADAPTATION)
        spectra = grid.transform(filled) / np.float32(grid.size**0.5)
        cost = _Cost(grid, spectra, _smoothed(noise + power_of(spectra) / (len(frames) * cap)), prior, spread)
        roots = descend(cost, roots, 0.3 / cap, steps)
        heartbeat.show(_kernels(roots)[0])
    return _kernels(roots)


def with_mean(kernels: Array, wanted: Array) -> Array:
    """PSFs that differ from each other as these do, but whose mean is `wanted`."""
    support = kernels.shape[1:]
    grid = Grid([2 * side for side in support], (1.0,) * len(support))
    otfs = np.stack([grid.otf(psf) for psf in kernels])
    mean = otfs.mean(0)
    ratios = 1 + (otfs - mean) * inverse_filter(mean, _LEAST_MTF**2)
    found = grid.cut(grid.invert(ratios * grid.otf(resized(wanted, support))), support).clip(0)
    return np.asarray(found / _each_sum(found))


class _Cost:
    """The negative log marginal likelihood for each pixel, and its gradient in the PSFs' square roots."""

    def __init__(self, grid: Grid, spectra: Spectrum, variance: Array, prior: Array, spread: Array) -> None:
        self._grid = grid
        self._spectra = spectra
        self._spread = spread
        self._variance = variance
        self._damping = variance / prior
        self._counts = grid.multiplicity * (grid.laplacian > 0) / grid.size

    def __call__(self, roots: Array) -> tuple[float, Array]:
        otfs = _otfs(self._grid, roots)
        total = power_of(otfs) + self._damping
        image = (otfs.conj() * self._spectra).sum(0) / total
        misfit = otfs * image - self._spectra
        cost = (power_of(misfit) + self._damping * squared(image)) / self._variance + np.log(total)
        misfit *= image.conj() / self._variance
        misfit += otfs / total
        slope = 2 * self._grid.cut(self._grid.invert(misfit), roots.shape[1:])
        slope += self._spread
        kernels = _kernels(roots)
        slope -= _each_sum(slope * kernels)
        total_cost = float((cost * self._counts).sum() + (kernels * self._spread).sum())
        return total_cost, 2 * roots * slope / _each_sum(roots * roots)


def _spread_cost(frames: Sequence[MaskedBlur]) -> float:
    mean = np.mean([frame.observed[frame.frame] for frame in frames], axis=0)
    detail = filters.gaussian(mean, 4) - filters.gaussian(mean, 8)
    return min(_SPREAD_COST * float(mean.var()) / (float(detail.var()) + TINY), _MOST_SPREAD_COST)


def _each_sum(stack: Array) -> Array:
    return np.asarray(stack.sum(tuple(range(1, stack.ndim)), keepdims=True))


def _kernels(roots: Array) -> Array:
    return np.asarray(roots * roots / _each_sum(roots * roots))


def _otfs(grid: Grid, roots: Array) -> Spectrum:
    return grid.transform(np.stack([grid.place(psf) for psf in _kernels(roots)]))


def _smoothed(spectrum: Array) -> Array:
    modes = ["wrap"] * (spectrum.ndim - 1) + ["nearest"]
    return np.asarray(ndimage.uniform_filter(spectrum, 7, mode=modes).clip(TINY))


def _first_radius(frames: Sequence[MaskedBlur]) -> float:
    grid = frames[0].grid
    shared = np.logical_and.reduce([frame.seen_gradient for frame in frames])
    spectra = [grid.transform(frame.observed_gradient * shared) for frame in frames]
    mean = np.mean(spectra, axis=0)
    rings = (np.sqrt(sum(f * f for f in grid.frequencies)) * _RINGS).astype(int).ravel()
    common = np.bincount(rings, power_of(mean).ravel())
    scatter = np.sum([power_of(spectrum - mean) for spectrum in spectra], axis=0)
    differing = np.bincount(rings, scatter.ravel()) / max(len(frames) - 1, 1)
    filled = np.flatnonzero(np.bincount(rings))[1:]
    if not filled.size:
        return 1.0
    falling = np.maximum.accumulate(np.log((differing[filled] + TINY) / (common[filled] + TINY)))
    return float(_RADIUS * _RINGS / (np.interp(-np.log(_RATIO), falling, filled) + 0.5))
