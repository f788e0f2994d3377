"""The smooth light behind a sky's stars."""

import numpy as np

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model.holes import topped_up
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.resampling import binned, resample

# Smooth light is found on blocks with one of these sides, at which tiles begin too. Its deviation spans so many.
_BLOCKS = 8, 4, 2, 1
_LEAST_DEVIATION = 1.4


def smooth_light(values: Array, trust: Array, deviation: float) -> Array:
    """A Gaussian mean by Tukey's twicing, which keeps a nebula's curvature, and at the borders its slope."""
    side = next(side for side in _BLOCKS if side == 1 or side <= deviation / _LEAST_DEVIATION)
    weight = _block_means(trust, side)
    coarse = topped_up(_block_means(values * trust, side) / weight.clip(1e-20), weight)
    reach = int(2 * deviation / side) + 1
    once = filters.gaussian(np.pad(coarse, reach, "reflect", reflect_type="odd"), deviation / side)
    twice = 2 * once - filters.gaussian(once, deviation / side)
    fine = resample(twice, [side * n for n in twice.shape], [float(side)] * 2)
    return fine[side * reach :, side * reach :][: values.shape[0], : values.shape[1]]


def _block_means(values: Array, side: int) -> Array:
    return binned(np.pad(values, [(0, -n % side) for n in values.shape], "edge"), (side, side))
