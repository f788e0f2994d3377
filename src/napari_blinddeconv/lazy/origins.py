"""Which files an array reads, whatever library opened them."""

import io
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

_ZARR_MARKS = "zarr.json", ".zgroup", ".zarray"


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in _ZARR_MARKS)


def files_behind(array: Any) -> tuple[Path, ...]:
    """Those that a memory map, a zarr array or a dask graph names."""
    if isinstance(array, np.ndarray):
        return _mapped(array)
    return _stored(array) or _named_in(array)


def _mapped(array: Any) -> tuple[Path, ...]:
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and array.filename:
            return (Path(array.filename),)
        array = array.base
    return ()


def _stored(array: Any) -> tuple[Path, ...]:
    """The folder of a zarr array on this machine. dask opens a path through fsspec, and zarr does not."""
    store = getattr(array, "store", None)
    is_local = "file" in np.atleast_1d(getattr(getattr(store, "fs", None), "protocol", ""))
    root = getattr(store, "path" if is_local else "root", None)
    return (Path(root, array.path).absolute(),) if isinstance(root, str | Path) and hasattr(array, "path") else ()


def _named_in(array: Any) -> tuple[Path, ...]:
    """Pickling visits all that an object would send to a worker, and so every file that the worker would open."""
    import cloudpickle  # most runs have no such array

    found: list[Path] = []
    names: set[str] = set()

    class Visitor(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, part: Any) -> int | None:
            """None goes on into the part."""
            if isinstance(part, str | Path):
                names.add(str(part))
            elif isinstance(part, np.ndarray):
                found.extend(_mapped(part))
            elif isinstance(part, io.IOBase):
                names.add(str(getattr(part, "name", "")))
            elif type(part).__module__.startswith("zarr") and (folders := _stored(part)):
                found.extend(folders)
            elif type(part).__module__.startswith(__name__.partition(".")[0]) and hasattr(part, "paths"):
                found.extend(part.paths)
            elif type(part).__module__ not in ("_thread", "mmap"):  # which cannot be pickled
                return None
            return 0

    with suppress(Exception):  # a graph may hold anything, and what was found up to there still counts
        Visitor(io.BytesIO()).dump(array)
    return tuple(dict.fromkeys([*found, *(Path(name).absolute() for name in sorted(names) if _holds_pixels(name))]))


def _holds_pixels(name: str) -> bool:
    with suppress(OSError, ValueError):  # most texts are no paths
        path = Path(name)
        if path.suffix or os.sep in name:
            return path.name not in _ZARR_MARKS and (path.is_file() or is_zarr(path))
    return False
