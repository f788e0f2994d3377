"""The Deconvolve dock widget."""

import inspect
import logging
from functools import partial
from typing import TYPE_CHECKING, Any

import napari
from magicgui.widgets import ComboBox, Container, FloatSpinBox, Label, LineEdit, ProgressBar, PushButton, SpinBox
from napari.layers import Image, Labels, Shapes

from napari_blinddeconv.api.findings import described
from napari_blinddeconv.api.options import EFFORTS, FRAMES
from napari_blinddeconv.api.progress import STAGES, Progress
from napari_blinddeconv.api.results import Result
from napari_blinddeconv.api.run import deconvolve
from napari_blinddeconv.errors import InputError, explained
from napari_blinddeconv.layers.geometry import axes_of
from napari_blinddeconv.layers.job import LayerJob
from napari_blinddeconv.solver.estimators import ESTIMATORS

if TYPE_CHECKING:
    from napari_blinddeconv.widgets.worker import Outcome, Worker

_DEFAULTS = {name: parameter.default for name, parameter in inspect.signature(deconvolve).parameters.items()}


class DeconvolveWidget(Container[Any]):
    """Choose an image and perhaps a mask, press Run, and get the result and its PSF as layers."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        from qtpy.QtCore import Qt  # checking the manifest imports this module, perhaps without a Qt binding
        from qtpy.QtWidgets import QSizePolicy

        self._viewer = napari_viewer
        self._worker: Worker | None = None
        self._inputs: list[Any] = [
            ComboBox(name="image", label="Image", choices=self._images, tooltip="The blurred image or stack."),
            ComboBox(
                name="mask", label="Mask", choices=self._masks, nullable=True,
                tooltip="A Labels or Shapes layer drawn over what is broken. Those pixels are left out of the model.",
            ),
            LineEdit(
                name="axes", label="Axes",
                tooltip="One letter for each axis: T time, C channel, Z, Y, X, S colour. A time series is TYX.",
            ),
            ComboBox(
                name="frames", label="Frames", choices=list(FRAMES),
                tooltip="Along T: one shared PSF, one for each frame, or fuse the frames into one image.",
            ),
            ComboBox(name="method", label="Method", choices=list(ESTIMATORS), tooltip="How the PSF is estimated."),
            SpinBox(name="psf_size", label="PSF size (0: find)", max=999, tooltip="The most pixels that it may span."),
            FloatSpinBox(
                name="strength", label="Strength", value=_DEFAULTS["strength"], min=0.01, max=100, step=0.1,
                tooltip="Higher gives a smoother result with less noise and ringing; lower gives a sharper one.",
            ),
            ComboBox(
                name="effort", label="Effort", choices=list(EFFORTS), value=_DEFAULTS["effort"],
                tooltip="Fewer or more iterations.",
            ),
        ]  # fmt: skip
        controls = [
            PushButton(name="run", text="Run"),
            PushButton(name="cancel", text="Cancel"),
            ProgressBar(name="progress", label="Progress", max=100),
        ]
        status = Label(name="status")
        super().__init__(widgets=[Container(widgets=self._inputs + controls, name="form"), status], labels=False)
        self.form.margins = (0, 0, 0, 0)
        self.form.labels = True
        self.form.strength.native.setDecimals(2)
        status.native.setWordWrap(True)
        status.native.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Minimum)
        status.native.setTextFormat(Qt.TextFormat.PlainText)
        self.native.layout().addStretch()
        self.form.image.changed.connect(self._guess_axes)
        self.form.run.clicked.connect(self._start)
        self.form.cancel.clicked.connect(self._cancel)
        self.native_parent_changed.connect(self._cancel_if_closed)
        self._guess_axes()
        self._set_worker(None)

    def _images(self, _: object) -> list[tuple[str, Image]]:
        return [(layer.name, layer) for layer in self._viewer.layers if isinstance(layer, Image)]

    def _masks(self, _: object) -> list[tuple[str, Labels | Shapes]]:
        return [(layer.name, layer) for layer in self._viewer.layers if isinstance(layer, Labels | Shapes)]

    def _guess_axes(self) -> None:
        layer = self.form.image.value
        self.form.axes.value = "" if layer is None else axes_of(layer) or ""

    def _start(self) -> None:
        from napari_blinddeconv.widgets.worker import Worker

        form = self.form
        try:
            if form.image.value is None:
                raise InputError("There is no image to deconvolve. Open one, or try File > Open Sample.")
            job = LayerJob(
                form.image.value, exclude=form.mask.value, axes=form.axes.value.strip(), method=form.method.value,
                psf_size=form.psf_size.value or None, strength=form.strength.value, effort=form.effort.value,
                frames=form.frames.value,
            )  # fmt: skip
        except Exception as error:
            self._fail(error)
            return
        worker = Worker(job.run, self._show, partial(self._finish, job))
        self.native.destroyed.connect(worker.abandon)
        self._set_worker(worker)
        self.status.value = "Starting. The first run also compiles the solver."
        worker.start()

    def _cancel(self) -> None:
        if self._worker is not None:
            self._worker.cancel()
            self.status.value = "Cancelling..."

    def _cancel_if_closed(self) -> None:
        if self.native.parent() is None:
            self._cancel()

    def _show(self, progress: Progress) -> None:
        self.form.progress.value = round(100 * progress.fraction)
        self.status.value = f"{STAGES[progress.stage]}..."

    def _finish(self, job: LayerJob, outcome: "Outcome") -> None:
        self._set_worker(None)
        if isinstance(outcome, Result):
            for layer in job.layers(outcome):
                self._viewer.add_layer(layer)
            self.status.value = "\n\n".join(outcome.warnings) or f"Done. {described(outcome.details[0])}"
        elif outcome is None:
            self.status.value = "Cancelled."
        else:
            self._fail(outcome)

    def _fail(self, error: Exception) -> None:
        if not isinstance(error, InputError):
            logging.getLogger(__name__).error("Deconvolution failed", exc_info=error)
        self.status.value = explained(error)

    def _set_worker(self, worker: "Worker | None") -> None:
        self._worker, running = worker, worker is not None
        for widget in (*self._inputs, self.form.run):
            widget.enabled = not running
        self.form.cancel.enabled = running
        self.form.progress.value = 0
        self.form.progress.visible = running
