"""Eight floats, or four complex numbers, as one value in compiled code, which LLVM keeps in a vector register.

Arithmetic acts on each float, and takes plain numbers too. Nothing here checks its indices.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, type_callable

from napari_blinddeconv.solver.compiled.emitting import FLOATS, LANES, VALUE, VECTOR, Code, ValueType, operation

FOUR = types.UniTuple(VALUE, LANES)

_HALF = ir.VectorType(ir.FloatType(), LANES)
_FUSED = ("contract",)


@operation(2)
def load(code: Code) -> Any:
    """`load(floats, index)`"""
    return code.load(code.pointer(0, code.number(1)))


@operation(3, gives=None)
def store(code: Code) -> None:
    """`store(floats, index, value)`"""
    code.store(code.vector(2), code.pointer(0, code.number(1)))


@operation(0)
def zeros(code: Code) -> Any:
    return code.constant(0, 0)


@operation(2, gives=types.CPointer)
def from_on(code: Code) -> Any:
    """`from_on(array, index)`: a pointer that serves as `array[index:]`."""
    return code.pointer(0, code.number(1))


@operation(3, gives=FOUR)
def load_rows(code: Code) -> list[Any]:
    """`load_rows(floats, starts, x)`: four floats from each of eight rows. The first four fill the first halves."""
    halves = [code.load(place, _HALF) for place in _in_rows(code)]
    return [code.mix(halves[row::LANES], range(FLOATS)) for row in range(LANES)]


@operation(4, gives=None)
def store_rows(code: Code) -> None:
    """`store_rows(floats, starts, x, four_values)`: the inverse of `load_rows`."""
    places = _in_rows(code)
    for row, value in enumerate(code.parts(3)):
        code.store(code.mix([value], range(LANES)), places[row])
        code.store(code.mix([value], range(LANES, FLOATS)), places[row + LANES])


def _in_rows(code: Code) -> list[Any]:
    return [code.pointer(0, code.builder.add(start, code.number(2))) for start in code.parts(1)]


@operation(1, gives=types.float32)
def summed(code: Code) -> Any:
    """The sum of a value's floats."""
    floats = code.values[0]
    for half in (4, 2, 1):
        floats = code.builder.fadd(code.mix([floats], range(half)), code.mix([floats], range(half, 2 * half)))
    return code.builder.extract_element(floats, ir.IntType(32)(0))


@operation(1)
def swapped(code: Code) -> Any:
    """With the real and the imaginary parts exchanged."""
    return code.swapped(code.values[0])


@operation(3)
def scaled(code: Code) -> Any:
    """`scaled(value, of_real_parts, of_imaginary_parts)`"""
    factors = code.mix([code.vector(1), code.vector(2)], [0, FLOATS] * LANES)
    return code.builder.fmul(code.values[0], factors, flags=_FUSED)


def _in_halves(*picks: int) -> list[int]:
    """The same picks in each half of two values, which processors do fastest. The second value's count from 4."""
    return [half + pick + LANES * (pick >= LANES) for half in (0, LANES) for pick in picks]


_FIRST_FLOATS, _LAST_FLOATS = _in_halves(0, 4, 1, 5), _in_halves(2, 6, 3, 7)
_FIRST_NUMBERS, _LAST_NUMBERS = _in_halves(0, 1, 4, 5), _in_halves(2, 3, 6, 7)

first_numbers = operation(2)(lambda code: code.mix(code.values, _FIRST_NUMBERS))
last_numbers = operation(2)(lambda code: code.mix(code.values, _LAST_NUMBERS))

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


@operation(1, gives=FOUR)
def transposed(code: Code) -> list[Any]:
    """Each half of four values, as a 4 x 4 matrix of floats."""
    four = code.parts(0)
    pairs = [[code.mix(four[:2], picks), code.mix(four[2:], picks)] for picks in (_FIRST_FLOATS, _LAST_FLOATS)]
    return [code.mix(pair, picks) for pair in pairs for picks in (_FIRST_NUMBERS, _LAST_NUMBERS)]


def _choice(comparison: str) -> Any:
    def emit(code: Code) -> Any:
        a, b = code.vector(0), code.vector(1)
        return code.builder.select(code.builder.fcmp_ordered(comparison, a, b), a, b)

    return operation(2)(emit)


greater, lesser = _choice(">"), _choice("<")


def _overload(function: Callable[[Any, Any], Any], instruction: str) -> None:
    """Numba's own `overload` would compile a function for each pair of types."""

    def typed(a: Any, b: Any) -> Any:
        return VALUE if VALUE in (a, b) else None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = Code(context, builder, signature.args, values)
        return getattr(builder, instruction)(code.vector(0), code.vector(1), flags=_FUSED)

    type_callable(function)(lambda _: typed)
    for kinds in ((ValueType, ValueType), (ValueType, types.Number), (types.Number, ValueType)):
        lower_builtin(function, *kinds)(emit)


_overload(operator.add, "fadd")
_overload(operator.sub, "fsub")
_overload(operator.mul, "fmul")
_overload(operator.truediv, "fdiv")
