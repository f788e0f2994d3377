"""The smooth warps by which registered flat frames still differ, as the air ripples or the field rotates.

They are found by Lucas and Kanade's steps, from coarse to fine, against the frames' mean. Their own mean is zero.
"""

from collections.abc import Sequence
from functools import partial
from itertools import combinations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from napari_blinddeconv.solver.arrays import TINY, Array, Mask, thinned
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import filters

# For each step, the deviations in pixels by which the frames are smoothed, and over which a shift is shared.
_STEPS = (6, 40), (4, 24), (3, 16), (2, 12), (2, 10), (1.5, 10), (1.5, 10)
# A place with this share of the mean squared slope takes half of its step.
_DAMPING = 0.02
# A cubic spline takes its value from a square of this side, near enough.
_SPLINE = 5
# Warps are checked on detail of this deviation, at every so many pixels, with filters that reach so many of those.
_FINENESS, _STRIDE, _TAPS = 3, 4, 4


def warps_of(views: Sequence[Observation]) -> tuple[Array, float]:
    """By frame and axis, where each pixel of the mean lies in the frame, from its own place.

    The second value is the RMS in pixels of what is more than one shift for each frame, where there is detail.
    """
    warps = np.zeros((len(views), 2, *views[0].shape), np.float32)
    for fineness, reach in _STEPS:
        details = [_detail(view, warp, fineness) for view, warp in zip(views, warps, strict=True)]
        counts = np.sum([seen for _, seen in details], axis=0, dtype=np.float32)
        mean = np.sum([detail * seen for detail, seen in details], axis=0) / counts.clip(1)
        slopes = np.stack(np.gradient(mean))
        for warp, (detail, seen) in zip(warps, details, strict=True):
            warp += step_along(slopes * seen, mean - detail, reach)
        # A clouded frame has no true warp, and through the mean it would bend all the others.
        likeness = np.array(
            [(detail * seen * mean).sum() / (np.linalg.norm(detail * seen) or 1) for detail, seen in details]
        )
        is_clear = likeness >= min(0.5 * np.median(likeness), likeness.max())
        warps -= warps[is_clear].mean(0)
        warps[~is_clear] = 0
    weights = np.square(slopes) + TINY
    shifts = (warps * weights).sum((2, 3), keepdims=True) / weights.sum((1, 2), keepdims=True)
    return warps, float(np.sqrt((np.square(warps - shifts) * weights).sum() / weights.sum() / len(warps)))


def are_borne_out(views: Sequence[Observation], warps: Array) -> bool:
    """Whether the frames are more like one scene under their own PSFs with these warps than without them.

    A PSF shifts each texture differently, which passes for a warp. But undoing that makes its blur uneven.
    """
    seen = np.logical_and.reduce(
        [view.seen & still_seen(view.seen, warp) for view, warp in zip(views, warps, strict=True)]
    )
    return _beyond_blur(views, warps, seen) <= _beyond_blur(views, np.zeros_like(warps), seen)


def _beyond_blur(views: Sequence[Observation], warps: Array, seen: Mask) -> float:
    """The energy of the warped frames' detail that no filter for each frame can make from their mean."""
    coarse = np.s_[::_STRIDE, ::_STRIDE]
    details = np.stack([_detail(view, warp, _FINENESS)[0][coarse] for view, warp in zip(views, warps, strict=True)])
    side = 2 * _TAPS + 1
    counted = filters.eroded(seen[coarse], (side, side))[_TAPS:-_TAPS, _TAPS:-_TAPS]
    if np.count_nonzero(counted) <= side * side:  # the filters would explain anything
        return 0.0
    rows, columns = np.unravel_index(thinned(np.flatnonzero(counted)), counted.shape)
    around = sliding_window_view(details.mean(0), (side, side))[rows, columns].reshape(len(rows), -1).astype(float)
    wanted = details[:, rows + _TAPS, columns + _TAPS].T
    return float(np.square(wanted - around @ np.linalg.lstsq(around, wanted)[0]).sum())


def warp_onto(reference: Observation, view: Observation) -> Array:
    """By axis, where each pixel of `reference` lies in one registered frame. Both are standardised."""
    warp, still = np.zeros((2, 2, *view.shape), np.float32)
    for fineness, reach in _STEPS[::2]:
        wanted, _ = reference.remembered(fineness, partial(_detail, reference, still, fineness))
        detail, seen = _detail(view, warp, fineness)
        warp += step_along(np.array(np.gradient(wanted)) * (seen & reference.seen), wanted - detail, reach)
    return np.asarray(warp)


def warped(values: Array, warp: Array, order: int) -> Array:
    return np.asarray(ndimage.map_coordinates(values, np.indices(values.shape) + warp, order=order, mode="nearest"))


def still_seen(seen: Mask, warp: Array) -> Mask:
    """Where `warped` takes nothing from outside `seen`."""
    safe = filters.eroded(seen, (_SPLINE, _SPLINE)) if not seen.all() else seen
    return np.asarray(ndimage.map_coordinates(safe, np.indices(seen.shape) + warp, order=0), bool)


def _detail(view: Observation, warp: Array, fineness: float) -> tuple[Array, Mask]:
    values = warped(view.values, warp, 1)
    return filters.gaussian(values, fineness) - filters.gaussian(values, 4 * fineness), still_seen(view.seen, warp)


def step_along(slopes: Array, lack: Array, reach: float) -> Array:
    """By axis, the shifts under which these slopes make up what is lacking, each shared over the deviation `reach`."""
    ndim, axes = len(slopes), range(1, len(slopes) + 1)
    rows = [
        list(filters.gaussian(slope * np.stack([*slopes[axis:], lack]), reach, axes))
        for axis, slope in enumerate(slopes)
    ]
    damping = np.float32(_DAMPING * sum(row[0].mean() for row in rows) + TINY)
    for row in rows:
        row[0] += damping
    # Gaussian elimination at each pixel. A row begins on the diagonal, since the matrix is symmetric.
    for first, later in combinations(range(ndim), 2):
        pivot, step = rows[first], later - first
        rows[later] = [
            own - pivot[step] / pivot[0] * above for own, above in zip(rows[later], pivot[step:], strict=True)
        ]
    shifts: list[Array] = []
    for diagonal, *others, wanted in reversed(rows):
        shifts.insert(0, (wanted - sum(other * shift for other, shift in zip(others, shifts, strict=True))) / diagonal)
    return np.stack(shifts)
