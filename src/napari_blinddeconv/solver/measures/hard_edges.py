"""Finding what has edges that no optics could have made: hot clusters, stitching lines, and burnt-in bars and labels.

Blurred light rises over several pixels, so beside each steep step lies another in the same direction. That is its
shoulder. An edge is hard if it stands far above the noise, and has no shoulder on either side.
"""

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import Array, Mask
from napari_blinddeconv.solver.measures.noise import NoiseModel
from napari_blinddeconv.solver.numerics import filters

# A hard step is this many deviations of the noise high. Its shoulder is under this share of it, and under that many.
_HEIGHT, _MOST_SHOULDER, _LEVEL = 9.0, 0.2, 5.0
# An edge runs along this many pixels at least, and what it encloses is filled in up to this width.
_LENGTH, _ENCLOSED = 2, 7
# A thing was drawn if this many of its pixels, and this share of them, are equal to a neighbour.
_FEWEST_EQUAL, _EQUAL = 12, 0.15
# A drawn stroke is followed for this many pixels from its hard edges.
_STROKE = 12


def hard_steps(values: Array, noise: NoiseModel) -> tuple[Mask, int]:
    """The pixels on both sides of them, and how many steps as high are soft. `values` are NaN where unusable."""
    found, soft = np.zeros(values.shape, bool), 0
    for axis in (-2, -1):
        lines, steps = found.swapaxes(axis, -1), np.diff(values, axis=axis).swapaxes(axis, -1)
        *others, at = np.nonzero(np.abs(steps[..., 1:-1]) > _HEIGHT * noise.floor**0.5)
        before, step, after = (steps[*others, at + offset] for offset in range(3))
        lower = values.swapaxes(axis, -1)[*others, at + 1] + step.clip(None, 0)
        deviation, height = np.sqrt(noise.variance(lower)), np.abs(step)
        shoulder = np.maximum(before * np.sign(step), after * np.sign(step))
        is_high = height > _HEIGHT * np.sqrt(noise.variance(lower + height / 2))
        is_hard = is_high & (shoulder < np.minimum(_MOST_SHOULDER * height, _LEVEL * deviation))
        soft += int(np.count_nonzero(is_high & ~is_hard))
        if is_hard.sum() >= _LENGTH:
            hard = np.zeros(values.shape, np.float32)
            hard.swapaxes(axis, -1)[*(index[is_hard] for index in others), at[is_hard] + 1] = 1
            is_edge = (hard * filters.correlated(hard, np.ones(3), [-3 - axis]) >= _LENGTH).swapaxes(axis, -1)
            lines |= is_edge | np.roll(is_edge, 1, -1)
    return found, soft


def enclosed_by(edges: Mask, values: Array) -> tuple[Mask, Mask, Mask]:
    """The things with these edges, those that were drawn and so have no noise, and those too large for a cluster."""
    if not edges.any():
        return edges, edges, edges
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
    return things, things & (inked > _EQUAL * sizes)[labels], things & (sizes > 2 * _ENCLOSED**2)[labels]
