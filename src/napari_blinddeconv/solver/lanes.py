"""Eight complex numbers as one value in compiled code, which LLVM keeps in the processor's vector registers.

In memory a value is eight real parts and then eight imaginary parts. Nothing here checks its indices.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

LANES = 8

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_PAIR = ir.ArrayType(_VECTOR, 2)
_FUSED = ("contract",)


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("ComplexLanes")


_LANES = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _PAIR))


class _Code:
    """Emits the instructions of one operation."""

    def __init__(self, context: Any, builder: Any, kinds: Any, values: Any) -> None:
        self.builder, self._context, self._given = builder, context, list(zip(kinds, values, strict=True))

    def parts(self, argument: int) -> list[Any]:
        return [self.builder.extract_value(self._given[argument][1], part) for part in (0, 1)]

    def number(self, argument: int, kind: Any = types.intp) -> Any:
        return self._context.cast(self.builder, *self._given[argument][::-1], kind)

    def spread(self, argument: int) -> Any:
        first = self.builder.insert_element(
            _VECTOR(ir.Undefined), self.number(argument, types.float32), ir.IntType(32)(0)
        )
        return self.mix((first, first), [0] * LANES)

    def mix(self, pair: Sequence[Any], picks: list[int]) -> Any:
        return self.builder.shuffle_vector(*pair, ir.VectorType(ir.IntType(32), LANES)(picks))

    def load(self, array: int, index: Any, more: int = 0) -> Any:
        return self.builder.load(self._address(array, index, more), typ=_VECTOR, align=4)

    def store(self, vector: Any, array: int, index: Any, more: int = 0) -> None:
        self.builder.store(vector, self._address(array, index, more), align=4)

    def row(self, first: int, stride: int, last: int, row: int) -> Any:
        """The index of a row, but not beyond the last one."""
        b = self.builder
        at = b.add(self.number(first), b.mul(self.number(stride), self.number(stride).type(row)))
        return b.select(b.icmp_signed("<", at, self.number(last)), at, self.number(last))

    def transposed(self, rows: list[Any]) -> list[Any]:
        for low, high, gap in (
            ([0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15], 1),
            ([0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15], 2),
            ([0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15], 4),
        ):
            pairs = (((rows[i & ~gap], rows[i | gap]), high if i & gap else low) for i in range(LANES))
            rows = [self.mix(*pair) for pair in pairs]
        return [rows[i] for i in (0, 2, 1, 3, 4, 6, 5, 7)]

    def _address(self, array: int, index: Any, more: int) -> Any:
        kind, value = self._given[array]
        data = self._context.make_array(kind)(self._context, self.builder, value).data
        return self.builder.bitcast(
            self.builder.gep(data, [self.builder.add(index, index.type(more))]), _VECTOR.as_pointer()
        )


def _operation(count: int, gives: bool = True) -> Callable[[Callable[[_Code], Any]], Any]:
    """An operation on `count` arguments. If it `gives` a value, the function returns its two parts."""

    def declare(emit: Callable[[_Code], Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            parts = emit(_Code(context, builder, signature.args, values))
            if not gives:
                return context.get_dummy_value()
            return builder.insert_value(builder.insert_value(_PAIR(ir.Undefined), parts[0], 0), parts[1], 1)

        def typed(*kinds: Any) -> Any:
            return (_LANES if gives else types.void)(*kinds), generate

        # Numba reads the number of arguments from the function's signature.
        by_count = {
            1: lambda _, a: typed(a),
            2: lambda _, a, b: typed(a, b),
            3: lambda _, a, b, c: typed(a, b, c),
            5: lambda _, a, b, c, d, e: typed(a, b, c, d, e),
        }
        return intrinsic(by_count[count])

    return declare


@_operation(2)
def load(code: _Code) -> Any:
    """`load(floats, index)`"""
    return [code.load(0, code.number(1), part * LANES) for part in (0, 1)]


@_operation(3, gives=False)
def store(code: _Code) -> None:
    """`store(floats, index, value)`"""
    for part, vector in enumerate(code.parts(2)):
        code.store(vector, 0, code.number(1), part * LANES)


@_operation(1)
def unzipped(code: _Code) -> Any:
    """What was loaded from complex64 numbers, whose parts alternate."""
    return [code.mix(code.parts(0), list(range(part, 2 * LANES, 2))) for part in (0, 1)]


@_operation(1)
def zipped(code: _Code) -> Any:
    """What to store as complex64 numbers."""
    picks = [at for lane in range(LANES) for at in (lane, lane + LANES)]
    return code.mix(code.parts(0), picks[:LANES]), code.mix(code.parts(0), picks[LANES:])


@_operation(1)
def swapped(code: _Code) -> Any:
    return code.parts(0)[::-1]


@_operation(1)
def conjugate(code: _Code) -> Any:
    return code.parts(0)[0], code.builder.fneg(code.parts(0)[1])


@_operation(1)
def turned(code: _Code) -> Any:
    """Times -i."""
    return code.parts(0)[1], code.builder.fneg(code.parts(0)[0])


@_operation(2)
def scaled(code: _Code) -> Any:
    """`scaled(value, factor)`"""
    return [code.builder.fmul(part, code.spread(1), flags=_FUSED) for part in code.parts(0)]


@_operation(3)
def times(code: _Code) -> Any:
    """`times(value, real, imaginary)`"""
    (a, b), c, d, emit = code.parts(0), code.spread(1), code.spread(2), code.builder
    ac, bd, ad, bc = (emit.fmul(*pair, flags=_FUSED) for pair in ((a, c), (b, d), (a, d), (b, c)))
    return emit.fsub(ac, bd, flags=_FUSED), emit.fadd(ad, bc, flags=_FUSED)


@_operation(5, gives=False)
def from_rows(code: _Code) -> None:
    """`from_rows(floats, first, stride, last, block)`: 8 floats of each of 8 rows, transposed into 64 floats."""
    for index, vector in enumerate(code.transposed([code.load(0, code.row(1, 2, 3, row)) for row in range(LANES)])):
        code.store(vector, 4, code.number(1).type(index * LANES))


@_operation(5, gives=False)
def to_rows(code: _Code) -> None:
    """The inverse of `from_rows`. Rows beyond the last one are written onto it, before it is."""
    block = [code.load(4, code.number(1).type(index * LANES)) for index in range(LANES)]
    for row, vector in reversed(list(enumerate(code.transposed(block)))):
        code.store(vector, 0, code.row(1, 2, 3, row))


@_operation(3)
def paired(code: _Code) -> Any:
    """`paired(reals, imaginaries, index)`"""
    return code.load(0, code.number(2)), code.load(1, code.number(2))


@_operation(5, gives=False)
def store_apart(code: _Code) -> None:
    """`store_apart(reals, index, imaginaries, index, value)`"""
    for array, vector in zip((0, 2), code.parts(4), strict=True):
        code.store(vector, array, code.number(array + 1))


def _overload(function: Callable[[Any, Any], Any], instruction: str) -> None:
    @_operation(2)
    def each(code: _Code) -> Any:
        pairs = zip(code.parts(0), code.parts(1), strict=True)
        return [getattr(code.builder, instruction)(*pair, flags=_FUSED) for pair in pairs]

    overload(function, strict=False)(lambda a, b: (lambda a, b: each(a, b)) if a == b == _LANES else None)


_overload(operator.add, "fadd")
_overload(operator.sub, "fsub")
