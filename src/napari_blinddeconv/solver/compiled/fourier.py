"""Real FFTs of images and volumes in float32, for lengths with the factors 2, 3 and 5. All arrays are flat floats.

The solver spends most of its time here. SciPy's FFT is built for the vector width that every processor has, and
the faster libraries are under the GPL. This one is compiled for the machine, and compiled loops can call it.

A transform has two passes, either of which threads can share: within slabs, and across them. The slabs of a volume are
its planes, and those of an image are groups of rows. The inverse is the forward transform read backwards.
"""

import numpy as np

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.compiled.butterflies import transform
from napari_blinddeconv.solver.compiled.compiling import compiled, inlined
from napari_blinddeconv.solver.compiled.emitting import FLOATS
from napari_blinddeconv.solver.compiled.lanes import load, store, times
from napari_blinddeconv.solver.compiled.real_rows import ROWS, rows_forward, rows_inverse

Plans = tuple[Array, Array, Array]  # along Z, Y and X; each begins with its length, which along an image's Z is 1


@compiled
def forward(values: Array, spectrum: Array, plans: Plans) -> None:
    """All of a transform, on one thread."""
    slabs_forward(np.intp(0), slabs_in(plans), values, spectrum, plans)
    across(np.intp(0), lines_in(spectrum, plans), spectrum, plans, spectrum[:0])


@compiled
def inverse(spectrum: Array, values: Array, plans: Plans) -> None:
    """It overwrites `spectrum`."""
    across(np.intp(0), lines_in(spectrum, plans), spectrum, plans, spectrum[:0])
    slabs_inverse(np.intp(0), slabs_in(plans), spectrum, values, plans)


@inlined
def size_of(plans: Plans) -> int:
    return int(plans[0][0] * plans[1][0] * plans[2][0])


@compiled
def slabs_in(plans: Plans) -> int:
    depth, height = plans[0][0], plans[1][0]
    return int(depth if depth > 1 else (height + ROWS - 1) // ROWS)


@compiled
def lines_in(spectrum: Array, plans: Plans) -> int:
    """How many lines of values run across the slabs."""
    return int(spectrum.size // (FLOATS * _outer(plans)[0]))


@compiled
def slabs_forward(start: int, stop: int, values: Array, spectrum: Array, plans: Plans) -> None:
    depth, height = plans[0][0], plans[1][0]
    room = _room(plans)
    if depth == 1:
        rows_forward(start, stop, values, spectrum, plans[2], room)
        return
    for z in range(start, stop):
        plane = spectrum.reshape(depth, -1)[z]
        rows_forward(np.intp(0), -(-height // ROWS), values.reshape(depth, -1)[z], plane, plans[2], room)
        _columns(plane, plans[1], room)


@compiled
def slabs_inverse(start: int, stop: int, spectrum: Array, values: Array, plans: Plans) -> None:
    depth, height = plans[0][0], plans[1][0]
    room = _room(plans)
    if depth == 1:
        rows_inverse(start, stop, spectrum, values, plans[2], room, 1 / values.size)
        return
    for z in range(start, stop):
        plane = spectrum.reshape(depth, -1)[-z]
        out = values.reshape(depth, -1)[z]
        _columns(plane, plans[1], room)
        rows_inverse(np.intp(0), -(-height // ROWS), plane, out, plans[2], room, 1 / values.size)


@compiled
def across(start: int, stop: int, spectrum: Array, plans: Plans, factors: Array) -> None:
    """Transform these lines in place. With `factors`, also multiply each line and transform it again.

    That filters a line while it is in the processor's cache. Factors are stored line after line.
    """
    plan = _outer(plans)
    room = _room(plans)
    n = plan[0]
    stride = spectrum.size // n
    line = room[(n + 3) * FLOATS :]
    for index in range(start, stop):
        at = index * FLOATS
        if not factors.size:
            transform(spectrum, at, stride, spectrum, at, stride, plan, room)
            continue
        transform(spectrum, at, stride, line, 0, FLOATS, plan, room)
        for i in range(0, n * FLOATS, FLOATS):
            store(line, i, times(load(line, i), load(factors, n * at + i)))
        transform(line, 0, FLOATS, spectrum, at, stride, plan, line)


@inlined
def _columns(plane: Array, plan: Array, room: Array) -> None:
    stride = plane.size // plan[0]
    for at in range(0, stride, FLOATS):
        transform(plane, at, stride, plane, at, stride, plan, room)


@inlined
def _outer(plans: Plans) -> Array:
    return plans[0] if plans[0][0] > 1 else plans[1]


@inlined
def _room(plans: Plans) -> Array:
    """Scratch space for two lines and four values more, aligned to 64 bytes."""
    spare = np.empty((2 * max(plans[0][0], plans[1][0], plans[2][0]) + 6) * FLOATS, np.float32)
    return spare[np.intp(-spare.ctypes.data % 64) // 4 :]
