"""The image behind one or more frames with photon noise.

The image is `ground + root^2`, so it never falls below the ground, and stars get no dark rings. The prior is
a rounded total variation of `root`, whose noise is the same everywhere. It smooths faint places more than bright
ones, and being quadratic for gentle slopes, it makes no staircases. The problem has a minimum, so more
iterations do no harm.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import Array, Mask
from napari_blinddeconv.solver.descent import descend, dot
from napari_blinddeconv.solver.grid import power_of
from napari_blinddeconv.solver.ground import ground_of, smoothed
from napari_blinddeconv.solver.noise import NoiseModel, noise_model
from napari_blinddeconv.solver.observation import Observation, once
from napari_blinddeconv.solver.operator import MaskedBlur

# The prior's weight, times the height of the features in root photons. A voxel has more neighbours to go by.
_WEIGHTS = {2: 2.8, 3: 0.35}
# The slope, in root photons, at which the prior turns from quadratic to linear.
_ROUNDING = 0.5
# No PSF is exact, so this share of the light is added to the noise.
_MODEL_ERROR = 0.003
_DAMPING = 0.1
# A prior on the curvature, with this many times that weight, holds back voxel-sized noise. It would widen stars.
_CURVATURE = {2: 0.0, 3: 0.1}
# Clipped areas narrower than this are bleed trails or small cores, and set no bound on the light.
_BLEED_WIDTH = 5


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


def photon_images(
    frames: Sequence[MaskedBlur], psfs: Sequence[Array], noises: Sequence[NoiseModel], strength: float, ground: Array,
    scale: Scale,
) -> Iterator[Array]:  # fmt: skip
    """Ever better images on the frames' common grid, until they have converged."""
    grid, noise = frames[0].grid, min(noises, key=lambda model: model.floor)
    otfs = np.stack([grid.otf(psf) for psf in psfs])
    smooth = ndimage.gaussian_filter(np.mean([frame.observed for frame in frames], axis=0), 1.0)
    photon = scale.photon
    if ground.ndim:
        ground = np.pad(ground, [(0, g - n) for g, n in zip(grid.shape, ground.shape, strict=True)], mode="median")

    counts = (np.stack([frame.observed for frame in frames]) - ground) / photon
    error = np.square(_MODEL_ERROR * (smooth - ground))
    weights = np.stack([photon**2 / (replace(n, gain=max(n.gain, photon)).variance(smooth) + error) for n in noises])
    masks = [_without_bleeding(frame) for frame in frames]
    both_ways, upward = (weights * np.stack(mask) for mask in zip(*masks, strict=True))
    start, prior = _first_root(smooth, ground, noise, photon), strength * _WEIGHTS[len(grid.shape)] / scale.height
    stiffness = prior * _CURVATURE[len(grid.shape)]
    mirrored, any_clipped = otfs.conj(), upward.any()

    def objective(root: Array) -> tuple[float, Array]:
        misfit = grid.invert(grid.transform(root * root) * otfs) - counts
        pull = misfit * both_ways
        if any_clipped:
            pull += np.minimum(misfit, 0) * upward
        slopes = grid.gradient(np.abs(root))  # or a change of sign would pin a dark line
        lengths = np.sqrt(np.einsum("i...,i...->...", slopes, slopes) + np.float32(_ROUNDING**2))
        cost = dot(pull, misfit) / 2 + prior * float(lengths.sum(dtype=np.float64))
        curvature = grid.gradient_adjoint(slopes) if stiffness else None
        slopes *= prior / lengths
        if curvature is not None:
            cost += stiffness * dot(curvature, curvature) / 2
            slopes += grid.gradient(stiffness * curvature)
        slope = 2 * root * grid.invert((grid.transform(pull) * mirrored).sum(0)) + np.sign(
            root
        ) * grid.gradient_adjoint(slopes)
        return cost, slope

    # In root photons the Hessian is nearly the same everywhere, so one filter preconditions it.
    inverse = 1 / (
        4 * power_of(otfs)
        + _DAMPING * len(frames) ** 0.5
        + (prior / _ROUNDING + stiffness * grid.laplacian) * grid.laplacian
    )
    yield smooth
    for root, _ in descend(objective, start, lambda slope: frames[0].predict(slope, inverse)):
        yield root * root * np.float32(photon) + ground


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
