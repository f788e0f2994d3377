"""Eight floats, or four complex numbers, as one value in compiled code, which LLVM keeps in a vector register.

Arithmetic acts on each float, and takes plain numbers too. Nothing here checks its indices.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.compiling import inlined

LANES = 4
FLOATS = 2 * LANES

_VECTOR, _HALF = ir.VectorType(ir.FloatType(), FLOATS), ir.VectorType(ir.FloatType(), FLOATS // 2)
_FUSED = ("contract",)


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("ComplexLanes")


_LANES = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


class Code:
    """Emits the instructions of one operation, whose arguments are known by their position."""

    def __init__(self, context: Any, builder: Any, kinds: Any, values: Any) -> None:
        self.builder, self.values, self._context, self._kinds = builder, values, context, kinds

    def number(self, argument: int, kind: Any = types.intp) -> Any:
        return self._context.cast(self.builder, self.values[argument], self._kinds[argument], kind)

    def vector(self, argument: int) -> Any:
        is_value = self._kinds[argument] == _LANES
        return self.values[argument] if is_value else self.spread(self.number(argument, types.float32))

    def pointer(self, array: int, index: Any = None) -> Any:
        data = self._context.make_array(self._kinds[array])(self._context, self.builder, self.values[array]).data
        return data if index is None else self.builder.gep(data, [index])

    def load(self, pointer: Any, kind: Any = _VECTOR, align: int = 4) -> Any:
        return self.builder.load(self.builder.bitcast(pointer, kind.as_pointer()), typ=kind, align=align)

    def store(self, vector: Any, pointer: Any) -> None:
        self.builder.store(vector, self.builder.bitcast(pointer, vector.type.as_pointer()), align=4)

    def constant(self, real: float, imaginary: float) -> Any:
        return _VECTOR([real, imaginary] * LANES)

    def spread(self, number: Any) -> Any:
        return self.mix([self.builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))], [0] * FLOATS)

    def spread_pair(self, pointer: Any) -> Any:
        return self.mix([self.load(pointer, ir.VectorType(ir.FloatType(), 2))], [0, 1] * LANES)

    def mix(self, vectors: Sequence[Any], picks: Sequence[int]) -> Any:
        """Floats from one or two vectors, by their place in both together."""
        return self.builder.shuffle_vector(vectors[0], vectors[-1], ir.VectorType(ir.IntType(32), len(picks))([*picks]))

    def swapped(self, vector: Any) -> Any:
        return self.mix([vector], [place ^ 1 for place in range(FLOATS)])

    def function(self, name: str, count: int) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * count)
        return cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}.v{FLOATS}f32")

    def multiply_add(self, first: Any, second: Any, third: Any) -> Any:
        return self.builder.call(self.function("fmuladd", 3), [first, second, third])

    def times(self, vector: Any, reals: Any, imaginaries: Any) -> Any:
        """`imaginaries` holds each imaginary part twice, and the first time negated."""
        return self.multiply_add(self.swapped(vector), imaginaries, self.builder.fmul(vector, reals))


def operation(count: int, gives: bool = True) -> Callable[[Callable[[Code], Any]], Any]:
    """Make a function that emits code into one that kernels can call with `count` arguments."""

    def declare(emit: Callable[[Code], Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            value = emit(Code(context, builder, signature.args, values))
            return value if gives else context.get_dummy_value()

        def typed(*kinds: Any) -> Any:
            return (_LANES if gives else types.void)(*kinds), generate

        # Numba reads the number of arguments from the function's signature.
        by_count = {
            1: lambda _, a: typed(a),
            2: lambda _, a, b: typed(a, b),
            3: lambda _, a, b, c: typed(a, b, c),
            4: lambda _, a, b, c, d: typed(a, b, c, d),
            8: lambda _, a, b, c, d, e, f, g, h: typed(a, b, c, d, e, f, g, h),
        }
        return intrinsic(by_count[count])

    return declare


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


# Of the eight floats that follow or precede the first value's by one, when the second value comes after or before it.
one_on = operation(2)(lambda code: code.mix(code.values, range(1, FLOATS + 1)))
one_back = operation(2)(lambda code: code.mix(code.values, [2 * FLOATS - 1, *range(FLOATS - 1)]))


@operation(2)
def load_flags(code: Code) -> Any:
    """`load_flags(booleans, index)`: eight of them as 0 or 1."""
    flags = code.load(code.pointer(0, code.number(1)), ir.VectorType(ir.IntType(8), FLOATS), align=1)
    return code.builder.uitofp(flags, _VECTOR)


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
        load_halves(floats, at[0] + x, at[4] + x), load_halves(floats, at[1] + x, at[5] + x),
        load_halves(floats, at[2] + x, at[6] + x), load_halves(floats, at[3] + x, at[7] + x),
    )  # fmt: skip


def _choice(comparison: str) -> Any:
    def emit(code: Code) -> Any:
        a, b = code.vector(0), code.vector(1)
        return code.builder.select(code.builder.fcmp_ordered(comparison, a, b), a, b)

    return operation(2)(emit)


greater, lesser = _choice(">"), _choice("<")


def _overload(function: Callable[[Any, Any], Any], instruction: str) -> None:
    each = operation(2)(lambda code: getattr(code.builder, instruction)(code.vector(0), code.vector(1), flags=_FUSED))
    overload(function, strict=False)(lambda a, b: (lambda a, b: each(a, b)) if _LANES in (a, b) else None)


_overload(operator.add, "fadd")
_overload(operator.sub, "fsub")
_overload(operator.mul, "fmul")
_overload(operator.truediv, "fdiv")
