"""How a running solve shows its progress, and is cancelled.

The methods know nothing of either. Each transform, filter and compiled loop beats, and a listener that raises stops the
solve there. Progress is the number of pixels that were transformed, against what the caller expects.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from napari_blinddeconv.solver.arrays import Array

# A listener hears a beat after this many seconds, or after this share of the work, whichever comes first.
PATIENCE = 0.1
_STEP = 0.005


@dataclass
class _Task:
    listener: Callable[..., None]
    expected: float = math.inf
    work: float = 0.0
    told: float = 0.0
    told_at: float = 0.0

    @property
    def done(self) -> float:
        """It slows down towards 1, since a search may take much longer than expected."""
        return math.tanh(self.work / self.expected)


_task: ContextVar[_Task | None] = ContextVar("task", default=None)


@contextmanager
def listening(listener: Callable[..., None]) -> Iterator[None]:
    """Within this, `listener` hears the share of this thread's task that is done, and now and then a PSF too."""
    token = _task.set(_Task(listener))
    try:
        yield
    finally:
        _task.reset(token)


def expect(pixels: float) -> None:
    """From now on, the task is done after transforms of about so many pixels."""
    if task := _task.get():
        task.expected, task.work, task.told = pixels, 0, 0


def beat(transformed: int = 0) -> None:
    if task := _task.get():
        task.work += transformed
        if task.done > task.told + _STEP or time.monotonic() > task.told_at + PATIENCE:
            task.told, task.told_at = task.done, time.monotonic()
            task.listener(task.done)


def show(psf: Array) -> None:
    """Hand the PSF so far to the listener."""
    if task := _task.get():
        task.listener(task.done, psf)
