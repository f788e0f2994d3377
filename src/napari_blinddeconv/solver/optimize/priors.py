"""Priors, each given by its proximal map."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from napari_blinddeconv.solver.arrays import ROUNDING, TINY, Array
from napari_blinddeconv.solver.compiled.admm import Shrinkage
from napari_blinddeconv.solver.compiled.simplex import project

# The sparse edges that a PSF is fitted to have lost contrast. Its sum may rise this far to make up for that, which
# draws it away from no blur. Without a limit it would spread into a copy of the scene's largest shape.
MOST_LIGHT = 1.15

# The lengths at which maps are worked out, in units of the map's own scale.
_LENGTHS = np.arange(1, 2048) / 32
# Under an exponent below 1 the exact map jumps, and iterating it is chaotic: a rounding error in the
# input grows to 10% of the result. With the jump replaced by a ramp of this slope it stays under 1e-4.
_STEEPEST = 3.0
_DEGREE = 4


def lp_shrinkage(exponent: float, weight: float) -> Shrinkage:
    """The minimiser of `weight |v|^exponent + (v - r)^2 / 2` (Kotera and Šroubek, eq. 6).

    The weight only scales the map, so one fit serves a whole schedule of weights.
    """
    if exponent == 2:
        return 1 / (1 + 2 * weight), TINY, 0.0, 0.0, 0.0, 0.0
    unit = weight ** (1 / (2 - exponent))
    top, fall, *losses = _lp_curve(exponent)
    return top, fall * unit, *(loss * unit**power for power, loss in enumerate(losses, 1))


def log_shrinkage(epsilon: float, weight: float) -> Callable[[Array], Array]:
    """The minimiser of `weight log(v^2 + epsilon^2) + (v - r)^2 / 2` (Perrone et al., eq. 26), by lookup.

    It is given as the share that is kept of each length r.
    """
    unit = weight**0.5
    bound = (epsilon / unit) ** 2
    kept, _ = _kept(lambda v: np.log(v * v + bound), lambda v: 2 * v / (v * v + bound))
    shares = (kept / _LENGTHS).astype(np.float32)
    rises = np.diff(shares, append=shares[-1])

    def share(lengths: Array) -> Array:
        places = (lengths / np.float32(unit * _LENGTHS[0]) - 1).clip(0, len(shares) - 1)
        below = np.floor(places)
        index = below.astype(np.intp)
        return np.asarray(shares.take(index) + (places - below) * rises.take(index))

    return share


def sparse_positive(values: Array, threshold: float, most: float) -> Array:
    """The proximal map of `threshold * sum(h)` over PSFs with `h >= 0` and `sum(h) <= most`."""
    psf = np.array(values - np.float32(threshold), np.float32, order="C")
    project(psf.ravel(), most, False)
    return psf


@lru_cache
def _lp_curve(exponent: float) -> Shrinkage:
    """For a weight of 1. Beyond the ramp the polynomial is exact for an exponent of 1, and else within 2%."""
    if exponent == 1:
        return _STEEPEST, _STEEPEST, 1.0, 0.0, 0.0, 0.0
    steepness = max(exponent, ROUNDING)  # `_kept` needs a slope to find the minimum at zero, even for an exponent of 0
    kept, fall = _kept(lambda v: np.where(v > 0, v**exponent, 0), lambda v: steepness * v ** (exponent - 1))
    beyond = (kept > 0) & (kept < _STEEPEST * _LENGTHS - fall - 1e-9)
    t = 1 / _LENGTHS[beyond]
    lost = 1 - kept[beyond] / _LENGTHS[beyond]
    powers = t[:, None] ** np.arange(1, _DEGREE + 1)
    return _STEEPEST, fall, *np.linalg.lstsq(powers * t[:, None], lost * t)[0].tolist()


def _kept(penalty: Callable[[Array], Array], slope: Callable[[Array], Array]) -> tuple[Array, float]:
    """The minimiser of `penalty(v) + (v - r)^2 / 2` for each length r, and how far under 0 its ramp starts."""
    length = _LENGTHS
    high, low = length, np.zeros_like(length)
    for _ in range(100):  # majorisation, from above and from zero, finds the two local minima
        high, low = (length / (1 + slope(v.clip(TINY)) / v.clip(TINY)) for v in (high, low))
    high, low = (np.where(v > 1e-3 * length[0], v, 0) for v in (high, low))
    kept = np.where(penalty(high) + (high - length) ** 2 / 2 < penalty(low) + (low - length) ** 2 / 2, high, low)
    # A ramp through the middle of the jump, until it meets the map on either side.
    ramp = _STEEPEST * length
    below = np.minimum.accumulate(kept - ramp)
    above = np.maximum.accumulate((kept - ramp)[::-1])[::-1]
    jump = int(np.diff(kept / length).argmax())
    middle = (kept[jump] + kept[jump + 1]) / 2 - _STEEPEST * length[jump + 1]
    return np.asarray(ramp + np.clip(middle, below, above)), -float(middle)
