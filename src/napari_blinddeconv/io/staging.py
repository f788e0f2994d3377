"""Writing files so that none is left half done, and no two runs write the same one.

Each output has a hidden lock file beside it while it is written, and is made under a hidden name. The system frees
the lock of a process that dies, and the next run into that folder removes what it left.
"""

import os
import re
import shutil
import uuid
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io.protection import Permission, check_apart

_LOCK = ".blinddeconv-lock"
_LEFT_BEHIND = re.compile(r"(\..*\.[0-9a-f]{8})(\.blinddeconv-lock|\.[0-9a-f]{32}\.partial)", re.DOTALL)
# Seconds to wait for a lock, which a run that is tidying the folder holds for a moment.
_PATIENCE = 1.0
_NAME_SHOWN = 40  # characters; the rest goes into a checksum, since names have a length limit

_tidied: set[Path] = set()  # listing a folder for each file would make a batch's time quadratic


@contextmanager
def claimed(paths: Sequence[Path], permission: Permission) -> Iterator[None]:
    """Within this, no other run writes these files."""
    check_apart(paths)
    for path in paths:
        permission.check(path)
    with ExitStack() as locks:
        for path in sorted(paths):
            path.parent.mkdir(parents=True, exist_ok=True)
            lock = path.with_name(_key(path) + _LOCK)
            if path.parent not in _tidied or lock.exists():
                _tidy(path.parent)
            try:
                locks.enter_context(_locked(lock, _PATIENCE))
            except Timeout:
                raise InputError(
                    f"Another run is writing {path}. Wait until it is done, or choose another output."
                ) from None
        _check_still_free(paths, permission)  # a run may have finished meanwhile
        yield


@contextmanager
def staged(paths: Sequence[Path], permission: Permission, kept: Path | None = None) -> Iterator[list[Path]]:
    """Gives a hidden name for each of the `claimed` paths. All are moved into place once all are whole.

    The first path is made under the name `kept` if there is one, which is not removed after a failure.
    """
    hidden = [kept if kept and index == 0 else _hidden(path) for index, path in enumerate(paths)]
    try:
        yield hidden
        for name in hidden:  # or a power cut could leave an empty file under the final name
            for part in (*name.rglob("*"), name):
                _flush(part)
        _check_still_free(paths, permission)  # other programs take no lock
        for path, name in reversed(list(zip(paths, hidden, strict=True))):  # the first marks the set as whole
            _move(name, path)
            _flush(path.parent)
    finally:
        for name in hidden:
            if name != kept:
                remove(name)


def write_text(path: Path, text: str, permission: Permission) -> None:
    with claimed([path], permission), staged([path], permission) as (hidden,):
        hidden.write_text(text, encoding="utf-8", errors="replace")


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _check_still_free(paths: Sequence[Path], permission: Permission) -> None:
    for path in paths:
        if path.exists() and not permission.overwrite:
            permission.check(path)


@contextmanager
def _locked(lock: Path, patience: float) -> Iterator[None]:
    with FileLock(lock, timeout=patience, mode=0o666):  # so that one user's dead run does not block another user
        try:
            yield
        finally:
            with suppress(OSError):  # on Windows, the library removes it
                lock.unlink()


def _tidy(folder: Path) -> None:
    """Remove what dead runs have left."""
    _tidied.add(folder)
    left: dict[str, list[Path]] = {}
    with suppress(OSError):  # a drop folder cannot be listed
        for entry in folder.iterdir():
            if found := _LEFT_BEHIND.fullmatch(entry.name):
                left.setdefault(found[1], []).append(entry)
    for key, entries in left.items():
        with suppress(OSError), _locked(folder / (key + _LOCK), 0):  # a Timeout says that its run is alive
            for entry in entries:
                if entry.suffix != _LOCK:
                    remove(entry)


def _key(path: Path) -> str:
    """Where the file system ignores the case of names, it does so for this too."""
    return f".{path.name[:_NAME_SHOWN]}.{zlib.crc32(os.fsencode(path.name.casefold())):08x}"


def _hidden(path: Path) -> Path:
    """Never the same twice, since the workers of a dead run may still write to theirs."""
    return path.with_name(f"{_key(path)}.{uuid.uuid4().hex}.partial")


def _flush(path: Path) -> None:
    """Windows and some network file systems cannot flush a folder."""
    is_folder = path.is_dir()
    with suppress(OSError) if is_folder else nullcontext():
        descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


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
