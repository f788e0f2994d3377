"""The compiled forms of the steps in `optimize/photon_fit.py` and `optimize/charbonnier.py`."""

from typing import Any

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
    vectors_in,
)

# A root loses at most this share in one step, and stays clear of the slow denormal numbers.
DEEPEST_FALL = 0.7
LEAST_ROOT = 1e-6


@compiled
def weigh(
    start: int,
    stop: int,
    lattice: Lattice,
    blurred: Array,
    data: Array,
    level: float,
    weights: Array,
    clipped: Mask,
    flux: float,
) -> None:
    for i in vectors_in(start, stop, lattice, blurred):
        excess = flux * load(blurred, i) + level - load(data, i)
        store(blurred, i, flux * load(weights, i) * (excess - greater(excess, 0) * load_flags(clipped, i)))


@compiled
def laplacian(start: int, stop: int, lattice: Lattice, bends: Array, root: Array) -> None:
    for row in range(start, stop):
        before, after = neighbours(row, -1, lattice), neighbours(row, 1, lattice)
        for x in range(0, lattice.width, FLOATS):
            store(bends, after[0] + x, laplacian_at(root, before, after, x, lattice))


@compiled
def charbonnier_gradient(
    start: int, stop: int, lattice: Lattice, out: Array, root: Array, bends: Array, weights: Any
) -> None:
    weight, rounding, bending = weights
    for row in range(start, stop):
        after = neighbours(row, 1, lattice)
        for x in range(0, lattice.width, FLOATS):
            slopes = gradient_at(root, after, x, lattice)
            slopes = multiple(weight * inverse_root(squared_length(slopes, rounding * rounding, lattice)), slopes)
            if bending:
                slopes = plus(slopes, bending, gradient_at(bends, after, x, lattice))
            store_field(out, after[0] + x, slopes, lattice)


@compiled
def advance(start: int, stop: int, lattice: Lattice, light: Array, state: Any, of_prior: Array, settings: Any) -> None:
    root, velocity, support = state
    momentum, step, stiffest, overlap = settings
    for row in range(start, stop):
        before = neighbours(row, -1, lattice)
        for x in range(0, lattice.width, FLOATS):
            i = before[0] + x
            here, over = load(root, i), 2 * load(light, i)
            data = greater(4 * load(support, i) + 2 * over, 0) + greater(over, 0 - over)
            curvature = greater(data, stiffest) + overlap * lesser(data, stiffest)
            slope = here * over + adjoint_at(of_prior, before, x, lattice)
            move = greater(momentum * load(velocity, i) - step * slope / curvature, -DEEPEST_FALL * here)
            here = greater(here + move, LEAST_ROOT)
            store(velocity, i, move)
            store(root, i, here)
            store(light, i, here * here)
