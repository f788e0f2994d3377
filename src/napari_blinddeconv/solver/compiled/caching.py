"""Numba's cache on disk, made safe against damage and against failing writes.

Numba raises on a truncated file or a full disk, and runs whatever machine code a file holds. Here a loop whose entry
cannot be trusted is compiled again, and one that cannot be saved is kept in memory.
"""

import logging
import math
import os
import pickle
import tempfile
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import caching, serialize
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

NOTICE = "Compiling the solver for this machine. That takes some seconds, and is done only once."
DAMAGED = "The cache of compiled code in %s is damaged (%s), so that code is compiled again."
UNWRITABLE = (
    "Compiled code cannot be saved in %s (%s), so each new process compiles it again. "
    "Set NUMBA_CACHE_DIR to a folder that is writable and has room."
)

_log = logging.getLogger(__name__)
_said: set[str] = set()
# For this many seconds after a loop was compiled, the next is likely to follow.
_RECENT = 3.0
_last_compiled = -math.inf


def is_compiling() -> bool:
    return time.monotonic() - _last_compiled < _RECENT


def cache_for(function: Callable[..., object]) -> Any:
    """Numba caches beside the source, or if that is read-only, in the user's cache folder."""
    try:
        return _TolerantCache(function)
    except RuntimeError:  # there is no home to write to either, as on some clusters
        return _temporary_cache(function)


def _temporary_cache(function: Callable[..., object]) -> Any:
    """In a temporary folder, provided that nobody else can put code there."""
    user = os.getuid() if hasattr(os, "getuid") else 0
    configured = numba.config.CACHE_DIR
    try:
        folder = f"{tempfile.gettempdir()}{os.sep}blinddeconv-compiled-{user}"
        os.makedirs(folder, 0o700, exist_ok=True)  # noqa: PTH103 - the solver does not import pathlib
        state = os.lstat(folder)
        if state.st_uid != user or state.st_mode & 0o077:
            return _NoCache(f"{folder} is open to other users")
        numba.config.CACHE_DIR = folder
        return _TolerantCache(function)
    except (OSError, RuntimeError):
        return _NoCache("none is writable")
    finally:
        numba.config.CACHE_DIR = configured


class _NoCache(caching.NullCache):  # type: ignore[misc]
    def __init__(self, reason: str) -> None:
        self._reason = reason

    def load_overload(self, signature: Any, context: Any) -> None:
        _announce_compiling()

    def save_overload(self, signature: Any, result: Any) -> None:
        _warn_once(UNWRITABLE, "the package's, the user's or the temporary folder", self._reason)


class _TolerantCache(caching.FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFiles(self._cache_file)

    def load_overload(self, signature: Any, context: Any) -> Any:
        loop = self._trusted(signature, context)
        if loop is None:
            _announce_compiling()
        return loop

    def _trusted(self, signature: Any, context: Any) -> Any:
        try:
            # Numba's own method first imports all that its compiler knows, which takes longer than a small solve.
            with global_compiler_lock:
                rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception as error:  # unpickling garbage can raise anything
            _warn_once(DAMAGED, self.cache_path, f"{type(error).__name__}: {error}")
            with suppress(OSError):
                self.flush()  # saving reads the index first, so a damaged one has to go
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except Exception as error:  # besides OSError, whatever an index that could not be replaced raises
            _warn_once(UNWRITABLE, self.cache_path, f"{type(error).__name__}: {error}")


class _CheckedFiles:
    """Numba's index and data files, with a checksum on each entry and a record of what it was compiled from."""

    def __init__(self, files: Any) -> None:
        self._files = files

    def save(self, key: Any, entry: Any) -> None:
        data = serialize.dumps((self._files._source_stamp, key, entry))
        self._files.save(key, (zlib.crc32(data), data))

    def load(self, key: Any) -> Any:
        stored = self._files.load(key)
        if stored is None:
            return None
        checksum, data = stored
        if zlib.crc32(data) != checksum:
            raise ValueError("the checksum does not match")
        source_stamp, saved_key, entry = pickle.loads(data)
        # The index is written first. If writing the data then failed, the index names a file with older code.
        is_current = source_stamp == self._files._source_stamp and saved_key == key
        return entry if is_current else None

    def flush(self) -> None:
        self._files.flush()


def _announce_compiling() -> None:
    """Numba compiles whatever the cache lacks. A listener to its events would be called for other packages too."""
    global _last_compiled
    _last_compiled = time.monotonic()
    _warn_once(NOTICE)


def _warn_once(message: str, *details: str) -> None:
    if message not in _said:
        _said.add(message)
        _log.warning(message, *details)
