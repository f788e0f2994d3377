"""The operator that takes a scene on its grid to the pixels of a detector that lies anywhere on it.

The grid holds the coefficients of a quadratic spline. That blurs alike at every fraction of a pixel, so one filter
undoes it, and the filter costs nothing where it joins a PSF.
"""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any, cast

import numpy as np

from napari_blinddeconv.solver.arrays import Array, flat
from napari_blinddeconv.solver.compiled import spline
from napari_blinddeconv.solver.model.operators import Operator
from napari_blinddeconv.solver.numerics import heartbeat
from napari_blinddeconv.solver.numerics.grid import Grid


class Sampling(Operator):
    """`places` has a row for each axis, and a column for each of the detector's pixels. All lie on the grid."""

    def __init__(self, grid: Grid, places: Array) -> None:
        self._grid, self._places = grid, grid.xp.asarray(np.ascontiguousarray(places, np.float32))
        self.forward, self.adjoint = self._read, self._spread

    def _read(self, scene: Array) -> Array:
        xp = self._grid.xp
        if xp is not np:
            return cast("Array", sum(weight * xp.reshape(scene, (-1,))[index] for index, weight in self._taps()))
        values = np.zeros(self._places.shape[1], np.float32)
        self._visit(values, flat(scene, np.float32), is_adjoint=False)
        return values

    def _spread(self, values: Array) -> Array:
        grid = self._grid
        scene = grid.xp.zeros(grid.size, dtype=grid.xp.float32)
        if grid.xp is np:
            self._visit(flat(values, np.float32), scene, is_adjoint=True)
        else:
            for index, weight in self._taps():
                grid.xp.add_at(scene, index, weight * values)
        return cast("Array", grid.xp.reshape(scene, grid.shape))

    def _visit(self, values: Array, scene: Array, is_adjoint: bool) -> None:
        heartbeat.beat()
        places = self._places[0], *self._places[-2:]
        spline.visit(values, scene, places, (0, *self._grid.shape)[-3:], is_adjoint)

    def _taps(self) -> Iterator[tuple[Any, Any]]:
        """The plain form of the compiled loop: each neighbour's flat index, and its weight."""
        xp, shape, by_axis = self._grid.xp, self._grid.shape, []
        for axis, place in enumerate(self._places):
            middle = xp.round(place)
            first, last = ((place - middle + side) ** 2 / 2 for side in (-0.5, 0.5))
            weights, stride = (first, 1 - first - last, last), math.prod(shape[axis + 1 :])
            indices = ((xp.astype(middle, xp.int64) + step) % shape[axis] * stride for step in (-1, 0, 1))
            by_axis.append(list(zip(indices, weights, strict=True)))
        for taps in product(*by_axis):
            yield sum(index for index, _ in taps), math.prod(weight for _, weight in taps)


def to_spline(grid: Grid) -> Array:
    """The spectrum of the filter that turns an image into the coefficients of the spline through its pixels."""
    factors = (grid.xp.asarray(np.float32(4 / (3 + np.cos(2 * np.pi * f)))) for f in grid.frequencies)
    return cast("Array", math.prod(factors))
