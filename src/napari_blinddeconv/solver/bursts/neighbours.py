"""What a frame of a movie can borrow from its neighbours in time.

Each neighbour follows the motion, and counts where it agrees with the frame to within the noise. It gives its nearest
pixel, so that nothing is interpolated and the mean's noise stays white.
"""

from dataclasses import dataclass

import numpy as np

from napari_blinddeconv.solver.arrays import TINY, Array, Mask, dot
from napari_blinddeconv.solver.bursts.warps import step_along
from napari_blinddeconv.solver.measures.noise import NoiseModel
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.placing import are_inside
from napari_blinddeconv.solver.numerics import filters

# For each step towards the motion, the deviations by which the frames are smoothed, and over which a shift is shared.
_STEPS = (4, 24), (1.5, 18), (1, 18)
# Frames are compared after smoothing by these deviations. A neighbour counts less from the first of these differences,
# in units of the noise, and not at all from the second.
_SCALES, _DISAGREEING = (1.5, 3.0), (2.0, 3.5)
_SPREAD = 5
# Light that is smoother than this deviation is always the frame's own.
_OWN_LIGHT = 12
_PLANE = -2, -1


@dataclass(frozen=True)
class Loan:
    """For each of the frame's pixels, the flat index of the neighbour's, and how much that counts."""

    nearest: Array
    weights: Array
    gain: float  # that takes the neighbour's contrast to the frame's


class Borrower:
    """A grey frame and its noise. The neighbours are in the same standardised units."""

    def __init__(self, view: Observation, noise: NoiseModel) -> None:
        self._view, self._noise = view, noise
        self._details = {fineness: _detail(view.values, fineness) for fineness, _ in _STEPS}
        self._pixels = np.indices(view.shape, np.float32)

    def motion_to(self, neighbour: Observation, guess: Array | None) -> Array:
        """By axis, how far each pixel has moved there."""
        motion = np.zeros_like(self._pixels) if guess is None else guess
        for fineness, reach in _STEPS if guess is None else _STEPS[1:]:
            nearest, seen = self._followed(neighbour, motion)
            wanted, found = self._details[fineness], _detail(neighbour.values.take(nearest), fineness)
            found *= _gain(wanted * seen, found * seen)
            motion = motion + step_along(_slopes((wanted + found) / 2) * seen, wanted - found, reach)
        return motion

    def _followed(self, neighbour: Observation, motion: Array) -> tuple[Array, Mask]:
        places = self._pixels + motion
        nearest = np.ravel_multi_index(tuple(np.rint(places).astype(np.int32)), neighbour.shape, mode="clip")
        return nearest, neighbour.seen.take(nearest) & are_inside(places, neighbour.shape) & self._view.seen

    def loan_from(self, neighbour: Observation, motion: Array) -> Loan:
        nearest, seen = self._followed(neighbour, motion)
        own, values, fineness = self._view.values, neighbour.values.take(nearest), _STEPS[0][0]
        gain = _gain(self._details[fineness] * seen, _detail(values, fineness) * seen)
        difference = without_own_light(gain * values - own, seen)
        variance = (1 + gain**2) * self._noise.variance(filters.gaussian(own + difference / 2, _SCALES[0], _PLANE))
        worst = np.zeros(own.shape, np.float32)
        for scale in _SCALES:
            left = (2 * np.sqrt(np.pi) * scale) ** -own.ndim  # of white noise's variance
            np.maximum(worst, np.square(filters.gaussian(difference, scale)) / np.float32(left) / variance, out=worst)
        low, high = _DISAGREEING
        agreement = ((high - np.sqrt(worst)) / (high - low)).clip(0, 1)
        weights = filters.gaussian(filters.least(agreement, _SPREAD), 1.0, _PLANE)
        return Loan(nearest, weights * seen / np.float32(max(gain, 1) ** 2), gain)


def without_own_light(difference: Array, weights: Array) -> Array:
    """A neighbour's difference from the frame, less the smooth part of it."""
    known = np.where(weights > 0, difference, 0)
    smooth = [filters.gaussian(each, _OWN_LIGHT, _PLANE) for each in (known * weights, weights.astype(np.float32))]
    return np.asarray((known - smooth[0] / (smooth[1] + TINY)) * (weights > 0))


def _detail(values: Array, fineness: float) -> Array:
    return filters.gaussian(values, fineness) - filters.gaussian(values, 3 * fineness, _PLANE)


def _slopes(values: Array) -> Array:
    return np.array([filters.correlated(values, np.array([-0.5, 0, 0.5]), [axis]) for axis in range(values.ndim)])


def _gain(wanted: Array, found: Array) -> float:
    return float(np.clip(np.sqrt((dot(wanted, wanted) + TINY) / (dot(found, found) + TINY)), 0.5, 2))
