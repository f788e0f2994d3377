"""Telling a colour camera's raw mosaic from a grey image, when its file does not say so.

A Bayer filter adds three patterns with a period of two pixels: rows, columns and a chessboard. Its two green sites lie
on a diagonal, so the rows and the columns are equally strong. A sensor's striping has only one of the two.
"""

import numpy as np

from napari_blinddeconv.solver.arrays import Array, exact_quantile, squares
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.resampling import binned

# The patterns are measured in blocks of this side: in at least so many, and on at most so many pixels.
_SIDE = 16
_FEWEST_BLOCKS = 8
_MOST_PIXELS = 512**2
# A pattern is there if it has one sign in this share of the brighter blocks, and stands out from their scatter.
_AGREEING = 0.9
_STRENGTH = 0.6
# The rows and the columns differ by at most this share of the strongest pattern.
_UNEQUAL = 0.4


def mosaic_period(view: Observation) -> int | None:
    """Of a flat, standardised view: 2 for a Bayer filter, 4 if each of its sites covers 2 x 2 pixels, or else None."""
    if _has_bayer_pattern(view.values):
        return 2
    return 4 if min(view.shape) >= _SIDE and _has_bayer_pattern(binned(view.values, (2, 2))) else None


def _has_bayer_pattern(values: Array) -> bool:
    values = values[: max(_MOST_PIXELS // values.shape[1], 2 * _SIDE)]
    if min(values.shape) < _SIDE or values.size < 2 * _FEWEST_BLOCKS * _SIDE**2:
        return False
    levels = squares(values, _SIDE).mean(1)
    brighter = levels >= exact_quantile(levels, 0.5)
    sizes, found = [], False
    for axes in ((0,), (1,), (0, 1)):
        pattern = filters.correlated(values, np.array([-0.25, 0.5, -0.25]), axes)
        for axis in axes:
            pattern.swapaxes(0, axis)[1::2] *= -1
        blocks = squares(pattern, _SIDE)[brighter]
        means = blocks.mean(1)
        size = exact_quantile(means, 0.5)
        if (means * size > 0).mean() > _AGREEING:
            found |= bool(abs(size) > _STRENGTH * np.median(blocks.std(1)))
        sizes.append(abs(size))
    return found and abs(sizes[0] - sizes[1]) < _UNEQUAL * max(sizes)
