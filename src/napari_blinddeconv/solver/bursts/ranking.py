"""How sharp frames of one scene are, how many of them are worth fusing, and whether they are a burst at all."""

from collections.abc import Sequence

import numpy as np

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.bursts.registration import shifts_of
from napari_blinddeconv.solver.measures.noise import noise_level
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import filters

# Sharpness is the power between Gaussians with these deviations, which pass this share of white noise.
_BAND = 1.2, 2.4
_NOISE_LEFT = 0.025
_PLANE = -2, -1
# Frames show one scene if they correlate this well. They are a burst if the scene also jumps by this many pixels,
# or its sharpness by this share, from one frame to the next and back.
_SAME_SCENE = 0.9
_SMALLEST = 32  # pixels
_JUMPS, _FLUTTER = 0.5, 0.08


def sharpness_of(view: Observation) -> float:
    """The power of the fine detail less that of the noise, over the variance, so that thin cloud does not count."""
    if not view.seen.any() or not view.units[1]:
        return 0.0
    standard = view.standardised()[0]
    fine, coarse = (filters.gaussian(standard.values, width, _PLANE) for width in _BAND)
    return max(float(np.square(fine - coarse)[view.seen].mean()) - _NOISE_LEFT * noise_level(standard) ** 2, 0.0)


def worth_fusing(sharpness: Array) -> int:
    """The number of the sharpest frames whose mean has the most detail against its noise."""
    totals = np.sort(sharpness)[::-1].cumsum()
    return int(np.argmax(totals / np.sqrt(np.arange(1, len(totals) + 1)))) + 1 if totals[-1] else len(totals)


def is_burst(views: Sequence[Observation]) -> bool:
    """Whether successive flat frames show one still scene, through air or in a hand that is not still.

    A time lapse drifts and fades steadily, which second differences do not see.
    """
    sharpness = np.array([sharpness_of(view) for view in views])
    if not sharpness.all() or min(views[0].shape) < _SMALLEST:
        return False
    shifts = shifts_of(views)
    smooth = (filters.gaussian(view.standardised()[0].values, 3) for view in views)
    inside = tuple(
        slice(reach, -reach) for reach in np.minimum(np.abs(shifts).max(0) + 1, np.array(views[0].shape) // 4)
    )
    moved = [np.roll(values, shift, _PLANE)[inside].ravel() for values, shift in zip(smooth, shifts, strict=True)]
    if np.median(np.corrcoef(moved)) < _SAME_SCENE:
        return False
    jumps, flutter = (np.median(np.abs(np.diff(each, 2, axis=0))) for each in (shifts, np.log(sharpness)))
    return bool(jumps > _JUMPS or flutter > _FLUTTER)
