"""Pixels that were left out: a first guess for them, and which of them cannot be recovered."""

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import TINY, Array, Mask, Shape
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.resampling import resample

# The prior alone closes gaps up to this wide, however narrow the PSF is.
_ALWAYS_BRIDGED = 3
# A coarse pixel of which this share is known needs nothing from coarser ones.
_ENOUGH = 0.25
_FADING = 7  # pixels


def fill_smoothly(values: Array, known: Mask) -> Array:
    """Interpolate the unknown pixels without making edges, which an estimator would take for sharp detail."""
    if known.all():
        return values
    return np.where(known, values, topped_up(np.where(known, values, 0), known.astype(np.float32)))


def topped_up(values: Array, trust: Array) -> Array:
    """Each value by its `trust`, from 0 to 1, and for the rest the mean of its more trusted surroundings."""
    return _spread(values * trust, trust)


def faded(seen: Mask | Array) -> Array:
    """A window that falls smoothly to 0 towards what is not seen. Hard edges would add a flat, sharp spectrum."""
    hard = np.asarray(seen, np.float32)
    if hard.min() == 1:
        return hard
    window = (2 * ndimage.uniform_filter(hard, _FADING, mode="wrap") - 1).clip(0) * hard
    return np.asarray(window if window.any() else hard)


def too_wide(holes: Mask, reach: Shape) -> Mask:
    """The parts of `holes` that a PSF with these sides does not bridge."""
    if not holes.any():
        return holes
    box = [(max(side, _ALWAYS_BRIDGED) + 1) | 1 for side in reach]
    core = filters.eroded(holes, box)
    # Growing the core back by more than it shrank keeps the rounded rim of a wide hole with it.
    return np.asarray(filters.dilated(core, [(3 * side // 2) | 1 for side in box]) & holes)


def _spread(total: Array, weight: Array) -> Array:
    """The weighted mean at each pixel, topped up from ever coarser ones where the weight is short of 1."""
    if total.size == 1:
        return np.asarray(total / np.maximum(weight, TINY))
    half, down, up = [(n + 1) // 2 for n in total.shape], [0.5] * total.ndim, [2.0] * total.ndim
    coarse_total, coarse_weight = resample(total, half, down), resample(weight, half, down)
    boost = 1 / np.maximum(coarse_weight, _ENOUGH)
    coarse = coarse_total * boost
    if coarse_weight.min() < _ENOUGH:
        coarse = _spread(coarse, coarse_weight * boost)
    return np.asarray(total + (1 - weight) * resample(coarse, total.shape, up))
