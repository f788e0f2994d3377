"""Windows into arrays, and cutting an array into blocks of them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Shape

Window = tuple[slice, ...]  # a start and a stop for each axis
_BLOCK_VALUES = 2**22
# Chunks that are decoded together take a thread each, and each thread keeps the memory that it once needed.
_DECODED_VALUES = 2**20


def window_of(shape: Sequence[int]) -> Window:
    return tuple(slice(0, n) for n in shape)


def middle_of(shape: Sequence[int], sides: Sequence[int]) -> Window:
    """The window with these sides in the middle of `shape`, as far as that reaches."""
    pairs = zip(shape, sides, strict=True)
    return tuple(slice(max(0, (n - side) // 2), min(n, (n + side) // 2)) for n, side in pairs)


def shape_of(window: Window) -> Shape:
    return tuple(part.stop - part.start for part in window)


def inside(window: Window, outer: Window) -> Window:
    """`window`, counted from the first corner of `outer`."""
    return tuple(slice(w.start - o.start, w.stop - o.start) for w, o in zip(window, outer, strict=True))


def overlap(first: Window, second: Window) -> Window:
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True))


def widened(window: Window, margins: Sequence[int], shape: Shape) -> Window:
    """By these margins on each side, as far as `shape` reaches."""
    parts = zip(window, margins, shape, strict=True)
    return tuple(slice(max(0, part.start - margin), min(n, part.stop + margin)) for part, margin, n in parts)


def finer(window: Window, factor: int) -> Window:
    """On pixels that are this many times finer along the last two axes."""
    return *window[:-2], *(slice(factor * part.start, factor * part.stop) for part in window[-2:])


def coarser(window: Window, factor: int) -> Window:
    """The smallest window whose `finer` one holds this."""
    return *window[:-2], *(slice(part.start // factor, -(-part.stop // factor)) for part in window[-2:])


def around(places: Array, shape: Shape) -> Window | None:
    """The smallest window in `shape` that holds the places, which have a row for each axis. None if none is in it."""
    bounds = zip(np.floor(places.min(1)).tolist(), np.ceil(places.max(1)).tolist(), strict=True)
    window = overlap(tuple(slice(int(first), int(last) + 1) for first, last in bounds), window_of(shape))
    return window if min(shape_of(window)) > 0 else None


def blocks(shape: Shape, block: Shape, within: Window | None = None) -> Iterator[Window]:
    """The windows that cut `shape` into blocks, or those of them that reach into `within`."""
    cuts = (
        [slice(at, min(at + side, n)) for at in range(part.start // side * side, part.stop, side)]
        for n, side, part in zip(shape, block, within or window_of(shape), strict=True)
    )
    return itertools.product(*cuts)


def natural_block(shape: Shape) -> Shape:
    """A few megabytes, of which the last axes have the most."""
    block: list[int] = []
    for n in reversed(shape):
        block.insert(0, max(1, min(n, 2048, _BLOCK_VALUES // math.prod(block))))
    return tuple(block)


def whole_chunks(shape: Shape, chunks: Shape) -> Shape:
    """As many chunks as are best decoded together, and at least one."""
    block = list(map(min, chunks, shape))
    for axis in reversed(range(len(shape))):
        block[axis] = min(block[axis] * max(1, _DECODED_VALUES // max(math.prod(block), 1)), shape[axis])
    return tuple(max(side, 1) for side in block)
