"""Writing files so that none is left half done, and none is lost."""

import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io import formats
from napari_blinddeconv.io.stack import Stack
from napari_blinddeconv.lazy import tasks
from napari_blinddeconv.lazy.copying import converted, copy, loaded


def check_writable(path: Path, inputs: Iterable[Path], overwrite: bool, flag: str) -> None:
    """`flag` is how the user asks for overwriting."""
    for other in inputs:
        if _would_harm(path, other.resolve()):
            raise InputError(
                f"{path} is an input or part of one, and inputs are never overwritten. Choose another output."
            )
    if path.is_dir() and not (path.suffix.lower() == ".zarr" and formats.is_zarr(path)):
        raise InputError(f"{path} is a folder. Choose another output.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Pass {flag} to replace it, or choose another output.")
    parent = next(folder for folder in path.absolute().parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"Cannot write {path}: {parent} is not a folder that you may write to. Choose another output.")


def check_apart(paths: Iterable[Path]) -> None:
    """Refuse outputs of which one would replace another."""
    for one, other in permutations([path.resolve() for path in paths], 2):
        if one == other or other in one.parents:
            raise InputError(f"{one} cannot be saved as or inside {other}. Give each a name of its own.")


def _would_harm(path: Path, read: Path) -> bool:
    """Whether writing `path` would change the input `read`, which may be a file, a zarr store or a folder of frames."""
    resolved = path.resolve()
    in_store = read in resolved.parents and formats.is_zarr(read)
    is_frame = path.exists() and resolved.parent == read
    holds_input = resolved in read.parents
    is_input = path.exists() and read.exists() and path.samefile(read)
    return in_store or is_frame or holds_input or is_input


@contextmanager
def staged() -> Iterator[Callable[..., Path]]:
    """Gives a function that hands out a hidden name for each path. All are moved into place once all are whole.

    A name that the caller brings as `kept` is not removed after a failure.
    """
    hidden: dict[Path, Path] = {}
    own: list[Path] = []

    def stage(path: Path, kept: Path | None = None) -> Path:
        path.parent.mkdir(parents=True, exist_ok=True)
        hidden[path] = kept or _hidden(path)
        if not kept:
            own.append(hidden[path])
        return hidden[path]

    try:
        yield stage
        for name in hidden.values():  # or a power cut could leave an empty file under the final name
            for part in (*name.rglob("*"), name):
                _flush(part)
        for path, name in reversed(hidden.items()):  # the first is the result, and marks the set as whole
            _move(name, path)
            _flush(path.parent)
    finally:
        for name in own:
            remove(name)


def save(
    stack: Stack, path: Path, name: str, dtype: np.dtype[Any], listen: tasks.Listener, journal: Path | None = None
) -> int:
    """Write a stack, whose data is a source, in the format that `name` ends in. Counts the clipped values."""
    kind = formats.for_writing(Path(name))
    if kind is formats.PICTURES:
        values, lost = converted(loaded(stack.data, listen, cluster=not stack.data.in_memory), dtype)
        kind.module.write(path, values, Path(name).suffix.lower(), stack.metadata.get("kind"))
        return lost
    lost = copy(stack.data, kind.module.create(path, stack, dtype, name), listen, journal)
    if kind in (formats.ZARR, formats.XISF):
        kind.module.finish(path, stack, dtype, lambda *_: listen(stack.data.count, stack.data.count))
    return lost


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _flush(path: Path) -> None:
    """Windows and some network file systems cannot flush a folder."""
    is_folder = path.is_dir()
    with suppress(OSError) if is_folder else nullcontext():
        descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _hidden(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}.partial")


def _move(name: Path, path: Path) -> None:
    if not (name.is_dir() and path.exists()):
        name.replace(path)
        return
    old = path.replace(_hidden(path))  # a folder cannot replace another in one step
    try:
        name.replace(path)
    except OSError:
        old.replace(path)
        raise
    remove(old)
