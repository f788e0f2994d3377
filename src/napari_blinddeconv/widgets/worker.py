"""Running a deconvolution away from the GUI's thread, with progress and Cancel."""

from collections.abc import Callable
from contextlib import suppress
from threading import Event

from qtpy.QtCore import QCoreApplication, QObject, Qt, QThreadPool, Signal  # type: ignore[attr-defined]

from napari_blinddeconv.api.progress import Progress
from napari_blinddeconv.api.results import Result

Outcome = Result | Exception | None  # None: cancelled


class _CancelledError(Exception):
    pass


class Worker(QObject):
    """Calls `show` and, exactly once, `finish` on the GUI's thread.

    napari's own workers do not fit: they swallow a RuntimeError, and stop only between yields.
    """

    _progressed = Signal(object)
    _ended = Signal(object)

    def __init__(
        self, run: Callable[..., Result], show: Callable[[Progress], None], finish: Callable[[Outcome], None]
    ) -> None:
        super().__init__()
        self._run, self._show, self._finish = run, show, finish
        self._cancelled = Event()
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
        outcome: Outcome
        try:
            outcome = self._run(progress=self._report)
        except Exception as error:
            outcome = error
        with suppress(RuntimeError):  # the application has quit, and taken this object with it
            self._ended.emit(outcome)

    def _report(self, progress: Progress) -> None:
        if self._cancelled.is_set():
            raise _CancelledError
        self._progressed.emit(progress)

    def _on_progress(self, progress: Progress) -> None:
        if not self._cancelled.is_set():
            self._show(progress)

    def _on_end(self, outcome: Outcome) -> None:
        self._finish(None if self._cancelled.is_set() else outcome)
