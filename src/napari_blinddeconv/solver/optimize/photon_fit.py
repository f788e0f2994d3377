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
from functools import reduce

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import Array, Mask, Spectrum, dot, quantile
from napari_blinddeconv.solver.compiled.emitting import FLOATS
from napari_blinddeconv.solver.compiled.photon import DEEPEST_FALL, ROUNDING, advance, bend, saturate, weigh
from napari_blinddeconv.solver.measures.ground import ground_of, smoothed
from napari_blinddeconv.solver.measures.noise import NoiseModel, noise_model
from napari_blinddeconv.solver.model.observation import Observation, once
from napari_blinddeconv.solver.model.operator import MaskedBlur
from napari_blinddeconv.solver.model.problem import State
from napari_blinddeconv.solver.model.variation import VaryingOtf
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.grid import Filter, Grid
from napari_blinddeconv.solver.numerics.spectra import power_of

# No PSF is exact, so this share of the light is added to the noise.
_MODEL_ERROR = 0.003
# A prior on the curvature, with this many times that weight, holds back voxel-sized noise. It would widen stars.
_CURVATURE = {2: 0.0, 3: 0.1}
# Clipped areas narrower than this are bleed trails or small cores, and set no bound on the light.
_BLEED_WIDTH = 5
# Steps grow to this many times the inverse curvature. From 2 (1 + momentum) on, they would diverge.
_LONGEST_STEP = 3.7
_MOST_MOMENTUM = 0.95
# The momentum is 1/2 after this many iterations. Sooner gathers points faster, but overshoots in smooth specimens.
DELAY, DELAY_FOR_POINTS = 3.0, 1.7
_START_DAMPING = 0.002


@dataclass(frozen=True)
class Scale:
    """What one photon adds to a value, and how high the features stand in root photons."""

    photon: float
    height: float

    def prior_weight(self, ndim: int, is_specimen: bool) -> float:
        """A voxel has more neighbours to go by. Under a height of 4, a flat specimen needs no more smoothing."""
        if ndim == 3:
            return 0.35 / self.height
        return float(1.2 / max(self.height, 4) ** 0.7) if is_specimen else 2.8 / self.height


@once
def scale_of(sample: Observation) -> Scale:
    return scale_in(smoothed(sample), sample.seen, noise_model(sample), ground_of(sample, sample))


def scale_in(smooth: Array, seen: Mask, noise: NoiseModel, ground: Array) -> Scale:
    photon = max(noise.photon, 0.1 * _MODEL_ERROR**2 * float(np.ptp(smooth)))  # keeps noiseless data well scaled
    roots = _first_root(smooth, ground, noise, photon)[seen]
    heights = np.square(roots - quantile(roots, 0.1), dtype=np.float64)
    return Scale(photon, max(float(np.sqrt(dot(heights, heights) / (heights.sum() + 1e-9))), 0.5))


