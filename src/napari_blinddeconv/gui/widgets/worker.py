"""Running a task away from the GUI's thread, with progress and Cancel."""

import time
from collections.abc import Callable
from contextlib import suppress
from threading import Event

from qtpy.QtCore import QCoreApplication, QObject, Qt, QThreadPool, Signal  # type: ignore[attr-defined]

from napari_blinddeconv.errors import CancelledError
from napari_blinddeconv.pipeline.progress import Listener, Progress

Task = Callable[[Listener], object]

# Reports reach the GUI this many seconds apart at most, or drawing them would keep it busy.
_PAUSE = 0.05


class Worker(QObject):
    """Calls `show` and, exactly once, `finish` on the GUI's thread, with what the task returned or raised.

    napari's own workers do not fit: they swallow a RuntimeError, and stop only between yields.
    """

    _progressed = Signal(object)
    _ended = Signal(object)

    def __init__(self, task: Task, show: Callable[[Progress], None], finish: Callable[[object], None]) -> None:
        super().__init__()
        self._task = task
        self._show = show
        self._finish = finish
        self._cancelled = Event()
        self._reported = 0.0
        self._progressed.connect(self._on_progress, Qt.ConnectionType.QueuedConnection)
        self._ended.connect(self._on_end, Qt.ConnectionType.QueuedConnection)
        if application := QCoreApplication.instance():
            application.aboutToQuit.connect(self.cancel)

    def start(self) -> None:
        QThreadPool.globalInstance().start(self._work)

    def cancel(self) -> None:
        self._cancelled.set()

    def abandon(self) -> None:
        """Cancel, and never call `finish`: there is no widget left to tell."""
        self.cancel()
        self._finish = lambda _: None

    def _work(self) -> None:
        try:
            outcome = self._task(self._report)
        except Exception as error:
            outcome = error
        with suppress(RuntimeError):  # the application has quit, and taken this object with it
            self._ended.emit([outcome])  # in a list, which Qt hands on as it is

    def _report(self, progress: Progress) -> None:
        if self._cancelled.is_set():
            raise CancelledError
        if time.monotonic() - self._reported > _PAUSE:
            self._reported = time.monotonic()
            self._progressed.emit(progress)

    def _on_progress(self, progress: Progress) -> None:
        if not self._cancelled.is_set():
            self._show(progress)

    def _on_end(self, outcome: list[object]) -> None:
        self._finish(CancelledError() if self._cancelled.is_set() else outcome[0])
