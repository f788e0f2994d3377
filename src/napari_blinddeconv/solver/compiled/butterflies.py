"""Complex FFTs of four lines at once, by Cooley and Tukey's method. The middle stages work in place.

Numba would copy their large code into every loop that calls them, and compile it there again. So it is compiled
once, and a plan holds its address. A plan is therefore valid only in its own process.
"""

from functools import cache, lru_cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.compiled import small_dft
from napari_blinddeconv.solver.compiled.compiling import compiled_apart
from napari_blinddeconv.solver.compiled.emitting import FLOATS, WHOLE, Code, Pointer, operation

# Larger radices would save stages, but their values do not fit the registers. The first stage has no roots to hold.
_RADICES = 2, 3, 4, 5, 6, 8, 9, 10
_FIRST_RADICES = (*_RADICES, 12, 16)
_ROOT = 3  # floats: the real part, and the imaginary one negated and as it is


@lru_cache(256)
def plan_for(length: int) -> Array:
    """The length, the code's address, the number of stages and each one's radix. Then for each stage, where each
    butterfly's first input and first output are, and after the first stage, the floats of its roots of unity.
    """
    ways = [(radix, *_radices(length // radix)) for radix in _FIRST_RADICES if length % radix == 0]
    radices = min(ways, key=_cost, default=(1,))
    tables = []
    rest = length
    blocks = np.zeros(1, int)  # where the values are that share each of the frequencies so far
    for radix in radices:
        rest //= radix
        starts = np.add.outer(blocks, np.arange(rest)).ravel()
        outputs = starts if rest > 1 else np.arange(len(starts))
        tables.append(np.column_stack([starts, outputs]).astype(np.int32).ravel())
        if len(blocks) > 1:
            turns = np.outer(np.arange(len(blocks)).repeat(rest), np.arange(1, radix)) / (len(blocks) * radix)
            roots = np.exp(-2j * np.pi * turns)
            floats = np.stack([roots.real, -roots.imag, roots.imag], -1).astype(np.float32).ravel()
            tables.append(np.pad(floats, (0, floats.size % 2)))
        blocks = np.add.outer(rest * np.arange(radix), blocks).ravel()
    head = np.array([length, _compiled().address, len(radices), *radices], np.int64)
    return np.concatenate([head, *(table.view(np.int64) for table in tables)])


@lru_cache(1024)
def _radices(length: int) -> tuple[int, ...]:
    ways = [(radix, *_radices(length // radix)) for radix in _RADICES if length % radix == 0]
    return min(ways, key=_cost) if length > 1 else ()


def _cost(radices: tuple[int, ...]) -> tuple[int, ...]:
    """The fewest stages are best, then the most even ones, with the largest first."""
    return len(radices), sum(radices), -radices[0]


@operation(8, gives=None)
def transform(code: Code) -> None:
    """`transform(source, first, step, target, at, gap, plan, spare)`

    From the values that are `step` floats apart from `first` on, to those `gap` apart from `at` on, which may be the
    same. `spare` has room for a line, and may be the source.
    """
    source, target = (code.pointer(array, code.number(array + 1)) for array in (0, 3))
    arguments = [source, code.number(2), target, code.number(5), code.pointer(6), code.pointer(7)]
    code.call(code.builder.load(code.pointer(6, WHOLE(1))), arguments)


@cache
def _compiled() -> Any:
    floats = "CPointer(float32)"
    return compiled_apart(_stages, f"void({floats}, int64, {floats}, int64, CPointer(int64), {floats})")


def _stages(source: Pointer, step: int, target: Pointer, gap: int, plan: Pointer, spare: Pointer) -> None:
    length, stages = plan[0], plan[2]
    table = 3 + stages  # where the stage's table begins in the plan
    rest = length
    for index in range(stages):
        radix = plan[3 + index]
        count = length // radix
        rest //= radix
        if index == stages - 1:
            out, out_gap, out_between = target, gap, gap * count
        else:
            out, out_gap, out_between = spare, FLOATS, FLOATS * rest
        case = radix if index else -radix
        _stage(source, step * rest, step, out, out_between, out_gap, plan, (case, count, table))
        table += count
        if index:  # the first stage has no roots
            table += (_ROOT * (length - count) + 1) // 2
        source, step = out, out_gap


@operation(8, gives=None)
def _stage(code: Code) -> None:
    """A loop of butterflies for each radix, and a jump to the one that is asked for. The first stage's is negated."""
    emit = code.builder
    radix, count, table = code.parts(7)
    starts = emit.gep(code.values[6], [table])
    done = emit.append_basic_block()
    roots = emit.bitcast(emit.gep(starts, [count]), ir.FloatType().as_pointer())
    cases = emit.switch(radix, done)
    for case in (*_RADICES, *(-first for first in (1, *_FIRST_RADICES))):
        block = emit.append_basic_block()
        cases.add_case(radix.type(case), block)
        emit.position_at_end(block)
        with cgutils.for_range(emit, count) as loop:
            own = emit.gep(roots, [emit.mul(loop.index, count.type(_ROOT * (case - 1)))]) if case > 0 else None
            _butterfly(code, abs(case), emit.bitcast(emit.gep(starts, [loop.index]), ir.IntType(32).as_pointer()), own)
        emit.branch(done)
    emit.position_at_end(done)


def _butterfly(code: Code, radix: int, starts: Any, roots: Any) -> None:
    emit = code.builder

    def places(side: int) -> list[Any]:
        floats, between, step = code.values[3 * side : 3 * side + 3]
        first = emit.zext(emit.load(emit.gep(starts, [WHOLE(side)])), WHOLE)
        pointers = [emit.gep(floats, [emit.mul(first, step)])]
        while len(pointers) < radix:
            pointers.append(emit.gep(pointers[-1], [between]))
        return pointers

    vectors = [code.load(place) for place in places(0)]
    for j in range(1, radix if roots else 0):
        real, imaginary = (emit.gep(roots, [WHOLE(_ROOT * (j - 1) + part)]) for part in (0, 1))
        vectors[j] = code.times(vectors[j], code.spread(emit.load(real)), code.spread_pair(imaginary))
    for vector, place in zip(small_dft.transformed(code, vectors), places(1), strict=True):
        code.store(vector, place)
