"""The part of a panel that shows a running task, and what came of it."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QHBoxLayout, QLabel, QProgressBar, QPushButton, QVBoxLayout, QWidget

from napari_blinddeconv.errors import CancelledError, InputError, explained
from napari_blinddeconv.gui.widgets.parts import sentences, thumbnail
from napari_blinddeconv.gui.widgets.worker import Task, Worker
from napari_blinddeconv.pipeline.progress import Progress, worded
from napari_blinddeconv.solver.compiled import caching

_THUMBNAIL = 72


class Runner(QWidget):
    """One task at a time. A new one cancels the one that runs, and starts once that has stopped."""

    def __init__(self) -> None:
        super().__init__()
        self.psf = QLabel()
        self.bar = QProgressBar()
        self.cancel_button = QPushButton("Cancel")
        self.status = sentences()
        self.psf.setFixedSize(_THUMBNAIL, _THUMBNAIL)
        self.psf.setToolTip("The PSF so far: how the blur spreads one point of light.")
        self.cancel_button.clicked.connect(self.cancel)
        self._running = QWidget()
        row = QHBoxLayout(self._running)
        column = QVBoxLayout()
        whole = QVBoxLayout(self)
        for layout in (row, whole):
            layout.setContentsMargins(0, 0, 0, 0)
        row.addWidget(self.psf)
        row.addLayout(column)
        column.addWidget(self.bar)
        column.addWidget(self.cancel_button, alignment=Qt.AlignmentFlag.AlignRight)
        whole.addWidget(self._running)
        whole.addWidget(self.status)
        self._worker: Worker | None = None
        self._next: Callable[[], None] | None = None
        self._locked: Sequence[QWidget] = ()
        self._running.hide()

    @property
    def busy(self) -> bool:
        return self._worker is not None

    def start(self, task: Task, done: Callable[[Any], None], locked: Sequence[QWidget] = ()) -> None:
        """`done` gets what the task returns. The `locked` controls are disabled meanwhile."""
        if self._worker is not None:
            self._worker.cancel()
            self._next = partial(self.start, task, done, locked)
            return
        self._worker = Worker(task, self._show, partial(self._finish, done))
        self._locked = locked
        self.destroyed.connect(self._worker.abandon)
        self._set_running(True)
        self.say("Starting...")
        self._worker.start()

    def cancel(self) -> None:
        self._next = None
        if self._worker is not None:
            self._worker.cancel()
            self.say("Cancelling...")

    def say(self, *lines: str) -> None:
        self.status.setText("\n\n".join(filter(None, lines)))

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Show what goes wrong as a sentence."""
        try:
            yield
        except CancelledError:
            self.say("Cancelled.")
        except Exception as error:
            if not isinstance(error, InputError):
                logging.getLogger(__name__).debug("A task failed", exc_info=error)
            self.say(explained(error))

    def _show(self, progress: Progress) -> None:
        self.bar.setValue(round(100 * progress.fraction))
        if progress.psf.size > 1:
            self.psf.setPixmap(thumbnail(progress.psf, _THUMBNAIL))
        self.say(f"{worded(progress)}...", caching.NOTICE if caching.is_compiling() else "")

    def _finish(self, done: Callable[[Any], None], outcome: object) -> None:
        following = self._next
        self._worker = None
        self._next = None
        self._set_running(False)
        with self.explaining():
            if following:
                following()
            elif isinstance(outcome, Exception):
                raise outcome
            else:
                done(outcome)

    def _set_running(self, running: bool) -> None:
        for control in self._locked:
            control.setEnabled(not running)
        self.bar.setValue(0)
        self.psf.clear()
        self._running.setVisible(running)
