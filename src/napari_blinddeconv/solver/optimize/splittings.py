"""The two ADMM splittings that methods are built from. `compiled/admm.py` explains their `target`."""

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Mask
from napari_blinddeconv.solver.compiled import admm
from napari_blinddeconv.solver.compiled.admm import Shrinkage
from napari_blinddeconv.solver.compiled.emitting import FLOATS
from napari_blinddeconv.solver.numerics.grid import Grid

# The restorers' over-relaxation. It changes how fast ADMM converges, not what it converges to.
RELAXATION = 1.7


class DataSplitting:
    """`w = prediction`, under the term `|M w - observed|^2 / 2`. The multiplier starts at zero."""

    def __init__(self, grid: Grid, observed: Array, seen: Mask, clipped: Mask | None, penalty: float) -> None:
        self._grid = grid
        self._pull = 1 / (1 + penalty)
        if clipped is None:
            clipped = np.zeros_like(seen)
        self._data = [array.reshape(-1) for array in (observed, seen, clipped)]
        self._target = np.empty_like(observed)
        self._fresh = True

    def advance(self, predicted: Array, relaxation: float = 1.0) -> Array:
        """What the next prediction should aim for."""
        arguments = self._target.reshape(-1), *self._data, self._pull, float(relaxation), self._fresh
        self._grid.run(admm.split_data, predicted.size // FLOATS, predicted.reshape(-1), *arguments)
        self._fresh = False
        return self._target


class GradientSplitting:
    """`v = gradient`, under a prior on its length. `edges` is v: the gradient with its weak parts removed."""

    def __init__(self, grid: Grid, image: Array) -> None:
        self._grid = grid
        self.target = grid.gradient(image)
        self.edges = self.target.copy()
        self.scratch = np.empty_like(image)

    def restart(self, image: Array) -> None:
        self._grid.gradient(image, self.target)

    def advance(self, image: Array, shrinkage: Shrinkage, relaxation: float = 1.0) -> None:
        grid = self._grid
        fields = self.target.ravel(), self.edges.ravel()
        settings = grid.lattice, shrinkage, float(relaxation), True
        grid.run(admm.split_gradient, grid.rows, image.ravel(), *fields, *settings)

    def advance_quadratic(self, image: Array, weights: Array) -> None:
        """`advance` under the prior `sum(weights * v^2) / 2`."""
        slopes = self._grid.gradient(image)
        np.divide(2 * slopes - self.target, 1 + weights, out=self.edges)
        self.target += self.edges - slopes

    def pull(self) -> Array:
        """The adjoint of the gradient, applied to the target."""
        return self._grid.gradient_adjoint(self.target, self.scratch)
