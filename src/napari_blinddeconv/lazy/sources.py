"""Sources: arrays that give any window on demand, whether from memory, a file or a computation."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.lazy.blocks import (
    Window,
    blocks,
    coarser,
    finer,
    inside,
    natural_block,
    overlap,
    shape_of,
    whole_chunks,
    window_of,
)
from napari_blinddeconv.lazy.origins import files_behind
from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.numerics import cores
from napari_blinddeconv.solver.numerics.resampling import repeated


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
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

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

    def notes_on(self, window: Window) -> list[Any]:
        """What was learnt in reading this window, as JSON values. It may have been read on another machine."""
        return []

    def take_notes(self, notes: list[Any]) -> None:  # noqa: B027
        """Learn what `notes_on` gave, here or in another process."""

    def whole(self) -> Array:
        return self.read(window_of(self.shape))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.whole(), dtype, copy=copy)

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
    """A NumPy or zarr array. `origins` are the files that a NumPy array was read from."""

    def __init__(self, array: Any, origins: tuple[Path, ...] = ()) -> None:
        self.array = array
        self._paths = origins or files_behind(array)
        self.shape = tuple(array.shape)
        self.dtype = np.dtype(array.dtype)

    def read(self, window: Window) -> Array:
        if not self.in_memory and not all(path.exists() for path in self.paths):  # zarr would give zeros
            raise InputError(f"{self.paths[0]} is gone, or out of this machine's reach. Put it where every worker is.")
        # zarr decodes all the chunks of a window at once, and a tile may cut through many large ones.
        chunks = getattr(self.array, "chunks", None)
        if chunks is None:
            return np.asarray(self.array[window])
        values = np.empty(shape_of(window), self.dtype)
        for group in blocks(self.shape, whole_chunks(self.shape, chunks), window):
            part = overlap(group, window)
            values[inside(part, window)] = self.array[part]
        return values

    def write(self, window: Window, values: Array) -> None:
        self.array[window] = values

    @property
    def paths(self) -> tuple[Path, ...]:
        return self._paths

    @property
    def in_memory(self) -> bool:
        return isinstance(self.array, np.ndarray)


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
        self.shape = self._picked(self.base.shape)
        self.dtype = self.base.dtype

    def read(self, window: Window) -> Array:
        return reordered(self.base.read(self._in_base(window)), self.axes, self.wanted)

    def write(self, window: Window, values: Array) -> None:
        self.base.write(self._in_base(window), reordered(values, self.wanted, self.axes))

    def notes_on(self, window: Window) -> list[Any]:
        return self.base.notes_on(self._in_base(window))

    def take_notes(self, notes: list[Any]) -> None:
        self.base.take_notes(notes)

    @property
    def block(self) -> Shape:
        return self._picked(self.base.block)

    def _picked(self, lengths: Shape) -> Shape:
        return tuple(lengths[self.axes.index(axis)] if axis in self.axes else 1 for axis in self.wanted)

    def _in_base(self, window: Window) -> Window:
        fixed = {axis: slice(self.at.get(axis, 0), self.at.get(axis, 0) + 1) for axis in self.axes}
        parts = fixed | dict(zip(self.wanted, window, strict=True))
        return tuple(parts[axis] for axis in self.axes)


@dataclass(eq=False)
class Picked(Wrapper):
    """Some of `base`, by their indices along its first axis."""

    indices: list[int]

    def __post_init__(self) -> None:
        self.shape = (len(self.indices), *self.base.shape[1:])
        self.dtype = self.base.dtype

    def read(self, window: Window) -> Array:
        return np.concatenate([self.base.read((slice(at, at + 1), *window[1:])) for at in self.indices[window[0]]])


@dataclass(eq=False)
class Stacked(Source):
    """Sources of one shape, side by side along a new axis."""

    parts: Sequence[Source]
    axis: int

    def __post_init__(self) -> None:
        shape = self.parts[0].shape
        self.shape = (*shape[: self.axis], len(self.parts), *shape[self.axis :])
        self.dtype = np.result_type(*(part.dtype for part in self.parts))

    def read(self, window: Window) -> Array:
        others = (*window[: self.axis], *window[self.axis + 1 :])
        return np.stack([part.read(others) for part in self.parts[window[self.axis]]], self.axis, dtype=self.dtype)

    @property
    def paths(self) -> tuple[Path, ...]:
        return tuple(path for part in self.parts for path in part.paths)

    @property
    def in_memory(self) -> bool:
        return all(part.in_memory for part in self.parts)


@dataclass(eq=False)
class Padded(Wrapper):
    """`base` in the first corner of a larger `shape`, and zeros in the rest."""

    shape: Shape

    def __post_init__(self) -> None:
        self.dtype = self.base.dtype

    def read(self, window: Window) -> Array:
        held = overlap(window, window_of(self.base.shape))
        if held == window:
            return self.base.read(window)
        values = np.zeros(shape_of(window), self.dtype)
        if min(shape_of(held)) > 0:
            values[inside(held, window)] = self.base.read(held)
        return values


@dataclass(eq=False)
class Repeated(Wrapper):
    """`base`, with each pixel as a square of the side `factor` along the last two axes."""

    factor: int

    def __post_init__(self) -> None:
        *others, height, width = self.base.shape
        self.shape, self.dtype = (*others, self.factor * height, self.factor * width), self.base.dtype

    def read(self, window: Window) -> Array:
        held = coarser(window, self.factor)
        return repeated(self.base.read(held), self.factor)[inside(window, finer(held, self.factor))]


@dataclass(eq=False)
class AnyOf(Source):
    """True where any of the `masks` is set. They broadcast against `shape`."""

    shape: Shape
    masks: Sequence[Source]

    def __post_init__(self) -> None:
        self.dtype = np.dtype(bool)

    def read(self, window: Window) -> Array:
        values = np.zeros(shape_of(window), bool)
        for mask in self.masks:
            values |= broadcast_part(mask, window) != 0
        return values

    @property
    def paths(self) -> tuple[Path, ...]:
        return tuple(path for mask in self.masks for path in mask.paths)


@dataclass(eq=False)
class Broadcast(Wrapper):
    """`base`, repeated along its axes of length 1."""

    shape: Shape

    def __post_init__(self) -> None:
        self.dtype = self.base.dtype

    @property
    def block(self) -> Shape:
        return natural_block(self.shape)

    def read(self, window: Window) -> Array:
        return np.broadcast_to(broadcast_part(self.base, window), shape_of(window))


def broadcast_part(source: Source, window: Window) -> Array:
    """The values in an image's window, of a source that broadcasts against that image."""
    return source.read(tuple(slice(0, 1) if n == 1 else part for part, n in zip(window, source.shape, strict=True)))


def reordered(array: Array, axes: str, wanted: str) -> Array:
    """A view with the axes `wanted`. Those that `array` lacks get a length of 1; others give their first index."""
    kept = [axis for axis in axes if axis in wanted]
    present = array[tuple(slice(None) if axis in wanted else 0 for axis in axes)]
    present = present.transpose([kept.index(axis) for axis in wanted if axis in kept])
    return present[tuple(slice(None) if axis in kept else None for axis in wanted)]
