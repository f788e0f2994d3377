"""The image behind one or more frames with photon noise.

The image is `ground + root^2`, so it never falls below the ground, and stars get no dark rings. The prior is
a rounded total variation of `root`, whose noise is the same everywhere. It smooths faint places more than bright
ones, and being quadratic for gentle slopes, it makes no staircases. The problem has a minimum, so more
iterations do no harm.

It is solved by Polyak's heavy ball, with steps and momenta that follow Brakhage's nu-method, under a bound on the
curvature at each pixel. Nothing in a step depends on distant pixels, so tiles agree with the whole.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver import filters
from napari_blinddeconv.solver.arrays import Array, Mask, Spectrum
from napari_blinddeconv.solver.compiling import compiled
from napari_blinddeconv.solver.descent import dot
from napari_blinddeconv.solver.grid import Grid, power_of
from napari_blinddeconv.solver.ground import ground_of, smoothed
from napari_blinddeconv.solver.kernels import row_difference
from napari_blinddeconv.solver.noise import NoiseModel, noise_model
from napari_blinddeconv.solver.observation import Observation, once
from napari_blinddeconv.solver.operator import MaskedBlur
from napari_blinddeconv.solver.problem import State

# The prior's weight, times the height of the features in root photons. A voxel has more neighbours to go by.
_WEIGHTS = {2: 2.8, 3: 0.35}
# The slope, in root photons, at which the prior turns from quadratic to linear.
_ROUNDING = 0.5
# No PSF is exact, so this share of the light is added to the noise.
_MODEL_ERROR = 0.003
# A prior on the curvature, with this many times that weight, holds back voxel-sized noise. It would widen stars.
_CURVATURE = {2: 0.0, 3: 0.1}
# Clipped areas narrower than this are bleed trails or small cores, and set no bound on the light.
_BLEED_WIDTH = 5
# Steps grow to this many times the inverse curvature. From 2 (1 + momentum) on, they would diverge.
_LONGEST_STEP = 3.6
_MOST_MOMENTUM = 0.95
# A root loses at most this share in one step, and stays clear of the slow denormal numbers.
_DEEPEST_FALL = 0.7
_LEAST_ROOT = 1e-6
_START_DAMPING = 0.002


@dataclass(frozen=True)
class Scale:
    """What one photon adds to a value, and how high the features stand in root photons."""

    photon: float
    height: float


@once
def scale_of(sample: Observation) -> Scale:
    return scale_in(smoothed(sample), sample.seen, noise_model(sample), ground_of(sample, sample))


def scale_in(smooth: Array, seen: Mask, noise: NoiseModel, ground: Array) -> Scale:
    photon = max(noise.photon, 0.1 * _MODEL_ERROR**2 * float(np.ptp(smooth)))  # keeps noiseless data well scaled
    roots = _first_root(smooth, ground, noise, photon)[seen]
    heights = np.square(roots - np.quantile(roots, 0.1), dtype=np.float64)
    return Scale(photon, max(float(np.sqrt(dot(heights, heights) / (heights.sum() + 1e-9))), 0.5))


def photon_image(
    frames: Sequence[MaskedBlur], psfs: Sequence[Array], noises: Sequence[NoiseModel], strength: float, ground: Array,
    scale: Scale, count: int,
) -> Generator[State, None, Array]:  # fmt: skip
    """The image on the frames' common grid, after `count` iterations. The states hold photons above the ground."""
    grid, photon = frames[0].grid, scale.photon
    otfs = np.stack([grid.otf(psf) for psf in psfs])
    smooth = filters.gaussian(np.mean([frame.observed for frame in frames], axis=0), 1.0)
    if ground.ndim:
        margin = [(0, total - n) for total, n in zip(grid.shape, ground.shape, strict=True)]
        ground = np.pad(ground, margin, constant_values=np.median(ground[::4, ::4]))
    counts = np.stack([(frame.observed - ground) / photon for frame in frames])
    weights, upward = _weights(frames, noises, smooth, ground, photon)
    root = _first_root(smooth, ground, min(noises, key=lambda model: model.floor), photon)
    prior = _Prior(grid, strength * _WEIGHTS[len(grid.shape)] / scale.height, otfs)
    mirrored = otfs.conj()
    if len(frames) > 1:  # together they pass all frequencies, so a linear filter is a good start
        damping = np.float32(len(frames) * _START_DAMPING) * (grid.laplacian + (grid.laplacian > 0))
        sharp = grid.invert((grid.transform(counts) * mirrored).sum(0) / (power_of(otfs) + damping))
        root = np.sqrt(np.maximum(sharp, (1 - _DEEPEST_FALL) * root * root))
    light, velocity = np.square(root, out=smooth), np.zeros_like(root)

    def spread(misfits: Array) -> Array:
        spectra = grid.transform(misfits)
        spectra *= mirrored
        return grid.invert(spectra[0] if len(spectra) == 1 else spectra.sum(0))

    support = spread(weights * counts)
    for index in range(count):
        spectrum = grid.transform(light)[None]
        misfits = grid.invert(np.multiply(spectrum, otfs, out=spectrum if len(otfs) == 1 else None))
        grid.run(_weigh, misfits.size, *(a.reshape(-1) for a in (misfits, counts, weights, upward)))
        arrays = root, light, velocity, support, spread(misfits), prior.slope(root)
        momentum, step = min(index / (index + 3), _MOST_MOMENTUM), 1 + (_LONGEST_STEP - 1) * index / (index + 2)
        grid.run(_advance, root.size, *(a.reshape(-1) for a in arrays), momentum, step, prior.stiffest, prior.overlap)
        yield State(light[frames[0].frame], (index + 1) / (count + 1))
    return np.asarray(light * np.float32(photon) + ground)


