"""Finding what has edges that no optics could have made: hot clusters, and burnt-in bars and labels.

Blurred light rises over several pixels, so beside each steep step lies another in the same direction. That is its
shoulder. An edge is hard if it has no shoulder on either side, and yet is steeper than any that has one.
"""

import math

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import Array, Mask, exact_quantile
from napari_blinddeconv.solver.numerics import filters

# A step is hard or soft if its shoulder is under or over these shares of it.
_HARD, _SOFT = 0.2, 0.35
# A hard step is this many deviations of the noise high, and this many times as high as all but so many soft ones.
_HEIGHT, _STEEPER, _EXCEPTIONS = 7.0, 1.5, 1e-4
_MOST_PIXELS = 80_000
# What hard edges enclose is filled in up to this width.
_ENCLOSED = 7
# A thing was drawn if this many of its pixels, and this share of them, are equal to a neighbour.
_FEWEST_EQUAL, _EQUAL = 12, 0.15
# A drawn stroke is followed for this many pixels from its hard edges.
_STROKE = 12
_COLUMN = 25


def shoulders_of(steps: Array) -> Array:
    """Along the last axis, the larger step in the same direction beside each one but the outer two."""
    sign = np.sign(steps[..., 1:-1])
    return np.asarray(np.maximum(steps[..., :-2] * sign, steps[..., 2:] * sign))


def least_hard_step(values: Array) -> float:
    """The height from which a step without a shoulder stands out from the image's own edges and from its noise."""
    lines = values.reshape(-1, *values.shape[-2:])[:: max(values.size // _MOST_PIXELS, 1)]
    soft = []
    for axis in (-2, -1):
        steps = np.diff(lines, axis=axis).swapaxes(axis, -1)
        heights = np.abs(steps[..., 1:-1])
        soft.append(heights.ravel("K").compress((shoulders_of(steps) > _SOFT * heights).ravel("K")))
    heights = np.concatenate(soft)
    if not heights.size:
        return math.inf
    steepest = exact_quantile(heights, 1 - max(_EXCEPTIONS, min(5 / heights.size, 0.1)))
    return max(_HEIGHT * 2 * exact_quantile(heights, 0.5), _STEEPER * steepest)


def hard_edges(values: Array, least: float) -> Mask:
    """The pixels on both sides of them. `values` are NaN where they are not usable."""
    found = np.zeros(values.shape, bool)
    for axis in (-2, -1):
        steps = np.diff(values, axis=axis).swapaxes(axis, -1)
        heights = np.abs(steps[..., 1:-1])
        if (is_high := heights > least).any():
            is_hard = is_high & (shoulders_of(steps) < _HARD * heights)
            is_edge = is_hard & (np.roll(is_hard, 1, -2) | np.roll(is_hard, -1, -2))
            found.swapaxes(axis, -1)[..., 1:-2] |= is_edge
            found.swapaxes(axis, -1)[..., 2:-1] |= is_edge
    return found


def enclosed_by(edges: Mask, values: Array, hits: Mask) -> tuple[Mask, Mask]:
    """The things with these edges, and those that are no clusters, since they have no noise or are large.

    A large thing that is made of `hits` is a bad column or a cosmic ray's track.
    """
    if not edges.any():
        return edges, edges
    box, in_plane = (_ENCLOSED,) * 2, np.ones((1,) * (values.ndim - 2) + (3, 3))
    is_flat = np.zeros(values.shape, bool)
    for axis in (-2, -1):
        is_equal = values == np.roll(values, 1, axis)
        is_flat |= is_equal | np.roll(is_equal, -1, axis)
    on_edges, counts = np.unique(values[edges & is_flat], return_counts=True)
    in_ink = values == on_edges[counts.argmax()] if counts.max(initial=0) >= _FEWEST_EQUAL else np.zeros_like(edges)
    strokes = in_ink & filters.dilated(edges & in_ink, (2 * _STROKE + 1,) * 2)
    things = filters.eroded(filters.dilated(edges | strokes, box), box)
    labels, _ = ndimage.label(things, np.pad(in_plane, [(1, 1)] * (values.ndim - 2) + [(0, 0)] * 2))
    sizes, inked = np.bincount(labels[things]), np.bincount(labels[things], in_ink[things])
    # A long, thin column is the sensor's, or charge that has bled from a star.
    columns = filters.dilated(filters.eroded(in_ink, (_COLUMN, 1)), (_COLUMN, 1))
    columns &= ~filters.dilated(filters.eroded(in_ink, (1, 3)), (1, 3))
    is_large = (sizes > 2 * _ENCLOSED**2) & (np.bincount(labels[things], hits[things]) < _EQUAL * sizes)
    is_kept = ((inked > _EQUAL * sizes) | is_large)[labels]
    return things, things & is_kept & ~filters.dilated(columns, (3, 3))
