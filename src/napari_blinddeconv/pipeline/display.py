"""How to show an image so that it can be seen, without changing its values."""

import math

import numpy as np

from napari_blinddeconv.solver.arrays import Array, thinned
from napari_blinddeconv.tiling import no_data

# A sky's background is shown at this brightness, if a linear scale would show it darker, but by no gamma under that.
_BACKGROUND, _LEAST_GAMMA = 0.15, 0.3
# This share of the pixels may lie beyond each limit.
_CLIPPED = 0.001
# A result keeps its input's upper limit unless it needs this many times the range.
_BRIGHTER = 1.3


def stretch(values: Array) -> tuple[float, float, float]:
    """The black level, the white level and the gamma, as for a linear image of the sky."""
    finite = _finite(values)
    if not finite.size or not np.ptp(finite):
        level = float(finite[0]) if finite.size else 0.0
        return level, level + max(1, abs(level)), 1.0
    low, middle, high = np.quantile(finite, (_CLIPPED, 0.5, 1 - _CLIPPED)).tolist()
    if high <= low:
        low, high = float(finite.min()), float(finite.max())
    background = (middle - low) / (high - low)
    if not 0 < background < _BACKGROUND:
        return low, high, 1.0
    return low, high, max(round(math.log(_BACKGROUND) / math.log(background), 2), _LEAST_GAMMA)


def limits_for(after: Array, limits: tuple[float, float]) -> tuple[float, float]:
    """The input's `limits`, with the upper one raised if sharpening has lifted the result's peaks far above it."""
    finite, (low, high) = _finite(after), limits
    needed = float(np.quantile(finite, 1 - _CLIPPED)) if finite.size else high
    return low, needed if needed - low > _BRIGHTER * (high - low) else high


def _finite(values: Array) -> Array:
    if values.dtype.kind not in "biuf" or not values.size:
        return np.empty(0)
    sample = no_data.as_nan(thinned(values, most=200_000)).astype(float)
    return np.asarray(sample[np.isfinite(sample)])
