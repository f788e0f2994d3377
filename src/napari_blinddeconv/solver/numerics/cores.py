"""Sharing cores: within one solve, and between solves that run at once.

Plain threads over GIL-free kernels are used instead of Numba's `parallel=True`, whose thread pools
abort when two solves run at once or when the process forks.
"""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

# A thread needs about this many pixels to earn back the cost of waking it.
_PIXELS_PER_THREAD = 200_000
# Long ranges are cut at multiples of this, so that loops vectorise, and round, alike on any number of threads.
_ALIGNMENT = 256

_solving: set[int] = set()  # the threads that are in a solve
_allowed: ContextVar[int | None] = ContextVar("allowed", default=None)


def available() -> int:
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(own, _allowed.get() or own)


def threads_for(pixels: int) -> int:
    """How many threads are worth using, now, on an array of this size."""
    most = pixels // _PIXELS_PER_THREAD
    return 1 if most < 2 else max(1, min(available() // max(1, len(_solving)), most))


def to_spare() -> bool:
    return available() > max(1, len(_solving))


@contextmanager
def solving(allowed: int | None = None) -> Iterator[None]:
    """Count this thread among those that share the process's cores, of which it may have only some."""
    thread, token = threading.get_ident(), _allowed.set(allowed or _allowed.get())
    outermost = thread not in _solving
    _solving.add(thread)
    try:
        yield
    finally:
        _allowed.reset(token)
        if outermost:
            _solving.remove(thread)


def split(kernel: Callable[..., None], count: int, threads: int, *arguments: object) -> None:
    """Call `kernel(start, stop, *arguments)` on `threads` equal parts of `range(count)`."""
    if threads == 1:
        kernel(0, count, *arguments)
        return
    unit = _ALIGNMENT if count > 32 * _ALIGNMENT else 1
    edges = [count * part // threads // unit * unit for part in range(threads)] + [count]
    others = [_pool(os.getpid()).submit(kernel, *edges[part : part + 2], *arguments) for part in range(1, threads)]
    kernel(edges[0], edges[1], *arguments)
    for other in others:
        other.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), "blinddeconv")
