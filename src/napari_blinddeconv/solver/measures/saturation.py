"""Finding saturated pixels, and keeping their glare out of the PSF estimate."""

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import filters, heartbeat

# A pile-up is at least this many pixels at the maximum, and this many times as many as on the levels below it.
_LEAST_PIXELS = 4
_EXCESS = 3
_LEVELS_BELOW = 4
# A plateau is the top of the range, down to the first depth, against what lies above the second.
_PLATEAU_DEPTHS = 0.02, 0.1
_LEAST_PLATEAU = 20
_RARE = 0.01
# Paper covers this share of the view, and the pixels beside it are within this many deviations of its level.
_PAPER_SHARE = 0.15
_PAPER_STEP = 0.4
# The share of the seen pixels that the band around saturated ones may take.
_BAND_BUDGET = 0.25


def pile_up_level(values: Array) -> float | None:
    """The maximum of these finite values, if they pile up there as clipped ones do."""
    levels: list[float] = []
    everything = values
    counts = []
    while values.size and len(levels) <= _LEVELS_BELOW:
        heartbeat.pulse()
        levels.append(float(values.max()))
        below = values[values < values.max()]
        counts.append(values.size - below.size)
        values = below
    if len(levels) <= _LEVELS_BELOW:  # a drawing with a few flat tones, not a measurement
        return None
    return levels[0] if counts[0] >= max(_LEAST_PIXELS, _EXCESS * np.mean(counts[1:])) else _plateau(everything)


def _plateau(values: Array) -> float | None:
    """Flat-fielding spreads the level of a few saturated stars. The bottom of their plateau, if there is one."""
    sky, top = float(np.median(values)), float(values.max())
    on, under = (int(np.count_nonzero(values > top - depth * (top - sky))) for depth in _PLATEAU_DEPTHS)
    rare = np.count_nonzero(values > (sky + top) / 2) < _RARE * values.size
    return (
        top - _PLATEAU_DEPTHS[1] * (top - sky) if rare and on >= max(_LEAST_PLATEAU, _EXCESS * (under - on)) else None
    )


def is_paper(view: Observation) -> bool:
    """Whether the clipped pixels are a white ground, which the light beside them approaches gently."""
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
