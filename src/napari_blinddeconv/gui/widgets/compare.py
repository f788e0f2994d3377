"""The Compare panel: several methods on one region, and before against after."""

from functools import partial
from typing import Any

import napari
from magicgui.widgets import CheckBox
from napari.layers import Labels, Layer, Shapes
from qtpy.QtWidgets import QGridLayout, QLabel, QWidget

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.gui.layers.comparing import Trial, side_by_side, tried
from napari_blinddeconv.gui.layers.crops import Crop, View, view_of
from napari_blinddeconv.gui.layers.geometry import full_resolution
from napari_blinddeconv.gui.layers.job import LayerJob
from napari_blinddeconv.gui.widgets.before_after import BeforeAfter
from napari_blinddeconv.gui.widgets.deconvolve import DeconvolvePanel
from napari_blinddeconv.gui.widgets.forms import summary_of
from napari_blinddeconv.gui.widgets.panel import Panel, is_picture, required
from napari_blinddeconv.gui.widgets.parts import Rows, sentences, thumbnail
from napari_blinddeconv.pipeline.options import DEFAULTS
from napari_blinddeconv.pipeline.progress import Listener
from napari_blinddeconv.solver.estimators import ESTIMATORS

_TICKED = (DEFAULTS["method"], "map-admm", "optical")
_NO_BLUR = 0.99  # of the PSF's light in one pixel
_ABOUT = (
    "Confidence: from 0 to 1, for methods that judge their own PSF.\n"
    "Residual: what the PSF and the result leave unexplained, in units of the noise. Near 1 is a good fit.\n"
    "PSNR: nearness to the reference; higher is better.\n"
    "Error ratio: 1 is as good as the true PSF, and above 2 is visibly worse."
)


class ComparePanel(Panel):
    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(viewer)
        self.image = self.layer_choice("The blurred image. The Deconvolve widget's settings for it apply.", is_picture)
        self.region = self.layer_choice(
            "Where to compare. Without one, what is on the screen.",
            lambda layer: isinstance(layer, Labels | Shapes),
            True,
        )
        self.reference = self.layer_choice("The same scene without blur, if you have it.", is_picture, True)
        self.methods = {
            name: CheckBox(text=name, value=name in _TICKED, tooltip=summary_of(kind))
            for name, kind in ESTIMATORS.items()
        }
        self.compare = self.button("Compare", "Run the ticked methods, and show them under the image.", self._start)
        self.clear = self.button("Clear", "Remove the compared layers.", self._clear)
        self.before_after = BeforeAfter(self)
        self.cards = Rows()
        self._layers: list[Layer] = []
        self._views: dict[Layer, View] = {}
        self.scores: dict[str, QLabel] = {}
        self.adopt: dict[str, Any] = {}
        rows = Rows()
        ticks = QWidget()
        grid = QGridLayout(ticks)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setVerticalSpacing(0)
        for index, tick in enumerate(self.methods.values()):
            grid.addWidget(tick.native, *divmod(index, 2))
        rows.add("Image", self.image)
        rows.add("Region", self.region)
        rows.add("Reference", self.reference)
        rows.add(None, ticks)
        rows.add(None, self.compare, self.clear)
        for part in (rows, self.runner, self.cards):
            self.column.addWidget(part)
        self.fold("Before and after", self.before_after)
        self.folds["Before and after"].unfold()
        self.inputs = [rows]

    def _start(self) -> None:
        layer = required(self.image)
        methods = [name for name, tick in self.methods.items() if tick.value]
        if not methods:
            raise InputError("No method is ticked. Tick those that you want to compare.")
        # After a comparison the screen shows its layers, so the view that it was made on is used again.
        view = self._views.get(layer) if self._layers else None
        if view is None:
            view = view_of(self.viewer, layer, on_screen=self.region.value is None)
        self._views = {layer: view}
        job = LayerJob(layer, **self._settings_for(layer) | {"region": self.region.value, "psf": None})
        reference = None if self.reference.value is None else full_resolution(self.reference.value)

        def run(progress: Listener) -> tuple[Crop, list[Trial]]:
            crop = Crop(job, view)
            return crop, tried(crop, methods, reference, progress)

        self.runner.start(run, lambda outcome: self._show(layer, *outcome), self.inputs)

    def _settings_for(self, layer: Layer) -> dict[str, Any]:
        """Those of the Deconvolve panel, if it is open and set to this layer."""
        for widget in self.viewer.window.dock_widgets.values():
            panel = getattr(widget, "panel", None)
            if isinstance(panel, DeconvolvePanel) and panel.image.value is layer:
                return panel.arguments()
        return {}

    def _show(self, source: Layer, crop: Crop, found: list[Trial]) -> None:
        self._clear()
        self._layers = side_by_side(crop, found)
        for layer in self._layers:
            layer.metadata["kind"] = "psf" if layer.metadata.get("kind") == "psf" else "passing"
            layer.metadata.pop("recipe", None)  # or it would be offered as a result to swipe over
            self.viewer.add_layer(layer)
        self.viewer.fit_to_view(layers=self._layers)
        for trial in found:
            picture = QLabel()
            self.scores[trial.method] = sentences(_worded(trial))
            picture.setPixmap(thumbnail(trial.result.psf, 52))
            picture.setFixedWidth(52)
            self.scores[trial.method].setToolTip(_ABOUT)
            adopt = partial(self._adopt, source, trial.method)
            self.adopt[trial.method] = self.button("Use", "Choose this method in the Deconvolve widget.", adopt)
            self.adopt[trial.method].max_width = 40
            self.cards.add(None, picture, self.scores[trial.method], self.adopt[trial.method])
        self.runner.say("Only the middle was compared. Zoom in to choose a part." if crop.reduced else "")

    def _clear(self) -> None:
        shown = self._layers
        self._layers = []
        self.scores = {}
        self.adopt = {}
        self.discard(shown)
        while self.cards.form.rowCount():
            self.cards.form.removeRow(0)
        if shown:
            self.viewer.fit_to_view()

    def _adopt(self, source: Layer, method: str) -> None:
        panel = self.deconvolver()
        if source in panel.image.choices:
            panel.image.value = source
        panel.psf.value = None
        panel.settings.controls["method"].value = method
        panel.runner.say(f"The method is now {method}. Press Run.")


def _worded(trial: Trial) -> str:
    result = trial.result
    judged = "" if result.confidence is None else f"confidence {result.confidence:.2f}, "
    doubt = ", doubtful" if result.doubtful else ""
    # An image that is left as it was explains itself perfectly, which is no merit.
    found_blur = result.psf.max() < _NO_BLUR
    lines = [
        f"{trial.method}, {trial.seconds:.1f} s{doubt}",
        f"{judged}residual {trial.residual:.2f}" if found_blur else "found no blur, and changed nothing",
    ]
    if trial.psnr is not None:
        lines.append(f"PSNR {trial.psnr:.1f} dB, error ratio {trial.ratio:.2f}")
    return "\n".join(lines)
