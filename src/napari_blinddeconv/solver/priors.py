"""Priors, each given by its proximal map."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.compiling import compiled

# In units of the map's own scale. Past the table's end the loss is constant: exact for an exponent
# of 1, and within 0.1% of the gradient's length otherwise.
_TABLE_STEP = 1 / 32
_TABLE_END = 64
_LENGTHS = np.arange(0, _TABLE_END, _TABLE_STEP)
_ALL_LOST = np.float32(_LENGTHS - 1e-6)
# Under an exponent below 1 the exact map jumps, and iterating it is chaotic: a rounding error in the
# input grows to 10% of the result. With the jump replaced by a ramp of this slope it stays under 1e-4.
_STEEPEST = 3.0


@dataclass(frozen=True)
class Shrinkage:
    """A proximal map by lookup: a gradient of length `i * step` loses `table[i] * unit` of it.

    Without a table it loses `unit`, which is soft thresholding.
    """

    table: Array
    step: float
    unit: float

    @property
    def cutoff(self) -> float:
        """The length up to which nothing is left."""
        return self.step * max(0, int((self.table < _ALL_LOST).argmax()) - 1) if len(self.table) else 0.0


def lp_shrinkage(exponent: float, weight: float) -> Shrinkage:
    """The minimiser of `weight |v|^exponent + (v - r)^2 / 2` (Kotera and Šroubek, eq. 6).

    The weight only scales the map, so one table serves a whole schedule of weights.
    """
    unit = weight ** (1 / (2 - exponent))
    return Shrinkage(np.empty(0, np.float32) if exponent == 1 else _lp_table(exponent), _TABLE_STEP * unit, unit)


def log_shrinkage(epsilon: float, weight: float) -> Shrinkage:
    """The minimiser of `weight log(v^2 + epsilon^2) + (v - r)^2 / 2` (Perrone et al., eq. 26)."""
    unit = weight**0.5
    bound = (epsilon / unit) ** 2
    table = _table(lambda v: np.log(v * v + bound), lambda v: 2 * v / (v * v + bound))
    return Shrinkage(table, _TABLE_STEP * unit, unit)


def sparse_positive(values: Array, threshold: float, most: float) -> Array:
    """The proximal map of `threshold * sum(h)` over PSFs with `h >= 0` and `sum(h) <= most`."""
    psf = np.array(values - np.float32(threshold), np.float32, order="C")
    project(psf.ravel(), most, False)
    return psf


@compiled
def project(values: Array, total: float, exactly: bool) -> None:
    """Lower all values alike and drop the negative ones, until they sum to `total` or less (Michelot, 1986)."""
    level, before = np.float32(values.min() - total if exactly else 0), -1
    while True:
        excess, count = np.float32(0), 0
        for i in range(values.size):
            excess += max(values[i] - level, np.float32(0))
            count += values[i] > level
        if excess <= total or count == before:
            break
        level, before = level + np.float32((excess - total) / count), count
    for i in range(values.size):
        values[i] = max(values[i] - level, np.float32(0))


@lru_cache(16)
def _lp_table(exponent: float) -> Array:
    steepness = max(exponent, 1e-6)  # an exponent of 0 has no slope, by which the minimum at zero is found
    return _table(lambda v: np.where(v > 0, v**exponent, 0), lambda v: steepness * v ** (exponent - 1))


def _table(penalty: Callable[[Array], Array], slope: Callable[[Array], Array]) -> Array:
    """What each length r loses in the minimiser of `penalty(v) + (v - r)^2 / 2`."""
    length = _LENGTHS
    high, low = length, np.zeros_like(length)
    for _ in range(100):  # majorisation, from above and from zero, finds the two local minima
        high, low = (length / (1 + slope(v.clip(1e-12)) / v.clip(1e-12)) for v in (high, low))
    high, low = (np.where(v > 1e-3 * _TABLE_STEP, v, 0) for v in (high, low))
    kept = np.where(penalty(high) + (high - length) ** 2 / 2 < penalty(low) + (low - length) ** 2 / 2, high, low)
    # A ramp through the middle of the jump, until it meets the map on either side.
    ramp = _STEEPEST * length
    below, above = np.minimum.accumulate(kept - ramp), np.maximum.accumulate((kept - ramp)[::-1])[::-1]
    jump = int(np.diff(kept).argmax())
    middle = (kept[jump] + kept[jump + 1]) / 2 - _STEEPEST * length[jump + 1]
    return np.asarray(length - ramp - np.clip(middle, below, above), np.float32)
