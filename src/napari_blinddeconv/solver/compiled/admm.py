"""The compiled forms of the steps in `optimize/image_step.py`, which says what each does."""

from typing import Any

import numpy as np

from napari_blinddeconv.solver.arrays import TINY, Array, Mask
from napari_blinddeconv.solver.compiled.compiling import compiled
from napari_blinddeconv.solver.compiled.emitting import FLOATS
from napari_blinddeconv.solver.compiled.fourier import Plan, forward, inverse
from napari_blinddeconv.solver.compiled.lanes import (
    greater,
    inverse_root,
    lesser,
    load,
    load_flags,
    load_twice,
    scaled,
    store,
    swapped,
    times,
)
from napari_blinddeconv.solver.compiled.stencils import (
    Lattice,
    differences_adjoint,
    field_at,
    gradient_at,
    multiple,
    neighbours,
    plus,
    squared_length,
    store_field,
    vectors_in,
)

# A map that keeps the share `min(top - fall * t, 1 - a t - b t^2 - c t^3 - d t^4)` of a gradient of the length `1 / t`,
# or nothing if that is negative. These are the six numbers in their order.
Shrinkage = tuple[float, ...]


@compiled
def split_gradient(
    start: int,
    stop: int,
    lattice: Lattice,
    target: Array,
    edges: Array,
    image: Array,
    shrinkage: Shrinkage,
    relaxation: float,
) -> None:
    top, fall, a, b, c, d = shrinkage
    for row in range(start, stop):
        after = neighbours(row, 1, lattice)
        for x in range(0, lattice.width, FLOATS):
            slopes = gradient_at(image, after, x, lattice)
            aim = field_at(target, after[0] + x, lattice)
            reflected = plus(plus(slopes, 1.0, slopes), -1.0, aim)
            t = lesser(inverse_root(squared_length(reflected, TINY, lattice)), top / fall)
            ramp = top - fall * t
            curve = 1 - t * (a + t * (b + t * (c + t * d)))
            shrunk = multiple(greater(lesser(ramp, curve), 0), reflected)
            store_field(target, after[0] + x, plus(aim, relaxation, plus(shrunk, -1.0, slopes)), lattice)
            store_field(edges, after[0] + x, shrunk, lattice)


@compiled
def split_ink(
    start: int, stop: int, lattice: Lattice, pull: Array, target: Array, ink: Array, image: Array, prior: Any
) -> None:
    level, side, threshold, penalty = prior
    for i in vectors_in(start, stop, lattice, target):
        height = side * (2 * load(image, i) - load(target, i) - level)
        store(ink, i, level + side * greater(lesser(height, 3 * (height - threshold)), 0))
        store(target, i, load(target, i) + load(ink, i) - load(image, i))
        store(pull, i, load(pull, i) + penalty * load(target, i))


@compiled
def reflect(start: int, stop: int, lattice: Lattice, out: Array, target: Array, image: Array, otf: Array) -> None:
    for i in vectors_in(start, stop, lattice, out):
        store(out, i, 2 * times(load(image, i), load(otf, i)) - load(target, i))


@compiled
def fill_in(start: int, stop: int, lattice: Lattice, values: Array, observed: Array, seen: Mask, clipped: Mask) -> None:
    for i in vectors_in(start, stop, lattice, values):
        misfit = load(observed, i) - load(values, i)
        store(values, i, load(values, i) + misfit * load_flags(seen, i) + greater(misfit, 0) * load_flags(clipped, i))


@compiled
def solve_image(
    start: int, stop: int, lattice: Lattice, prior: Array, filled: Array, spectra: Any, weights: Any
) -> None:
    target, image, otf, stiffness = spectra
    balance, penalty, relaxation = weights
    pull = 1 / (1 + penalty)
    for i in vectors_in(start, stop, lattice, prior):
        h, aim = load(otf, i), load(target, i)
        predicted = times(load(image, i), h)
        aim = aim + relaxation * (predicted - aim + pull * (load(filled, i) - predicted - (predicted - aim)))
        total = h * h + swapped(h * h) + balance * load_twice(stiffness, i // 2)
        solved = (times(aim, scaled(h, 1, -1)) + balance * load(prior, i)) / total
        store(target, i, aim)
        store(prior, i, solved)
        store(image, i, solved)


@compiled
def iterate(
    fills: Mask, plan: Plan, lattice: Lattice, images: Any, gradient: Any, ink: Any, known: Any, data: Any
) -> None:
    """`ImageStep.iterate` as one loop, which never takes the GIL. So two searches can run at once."""
    image, pull, solved, filled = images
    first: Any = np.intp(0)  # a literal would have each step compiled again
    rows, spectra = image.size // lattice.width, data[0]
    for index in range(fills.size):
        split_gradient(first, rows, lattice, *gradient)
        if fills[index]:
            reflect(first, rows, lattice, solved, spectra[0], spectra[1], spectra[2])
            inverse(solved, pull, plan)
            fill_in(first, rows, lattice, pull, *known)
            forward(pull, filled, plan)
        differences_adjoint(first, rows, lattice, pull, gradient[0])
        split_ink(first, rows, lattice, pull, *ink)
        forward(pull, solved, plan)
        solve_image(first, rows, lattice, solved, filled, *data)
        inverse(solved, image, plan)
