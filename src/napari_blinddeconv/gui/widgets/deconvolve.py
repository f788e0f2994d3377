"""The Deconvolve panel."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import napari
from magicgui.types import FileDialogMode
from magicgui.widgets import CheckBox, FileEdit
from napari.layers import Image, Labels, Layer, Shapes

from napari_blinddeconv.gui.layers.conversion import channels_with
from napari_blinddeconv.gui.layers.crops import view_of
from napari_blinddeconv.gui.layers.job import LayerJob
from napari_blinddeconv.gui.layers.scripts import Run
from napari_blinddeconv.gui.widgets.marking import Marking
from napari_blinddeconv.gui.widgets.panel import Panel, is_image, is_picture, required
from napari_blinddeconv.gui.widgets.parts import Rows
from napari_blinddeconv.gui.widgets.preview import Preview
from napari_blinddeconv.gui.widgets.recipes import Recipes
from napari_blinddeconv.gui.widgets.settings import Settings
from napari_blinddeconv.io import formats
from napari_blinddeconv.pipeline.messages import described
from napari_blinddeconv.pipeline.options import LARGE_DATA, OPTIONS
from napari_blinddeconv.pipeline.progress import Listener, Progress
from napari_blinddeconv.pipeline.results import Result

_RUNNING = ("output", "overwrite")


class DeconvolvePanel(Panel):
    """Choose an image and perhaps a mask, press Run, and get the result and its PSF as layers."""

    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(viewer)
        self.settings = Settings()
        self._preview = Preview(self)
        self._followed: Image | None = None
        self._make_controls()
        self.marking = Marking(
            self, self.settings, self.job, image=self.image, exclude=self.exclude, region=self.region
        )
        self.recipes = Recipes(self, self.settings, self.job, self.runs)
        self._lay_out()
        self.image.changed.connect(self._follow_image)
        self.settings.axes.changed.connect(lambda: self.settings.follow_axes(self.image.value))
        self.settings.strength.slider.changed.connect(lambda: self._preview.update(self.settings.strength.value))
        viewer.layers.events.inserted.connect(self._follow_related_layers)
        if viewer.layers.selection.active in self.image.choices:
            self.image.value = viewer.layers.selection.active
        self._follow_image()

    def arguments(self) -> dict[str, Any]:
        """Those of `deconvolve_layer`, but for where the result goes."""
        layers = {"psf": self.psf.value, "exclude": self.exclude.value, "region": self.region.value}
        return {name: layer for name, layer in layers.items() if layer is not None} | self.settings.options()

    def _make_controls(self) -> None:
        self.image = self.layer_choice("The blurred image or stack.", is_picture)
        self.exclude = self.layer_choice(
            "Painted over what is broken. Those pixels are left out of the model.", _is_drawn, optional=True
        )
        self.region = self.layer_choice(
            "Drawn around a part with clear detail. The blur is measured there.", _is_drawn, optional=True
        )
        self.psf = self.layer_choice(
            "A known PSF. Without one, the blur is found from the image.", is_image, optional=True
        )
        self.channels = CheckBox(text="All its channels", tooltip="Run on each layer that came from the same stack.")
        self.output = FileEdit(
            mode=FileDialogMode.OPTIONAL_FILE,
            nullable=True,
            tooltip="An .ome.zarr, .ome.tif or .fits file to run into. It then opens lazily.",
        )
        self.replace = CheckBox(text="Replace", tooltip="Replace that file and its PSF if they exist.")
        self.preview = self.button(
            "Preview", "Quickly solve the region, or else what is on the screen.", self._start_preview
        )
        self.run = self.button("Run", "Sharpen the whole image.", self._start_run)
        self.show_plan = self.button("Show the plan", "Tell the tiles and the memory that a run needs.", self._plan)

    def _lay_out(self) -> None:
        settings = self.settings
        rows = Rows()
        rows.add("Image", self.image)
        rows.add(None, self.channels)
        rows.add(OPTIONS["axes"].label, settings.axes)
        rows.add("Mask", self.exclude, self.marking.new_mask)
        rows.add("Region", self.region, self.marking.new_region)
        rows.add("PSF", self.psf)
        rows.add("Strength", settings.strength.slider, settings.strength.readout)
        rows.add(None, self.preview, self.run)
        large = settings.sections[LARGE_DATA]
        self.output.choose_btn.text = "..."
        large.add("Save to", self.output)
        large.add("", self.replace, self.show_plan)
        more = Rows()
        more.add(None, self.recipes.save, self.recipes.load, self.recipes.copy)
        more.add(None, self.marking.show_left_out)
        self.column.addWidget(rows)
        self.column.addWidget(self.runner)
        for title, content in (settings.sections | {"Recipe and checks": more}).items():
            self.fold(title, content)
        self.inputs = [rows, *self.folds.values()]

    def _follow_image(self) -> None:
        layer = self.image.value
        if layer is not self._followed or layer is None:
            self._followed = layer
            self._preview.forget()
            self.exclude.value = self.region.value = None
            with self.runner.explaining():
                self.settings.follow(layer)
            self._follow_related_layers()

    def _follow_related_layers(self, event: Any = None) -> None:
        """A file's mask and its other channels may be added after its first layer."""
        layer = self.image.value
        self.channels.visible = len(channels_with(layer, self.image.choices)) > 1
        if layer is None:
            return
        name = layer.metadata.get("mask")
        masks = [mask for mask in self.exclude.choices if mask is not None and mask.name == name]
        if masks and (event is None or event.value is masks[0]):
            self.exclude.value = masks[0]

    def runs(self) -> list[Run]:
        """One for the chosen layer, or one for each of its channels."""
        chosen = required(self.image)
        layers = [chosen]
        if self.channels.value:
            layers = channels_with(chosen, self.image.choices) or [chosen]
        suffixes = [f"_{index}" for index in range(len(layers))] if len(layers) > 1 else [""]
        return [
            (layer, self.arguments() | self._destination(suffix))
            for layer, suffix in zip(layers, suffixes, strict=True)
        ]

    def _destination(self, suffix: str) -> dict[str, Any]:
        """The arguments that say where a result goes. `suffix` is added to the stem of the file's name."""
        text = self.output.line_edit.value.strip()
        if not text:
            return {}
        path = Path(text)
        stem = formats.stem(path)
        arguments: dict[str, Any] = {"output": str(path.with_name(stem + suffix + path.name[len(stem) :]))}
        if self.replace.value:
            arguments["overwrite"] = True
        return arguments

    def job(self) -> LayerJob:
        return LayerJob(required(self.image), **self.arguments())

    def _start_preview(self) -> None:
        self._preview.start(self.job(), view_of(self.viewer, self.image.value, self.region.value is None))

    def _start_run(self) -> None:
        runs = self.runs()
        running = [{name: given.pop(name) for name in _RUNNING if name in given} for _, given in runs]
        jobs = [LayerJob(layer, **given) for layer, given in runs]

        def run(progress: Listener) -> list[tuple[Result, list[Any]]]:
            return [job.run(partial(_part, progress, i, len(jobs)), **running[i]) for i, job in enumerate(jobs)]

        def done(outcomes: list[tuple[Result, list[Any]]]) -> None:
            self._preview.forget()
            made = [job.layers(*outcome) for job, outcome in zip(jobs, outcomes, strict=True)]
            for (source, _), layers in zip(runs, made, strict=True):
                if source.blending == "additive":
                    source.visible = False  # or it would shine through its result
                for layer in layers:
                    self.viewer.add_layer(layer)
            self.viewer.layers.selection.active = made[0][0]
            result = outcomes[0][0]
            warnings = dict.fromkeys(warning for each, _ in outcomes for warning in each.warnings)
            saved = [f"Saved {each['output']}" for each in running if "output" in each]
            self.runner.say(" ".join(["Done.", *map(described, result.details[:1])]), *warnings, *saved)

        self.runner.start(run, done, self.inputs)

    def _plan(self) -> None:
        job = self.job()
        self.runner.start(lambda _: job.checked().forecast(), lambda plan: self.runner.say(str(plan)))


def _is_drawn(layer: Layer) -> bool:
    """The map of what is left out is only for looking at."""
    return isinstance(layer, Labels | Shapes) and layer.metadata.get("kind") != "passing"


def _part(progress: Listener, index: int, count: int, report: Progress) -> None:
    """Pass on a report from one of `count` runs as a report on them all."""
    left = report.seconds_left if index + 1 == count else None
    progress(replace(report, fraction=(index + report.fraction) / count, seconds_left=left))
