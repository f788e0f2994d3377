"""Running one function over many items: on this machine's threads, or on a dask cluster."""

import math
import queue
import re
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from napari_blinddeconv.errors import CancelledError
from napari_blinddeconv.solver.numerics import cores, heartbeat

Item = TypeVar("Item")
T = TypeVar("T")
# Called with the number of finished items, that number plus the done shares of the running ones, and any further
# arguments of a task's heartbeat, such as its latest PSF.
Listener = Callable[..., None]

# While nothing happens, the listener is still called this often in seconds, so that it can cancel.
_PATIENCE = 0.2
# A task's beats are passed on at most this often, since the listener's thread takes a core from the tasks.
_LEAST_INTERVAL = 0.03


def each(
    function: Callable[[Item], T], items: Sequence[Item], listen: Listener, *, at_once: int, cluster: bool
) -> list[T]:
    """The results, in order. `listen` is called on this thread, and by raising it stops the rest.

    With `cluster`, an active dask.distributed Client runs the tasks, so their results should be small.
    """
    client = active_client() if cluster else None
    if client is not None:
        return _on_cluster(client, function, items, listen)
    if min(at_once, len(items)) > 1:
        return _on_threads(function, items, listen, at_once)
    results: list[T] = []
    with heartbeat.listening(lambda done, *more: listen(len(results), len(results) + done, *more)):
        for item in items:
            results.append(_call(item, function))
            listen(len(results), len(results))
    return results


def active_client() -> Any:
    if "distributed" in sys.modules and worker_threads() is None:
        with suppress(ValueError):
            return sys.modules["distributed"].get_client()
    return None


def worker_threads() -> int | None:
    """How many threads the dask worker has that runs this, if one does."""
    return None if (worker := _worker()) is None else int(worker.state.nthreads)


def worker_number() -> int | None:
    """That of the dask worker that runs this, if it is one of several that were started together."""
    found = (worker := _worker()) and re.fullmatch(r"(?:.*-)?(\d+)", str(worker.name))
    return int(found[1]) if found else None


def _worker() -> Any:
    if "distributed" in sys.modules:
        with suppress(ValueError):
            return sys.modules["distributed"].get_worker()
    return None


def _call(item: Item, function: Callable[[Item], T]) -> T:
    with cores.solving(worker_threads()):
        return function(item)


def _on_threads(function: Callable[[Item], T], items: Sequence[Item], listen: Listener, at_once: int) -> list[T]:
    news: queue.SimpleQueue[tuple[int, float | None, tuple[object, ...]]] = queue.SimpleQueue()
    stopped = threading.Event()
    last_beat = [-math.inf] * len(items)

    def beat(index: int, done: float, *more: object) -> None:
        if stopped.is_set():
            raise CancelledError
        if (now := time.monotonic()) > last_beat[index] + _LEAST_INTERVAL:
            last_beat[index] = now
            news.put((index, done, more))

    def task(index: int) -> T:
        try:
            with heartbeat.listening(partial(beat, index)):
                beat(index, 0)
                return _call(items[index], function)
        finally:
            news.put((index, None, ()))

    pool = ThreadPoolExecutor(at_once, "blinddeconv-task")
    try:
        futures = [pool.submit(task, index) for index in range(len(items))]
        finished = 0
        running: dict[int, float] = {}
        while finished < len(items):
            more: tuple[object, ...] = ()
            with suppress(queue.Empty):
                index, done, more = news.get(timeout=_PATIENCE)
                running[index] = max(running.get(index, 0), done or 0)
                if done is None:
                    futures[index].result()
                    finished += 1
                    del running[index]
            listen(finished, finished + sum(running.values()), *more)
        return [future.result() for future in futures]
    finally:
        stopped.set()
        pool.shutdown(cancel_futures=True)


def _on_cluster(client: Any, function: Callable[[Item], T], items: Sequence[Item], listen: Listener) -> list[T]:
    # As a task of its own, the function is sent once, and is made again if its worker dies.
    shared = client.submit(partial(_same, function), pure=False)
    futures = client.map(_call, items, function=shared, pure=False)
    ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
    try:
        for future in futures:
            future.add_done_callback(ended.put)
        results: dict[Any, T] = {}
        while len(results) < len(futures):
            with suppress(queue.Empty):
                future = ended.get(timeout=_PATIENCE)
                results[future.key] = future.result()
            listen(len(results), len(results))
        return [results[future.key] for future in futures]
    finally:
        with suppress(Exception):  # if the scheduler is gone, the first error says so
            client.cancel([*futures, shared])


def _same(value: T) -> T:
    return value
