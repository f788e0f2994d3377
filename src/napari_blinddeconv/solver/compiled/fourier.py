"""Real FFTs of images and volumes in float32, for lengths with the factors 2, 3 and 5. All arrays are flat floats.

The solver spends most of its time here. SciPy's FFT is built for the vector width that every processor has, and
the faster libraries are under the GPL. This one is compiled for the machine, and compiled loops can call it.

A transform has two passes, either of which threads can share: within slabs, and across them. The slabs of a volume are
its planes, and those of an image are groups of rows. The inverse is the forward transform read backwards.
"""

from functools import cache, lru_cache
from typing import Any

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.compiled import butterflies
from napari_blinddeconv.solver.compiled.butterflies import transform
from napari_blinddeconv.solver.compiled.compiling import compiled, compiled_apart, inlined
from napari_blinddeconv.solver.compiled.emitting import FLOATS, WHOLE, Code, Pointer, operation
from napari_blinddeconv.solver.compiled.lanes import from_on, load, scaled, store, times
from napari_blinddeconv.solver.compiled.real_rows import ROWS, rows_forward, rows_inverse, width_for

Plan = Array  # whole numbers: the entries below, and then the butterflies' plan for each axis

# `_STRIDE` is the floats in a row of the spectrum, and `_ALONG_Y` and its like say where those plans begin.
_ADDRESS, _DEPTH, _HEIGHT, _WIDTH, _STRIDE, _PLANES, _ROWS, _ALONG_Z, _ALONG_Y, _ALONG_X = range(10)

# The passes, as bits. With `FILTERING`, the pass across also multiplies by a spectrum, or by its `CONJUGATE`, and
# transforms again. With `FRAMED`, a pass within slabs takes values outside the frame for zero, or leaves them out.
INTO_SLABS, ACROSS, OUT_OF_SLABS, FILTERING, CONJUGATE, FRAMED = (1 << bit for bit in range(6))


@lru_cache(256)
def plan_for(shape: Shape, frame: Shape) -> Plan:
    """The `frame` lies in the first corner. An image has a depth of 1."""
    sides, (planes, rows, _) = (1, *shape)[-3:], (1, *frame)[-3:]
    lines = [butterflies.plan_for(n) for n in sides]
    starts = np.cumsum([_ALONG_X + 1, len(lines[0]), len(lines[1])])
    head = np.array([_compiled().address, *sides, 2 * width_for(shape[-1]), planes, rows, *starts], np.int64)
    return np.concatenate([head, *lines])


@compiled
def run(
    start: int, stop: int, parts: int, passes: int, values: Array, spectrum: Array, factors: Array, plan: Plan
) -> None:
    """Of `parts` equal parts of the work, those from `start` to `stop`. Only all of it can be more than one pass.

    `factors` are stored line after line, in the order of the pass across.
    """
    _run(start, stop, parts, passes, values, spectrum, factors, plan)


@operation(3, gives=None)
def forward(code: Code) -> None:
    """`forward(values, spectrum, plan)`, for compiled loops."""
    _call_for_all(code, INTO_SLABS | ACROSS, code.pointer(0), code.pointer(1))


@operation(3, gives=None)
def inverse(code: Code) -> None:
    """`inverse(spectrum, values, plan)`, which overwrites `spectrum`."""
    _call_for_all(code, ACROSS | OUT_OF_SLABS, code.pointer(1), code.pointer(0))


def _call_for_all(code: Code, passes: int, values: Any, spectrum: Any) -> None:
    plan = code.pointer(2)
    code.call(code.builder.load(plan), [*map(WHOLE, (0, 1, 1, passes)), values, spectrum, spectrum, plan])


@operation(8, gives=None)
def _run(code: Code) -> None:
    code.call(code.builder.load(code.pointer(7)), [*map(code.number, range(4)), *map(code.pointer, range(4, 8))])


@cache
def _compiled() -> Any:
    """Like the butterflies, the passes are compiled once and called by their address."""
    return compiled_apart(_passes, f"void({'int64, ' * 4}{'CPointer(float32), ' * 3}CPointer(int64))")