def photon_image(
    frames: Sequence[MaskedBlur],
    psfs: Sequence[Array],
    noises: Sequence[NoiseModel],
    weight: float,
    ground: Array,
    photon: float,
    count: int,
    delay: float = DELAY,
) -> Generator[State, None, Array]:
    """The image on the frames' common grid, after `count` iterations under a prior with this `weight`.

    `photon` is the unit in which light is counted. The states hold photons above the ground.
    """
    grid = frames[0].grid
    otfs = np.stack([grid.otf(psf) for psf in psfs]) if len(psfs) > 1 else grid.otf(psfs[0])[None]
    smooth = filters.gaussian(reduce(np.add, (frame.observed for frame in frames)) / len(frames), 1.0)
    ground = frames[0].on_grid(ground)
    counts = np.stack([(frame.observed - ground) / photon for frame in frames], dtype=np.float32)
    weights, upward = _weights(frames, noises, smooth, ground, photon)
    root = _first_root(smooth, ground, min(noises, key=lambda model: model.floor), photon)
    prior = _Prior(grid, weight, otfs)
    if len(frames) > 1:  # together they pass all frequencies, so a linear filter is a good start
        damping = np.float32(len(frames) * _START_DAMPING) * (grid.laplacian + (grid.laplacian > 0))
        sharp = grid.invert((grid.transform(counts) * otfs.conj()).sum(0) / (power_of(otfs) + damping))
        root = np.sqrt(np.maximum(sharp, (1 - DEEPEST_FALL) * root * root))
    # One array holds the light, a lone frame's misfits and their excess in turn, so that more stays in the cache.
    light, velocity, support = smooth, np.zeros_like(root), np.empty_like(root)
    misfits = light[None] if len(frames) == 1 else np.empty_like(counts)
    transfer = frames[0].transfer(psfs[0])
    blur, spread = _varying(transfer) if isinstance(transfer, VaryingOtf) else _operators(frames[0], otfs)
    spread(np.multiply(weights, counts, out=misfits), support)
    np.square(root, out=light)
    for index in range(count):
        blur(light, misfits)
        grid.run(weigh, misfits.size // FLOATS, *(a.ravel() for a in (misfits, counts, weights, upward)))
        spread(misfits, light)
        arrays = (a.ravel() for a in (root, light, velocity, support, prior.flux(root)))
        momentum = min(index / (index + delay), _MOST_MOMENTUM)
        step = 1 + (_LONGEST_STEP - 1) * index / (index + delay / 3)
        grid.run(advance, grid.rows, *arrays, grid.lattice, momentum, step, prior.stiffest, prior.overlap)
        yield State(light[frames[0].frame], (index + 1) / (count + 1))
    np.multiply(light, np.float32(photon), out=root)
    return np.add(root, ground, out=root)


def _varying(otf: VaryingOtf) -> tuple[Filter, Filter]:
    """From the image to a lone frame, and its adjoint."""

    def blur(image: Array, out: Array) -> None:
        out[...] = otf.blurred(image)

    def spread(frames: Array, out: Array) -> None:
        out[...] = otf.spread(frames[0])

    return blur, spread


def _operators(frame: MaskedBlur, otfs: Spectrum) -> tuple[Filter, Filter]:
    """From the image to all the frames, and its adjoint."""
    grid = frame.grid
    if len(otfs) == 1:
        return grid.filters(otfs[0], frame.shape)
    mirrored = otfs.conj()

    def blur(image: Array, out: Array) -> None:
        out[...] = grid.invert(grid.transform(image) * otfs)

    def spread(frames: Array, out: Array) -> None:
        spectra = grid.transform(frames)
        out[...] = grid.invert(np.multiply(spectra, mirrored, out=spectra).sum(0))

    return blur, spread


class _Prior:
    """`stiffest` bounds its curvature. With the data's, that is the greater plus `overlap` times the lesser."""

    def __init__(self, grid: Grid, weight: float, otfs: Spectrum) -> None:
        self._grid, self._weight, self._bending = grid, weight, weight * _CURVATURE[len(grid.shape)]
        self._flux = np.empty(len(grid.shape) * grid.size, np.float32)
        self._bends = np.empty(grid.size if self._bending else 0, np.float32)
        stiffness = (weight / ROUNDING + self._bending * grid.laplacian) * grid.laplacian
        self.stiffest = float(stiffness.max()) + 1e-12
        self.overlap = float((power_of(otfs) / len(otfs) + stiffness / self.stiffest).max()) - 1

    def flux(self, root: Array) -> Array:
        """The prior's derivative with respect to the root's gradient."""
        grid, flat = self._grid, root.ravel()
        if self._bending:
            grid.run(bend, grid.rows, self._bends, flat, grid.lattice)
        grid.run(saturate, grid.rows, self._flux, flat, self._bends, grid.lattice, self._weight, self._bending)
        return self._flux


def _weights(
    frames: Sequence[MaskedBlur], noises: Sequence[NoiseModel], smooth: Array, ground: Array, photon: float
) -> tuple[Array, Mask]:
    """The inverse variances in photons, which are zero outside M, and the pixels that are only lower bounds."""
    error = np.square(_MODEL_ERROR * (smooth - ground))
    weights = np.stack(
        [photon**2 / (replace(n, gain=max(n.gain, photon)).variance(smooth) + error) for n in noises], dtype=np.float32
    )
    both_ways, upward = (np.stack(masks) for masks in zip(*map(_without_bleeding, frames), strict=True))
    weights *= both_ways | upward
    return weights, upward


def _first_root(smooth: Array, ground: Array, noise: NoiseModel, photon: float) -> Array:
    return np.asarray(np.sqrt((smooth - ground).clip(0) / photon + 0.3 * noise.floor**0.5 / photon))


def _without_bleeding(frame: MaskedBlur) -> tuple[Mask, Mask]:
    """The pixels that count both ways, and those that are lower bounds. Charge also spills into a trail's rim."""
    square, long = (_BLEED_WIDTH, _BLEED_WIDTH), 2 * _BLEED_WIDTH - 1
    if not frame.clipped.any():
        return frame.seen, frame.clipped
    narrow = frame.clipped & ~filters.dilated(filters.eroded(frame.clipped, square), square)
    runs = filters.eroded(narrow, (long, 1)) | filters.eroded(narrow, (1, long))
    trails = ndimage.binary_propagation(runs, mask=narrow) if runs.any() else runs
    return frame.seen & ~filters.dilated(trails, (5, 5)), frame.clipped & ~trails
