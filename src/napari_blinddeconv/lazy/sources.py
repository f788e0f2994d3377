"""Sources: arrays that give any window on demand, whether from memory, a file or a computation."""

from __future__ import annotations

import itertools
import math
import sys
import uuid
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.solver import cores
from napari_blinddeconv.solver.arrays import Array, Shape, numeric

Window = tuple[slice, ...]  # a start and a stop for each axis

_BLOCK_VALUES = 2**22


class Source(ABC):
    """It survives pickling, so that each worker reads for itself."""

    shape: Shape
    dtype: np.dtype[Any]

    @abstractmethod
    def read(self, window: Window) -> Array:
        """The values, which the caller must not change."""

    def write(self, window: Window, values: Array) -> None:
        raise TypeError(f"{type(self).__name__} is read-only")

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def block(self) -> Shape:
        """The shape of the windows in which it is best read."""
        return natural_block(self.shape)

    @property
    def count(self) -> int:
        """How many such windows it has."""
        return math.prod(-(-n // side) for n, side in zip(self.shape, self.block, strict=True))

    @property
    def at_once(self) -> int:
        """How many of them are best read at a time."""
        return min(cores.available(), 4)

    @property
    def paths(self) -> tuple[Path, ...]:
        """The files and folders that it reads."""
        return ()

    @property
    def in_memory(self) -> bool:
        return False

    def whole(self) -> Array:
        return self.read(window_of(self.shape))

    def __getitem__(self, key: Any) -> Array:
        """Indexing by integers and slices, as dask needs it."""
        parts = key if isinstance(key, tuple) else (key,)
        picks = [range(n)[part] for n, part in itertools.zip_longest(self.shape, parts, fillvalue=slice(None))]  # type: ignore[arg-type]
        runs = [pick if isinstance(pick, range) else range(pick, pick + 1) for pick in picks]
        shape = [len(pick) for pick in picks if isinstance(pick, range)]
        if 0 in shape:
            return np.empty(shape, self.dtype)
        values = self.read(tuple(slice(min(run[0], run[-1]), max(run[0], run[-1]) + 1) for run in runs))
        return values[tuple(slice(None, None, run.step) for run in runs)].reshape(shape)


class Indexed(Source):
    """A NumPy or zarr array."""

    def __init__(self, array: Any) -> None:
        self.array, self.shape, self.dtype = array, tuple(array.shape), np.dtype(array.dtype)

    def read(self, window: Window) -> Array:
        return np.asarray(self.array[window])

    def write(self, window: Window, values: Array) -> None:
        self.array[window] = values

    @property
    def paths(self) -> tuple[Path, ...]:
        root = getattr(getattr(self.array, "store", None), "root", None)
        return (root / self.array.path,) if isinstance(root, Path) else ()

    @property
    def in_memory(self) -> bool:
        return isinstance(self.array, np.ndarray)


class Graph(Indexed):
    """Any dask array. Each window is computed on its own, so memory does not depend on how the chunks lie."""

    def read(self, window: Window) -> Array:
        values = self.array[window].compute(scheduler="synchronous")
        return numeric("The array", values)

    @property
    def paths(self) -> tuple[Path, ...]:
        wrapped = (_wrapped(self.array, name) for name in self.array.dask.layers)
        return tuple(path for source in wrapped if source for path in source.paths)


class Persisted(Graph):
    """A dask array with chunks in a cluster's memory. Whoever reads a window fetches the chunks for it."""

    def __init__(self, array: Any) -> None:
        import distributed

        distributed.wait(array)
        client, name = distributed.get_client(), f"blinddeconv-{uuid.uuid4().hex}"
        futures = distributed.futures_of(array)
        client.publish_dataset(futures, name=name)  # a future is of no use inside a pickle
        weakref.finalize(self, _unpublish, client, name).atexit = False
        held = {future.key: (partial(_fetched, name, index),) for index, future in enumerate(futures)}
        super().__init__(type(array)(dict(array.dask) | held, array.name, array.chunks, array.dtype))


@dataclass(eq=False)
class Wrapper(Source):
    """A source that changes what another gives."""

    base: Source

    @property
    def block(self) -> Shape:
        return self.base.block

    @property
    def at_once(self) -> int:
        return self.base.at_once

    @property
    def paths(self) -> tuple[Path, ...]:
        return self.base.paths

    @property
    def in_memory(self) -> bool:
        return self.base.in_memory


@dataclass(eq=False)
class Relabelled(Wrapper):
    """`base`, whose axes have the letters `axes`, with the axes `wanted`.

    Axes that it lacks get a length of 1. Of those that are not wanted, the index `at` or the first is taken.
    """

    axes: str
    wanted: str
    at: Mapping[str, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.shape, self.dtype = self._picked(self.base.shape), self.base.dtype

    def read(self, window: Window) -> Array:
        return reordered(self.base.read(self._in_base(window)), self.axes, self.wanted)

    def write(self, window: Window, values: Array) -> None:
        self.base.write(self._in_base(window), reordered(values, self.wanted, self.axes))

    @property
    def block(self) -> Shape:
        return self._picked(self.base.block)

    def _picked(self, lengths: Shape) -> Shape:
        return tuple(lengths[self.axes.index(axis)] if axis in self.axes else 1 for axis in self.wanted)

    def _in_base(self, window: Window) -> Window:
        fixed = {axis: slice(self.at.get(axis, 0), self.at.get(axis, 0) + 1) for axis in self.axes}
        return tuple(map((fixed | dict(zip(self.wanted, window, strict=True))).__getitem__, self.axes))


def reordered(array: Array, axes: str, wanted: str) -> Array:
    """A view with the axes `wanted`. Those that `array` lacks get a length of 1; others give their first index."""
    kept = [axis for axis in axes if axis in wanted]
    present = array[tuple(slice(None) if axis in wanted else 0 for axis in axes)]
    present = present.transpose([kept.index(axis) for axis in wanted if axis in kept])
    return present[tuple(slice(None) if axis in kept else None for axis in wanted)]


def is_lazy(value: object) -> bool:
    dask, zarr = sys.modules.get("dask.array"), sys.modules.get("zarr")
    return isinstance(value, (Source, getattr(dask, "Array", ()), getattr(zarr, "Array", ())))


def source_of(name: str, value: Any) -> Source:
    """What a user gave as an array. A lazy one is not read."""
    if type(value).__name__ == "DataArray":  # xarray's, which may wrap a dask array
        value = value.data
    if isinstance(value, Source):
        return value
    if not is_lazy(value):
        return Indexed(numeric(name, value))
    numeric(name, np.empty(0, value.dtype))
    if not all(isinstance(n, int | np.integer) for n in value.shape):
        raise InputError(f"{name} has chunks of unknown size. Call its compute_chunk_sizes() first.")
    if not hasattr(value, "dask"):
        return Indexed(value)
    if "distributed" in sys.modules and sys.modules["distributed"].futures_of(value):
        return Persisted(value)
    return _wrapped(value, f"original-{value.name}") or Graph(value)


def as_dask(source: Source) -> Any:
    """`source_of` undoes this."""
    import dask.array

    empty, name = np.empty((0,) * source.ndim, source.dtype), f"blinddeconv-{uuid.uuid4().hex}"
    return dask.array.from_array(source, source.block, name, asarray=False, fancy=False, meta=empty)


def window_of(shape: Sequence[int]) -> Window:
    return tuple(slice(0, n) for n in shape)


def shape_of(window: Window) -> Shape:
    return tuple(part.stop - part.start for part in window)


def inside(window: Window, outer: Window) -> Window:
    """`window`, counted from the first corner of `outer`."""
    return tuple(slice(w.start - o.start, w.stop - o.start) for w, o in zip(window, outer, strict=True))


def overlap(first: Window, second: Window) -> Window:
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True))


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


def _wrapped(array: Any, key: str) -> Source | None:
    """The source or zarr array that dask keeps under `key`. Reading that directly spares whole chunks."""
    layer = array.dask.layers.get(key) if key.startswith("original-") else None
    original = layer and layer[key]
    return source_of("The array", original) if is_lazy(original) else None


def _fetched(name: str, index: int) -> Any:
    from distributed import get_client

    return get_client().get_dataset(name)[index].result()


def _unpublish(client: Any, name: str) -> None:
    if client.status == "running":
        client.loop.add_callback(client.unpublish_dataset, name)  # it may be called on the loop's own thread
