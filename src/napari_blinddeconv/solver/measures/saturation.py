"""Finding saturated pixels, and keeping their glare out of the PSF estimate."""

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import Array, Mask, Shape, quantile
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import filters, heartbeat

# A pile-up is at least this many pixels at the maximum, and this many times as many as on the levels below it.
_LEAST_PIXELS = 4
_EXCESS = 3
_LEVELS_BELOW = 4
# Bright blobs are cut into a top, a shoulder and a flank at these shares of their height.
_TOP, _SHOULDER, _FLANK = 0.92, 0.72, 0.52
# A plateau has this many times as many pixels as its shoulder. The top of a round peak has a third as many.
_FLATNESS = 1.5
_LEAST_PLATEAU = 5
_LEAST_ON_PLATEAUS = 12
# Vignetting lowers a plateau to no less than this share of the highest. Lights cover less than that share of a view.
_DARKEST_FLAT = 0.6
_RARE = 0.15
# Little can be brighter than what was clipped, so the flat blobs hold this share of the pixels above the level.
_ON_PLATEAUS = 0.5
# Paper covers this share of the view, and the pixels beside it are within this many deviations of its level.
_PAPER_SHARE = 0.15
_PAPER_STEP = 0.4
# The share of the seen pixels that the band around saturated ones may take.
_BAND_BUDGET = 0.25


def pile_up_level(values: Array) -> float | None:
    """The maximum of these finite values, if they pile up there as clipped ones do."""
    if not values.size or np.count_nonzero(values == values.max()) < _LEAST_PIXELS:
        return None
    levels: list[float] = []
    counts = []
    while values.size and len(levels) <= _LEVELS_BELOW:
        heartbeat.beat()
        levels.append(float(values.max()))
        below = values[values < values.max()]
        counts.append(values.size - below.size)
        values = below
    if len(levels) <= _LEVELS_BELOW:  # a drawing with a few flat tones, not a measurement
        return None
    return levels[0] if counts[0] >= _EXCESS * np.mean(counts[1:]) else None


def plateau_level(values: Array, usable: Mask) -> float | None:
    """The level above which pixels were clipped before a flat field was divided out, if there is one.

    Each clipped blob is then flat at a level of its own. Unlike a blurred disc, it has no rounded shoulder: the light
    is steepest right at the plateau's edge, so the shoulder has fewer pixels than the flank below it.
    """
    if not usable.any():
        return None
    sky = quantile(values, 0.25, usable)
    height = np.where(usable, values - np.float32(sky), 0)
    highest = float(height.max())
    lit = height > _DARKEST_FLAT * _FLANK * highest
    if highest <= 0 or np.count_nonzero(lit) > _RARE * np.count_nonzero(usable):
        return None
    box = ndimage.find_objects(lit.view(np.uint8))[0]
    labels, count = ndimage.label(lit[box])
    blob, heights = labels[lit[box]] - 1, height[box][lit[box]]
    peaks = np.zeros(count, np.float32)
    np.maximum.at(peaks, blob, heights)
    # The flat field's own noise lifts a plateau's brightest pixel, so its level is the mean of its top.
    near_peak = heights > _TOP * peaks[blob]
    levels = np.bincount(blob, heights * near_peak, count) / np.bincount(blob, near_peak, count)
    top, shoulder, flank = (np.bincount(blob, heights > cut * levels[blob], count) for cut in (_TOP, _SHOULDER, _FLANK))
    shoulder, flank = shoulder - top, flank - shoulder
    flat = (levels > _DARKEST_FLAT * highest) & (top >= np.maximum(_LEAST_PLATEAU, _FLATNESS * shoulder))
    if top[flat].sum() < _LEAST_ON_PLATEAUS or flank[flat].sum() < max(shoulder[flat].sum(), 0.02 * top[flat].sum()):
        return None
    level = _TOP * float(levels[flat].min())
    return sky + level if flat[blob[heights > level]].mean() > _ON_PLATEAUS else None


def is_paper(view: Observation) -> bool:
    """Whether the clipped pixels are a white background, which the light beside them approaches gently."""
    rim = filters.dilated(view.clipped, (5,) * len(view.shape)) & view.seen
    if view.clipped.mean() < _PAPER_SHARE or not rim.any():
        return False
    step = np.median(view.values[view.clipped]) - np.median(view.values[rim])
    return bool(step < _PAPER_STEP * view.values[view.seen].std(dtype=np.float64))


def without_glare(view: Observation, support: Shape) -> Observation:
    """Leave out the saturated pixels and a band around them.

    The band holds the faint tails of lights whose strength is unknown. They are the steepest slopes
    in the image, and an estimator that sees them concludes that there is no blur.
    """
    if not view.clipped.any() or not view.seen.any():
        return view
    distance = ndimage.distance_transform_edt(~view.clipped, sampling=[2 / side for side in support])
    width = min(1.0, float(np.quantile(distance[view.seen], _BAND_BUDGET)))
    return view.within(distance >= width)
