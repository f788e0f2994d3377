"""How a running solve reports its progress, and is cancelled."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PULSE = 0.1  # seconds

_pulsed = ContextVar("pulsed", default=0.0)
_listener: ContextVar[Callable[..., None] | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Callable[..., None]) -> Iterator[None]:
    """Have `listener` hear the beats of this thread. By raising, it stops the solve."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """Within this, beats can still cancel the solve, but they do not count as its progress."""
    outer = _listener.get()
    with listening(lambda *_: outer(0) if outer else None):
        yield


def beat(done: float, *more: object) -> None:
    """Say that this share of the thread's task is done, if anyone listens."""
    if listener := _listener.get():
        listener(done, *more)


def pulse() -> None:
    """Give the listener a chance to cancel, within a step that is long on large images."""
    now = time.monotonic()
    if now - _pulsed.get() > _PULSE:
        _pulsed.set(now)
        beat(0)
