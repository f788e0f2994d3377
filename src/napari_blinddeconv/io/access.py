"""Sources on files: plain bytes at an offset, and what a format's library opens."""

import io
import itertools
import logging
import math
import os
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io.limits import check_held, check_shape
from napari_blinddeconv.lazy.blocks import Window, natural_block, shape_of
from napari_blinddeconv.lazy.sources import Source
from napari_blinddeconv.solver.arrays import Array, Shape

Reader = Callable[[Window], Array]


class Raw(Source):
    """Uncompressed values in C order."""

    def __init__(self, path: Path, offset: int, shape: Shape, stored: np.dtype[Any] | str) -> None:
        self._path = path
        self._offset = int(offset)
        self._stored = np.dtype(stored)
        self.shape = tuple(map(int, shape))
        self.dtype = self._stored.newbyteorder("=")
        check_shape(self.shape)
        check_held(self._offset + self.nbytes, path.stat().st_size)

    @property
    def paths(self) -> tuple[Path, ...]:
        return (self._path,)

    def read(self, window: Window) -> Array:
        with refusing(self._path):  # a map that stayed open would keep all that was read resident
            mapped = np.memmap(self._path, self._stored, "r", self._offset, self.shape)
            return np.array(mapped[window], self.dtype)

    def write(self, window: Window, values: Array) -> None:
        """Run by run. Through a map, a full disk would kill the process instead of raising."""
        cut = [axis for axis, n in enumerate(self.shape) if shape_of(window)[axis] != n]
        last = max(cut, default=0)
        stored = np.ascontiguousarray(values, self._stored)
        strides = [math.prod(self.shape[axis + 1 :]) * self._stored.itemsize for axis in range(last + 1)]
        with self._path.open("r+b") as file:
            for index in np.ndindex(stored.shape[:last]):
                place = zip((*index, 0), window, strides, strict=False)
                file.seek(self._offset + sum((i + part.start) * stride for i, part, stride in place))
                file.write(stored[index].tobytes())


@dataclass(eq=False)
class Opened(Source):
    """`opener(path)` gives a reader. Each process opens the file once, and its threads take turns."""

    path: Path
    shape: Shape
    dtype: np.dtype[Any]
    opener: Callable[[Path], AbstractContextManager[Reader]]
    leading: int = 0  # the axes in front of those that are decoded together
    others: tuple[Path, ...] = ()  # the further files that it reads

    def __post_init__(self) -> None:
        self.shape = tuple(map(int, self.shape))
        self.dtype = np.dtype(self.dtype).newbyteorder("=")
        self._forget()

    def _forget(self) -> None:
        self._process, self._lock = os.getpid(), threading.Lock()
        self._reader: Reader | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Opened, (self.path, self.shape, self.dtype, self.opener, self.leading, self.others)

    @property
    def block(self) -> Shape:
        return (1,) * self.leading + natural_block(self.shape[self.leading :])

    @property
    def paths(self) -> tuple[Path, ...]:
        return self.path, *self.others

    def read(self, window: Window) -> Array:
        if self._process != os.getpid():  # a forked child would share its parent's place in the file
            self._forget()
        with self._lock, refusing(self.path):
            if self._reader is None:
                opened = ExitStack()
                self._reader = opened.enter_context(self.opener(self.path))
                weakref.finalize(self, opened.close)
            return np.asarray(self._reader(window), self.dtype)


class BoundedFile(io.BufferedReader):
    """For libraries that would allocate whatever a header tells them to read."""

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(os.fspath(path)))
        self._size = path.stat().st_size

    def read(self, size: int | None = -1, /) -> bytes:
        check_held(size or 0, max(self._size, io.DEFAULT_BUFFER_SIZE))
        return super().read(size)


def by_frames(leading: int, frame: Callable[[tuple[int, ...]], Array]) -> Reader:
    """A reader for a library that gives one `frame` at a time, by its index along the `leading` axes."""

    def read(window: Window) -> Array:
        indices = itertools.product(*(range(part.start, part.stop) for part in window[:leading]))
        return np.stack([frame(index)[window[leading:]].copy() for index in indices]).reshape(shape_of(window))

    return read


@contextmanager
def refusing(path: Path | str) -> Iterator[None]:
    """Turn whatever a decoder raises or, as tifffile does for a broken chain of pages, only logs, into a refusal."""
    logged = []
    thread = threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        if record.thread == thread and record.levelno >= logging.ERROR:
            logged.append(record.getMessage())
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.filters.insert(0, keep)  # before that of any outer call
    try:
        yield
        if logged:
            raise ValueError(logged[0])
    except (InputError, MemoryError):
        raise
    except (FileNotFoundError, PermissionError, NotADirectoryError) as error:
        raise InputError(f"Cannot open {error.filename or path}: {error.strerror}. Check the path.") from error
    except Exception as error:  # each decoder has errors of its own for damaged data
        cause = str(error).rstrip(".") or type(error).__name__
        raise InputError(f"{path} is damaged or unreadable: {cause}. Copy or export it again.") from error
    finally:
        logger.removeFilter(keep)
