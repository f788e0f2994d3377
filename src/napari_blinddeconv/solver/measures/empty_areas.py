"""Finding the areas in which nothing was recorded, as stacking, deskewing, mosaics and stopped acquisitions leave.

Such an area has one value throughout. So have a photon counter's dark places and a background that was clipped to
black, but those fade into their surroundings: the value stays common around them, or the light rises gradually.
Around an empty area, the noisy recording begins at once.
"""

import math

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import Array, Mask, holed
from napari_blinddeconv.solver.numerics import filters

# An area holds a square or a line of equal pixels with these sides.
_LINE = 25
_SEEDS = (3, 3), (1, _LINE), (_LINE, 1)
# Its thin tips are followed for this many pixels.
_TIP = 12
# Its surroundings are looked at up to this many pixels away.
_BAND = 5
# If their outermost ring is under this share of the innermost, they are small objects on a black background.
_ISLANDS = 0.6
# A recording is noisy if less than this share of its pixels equal their neighbour.
_MOST_REPEATS = 0.6
# An area's value is one that the recording itself takes if this share of the pixels just outside it have it too.
_COMMON = 0.2
# The logarithm of the odds against so many equal pixels arising by chance.
_LEAST_SURPRISE = 40
# A recording begins at once if, two pixels away, it differs from the area by this share of what it does further on.
_ABRUPT = 0.6
# The pixels next to an area are mixed with it if many differ from it by less than this share of what the next ones do.
_MIXED = 0.8
_SELDOM = 0.05
# A dead column or row is at most this wide.
_WIDEST_LINE = 2
# Flat areas at more levels than this are a compressed picture's blocks.
_MOST_LEVELS = 5


def empty_areas(values: Array, usable: Mask) -> Mask:
    """With a rim of one pixel where resampling has mixed an area with the recording."""
    if min(values.shape[-2:]) < 3:
        return np.zeros(values.shape, bool)
    values = holed(values, usable)
    if np.fmin.reduce(values, None) == np.fmax.reduce(values, None):  # as a tile inside an empty area is
        return usable.copy()
    repeats = _equal_to_next(values, -1)
    flat = _flat(values, repeats)
    if not flat.any():
        return flat
    planes = _empty_planes(values) if values.ndim == 3 else np.zeros((), bool)
    empty = np.broadcast_to(planes[..., None, None], values.shape).copy()
    labels = np.zeros(values.shape, np.int32)
    in_plane = np.ones((3, 3)) if values.ndim == 2 else np.pad(np.ones((1, 3, 3)), [(1, 1), (0, 0), (0, 0)])
    ndimage.label(flat & ~empty, in_plane, labels)
    sizes = np.bincount(labels.ravel())
    rest = usable & ~flat
    least_size = _LEAST_SURPRISE / _surprise(min(float(repeats[rest].mean()), _MOST_REPEATS) if rest.any() else 0)
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if sizes[label] >= least_size:
            margin = _TIP + _BAND
            window = (*box[:-2], *(slice(max(part.start - margin, 0), part.stop + margin) for part in box[-2:]))
            empty[window] |= _if_empty(labels[window] == label, values[window], repeats[window])
    if len(np.unique(values[empty & flat])) > _MOST_LEVELS:
        return np.broadcast_to(planes[..., None, None], values.shape) & usable
    return empty & usable


def dead_lines(empty: Mask, usable: Mask) -> Mask:
    """The parts of `empty` that are a sensor's columns or rows: long and thin, with the recording on both sides."""
    lines = np.zeros(empty.shape, bool)
    if not empty.any():
        return lines
    recorded = np.pad(usable & ~empty, [(0, 0)] * (empty.ndim - 2) + [(_WIDEST_LINE,) * 2] * 2)
    inner = np.s_[..., _WIDEST_LINE:-_WIDEST_LINE, _WIDEST_LINE:-_WIDEST_LINE]
    for across, along in (((1, _WIDEST_LINE + 1), _SEEDS[2]), ((_WIDEST_LINE + 1, 1), _SEEDS[1])):
        gaps = empty & filters.eroded(filters.dilated(recorded, across), across)[inner]
        lines |= filters.dilated(filters.eroded(gaps, along), along)
    return lines


