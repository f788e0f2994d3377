"""The compiled loops of `photon_fit`, on flat arrays."""

from napari_blinddeconv.solver.arrays import Array, Mask
from napari_blinddeconv.solver.compiled.compiling import compiled
from napari_blinddeconv.solver.compiled.emitting import FLOATS
from napari_blinddeconv.solver.compiled.lanes import greater, inverse_root, lesser, load, load_flags, store
from napari_blinddeconv.solver.compiled.stencils import (
    Lattice,
    adjoint_at,
    gradient_at,
    laplacian_at,
    multiple,
    neighbours,
    plus,
    squared_length,
    store_field,
)

# The slope, in root photons, at which the prior turns from quadratic to linear.
ROUNDING = 0.5
# A root loses at most this share in one step, and stays clear of the slow denormal numbers.
DEEPEST_FALL = 0.7
_LEAST_ROOT = 1e-6


@compiled
def weigh(start: int, stop: int, predicted: Array, counts: Array, weights: Array, upward: Mask) -> None:
    """Turn predictions into weighted misfits. Where the count is a lower bound, too much light is none."""
    for i in range(start * FLOATS, stop * FLOATS, FLOATS):
        misfit = load(predicted, i) - load(counts, i)
        store(predicted, i, (misfit - greater(misfit, 0) * load_flags(upward, i)) * load(weights, i))


@compiled
def bend(start: int, stop: int, bends: Array, root: Array, lattice: Lattice) -> None:
    for row in range(start, stop):
        before, after = neighbours(row, -1, lattice), neighbours(row, 1, lattice)
        for x in range(0, lattice.width, FLOATS):
            store(bends, after[0] + x, laplacian_at(root, before, after, x, lattice))


@compiled
def saturate(
    start: int, stop: int, flux: Array, root: Array, bends: Array, lattice: Lattice, weight: float, bending: float
) -> None:
    """The prior's derivative with respect to the root's gradient."""
    for row in range(start, stop):
        after = neighbours(row, 1, lattice)
        for x in range(0, lattice.width, FLOATS):
            slopes = gradient_at(root, after, x, lattice)
            slopes = multiple(weight * inverse_root(squared_length(slopes, ROUNDING**2, lattice)), slopes)
            if bending:
                slopes = plus(slopes, bending, gradient_at(bends, after, x, lattice))
            store_field(flux, after[0] + x, slopes, lattice)


@compiled
def advance(
    start: int, stop: int, root: Array, light: Array, velocity: Array, support: Array, flux: Array,
    lattice: Lattice, momentum: float, step: float, stiffest: float, overlap: float,
) -> None:  # fmt: skip
    """One step. `support` and, until then, `light` hold the weighted counts and misfits, spread back by the PSF."""
    for row in range(start, stop):
        before = neighbours(row, -1, lattice)
        for x in range(0, lattice.width, FLOATS):
            i = before[0] + x
            here, over = load(root, i), 2 * load(light, i)
            data = greater(4 * load(support, i) + 2 * over, 0) + greater(over, 0 - over)
            curvature = greater(data, stiffest) + overlap * lesser(data, stiffest)
            slope = here * over + adjoint_at(flux, before, x, lattice)
            move = greater(momentum * load(velocity, i) - step * slope / curvature, -DEEPEST_FALL * here)
            here = greater(here + move, _LEAST_ROOT)
            store(velocity, i, move)
            store(root, i, here)
            store(light, i, here * here)
