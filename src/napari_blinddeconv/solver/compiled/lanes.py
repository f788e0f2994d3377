"""Eight floats, or four complex numbers, as one value in compiled code, which LLVM keeps in a vector register.

Arithmetic acts on each float, and takes plain numbers too. Nothing here checks its indices.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.extending import overload

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.compiled.compiling import inlined
from napari_blinddeconv.solver.compiled.emitting import FLOATS, LANES, VALUE, VECTOR, Code, operation

_HALF = ir.VectorType(ir.FloatType(), LANES)
_FUSED = ("contract",)


@operation(2)
def load(code: Code) -> Any:
    """`load(floats, index)`"""
    return code.load(code.pointer(0, code.number(1)))


@operation(3, gives=False)
def store(code: Code) -> None:
    """`store(floats, index, value)`"""
    code.store(code.vector(2), code.pointer(0, code.number(1)))


@operation(3)
def load_halves(code: Code) -> Any:
    """`load_halves(floats, index, other_index)`"""
    return code.mix([code.load(code.pointer(0, code.number(index)), _HALF) for index in (1, 2)], range(FLOATS))


@operation(4, gives=False)
def store_halves(code: Code) -> None:
    """`store_halves(floats, index, other_index, value)`"""
    for index, picks in ((1, range(LANES)), (2, range(LANES, FLOATS))):
        code.store(code.mix([code.values[3]], picks), code.pointer(0, code.number(index)))


@operation(1)
def swapped(code: Code) -> Any:
    """With the real and the imaginary parts exchanged."""
    return code.swapped(code.values[0])


@operation(3)
def scaled(code: Code) -> Any:
    """`scaled(value, of_real_parts, of_imaginary_parts)`"""
    factors = code.mix([code.vector(1), code.vector(2)], [0, FLOATS] * LANES)
    return code.builder.fmul(code.values[0], factors, flags=_FUSED)


def _shuffle(picks: list[int]) -> Any:
    """The same picks in each half of two values, which processors do fastest. The second value's count from 4."""
    places = [half + pick + LANES * (pick >= LANES) for half in (0, LANES) for pick in picks]
    return operation(2)(lambda code: code.mix(code.values, places))


_first_floats, _last_floats = _shuffle([0, 4, 1, 5]), _shuffle([2, 6, 3, 7])
first_numbers, last_numbers = _shuffle([0, 1, 4, 5]), _shuffle([2, 3, 6, 7])


# The first value, shifted by one float. `one_on` appends the second value's first float; `one_back` prepends its last.
one_on = operation(2)(lambda code: code.mix(code.values, range(1, FLOATS + 1)))
one_back = operation(2)(lambda code: code.mix(code.values, [2 * FLOATS - 1, *range(FLOATS - 1)]))


@operation(2)
def load_flags(code: Code) -> Any:
    """`load_flags(booleans, index)`: eight of them as 0 or 1."""
    flags = code.load(code.pointer(0, code.number(1)), ir.VectorType(ir.IntType(8), FLOATS), align=1)
    return code.builder.uitofp(flags, VECTOR)


@operation(2)
def load_twice(code: Code) -> Any:
    """`load_twice(floats, index)`: four of them, as both parts of complex numbers."""
    return code.mix([code.load(code.pointer(0, code.number(1)), _HALF)], [place // 2 for place in range(FLOATS)])


@operation(2)
def times(code: Code) -> Any:
    """The product as complex numbers."""
    reals, imaginaries = (code.mix(code.values[1:], [place & ~1 | part for place in range(FLOATS)]) for part in (0, 1))
    return code.times(code.values[0], reals, code.builder.fmul(imaginaries, code.constant(-1, 1)))


@operation(1)
def inverse_root(code: Code) -> Any:
    root = code.builder.call(code.function("sqrt", 1), code.values, fastmath=("fast",))
    return code.builder.fdiv(code.constant(1, 1), root, flags=("fast",))


@inlined
def transposed(four: tuple[Any, ...]) -> tuple[Any, ...]:
    """Each half of four values, as a 4 x 4 matrix of floats."""
    a, b, c, d = four
    p, q, r, s = _first_floats(a, b), _first_floats(c, d), _last_floats(a, b), _last_floats(c, d)
    return first_numbers(p, q), last_numbers(p, q), first_numbers(r, s), last_numbers(r, s)


@inlined
def load_rows(floats: Array, at: tuple[int, ...], x: int) -> tuple[Any, ...]:
    """Four floats from each of the eight rows that begin `at`. The first four rows fill the first halves."""
    return (
        load_halves(floats, at[0] + x, at[4] + x),
        load_halves(floats, at[1] + x, at[5] + x),
        load_halves(floats, at[2] + x, at[6] + x),
        load_halves(floats, at[3] + x, at[7] + x),
    )


def _choice(comparison: str) -> Any:
    def emit(code: Code) -> Any:
        a, b = code.vector(0), code.vector(1)
        return code.builder.select(code.builder.fcmp_ordered(comparison, a, b), a, b)

    return operation(2)(emit)


greater, lesser = _choice(">"), _choice("<")


def _overload(function: Callable[[Any, Any], Any], instruction: str) -> None:
    each = operation(2)(lambda code: getattr(code.builder, instruction)(code.vector(0), code.vector(1), flags=_FUSED))

    def implementation_for(a: Any, b: Any) -> Any:
        if VALUE not in (a, b):
            return None
        return lambda a, b: each(a, b)

    overload(function, strict=False)(implementation_for)


_overload(operator.add, "fadd")
_overload(operator.sub, "fsub")
_overload(operator.mul, "fmul")
_overload(operator.truediv, "fdiv")