def _surprise(repeated: float) -> float:
    """How surprising one more equal pixel is, where this share of the pixels equal their neighbour."""
    return -math.log(max(repeated, 0.01))


def _equal_to_next(values: Array, axis: int) -> Mask:
    equal = np.zeros(values.shape, bool)
    along = values.swapaxes(axis, -1)
    equal.swapaxes(axis, -1)[..., :-1] = along[..., :-1] == along[..., 1:]
    return equal


def _flat(values: Array, repeats: Mask) -> Mask:
    """The pixels that lie in a seed."""
    flat = np.zeros(values.shape, bool)
    if np.count_nonzero(repeats) < 4 and not (values[..., 1:, :] == values[..., :-1, :]).any():
        return flat
    down = _equal_to_next(values, -2)
    for height, width in _SEEDS:
        centres = np.ones(values.shape, bool)
        for equal, axis, side in ((down, -2, height), (repeats, -1, width)):
            if side > 1:  # pixels that equal both of their neighbours along this axis
                sides = [height, width]
                sides[axis] -= 2
                centres &= filters.eroded(equal & np.roll(equal, 1, axis), sides)
        if centres.any():
            flat |= filters.dilated(centres, (height, width))
    return flat


def _empty_planes(values: Array) -> Mask:
    """The planes of one value, unless the stack fades towards them."""
    rows = values.reshape(len(values), -1)
    lowest, highest = np.fmin.reduce(rows, 1), np.fmax.reduce(rows, 1)
    blank = lowest == highest
    recorded = np.flatnonzero(highest > lowest)
    empty = np.zeros(len(values), bool)
    if not blank.any() or not recorded.size:
        return empty
    for (run,) in ndimage.find_objects(ndimage.label(blank)[0]):
        distances = np.minimum(np.abs(recorded - run.start), np.abs(recorded - run.stop + 1))
        nearest = rows[recorded[np.argsort(distances, kind="stable")[:_BAND]]]
        heights = np.nan_to_num(np.abs(nearest - lowest[run.start]))
        # An acquisition may stop within a plane, so only as much of each is compared as the nearest one holds.
        first, last = np.flatnonzero(heights[0])[[0, -1]]
        heights = heights[:, first : last + 1]
        changes, steps = np.count_nonzero(np.diff(heights[0])), heights.sum(1)
        is_noisy = changes > max(min(_LEAST_SURPRISE, heights.shape[1] / 2), 0.02 * heights.shape[1])
        empty[run] = is_noisy and steps[0] > _ABRUPT * steps.mean()
    return empty


def _if_empty(area: Mask, values: Array, repeats: Mask) -> Mask:
    """`area` with its tips and its mixed rim if it is empty, and else nothing."""
    level, none = float(np.median(values[area])), np.zeros_like(area)
    rings, grown = [], area
    for _ in range(_BAND):
        wider = filters.dilated(grown, (3, 3))
        rings.append(wider & ~grown & np.isfinite(values))
        grown = wider
    if not rings[1].any() or rings[-1].sum() < _ISLANDS * rings[0].sum():
        return none
    band = np.logical_or.reduce(rings[1:])
    repeated = float(repeats[band].mean())
    if repeated > _MOST_REPEATS or area.sum() * _surprise(repeated) < _LEAST_SURPRISE:
        return none
    if (values[band] > level).mean() < 0.02:  # above all its surroundings, it is saturated
        return none
    equal = values == level
    if equal[rings[1]].mean() > _COMMON:
        return none
    second, last = (float(np.median(np.abs(values[ring] - level))) for ring in (rings[1], rings[-1]))
    if second < _ABRUPT * last:
        return none
    for _ in range(_TIP if equal[band].mean() < 0.1 else 0):
        area = area | (filters.dilated(area, (3, 3)) & equal)
    rim, inside = (np.quantile(np.abs(values[ring] - level), 0.25) if ring.any() else 0 for ring in rings[:2])
    if rim >= _MIXED * inside:
        return area
    # Resampled values seldom equal the level. Where counts do, a low rim is their fading into the dark.
    return none if equal[band].mean() > _SELDOM else filters.dilated(area, (3, 3))
