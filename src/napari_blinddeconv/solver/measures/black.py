"""A sky whose darkest pixels were clipped to black. Black is then only an upper bound on their light.

The noise above black tells where the sky lies under it. Each black pixel is given a value that it might have had, so
that every later step sees a sky with its usual noise.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from napari_blinddeconv.solver.arrays import Array, Mask, quantile, thinned
from napari_blinddeconv.solver.numerics import filters

# Fewer black pixels than this share do no harm.
_LEAST_SHARE = 0.03
# The sky is where the pixels around are among this share of the darkest. Its noise needs so many that are not black.
_EMPTY, _FEWEST_LIT = 0.6, 30
# Noise under this many counts is a photon counter's, whose zeros are measurements.
_LEAST_COUNTS = 2
# The share of black pixels is followed with this deviation in pixels.
_SMOOTHING = 2
# The more pixels are black, the less each of them says, down to this share of a recorded one.
_LEAST_RELIABLE = 0.1
_PERIOD = 509


@dataclass(frozen=True)
class Black:
    """Its `level`, the `deviation` of the sky's noise, and the `share` of the empty sky that is black."""

    level: float
    deviation: float
    share: float

    def reliability(self, values: Array) -> Array:
        return np.where(values <= self.level, np.float32(max(1 - self.share, _LEAST_RELIABLE)), np.float32(1))

    def filled(self, values: Array, usable: Mask, corner: Array) -> Array:
        """A pixel gets the same draw in every tile. Near a star fewer pixels are black, and those lie less deep."""
        is_black = usable & (values <= self.level)
        nearby = filters.gaussian((is_black | ~usable).astype(np.float32), _SMOOTHING)
        y, x = np.nonzero(is_black)
        shares = np.minimum(nearby[y, x] + np.sqrt(self.share * (1 - self.share)) / (2 * _SMOOTHING), self.share)
        draws = _draws()[(y + corner[0]) % _PERIOD, (x + corner[1]) % _PERIOD]
        filled = values.copy()
        filled[y, x] = self.level + self.deviation * (special.ndtri(draws * shares) - special.ndtri(shares))
        return filled


@cache
def _draws() -> Array:
    return np.random.default_rng(0).uniform(1e-4, 1, (_PERIOD, _PERIOD))


def black_in(values: Array, usable: Mask) -> Black | None:
    """Of a flat image."""
    if not usable.any():
        return None
    some = thinned(values, usable)
    level = float(some.min())
    lit = some[some > level]
    if len(lit) > (1 - _LEAST_SHARE) * len(some) or len(lit) < _FEWEST_LIT:
        return None
    heights = np.where(usable, values - np.float32(level), 0)
    around = (49 * filters.box(heights, 7, (0, 1)) - 9 * filters.box(heights, 3, (0, 1))) / 40
    # Rounding leaves the empty places not quite at 0.
    sky = thinned(heights, usable & (around <= quantile(around, _EMPTY, usable) + 1e-3 * float(np.median(lit - level))))
    share = float(np.clip((sky <= 0).mean(), _LEAST_SHARE, 1 - _FEWEST_LIT / max(len(sky), 2 * _FEWEST_LIT)))
    if np.count_nonzero(sky > 0) >= _FEWEST_LIT:
        deviation = float(np.median(sky[sky > 0]) / (special.ndtri((1 + share) / 2) - special.ndtri(share)))
    else:  # only the stars' rims show the noise
        deviation = float(np.quantile(lit - level, 0.25))
    return Black(level, deviation, share) if deviation >= _LEAST_COUNTS * (lit.min() - level) else None