class _Prior:
    """`stiffest` bounds its curvature. With the data's, that is the greater plus `overlap` times the lesser."""

    def __init__(self, grid: Grid, weight: float, otfs: Spectrum) -> None:
        self._grid, self._weight, self._bending = grid, weight, weight * _CURVATURE[len(grid.shape)]
        self._flux, self._slope = np.empty((len(grid.shape), *grid.shape), np.float32), np.empty(grid.shape, np.float32)
        stiffness = (weight / _ROUNDING + self._bending * grid.laplacian) * grid.laplacian
        self.stiffest = float(stiffness.max()) + 1e-12
        self.overlap = float((power_of(otfs) / len(otfs) + stiffness / self.stiffest).max()) - 1

    def slope(self, root: Array) -> Array:
        grid, flux = self._grid, self._grid.gradient(root, self._flux)
        if self._bending:
            grid.gradient_adjoint(flux, self._slope)
        planes = grid.planes(flux), grid.planes(self._slope)
        grid.run(_saturate, grid.rows, *planes, grid.weights, self._weight, self._bending)
        return grid.gradient_adjoint(flux, self._slope)


@compiled
def _saturate(
    start: int, stop: int, flux: Array, curvature: Array, weights: Array, weight: float, bending: float
) -> None:
    """Turn the root's gradient into the prior's derivative with respect to it."""
    axes, width = len(weights), flux.shape[3]
    share, bend = np.empty(width, np.float32), np.zeros(width, np.float32)
    for row in range(start, stop):
        z, y = divmod(row, flux.shape[2])
        share[:] = _ROUNDING**2
        for axis in range(axes):
            line = flux[axis, z, y]
            for x in range(width):
                share[x] += line[x] * line[x]
        for x in range(width):
            share[x] = np.float32(weight) / np.sqrt(share[x])
        for axis in range(axes):
            line = flux[axis, z, y]
            if bending:
                row_difference(bend, curvature, z, y, axis + 3 - axes, np.float32(bending * weights[axis]))
            for x in range(width):
                line[x] = line[x] * share[x] + bend[x]


@compiled
def _weigh(start: int, stop: int, predicted: Array, counts: Array, weights: Array, upward: Mask) -> None:
    """Turn predictions into weighted misfits. Where the count is a lower bound, too much light is none."""
    predicted, counts, weights, upward = (
        predicted[start:stop],
        counts[start:stop],
        weights[start:stop],
        upward[start:stop],
    )
    for i in range(predicted.size):
        misfit = predicted[i] - counts[i]
        predicted[i] = misfit * weights[i] * np.float32(not (upward[i] & (misfit > 0)))


@compiled
def _advance(
    start: int, stop: int, root: Array, light: Array, velocity: Array, support: Array, excess: Array, pull: Array,
    momentum: float, step: float, stiffest: float, overlap: float,
) -> None:  # fmt: skip
    """One step. `support` and `excess` are the weighted counts and misfits, spread back by the PSF."""
    root, light, velocity = root[start:stop], light[start:stop], velocity[start:stop]
    support, excess, pull = support[start:stop], excess[start:stop], pull[start:stop]
    kept, length, prior, shared = np.float32(momentum), np.float32(step), np.float32(stiffest), np.float32(overlap)
    for i in range(root.size):
        data = np.float32(4) * max(support[i] + excess[i], np.float32(0)) + np.float32(2) * abs(excess[i])
        slope = np.float32(2) * root[i] * excess[i] + pull[i]
        move = kept * velocity[i] - length * slope / (max(data, prior) + shared * min(data, prior))
        velocity[i] = max(move, np.float32(-_DEEPEST_FALL) * root[i])
        root[i] = max(root[i] + velocity[i], np.float32(_LEAST_ROOT))
        light[i] = root[i] * root[i]


def _weights(
    frames: Sequence[MaskedBlur], noises: Sequence[NoiseModel], smooth: Array, ground: Array, photon: float
) -> tuple[Array, Mask]:
    """The inverse variances in photons, which are zero outside M, and the pixels that are only lower bounds."""
    error = np.square(_MODEL_ERROR * (smooth - ground))
    weights = np.stack([photon**2 / (replace(n, gain=max(n.gain, photon)).variance(smooth) + error) for n in noises])
    both_ways, upward = (np.stack(masks) for masks in zip(*map(_without_bleeding, frames), strict=True))
    weights *= both_ways | upward
    return weights, upward


def _first_root(smooth: Array, ground: Array, noise: NoiseModel, photon: float) -> Array:
    return np.asarray(np.sqrt((smooth - ground).clip(0) / photon + 0.3 * noise.floor**0.5 / photon))


def _without_bleeding(frame: MaskedBlur) -> tuple[Mask, Mask]:
    """The pixels that count both ways, and those that are lower bounds. Charge also spills into a trail's rim."""
    if not frame.clipped.any():
        return frame.seen, frame.clipped
    wide = ndimage.maximum_filter(
        ndimage.minimum_filter(frame.clipped, _BLEED_WIDTH, axes=(-2, -1)), _BLEED_WIDTH, axes=(-2, -1)
    )
    runs = [ndimage.minimum_filter1d(frame.clipped & ~wide, 2 * _BLEED_WIDTH - 1, axis) for axis in (-2, -1)]
    trails = ndimage.binary_propagation(runs[0] | runs[1], mask=frame.clipped & ~wide)
    return frame.seen & ~ndimage.maximum_filter(trails, 5, axes=(-2, -1)), frame.clipped & ~trails
