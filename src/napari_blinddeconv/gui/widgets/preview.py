"""The preview: a quick result for a crop, which follows the strength without a new estimate."""

from functools import partial

from napari.layers import Image

from napari_blinddeconv.gui.layers.crops import Crop, View
from napari_blinddeconv.gui.layers.job import LayerJob
from napari_blinddeconv.gui.widgets.panel import Panel
from napari_blinddeconv.pipeline.messages import described
from napari_blinddeconv.pipeline.progress import Listener
from napari_blinddeconv.pipeline.results import Result


class Preview:
    def __init__(self, panel: Panel) -> None:
        self._panel = panel
        self._layer: Image | None = None
        self._solved: tuple[Crop, Result] | None = None
        self._strength: float | None = None  # where the slider went while the PSF was being estimated

    def start(self, job: LayerJob, view: View) -> None:
        def solve(progress: Listener) -> tuple[Crop, Result]:
            crop = Crop(job, view)
            return crop, crop.solved(progress, effort="quick")

        def done(solved: tuple[Crop, Result]) -> None:
            self._panel.discard([self._layer])
            self._solved = solved
            self._layer = None
            self._show(*solved)
            if self._strength is not None:
                self.update(self._strength)

        self._solved = self._strength = None
        self._panel.runner.start(solve, done)

    def update(self, strength: float) -> None:
        self._strength = strength
        if self._solved and self._layer in self._panel.viewer.layers:
            crop, first = self._solved
            solve = partial(crop.solved, earlier=first, effort="quick", strength=strength)
            self._panel.runner.start(solve, partial(self._show, crop))

    def forget(self) -> None:
        layer = self._layer
        self._layer = None
        self._solved = None
        self._panel.discard([layer])

    def _show(self, crop: Crop, result: Result) -> None:
        made = crop.job.image_layer(result, [crop.trimmed(result)], "preview", crop.corner)
        if self._layer is None:
            made.metadata["kind"], made.blending = "passing", "translucent"  # it must cover its source
            self._layer = self._panel.viewer.add_layer(made)
        else:
            self._layer.data = made.data
        about = " ".join(map(described, result.details[:1]))
        where = "region" if crop.job.options.get("region") is not None else "view"
        part = f"the middle of the {where}" if crop.reduced else f"the {where}"
        self._panel.runner.say(f"A preview of {part}. {about}", *result.warnings)