def _passes(
    start: int, stop: int, parts: int, passes: int, values: Pointer, spectrum: Pointer, factors: Pointer, plan: Pointer
) -> None:
    depth, height, width, stride = plan[_DEPTH], plan[_HEIGHT], plan[_WIDTH], plan[_STRIDE]
    # Scratch space for two lines and four values more, aligned to 64 bytes.
    spare = np.empty((2 * (depth + height + width) + 6) * FLOATS, np.float32)
    room = from_on(spare, np.intp(-spare.ctypes.data % 64) // 4)
    if passes & INTO_SLABS:
        _into_slabs(start, stop, parts, passes, values, spectrum, plan, room)
    if passes & ACROSS:
        along, gap = (plan[_ALONG_Z], height * stride) if depth > 1 else (plan[_ALONG_Y], stride)
        lines = gap // FLOATS
        for line in range(lines * start // parts, lines * stop // parts):
            _across(line * FLOATS, gap, passes, spectrum, factors, from_on(plan, along), room)
    if passes & OUT_OF_SLABS:
        _out_of_slabs(start, stop, parts, passes, values, spectrum, plan, room)
    spare[0] = 0  # Numba frees an array after its last use, and knows nothing of the pointer


@inlined
def _into_slabs(
    start: int, stop: int, parts: int, passes: int, values: Pointer, spectrum: Pointer, plan: Pointer, room: Pointer
) -> None:
    depth, height, width, stride = plan[_DEPTH], plan[_HEIGHT], plan[_WIDTH], plan[_STRIDE]
    planes, rows = (plan[_PLANES], plan[_ROWS]) if passes & FRAMED else (depth, height)
    # Threads take turns at the planes, since those outside the frame are little work.
    for z in range(depth):
        if depth > 1 and not start <= z % parts < stop:
            continue
        given, plane = from_on(values, z * height * width), from_on(spectrum, z * height * stride)
        first, last = _rows_of_part(start, stop, parts, height, depth)
        for y in range(first, last, ROWS):
            if z < planes and y < rows:
                rows_forward(y, given, plane, height, stride, from_on(plan, plan[_ALONG_X]), room)
            else:
                for i in range(y * stride, (y + ROWS if y + ROWS < height else height) * stride, FLOATS):
                    store(plane, i, 0.0)
        if depth > 1 and z < planes:
            _columns(plane, plan, room)


@inlined
def _out_of_slabs(
    start: int, stop: int, parts: int, passes: int, values: Pointer, spectrum: Pointer, plan: Pointer, room: Pointer
) -> None:
    depth, height, width, stride = plan[_DEPTH], plan[_HEIGHT], plan[_WIDTH], plan[_STRIDE]
    planes, rows = (plan[_PLANES], plan[_ROWS]) if passes & FRAMED else (depth, height)
    scale = 1 / (depth * height * width)
    for z in range(planes):
        if depth > 1 and not start <= z % parts < stop:
            continue
        out, plane = from_on(values, z * height * width), from_on(spectrum, (depth - z) % depth * height * stride)
        if depth > 1:
            _columns(plane, plan, room)
        first, last = _rows_of_part(start, stop, parts, rows, depth)
        for y in range(first, last, ROWS):
            rows_inverse(y, out, plane, height, stride, from_on(plan, plan[_ALONG_X]), room, scale)


@inlined
def _rows_of_part(start: int, stop: int, parts: int, rows: int, depth: int) -> tuple[int, int]:
    """Threads share an image's rows, in whole groups. Of a volume, each takes all the rows of its planes."""
    groups = (rows + ROWS - 1) // ROWS
    if depth > 1:
        return 0, rows
    return groups * start // parts * ROWS, groups * stop // parts * ROWS


@inlined
def _columns(plane: Pointer, plan: Pointer, room: Pointer) -> None:
    stride = plan[_STRIDE]
    for at in range(0, stride, FLOATS):
        transform(plane, at, stride, plane, at, stride, from_on(plan, plan[_ALONG_Y]), room)


@inlined
def _across(at: int, gap: int, passes: int, spectrum: Pointer, factors: Pointer, plan: Pointer, room: Pointer) -> None:
    """Transform one line in place. Filtering it here finds it in the processor's cache."""
    if not passes & FILTERING:
        transform(spectrum, at, gap, spectrum, at, gap, plan, room)
        return
    n, sign = plan[0], -1.0 if passes & CONJUGATE else 1.0
    line = from_on(room, (n + 3) * FLOATS)
    transform(spectrum, at, gap, line, 0, FLOATS, plan, room)
    for i in range(0, n * FLOATS, FLOATS):
        store(line, i, times(load(line, i), scaled(load(factors, n * at + i), 1.0, sign)))
    transform(line, 0, FLOATS, spectrum, at, gap, plan, line)
