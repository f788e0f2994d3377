"""Sharing cores: within one solve, and between solves that run at once.

Plain threads over GIL-free compiled loops are used instead of Numba's `parallel=True`, whose thread pools
abort when two solves run at once or when the process forks.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from napari_blinddeconv.errors import CancelledError
from napari_blinddeconv.solver.numerics import heartbeat

# A thread needs about this many pixels to earn back the cost of waking it.
_PIXELS_PER_THREAD = 200_000
# Long ranges are cut at multiples of this, so that loops vectorise, and round, alike on any number of threads.
_ALIGNMENT = 256

T = TypeVar("T")
U = TypeVar("U")

_solving: set[int] = set()  # the threads that are in a solve
_serial: set[object] = set()  # those that keep BLAS to one thread
_lock = threading.Lock()
_limits = ExitStack()
_allowed: ContextVar[int | None] = ContextVar("allowed", default=None)


def available() -> int:
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(own, _allowed.get() or own)


def threads_for(pixels: int) -> int:
    """How many threads are worth using, now, on an array of this size."""
    most = pixels // _PIXELS_PER_THREAD
    if most < 2:
        return 1
    share = available() // max(1, len(_solving))
    return max(1, min(share, most))


def to_spare() -> bool:
    return available() > max(1, len(_solving))


@contextmanager
def solving(allowed: int | None = None) -> Iterator[None]:
    """Count this thread among those that share the process's cores, of which it may have only some."""
    thread = threading.get_ident()
    token = _allowed.set(allowed or _allowed.get())
    outermost = thread not in _solving
    _solving.add(thread)
    try:
        with serial_blas():
            yield
    finally:
        _allowed.reset(token)
        if outermost:
            _solving.remove(thread)


@contextmanager
def serial_blas() -> Iterator[None]:
    """BLAS keeps to one thread while any caller is within this.

    After each small product its other threads would spin on our cores, and its rounding depends on their number.
    """
    caller = object()
    with _lock:
        if not _serial:
            _limits.callback(_blas().limit(limits=1).restore_original_limits)
            _hand_over_blas()
        _serial.add(caller)
    try:
        yield
    finally:
        with _lock:
            _serial.remove(caller)
            if not _serial:
                _limits.close()
                _hand_over_blas()


def _hand_over_blas() -> None:
    """Let any thread set the next limit, since the last solve may end on another thread than the first began on.

    From version 3.8, threadpoolctl obeys only the thread that has set a limit, until that thread leaves a `with` block.
    """
    with _blas().limit():
        pass


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController  # importing it sets an environment variable

    return ThreadpoolController().select(user_api="blas")


def both(first: Callable[[], T], second: Callable[[], U]) -> tuple[T, U]:
    """The results of two calls, which run at once if there is a core to spare."""
    if not to_spare():
        return first(), second()
    stopped = threading.Event()

    def stop_with_the_first(*_: object) -> None:
        if stopped.is_set():
            raise CancelledError

    def beside() -> U:
        with solving(), heartbeat.listening(stop_with_the_first):
            return second()

    with ThreadPoolExecutor(1, "blinddeconv-beside") as pool, solving():
        other = pool.submit(beside)
        try:
            own = first()
            while not wait([other], heartbeat.PATIENCE).done:
                heartbeat.beat()
            return own, other.result()
        finally:
            stopped.set()


def both_if_large(pixels: int, first: Callable[[], T], second: Callable[[], U]) -> tuple[T, U]:
    """`both`, for calls that are array expressions. On small arrays, two would mostly wait for the interpreter."""
    return both(first, second) if threads_for(pixels) > 1 else (first(), second())


def mapped(function: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """Its results in order. Half of them are worked out beside the rest if there is a core to spare."""
    if len(items) < 2:
        return [function(item) for item in items]
    half = len(items) // 2
    first, second = both(lambda: list(map(function, items[:half])), lambda: list(map(function, items[half:])))
    return first + second


def run(loop: Callable[..., None], count: int, pixels: int, *arguments: object) -> None:
    """`split` a compiled loop among as many threads as pay off for `pixels`, after a chance to cancel."""
    heartbeat.beat()
    split(loop, count, threads_for(pixels), *arguments)


def split(loop: Callable[..., None], count: int, threads: int, *arguments: object) -> None:
    """Call `loop(start, stop, *arguments)` on `threads` equal parts of `range(count)`."""
    if threads == 1:
        loop(0, count, *arguments)
        return
    unit = _ALIGNMENT if count > 32 * _ALIGNMENT else 1
    edges = [count * part // threads // unit * unit for part in range(threads)] + [count]
    others = [_pool(os.getpid()).submit(loop, *edges[part : part + 2], *arguments) for part in range(1, threads)]
    loop(edges[0], edges[1], *arguments)
    for other in others:
        other.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), "blinddeconv")
