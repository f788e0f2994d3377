"""What a stated variance says: how much more or less reliable each pixel is than others of its brightness.

Its scale is not used, since files state it in many units, and often too low. The noise's level is measured as ever.
"""

from dataclasses import dataclass

import numpy as np

from napari_blinddeconv.solver.arrays import TINY, Array, Mask, thinned
from napari_blinddeconv.solver.numerics import filters

# No pixel counts for less or more than this many usual ones.
_LEAST_RELIABLE, _MOST_RELIABLE = 1e-6, 4
# A pixel is calmed if its variance is this many times its neighbours', which lie in a square of this side.
_NOISY, _SIDE = 2, 5
_SMOOTHING = 0.9
_PLANE = -2, -1


@dataclass(frozen=True)
class UsualVariance:
    """It is `typical` at the median `level`, and rises by `gain` with the light."""

    level: float
    typical: float
    gain: float

    def reliability(self, values: Array, variance: Array, usable: Mask) -> Array:
        """A variance of 0 says nothing."""
        usual = (self.typical + self.gain * (values - self.level)).clip(self.typical / _MOST_RELIABLE)
        is_stated = usable & (variance > 0) & (usual > 0)
        ratios = np.divide(usual, variance, np.ones(values.shape), where=is_stated)
        return np.asarray(ratios.clip(_LEAST_RELIABLE, _MOST_RELIABLE), np.float32)


def usual_variance(values: Array, variance: Array, usable: Mask) -> UsualVariance:
    stated = usable & (variance > 0)
    if not stated.any():
        return UsualVariance(0.0, 0.0, 0.0)
    light, variances = (thinned(each, stated).astype(float) for each in (values, variance))
    level, typical = float(np.median(light)), float(np.median(variances))
    heights = (light - level) / np.sqrt(variances)
    bright = heights > max(np.quantile(heights, 0.99), 0)
    gain = float(np.median((variances[bright] - typical) / (light[bright] - level))) if bright.any() else 0.0
    return UsualVariance(level, typical, max(gain, 0.0))


def calmed(values: Array, reliability: Array, usable: Mask) -> Array:
    """Pixels that are much noisier than their neighbours, drawn towards those until they have the same noise.

    The steps that take no weights, such as measuring the noise and finding the PSF, then need none.
    """
    weights = reliability * usable
    nearby = filters.box(weights, _SIDE, _PLANE) / (filters.box(usable.astype(np.float32), _SIDE, _PLANE) + TINY)
    shares = np.sqrt(_NOISY * reliability / (nearby + TINY)).clip(0, 1)
    if not (usable & (shares < 1)).any():
        return values
    known = np.where(usable, values, 0)
    guess = _smoothed(known * weights) / (_smoothed(weights) + TINY)
    for _ in range(3):  # twicing brings back the peaks
        once = _smoothed(guess + shares * usable * (known - guess))
        guess = 2 * once - _smoothed(once)
    return np.where(usable & (shares < 1), guess + shares * (known - guess), values)


def _smoothed(values: Array) -> Array:
    return filters.gaussian(values, _SMOOTHING, _PLANE)
