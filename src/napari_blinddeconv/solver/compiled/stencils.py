"""The gradient and its adjoint on the periodic grid, for compiled loops that walk along rows, eight pixels a step.

Arrays are flat. A field has one array for each axis, one after the other, and an image has no Z.
"""

from typing import Any, NamedTuple

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.compiled.compiling import compiled, inlined
from napari_blinddeconv.solver.compiled.emitting import FLOATS
from napari_blinddeconv.solver.compiled.lanes import load, one_back, one_on, store

Slopes = tuple[Any, Any, Any]  # along Z, Y and X


class Lattice(NamedTuple):
    """A grid's sides, and the weights of its differences. An image has a depth of 0."""

    depth: int
    height: int
    width: int
    along_z: float
    along_y: float
    along_x: float


@inlined
def vectors_in(start: int, stop: int, lattice: Lattice, array: Array) -> range:
    """Where the vectors of these rows begin, in an image or in a spectrum."""
    width = array.size // ((lattice.depth or 1) * lattice.height)
    return range(start * width, stop * width, FLOATS)


@inlined
def neighbours(row: int, step: int, lattice: Lattice) -> tuple[int, int, int]:
    """Where a row begins, and those that lie `step`, 1 or -1, from it along Z and along Y."""
    depth, height, width = lattice.depth or 1, lattice.height, lattice.width
    z, y = row // height, row % height
    return row * width, ((z + step) % depth * height + y) * width, (z * height + (y + step) % height) * width


@inlined
def gradient_at(image: Array, after: tuple[int, int, int], x: int, lattice: Lattice) -> Slopes:
    """Forward differences."""
    here = load(image, after[0] + x)
    right = load(image, after[0] + x + 1) if x + FLOATS < lattice.width else one_on(here, load(image, after[0]))
    below = load(image, after[1] + x) if lattice.depth else here
    return (
        (below - here) * lattice.along_z,
        (load(image, after[2] + x) - here) * lattice.along_y,
        (right - here) * lattice.along_x,
    )


@inlined
def adjoint_at(field: Array, before: tuple[int, int, int], x: int, lattice: Lattice) -> Any:
    here = field_at(field, before[0] + x, lattice)
    y_at, x_at = _starts(lattice)
    left = _left(field, x_at + before[0], x, lattice)
    flat = (load(field, y_at + before[2] + x) - here[1]) * lattice.along_y + (left - here[2]) * lattice.along_x
    return flat + (load(field, before[1] + x) - here[0]) * lattice.along_z if lattice.depth else flat


@inlined
def laplacian_at(
    image: Array, before: tuple[int, int, int], after: tuple[int, int, int], x: int, lattice: Lattice
) -> Any:
    """The adjoint of the gradient."""
    here = load(image, before[0] + x)
    ahead = gradient_at(image, after, x, lattice)
    return (
        ((here - load(image, before[1] + x)) * lattice.along_z - ahead[0]) * lattice.along_z
        + ((here - load(image, before[2] + x)) * lattice.along_y - ahead[1]) * lattice.along_y
        + ((here - _left(image, before[0], x, lattice)) * lattice.along_x - ahead[2]) * lattice.along_x
    )


@inlined
def field_at(field: Array, index: int, lattice: Lattice) -> Slopes:
    """For an image, the part along Z has no meaning."""
    y_at, x_at = _starts(lattice)
    return load(field, index), load(field, y_at + index), load(field, x_at + index)


@inlined
def store_field(field: Array, index: int, slopes: Slopes, lattice: Lattice) -> None:
    y_at, x_at = _starts(lattice)
    if lattice.depth:
        store(field, index, slopes[0])
    store(field, y_at + index, slopes[1])
    store(field, x_at + index, slopes[2])


@inlined
def squared_length(slopes: Slopes, least: float, lattice: Lattice) -> Any:
    flat = least + slopes[1] * slopes[1] + slopes[2] * slopes[2]
    return flat + slopes[0] * slopes[0] if lattice.depth else flat


@inlined
def multiple(factor: Any, slopes: Slopes) -> Slopes:
    return factor * slopes[0], factor * slopes[1], factor * slopes[2]


@inlined
def plus(slopes: Slopes, factor: Any, more: Slopes) -> Slopes:
    return slopes[0] + factor * more[0], slopes[1] + factor * more[1], slopes[2] + factor * more[2]


@compiled
def differences(start: int, stop: int, lattice: Lattice, out: Array, image: Array) -> None:
    for row in range(start, stop):
        after = neighbours(row, 1, lattice)
        for x in range(0, lattice.width, FLOATS):
            store_field(out, after[0] + x, gradient_at(image, after, x, lattice), lattice)


@compiled
def differences_adjoint(start: int, stop: int, lattice: Lattice, out: Array, field: Array) -> None:
    for row in range(start, stop):
        before = neighbours(row, -1, lattice)
        for x in range(0, lattice.width, FLOATS):
            store(out, before[0] + x, adjoint_at(field, before, x, lattice))


@inlined
def _left(values: Array, row: int, x: int, lattice: Lattice) -> Any:
    return load(values, row + x - 1) if x else one_back(load(values, row), load(values, row + lattice.width - FLOATS))


@inlined
def _starts(lattice: Lattice) -> tuple[int, int]:
    """Where a field's parts along Y and X begin."""
    size = (lattice.depth or 1) * lattice.height * lattice.width
    return (size, 2 * size) if lattice.depth else (0, size)
