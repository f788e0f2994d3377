"""The orthonormal cosine transform of 8 x 8 blocks, for compiled loops. A block is 64 floats, a row one value."""

import math
from typing import Any

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.compiled.compiling import inlined
from napari_blinddeconv.solver.compiled.emitting import FLOATS
from napari_blinddeconv.solver.compiled.lanes import load, load_rows, store, transposed

Eight = tuple[Any, ...]

_C1, _C2, _C3, _C4, _C5, _C6, _C7 = (math.cos(k * math.pi / 16) / 2 for k in range(1, 8))
_ROWS = tuple(range(0, FLOATS * FLOATS, FLOATS))


@inlined
def transform(block: Array, image: Array, at: int, width: int) -> None:
    """The coefficients, transposed, of the pixels from `at` on in a flat image."""
    _store(block, _forward(_rows(image, at, width)))
    _store(block, _forward(_columns(block)))


@inlined
def invert(block: Array) -> None:
    _store(block, _backward(_rows(block, 0, FLOATS)))
    _store(block, _backward(_columns(block)))


@inlined
def _forward(x: Eight) -> Eight:
    a, b, c, d = x[0] + x[7], x[1] + x[6], x[2] + x[5], x[3] + x[4]
    odd = _odd(x[0] - x[7], x[1] - x[6], x[2] - x[5], x[3] - x[4])
    second, sixth = _turned(a - d, b - c)
    return _C4 * (a + d + (b + c)), odd[0], second, odd[1], _C4 * (a + d - (b + c)), odd[2], sixth, odd[3]


@inlined
def _backward(x: Eight) -> Eight:
    outer, inner = _C4 * (x[0] + x[4]), _C4 * (x[0] - x[4])
    p, q = _turned(x[2], x[6])
    a, b, c, d = outer + p, inner + q, inner - q, outer - p
    odd = _odd(x[1], x[3], x[5], x[7])
    return a + odd[0], b + odd[1], c + odd[2], d + odd[3], d - odd[3], c - odd[2], b - odd[1], a - odd[0]


@inlined
def _turned(a: Any, b: Any) -> tuple[Any, Any]:
    """This matrix and the next are symmetric, so the inverse transform uses them too."""
    return _C2 * a + _C6 * b, _C6 * a - _C2 * b


@inlined
def _odd(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, ...]:
    return (
        _C1 * a + _C3 * b + _C5 * c + _C7 * d,
        _C3 * a - _C7 * b - _C1 * c - _C5 * d,
        _C5 * a - _C1 * b + _C7 * c + _C3 * d,
        _C7 * a - _C5 * b + _C3 * c - _C1 * d,
    )


@inlined
def _rows(image: Array, at: int, width: int) -> Eight:
    def row(index: int) -> Any:
        return load(image, at + index * width)

    return row(0), row(1), row(2), row(3), row(4), row(5), row(6), row(7)


@inlined
def _columns(block: Array) -> Eight:
    return transposed(load_rows(block, _ROWS, 0)) + transposed(load_rows(block, _ROWS, FLOATS // 2))


@inlined
def _store(block: Array, rows: Eight) -> None:
    for index, row in enumerate(rows):
        store(block, index * FLOATS, row)
