"""Compiling loops with Numba: once, into a cache, and with a word to the user."""

import os
import zlib
from collections.abc import Callable
from functools import cache
from typing import Any, NoReturn, TypeVar, cast

import numba
from numba.core import sigutils
from numba.core.ccallback import CFunc

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.solver.compiled.caching import cache_for

Function = TypeVar("Function", bound=Callable[..., object])

_OPTIONS = {"fastmath": True, "error_model": "numpy"}
# Without Numba's runtime a loop cannot make arrays, so its caller brings the scratch space. It then has no references
# to count, and compiles much faster.
_LEAN = {"_nrt": False, "no_cfunc_wrapper": True}


def compiled(function: Function) -> Function:
    """A loop that Python and other compiled loops can call. It is compiled when it is first called."""
    if numba.config.DISABLE_JIT:
        return cast("Function", _refuse_without_jit)
    loop = numba.njit(nogil=True, **_OPTIONS, **_LEAN)(function)
    _attach_cache(loop, function)
    return cast("Function", loop)


def inlined(function: Function) -> Function:
    """A part of compiled loops, which is compiled into each and cannot be called from Python."""
    return cast("Function", numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS, **_LEAN)(function))


def compiled_apart(function: Callable[..., object], signature: str) -> Any:
    """A loop that others call by its `address`. It is compiled now."""
    if numba.config.DISABLE_JIT:
        _refuse_without_jit()
    loop = CFunc(
        function, sigutils.normalize_signature(signature), locals={}, options=_OPTIONS | {"no_cpython_wrapper": True}
    )
    _attach_cache(loop, function)
    loop.compile()
    return loop


def is_cached() -> bool:
    """Whether this edition of the loops has been compiled on this machine before, or cannot be saved anyway."""
    folder = cache_for(is_cached).cache_path
    return folder is None or any(f"_{_edition():x}-" in entry.name for entry in os.scandir(folder))


def _refuse_without_jit(*_: object) -> NoReturn:
    """The loops are written in vector instructions, which have no form in Python."""
    raise InputError(
        "NUMBA_DISABLE_JIT is set, but the solver runs only as compiled code. "
        "Unset that environment variable, or set it to 0, and start again."
    )


def _attach_cache(loop: Any, function: Callable[..., object]) -> None:
    """What Numba's `cache=True` does, with a cache that survives damage."""
    function.__qualname__ += f"_{_edition():x}"  # which names the cache's file
    loop._cache = cache_for(function)


@cache
def _edition() -> int:
    """A checksum of this folder. Numba notices a change in a loop's own file, but not in those that it calls."""
    checksum = 0
    for entry in sorted(os.scandir(__file__.rpartition(os.sep)[0]), key=lambda each: each.name):
        if entry.name.endswith(".py"):
            with open(entry, "rb") as source:  # noqa: PTH123 - the solver does not import pathlib
                checksum = zlib.crc32(source.read(), checksum)
    return checksum
