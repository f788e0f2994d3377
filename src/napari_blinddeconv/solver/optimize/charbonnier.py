"""The prior for photon counts: a rounded total variation of their square root, whose noise is the same everywhere.

It smooths faint places more than bright ones, and being quadratic for gentle slopes, it makes no staircases.
"""

from typing import cast

from napari_blinddeconv.solver.arrays import Array, namespace
from napari_blinddeconv.solver.compiled import photon as loops
from napari_blinddeconv.solver.numerics.grid import Grid, faster_as

# The slope, in root photons, at which the prior turns from quadratic to linear.
_ROUNDING = 0.5
# In a stack, a term on the curvature with this share of the weight holds back voxel-sized noise. It would widen stars.
_BENDING_IN_STACKS = 0.1


class Charbonnier:
    """`weight * sum(sqrt(|gradient(root)|^2 + rounding^2)) + bending * |laplacian(root)|^2 / 2`.

    The scene is `photon * root^2`. `stiffness` is the spectrum of a bound on the prior's curvature.
    """

    def __init__(self, grid: Grid, weight: float, photon: float) -> None:
        self._grid, self._weight, self.photon = grid, weight, photon
        self._bending = weight * _BENDING_IN_STACKS if len(grid.shape) == 3 else 0.0
        xp = grid.xp
        self._gradient = xp.empty((len(grid.shape), *grid.shape), dtype=xp.float32)
        self._bends = xp.empty(grid.shape if self._bending else 0, dtype=xp.float32)

    @property
    def stiffness(self) -> Array:
        return (self._weight / _ROUNDING + self._bending * self._grid.laplacian) * self._grid.laplacian

    def gradient(self, root: Array) -> Array:
        """The derivative with respect to the root's slopes. The next call overwrites it."""
        if self._bending:
            laplacian(self._grid, self._bends, root)
        charbonnier_gradient(self._grid, self._gradient, root, self._bends, (self._weight, _ROUNDING, self._bending))
        return cast("Array", self._gradient)


@faster_as(loops.laplacian)
def laplacian(grid: Grid, bends: Array, root: Array) -> None:
    bends[...] = grid.filtered(root, grid.laplacian)


@faster_as(loops.charbonnier_gradient)
def charbonnier_gradient(grid: Grid, out: Array, root: Array, bends: Array, weights: tuple[float, ...]) -> None:
    xp, (weight, rounding, bending) = namespace(root), weights
    slopes = grid.gradient(root)
    slopes *= weight / xp.sqrt(xp.sum(slopes**2, axis=0) + rounding**2)
    out[...] = slopes + grid.gradient(bending * bends) if bending else slopes
