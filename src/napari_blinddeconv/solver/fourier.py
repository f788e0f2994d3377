"""Real FFTs in float32, eight lines at a time, for lengths with the factors 2, 3 and 5.

The solver spends most of its time here. SciPy's FFT is built for the vector width that every processor has, and
the faster libraries are under the GPL. This one is compiled for the machine, and other kernels can call it.

Lines are copied into a buffer in digit-reversed order, one in each lane, and transformed there in place. Two real
rows share a lane as the real and the imaginary part. The inverse is the forward transform with the parts swapped.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.compiling import compiled
from napari_blinddeconv.solver.lanes import (
    LANES,
    conjugate,
    from_rows,
    load,
    paired,
    scaled,
    store,
    store_apart,
    swapped,
    times,
    to_rows,
    turned,
    unzipped,
    zipped,
)  # fmt: skip

Lines = tuple[Array, ...]  # the `Line` of X, Y and Z, one after the other. An absent axis has a length of 1.

SHORTEST_ROW = LANES
ROWS = 2 * LANES  # that are transformed together

_VALUE = 2 * LANES  # floats
_SIN_THIRD = math.sin(2 * math.pi / 3)
_COS_1, _COS_2, _SIN_1, _SIN_2 = (part(k * 2 * math.pi / 5) for part in (math.cos, math.sin) for k in (1, 2))


class Line(NamedTuple):
    """For one length: each stage's radix, where in the buffer each input goes, and the stages' roots of unity."""

    radices: Array
    places: Array
    roots: Array


@lru_cache(256)
def line(length: int) -> Line:
    radices, order, roots, rest = [], np.zeros(1, np.intp), [np.zeros(0)], length
    for radix in (5, 3, 4, 2):
        while rest % radix == 0:
            radices.append(radix)
            roots.append(np.outer(np.arange(len(order)), np.arange(1, radix)).ravel() / (len(order) * radix))
            order, rest = (radix * order + np.arange(radix)[:, None]).ravel(), rest // radix
    assert rest == 1
    turns = np.exp(-2j * np.pi * np.concatenate(roots)).astype(np.complex64)
    return Line(np.array(radices, np.intp), np.argsort(order) * _VALUE, turns.view(np.float32))


@compiled
def forward(values: Array, spectrum: Array, lines: Lines) -> None:
    """All of a transform, on one thread. Both arrays are flat floats."""
    n = len(lines[1])
    rows_forward(np.intp(0), -(-values.size // (ROWS * n)), values, spectrum, lines[0], lines[1], lines[2])
    _all_columns(spectrum, lines, np.bool_(False))


@compiled
def inverse(spectrum: Array, values: Array, lines: Lines) -> None:
    """It overwrites `spectrum`."""
    _all_columns(spectrum, lines, np.bool_(True))
    n, size = len(lines[1]), len(lines[1]) * len(lines[4]) * len(lines[7])
    rows_inverse(np.intp(0), -(-values.size // (ROWS * n)), spectrum, values, lines[0], lines[1], lines[2], 1 / size)


@compiled
def _all_columns(spectrum: Array, lines: Lines, backward: bool) -> None:
    width = len(lines[1]) // 2 + 1
    for radices, places, roots in (lines[3:6], lines[6:9]):
        if len(places) > 1:
            groups = spectrum.size // (2 * width * len(places)) * -(-width // LANES)
            columns(np.intp(0), groups, spectrum, width, radices, places, roots, backward)
        width *= len(places)


@compiled
def rows_forward(
    start: int, stop: int, values: Array, spectrum: Array, radices: Array, places: Array, roots: Array
) -> None:
    """Transform these groups of `ROWS` rows. Both arrays are flat floats."""
    n = len(places)
    half, count = n // 2 + 1, values.size // n
    buffer, first, second = _scratch(n * _VALUE), _scratch(np.intp(LANES * LANES)), _scratch(np.intp(LANES * LANES))
    for group in range(start, stop):
        top = group * ROWS
        lower = min(top + LANES, count - 1)
        for block in range(0, n, LANES):
            x = min(block, n - LANES)
            from_rows(values, top * n + x, n, (count - 1) * n + x, first)
            from_rows(values, lower * n + x, n, (count - 1) * n + x, second)
            for j in range(LANES):
                store(buffer, places[x + j], paired(first, second, j * LANES))
        _butterflies(buffer, n, radices, roots)
        for block in range(0, half, LANES // 2):
            k = min(block, half - LANES // 2)
            for j in range(LANES // 2):
                here, mirrored = (
                    load(buffer, (k + j) * _VALUE),
                    conjugate(load(buffer, (n - k - j if k + j else 0) * _VALUE)),
                )
                store(first, j * _VALUE, scaled(here + mirrored, 0.5))
                store(second, j * _VALUE, scaled(turned(here - mirrored), 0.5))
            to_rows(spectrum, 2 * (lower * half + k), 2 * half, 2 * ((count - 1) * half + k), second)
            to_rows(spectrum, 2 * (top * half + k), 2 * half, 2 * ((count - 1) * half + k), first)


@compiled
def rows_inverse(
    start: int, stop: int, spectrum: Array, values: Array, radices: Array, places: Array, roots: Array, scale: float
) -> None:
    n = len(places)
    half, count = n // 2 + 1, values.size // n
    buffer, first, second = _scratch(n * _VALUE), _scratch(np.intp(LANES * LANES)), _scratch(np.intp(LANES * LANES))
    for group in range(start, stop):
        top = group * ROWS
        lower = min(top + LANES, count - 1)
        for block in range(0, half, LANES // 2):
            k = min(block, half - LANES // 2)
            from_rows(spectrum, 2 * (top * half + k), 2 * half, 2 * ((count - 1) * half + k), first)
            from_rows(spectrum, 2 * (lower * half + k), 2 * half, 2 * ((count - 1) * half + k), second)
            for j in range(LANES // 2):
                a, b = load(first, j * _VALUE), load(second, j * _VALUE)
                if k + j == 0 or 2 * (k + j) == n:  # these are real
                    a, b = scaled(a + conjugate(a), 0.5), scaled(b + conjugate(b), 0.5)
                else:
                    store(buffer, places[n - k - j], swapped(conjugate(a + turned(b))))
                store(buffer, places[k + j], swapped(a - turned(b)))
        _butterflies(buffer, n, radices, roots)
        for block in range(0, n, LANES):
            x = min(block, n - LANES)
            for j in range(LANES):
                store_apart(second, j * LANES, first, j * LANES, scaled(load(buffer, (x + j) * _VALUE), scale))
            to_rows(values, lower * n + x, n, (count - 1) * n + x, second)
            to_rows(values, top * n + x, n, (count - 1) * n + x, first)


@compiled
def columns(
    start: int, stop: int, spectrum: Array, width: int, radices: Array, places: Array, roots: Array, backward: bool
) -> None:
    """Transform, in place, these groups of `LANES` columns in a stack of matrices that are `width` numbers wide."""
    n, groups, stride = len(places), -(-width // LANES), 2 * width
    buffer, ragged = _scratch(n * _VALUE), _scratch(n * _VALUE)
    for group in range(start, stop):
        matrix, column = divmod(group, groups)
        corner, floats = matrix * n * stride + column * _VALUE, min(_VALUE, stride - column * _VALUE)
        source, first, step = (spectrum, corner, stride) if floats == _VALUE else (ragged, 0, _VALUE)
        if floats < _VALUE:
            for y in range(n):
                for i in range(_VALUE):
                    ragged[y * _VALUE + i] = spectrum[corner + y * stride + i] if i < floats else 0
        for y in range(n):
            value = unzipped(load(source, first + y * step))
            store(buffer, places[y], swapped(value) if backward else value)
        _butterflies(buffer, n, radices, roots)
        for y in range(n):
            value = load(buffer, y * _VALUE)
            store(source, first + y * step, zipped(swapped(value) if backward else value))
        if floats < _VALUE:
            for y in range(n):
                for i in range(floats):
                    spectrum[corner + y * stride + i] = ragged[y * _VALUE + i]


@compiled
def _scratch(size: int) -> Array:
    """It starts on a line of the cache."""
    spare = np.empty(size + _VALUE, np.float32)
    skipped = np.intp(-spare.ctypes.data % 64) // 4
    return spare[skipped : skipped + size]


@compiled
def _butterflies(buffer: Array, n: int, radices: Array, roots: Array) -> None:
    """Decimation in time: each stage joins `radix` transforms of the length `span`."""
    span, at = 1, 0
    for radix in radices:
        gap, step, blocks = span * _VALUE, radix * span * _VALUE, n // (radix * span)
        for k in range(span):
            w = np.uintp(at + 2 * k * (radix - 1))
            c1, s1 = roots[w], roots[w + np.uintp(1)]
            if radix == 2:
                for block in range(blocks):
                    i = k * _VALUE + block * step
                    a, b = load(buffer, i), times(load(buffer, i + gap), c1, s1)
                    store(buffer, i, a + b)
                    store(buffer, i + gap, a - b)
                continue
            c2, s2 = roots[w + np.uintp(2)], roots[w + np.uintp(3)]
            if radix == 3:
                for block in range(blocks):
                    i = k * _VALUE + block * step
                    a, b, c = (
                        load(buffer, i),
                        times(load(buffer, i + gap), c1, s1),
                        times(load(buffer, i + 2 * gap), c2, s2),
                    )
                    middle, side = a - scaled(b + c, 0.5), turned(scaled(b - c, _SIN_THIRD))
                    store(buffer, i, a + (b + c))
                    store(buffer, i + gap, middle + side)
                    store(buffer, i + 2 * gap, middle - side)
                continue
            c3, s3 = roots[w + np.uintp(4)], roots[w + np.uintp(5)]
            if radix == 4:
                for block in range(blocks):
                    i = k * _VALUE + block * step
                    a, b = load(buffer, i), times(load(buffer, i + gap), c1, s1)
                    c, d = times(load(buffer, i + 2 * gap), c2, s2), times(load(buffer, i + 3 * gap), c3, s3)
                    store(buffer, i, (a + c) + (b + d))
                    store(buffer, i + gap, (a - c) + turned(b - d))
                    store(buffer, i + 2 * gap, (a + c) - (b + d))
                    store(buffer, i + 3 * gap, (a - c) - turned(b - d))
                continue
            c4, s4 = roots[w + np.uintp(6)], roots[w + np.uintp(7)]
            for block in range(blocks):
                i = k * _VALUE + block * step
                a, b, c = (
                    load(buffer, i),
                    times(load(buffer, i + gap), c1, s1),
                    times(load(buffer, i + 2 * gap), c2, s2),
                )
                d, e = times(load(buffer, i + 3 * gap), c3, s3), times(load(buffer, i + 4 * gap), c4, s4)
                near, far = (
                    a + scaled(b + e, _COS_1) + scaled(c + d, _COS_2),
                    a + scaled(b + e, _COS_2) + scaled(c + d, _COS_1),
                )
                up = turned(scaled(b - e, _SIN_1) + scaled(c - d, _SIN_2))
                down = turned(scaled(b - e, _SIN_2) - scaled(c - d, _SIN_1))
                store(buffer, i, a + (b + e) + (c + d))
                store(buffer, i + gap, near + up)
                store(buffer, i + 2 * gap, far + down)
                store(buffer, i + 3 * gap, far - down)
                store(buffer, i + 4 * gap, near - up)
        at, span = at + 2 * span * (radix - 1), span * radix
