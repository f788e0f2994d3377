"""Compiling kernels with Numba: once, into a cache, and with a word to the user."""

import logging
import math
import os
import tempfile
import time
import zlib
from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., object])

NOTICE = "Compiling the solver for this machine. That takes some seconds, and is done only once."

_SOLVER = __name__.rsplit(".", 2)[0]
_OPTIONS = {"fastmath": True, "error_model": "numpy"}
# For this many seconds after a kernel was compiled, the next is likely to follow.
_RECENT = 3.0
_last = -math.inf


def compiled(function: Function) -> Function:
    """A kernel that Python and other kernels can call. It is compiled when it is first called."""
    return cast("Function", _cached(function, partial(numba.njit, nogil=True, **_OPTIONS)))


def inlined(function: Function) -> Function:
    """A part of kernels, which is compiled into each and cannot be called from Python."""
    only_inside = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast("Function", numba.njit(**only_inside, **_OPTIONS)(function))


def compiled_apart(function: Callable[..., object], signature: str) -> Any:
    """A kernel that others call by its `address`. It is compiled now."""
    return _cached(function, partial(numba.cfunc, signature, **_OPTIONS))


def is_recent() -> bool:
    return time.monotonic() - _last < _RECENT


def _cached(function: Callable[..., object], compiler: Callable[..., Any]) -> Any:
    """Numba caches beside the source, or if that is read-only, in the user's cache folder."""
    function.__qualname__ += f"_{_edition():x}"  # which names the cache's file
    try:
        return compiler(cache=True)(function)
    except RuntimeError:  # there is no home to write to either, as on some clusters
        return _without_a_home(function, compiler)


@cache
def _edition() -> int:
    """A checksum of this folder. Numba notices a change in a kernel's own file, but not in those that it calls."""
    checksum = 0
    for entry in sorted(os.scandir(__file__.rpartition(os.sep)[0]), key=lambda each: each.name):
        if entry.name.endswith(".py"):
            with open(entry, "rb") as source:  # noqa: PTH123 - the solver does not import pathlib
                checksum = zlib.crc32(source.read(), checksum)
    return checksum


def _without_a_home(function: Callable[..., object], compiler: Callable[..., Any]) -> Any:
    """Cached in a temporary folder, provided that nobody else can put code there."""
    user = os.getuid() if hasattr(os, "getuid") else 0
    folder, before = f"{tempfile.gettempdir()}{os.sep}blinddeconv-kernels-{user}", numba.config.CACHE_DIR
    try:
        os.makedirs(folder, 0o700, exist_ok=True)  # noqa: PTH103 - the solver does not import pathlib
        state = os.lstat(folder)
        numba.config.CACHE_DIR = folder
        return compiler(cache=state.st_uid == user and not state.st_mode & 0o077)(function)
    except (OSError, RuntimeError):
        return compiler()(function)
    finally:
        numba.config.CACHE_DIR = before


class _Announcer(event.Listener):  # type: ignore[misc]
    def on_start(self, begun: Any) -> None:
        global _last
        if begun.data["dispatcher"].py_func.__module__.startswith(_SOLVER):
            first, _last = _last == -math.inf, time.monotonic()
            if first:
                logging.getLogger(_SOLVER).warning(NOTICE)

    def on_end(self, ended: Any) -> None:
        """Nothing is said then."""


event.register("numba:compile", _Announcer())
