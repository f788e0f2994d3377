"""Measuring the noise."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import optimize

from napari_blinddeconv.solver.arrays import Array, Mask, thinned
from napari_blinddeconv.solver.model.observation import Observation, once
from napari_blinddeconv.solver.numerics import filters

# Edges are in the largest responses, so only this share of the smallest is averaged. A median would
# do the same, but on integer data it moves in steps, and is often zero.
_SHARE = 0.8
_MEAN_OF_SHARE = 0.5586  # of the absolute value of a unit Gaussian
# The noise is measured between these quantiles of the brightness, wherever there are enough pixels.
_QUANTILES = 0, 0.2, 0.4, 0.6, 0.75, 0.86, 0.93, 0.97, 0.99, 0.997
# Whole counts give many equal brightnesses. Those that differ by less than this do so only by rounding.
_TIE = 1e-5
_LEAST_PIXELS = 100
_MOST_PIXELS = 8000
# Keeps the weights of noiseless data finite, in standardised units.
_LEAST_VARIANCE = 1e-8
_DARK_PHOTONS = 3000
# White noise measures about the same with differences of any order.
_WHITENESS = 0.8


@dataclass(frozen=True)
class NoiseModel:
    """Photon noise plus read noise: `floor` is the variance at the level `dark`, and `gain` its rise above that.

    The camera's offset and read noise cannot be told apart in one image, and need not be: both are in `floor`.
    """

    gain: float
    floor: float
    dark: float

    @property
    def photon(self) -> float:
        """What one photon adds. Under even noise, a size at which the dark holds many of them."""
        return max(self.gain, (self.floor / _DARK_PHOTONS) ** 0.5)

    def variance(self, values: Array) -> Array:
        return np.asarray(self.floor + self.gain * (values - self.dark).clip(0))


@once
def noise_level(view: Observation) -> float:
    """The deviation of white noise, from second differences along Y and X, which blur leaves nearly empty."""
    response, valid = _response(view, 2)
    return _deviation(thinned(response, valid))


@once
def noise_model(view: Observation) -> NoiseModel:
    """The noise's variance against the brightness."""
    response, valid = _response(view, 4)  # of a higher order, since bright places are also the detailed ones
    if not valid.any():
        return NoiseModel(0.0, _LEAST_VARIANCE, 0.0)
    local = filters.box(view.values, 3, (-2, -1))
    ranked = np.sort(thinned(local, valid))
    bounds = ranked[(np.array(_QUANTILES) * len(ranked)).astype(int)] + _TIE
    below = [np.zeros_like(valid), *(valid & (local <= bound) for bound in bounds[1:])]
    groups = [group for low, high in pairwise(below) if np.count_nonzero(group := high & ~low) >= _LEAST_PIXELS] or [
        valid
    ]
    means = np.array([thinned(local, group, _MOST_PIXELS).mean(dtype=np.float64) for group in groups])
    variances = (
        np.array([_deviation(thinned(response, group, _MOST_PIXELS)) ** 2 for group in groups]) + _LEAST_VARIANCE
    )
    gain = view.gain
    if gain is None:
        rows = np.stack([np.ones_like(means), means - means[0]], 1) / variances[:, None]
        floor, gain = optimize.nnls(rows, np.ones_like(means))[0].tolist()
    else:
        floor = float(variances[0])
    return NoiseModel(float(gain), max(floor, _LEAST_VARIANCE), float(means[0]))


@once
def is_white(view: Observation) -> bool:
    """Whether the noise in the darker half is white, or absent. Demosaicing and compression smooth it."""
    dark = view.values <= view.median
    low, high = (
        _deviation(thinned(response, valid & dark)) for response, valid in (_response(view, 2), _response(view, 4))
    )
    return high >= _WHITENESS * low or low < _LEAST_VARIANCE**0.5


def _response(view: Observation, order: int) -> tuple[Array, Mask]:
    """The size of the differences of this order along Y and X, scaled to the noise's, and where they are valid."""
    taps = np.array([(-1) ** k * math.comb(order, k) for k in range(order + 1)]) / math.comb(2 * order, order) ** 0.5
    axes = [axis for axis in (-2, -1) if view.shape[axis] > order]
    valid = filters.eroded(view.seen, [order + 1 if axis in axes else 1 for axis in (-2, -1)])
    for axis in axes:
        valid.swapaxes(axis, 0)[np.r_[: order // 2, -order // 2 : 0]] = False
    return np.abs(filters.correlated(view.values, taps, axes)), valid


def _deviation(sizes: Array) -> float:
    count = int(_SHARE * sizes.size)
    return float(np.partition(sizes, count)[:count].mean()) / _MEAN_OF_SHARE if count else 0.0
