"""The Deconvolve panel."""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import napari
import numpy as np
from magicgui.types import FileDialogMode
from magicgui.widgets import CheckBox, FileEdit
from napari.layers import Image, Labels, Layer, Shapes
from qtpy.QtWidgets import QApplication, QFileDialog

from napari_blinddeconv.api import recipe
from napari_blinddeconv.api.findings import described
from napari_blinddeconv.api.progress import Listener, Progress
from napari_blinddeconv.api.results import Result
from napari_blinddeconv.io import formats, saving
from napari_blinddeconv.layers import marking
from napari_blinddeconv.layers.crops import view_of
from napari_blinddeconv.layers.job import LayerJob
from napari_blinddeconv.layers.scripts import script_for
from napari_blinddeconv.widgets.panel import Panel, is_image, is_picture, required
from napari_blinddeconv.widgets.parts import Rows, ask_to_save
from napari_blinddeconv.widgets.preview import Preview
from napari_blinddeconv.widgets.settings import Settings

_RUNNING = ("output", "overwrite")


class DeconvolvePanel(Panel):
    """Choose an image and perhaps a mask, press Run, and get the result and its PSF as layers."""

    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(viewer)
        self.settings, self._preview = Settings(), Preview(self)
        self._left_out: Layer | None = None
        self._followed: Image | None = None
        self._make_controls()
        self._lay_out()
        self.image.changed.connect(self._follow_image)
        self.settings.axes.changed.connect(lambda: self.settings.follow_axes(self.image.value))
        self.settings.strength.slider.changed.connect(lambda: self._preview.update(self.settings.strength.value))
        viewer.layers.events.inserted.connect(self._follow_company)
        if viewer.layers.selection.active in self.image.choices:
            self.image.value = viewer.layers.selection.active
        self._follow_image()

    def arguments(self) -> dict[str, Any]:
        """Those of `deconvolve_layer`, but for where the result goes."""
        layers = {"psf": self.psf.value, "exclude": self.exclude.value, "region": self.region.value}
        return {name: layer for name, layer in layers.items() if layer is not None} | self.settings.options()

    def _make_controls(self) -> None:
        def is_drawn(layer: Layer) -> bool:
            return isinstance(layer, Labels | Shapes) and layer is not self._left_out

        self.image = self.layer_choice("The blurred image or stack.", is_picture)
        self.exclude = self.layer_choice(
            "Painted over what is broken. Those pixels are left out of the model.", is_drawn, True
        )
        self.region = self.layer_choice(
            "Drawn around a part with clear detail. The blur is measured there.", is_drawn, True
        )
        self.psf = self.layer_choice("A known PSF. Without one, the blur is found from the image.", is_image, True)
        self.channels = CheckBox(text="All its channels", tooltip="Run on each layer that came from the same stack.")
        self.output = FileEdit(
            mode=FileDialogMode.OPTIONAL_FILE,
            nullable=True,
            tooltip="An .ome.zarr, .ome.tif or .fits file to run into. It then opens lazily.",
        )
        self.replace = CheckBox(text="Replace", tooltip="Replace that file and its PSF if they exist.")
        self.new_mask = self.button("New", "Make a mask to paint on. Saturated pixels are red in it.", self._make_mask)
        self.new_region = self.button("New", "Draw a rectangle for the estimate and the preview.", self._make_region)
        self.preview = self.button(
            "Preview", "Quickly solve the region, or else what is on the screen.", self._start_preview
        )
        self.run = self.button("Run", "Sharpen the whole image.", self._start_run)
        self.show_plan = self.button("Show the plan", "Tell the tiles and the memory that a run needs.", self._plan)
        self.show_left_out = self.button(
            "Show what is left out", "Saturated pixels in red, others in blue.", self._mark
        )
        self.save_recipe = self.button("Save...", "Save these settings as a recipe.", self._save_recipe)
        self.load_recipe = self.button(
            "Load...", "Take the settings from a recipe or a saved result.", self._load_recipe
        )
        self.copy = self.button("Copy as Python", "Copy a script that makes the same result.", self._copy_script)

    def _lay_out(self) -> None:
        rows, settings, more = Rows(), self.settings, Rows()
        rows.add("Image", self.image)
        rows.add(None, self.channels)
        rows.add("It is", settings.axes)
        rows.add("Mask", self.exclude, self.new_mask)
        rows.add("Region", self.region, self.new_region)
        rows.add("PSF", self.psf)
        rows.add("Strength", settings.strength.slider, settings.strength.readout)
        rows.add(None, self.preview, self.run)
        large = settings.sections["Frames and large data"]
        self.output.choose_btn.text = "..."
        large.add("Save to", self.output)
        large.add("", self.replace, self.show_plan)
        more.add(None, self.save_recipe, self.load_recipe, self.copy)
        more.add(None, self.show_left_out)
        self.column.addWidget(rows)
        self.column.addWidget(self.runner)
        for title, content in (settings.sections | {"Recipe and checks": more}).items():
            self.fold(title, content)
        self._inputs = [rows, *self.folds.values()]

    def _follow_image(self) -> None:
        layer = self.image.value
        if layer is not self._followed or layer is None:
            self._followed = layer
            self._preview.forget()
            self.exclude.value = self.region.value = None
            with self.runner.explaining():
                self.settings.follow(layer)
            self._follow_company()

    def _follow_company(self, event: Any = None) -> None:
        """A file's mask and its other channels may be added after its first layer."""
        layer = self.image.value
        self.channels.visible = len(self._channels()) > 1
        own = [
            m
            for m in self.exclude.choices
            if layer is not None and m is not None and m.name == layer.metadata.get("mask")
        ]
        if own and (event is None or event.value is own[0]):
            self.exclude.value = own[0]

    def _channels(self) -> list[Image]:
        """The layers that a file or napari's Split Stack made of one stack."""

        def family(layer: Image) -> object:
            split = layer.metadata.get("channel_of") or layer.blending in ("additive", "translucent_no_depth")
            return split and "recipe" not in layer.metadata and (split, layer.source.path, layer.data.shape)

        own = self.image.value is not None and family(self.image.value)
        layers = [layer for layer in self.image.choices if own and family(layer) == own]
        return layers if any(layer and layer.blending == "additive" for layer in layers) else []

    def _runs(self) -> list[tuple[Image, dict[str, Any]]]:
        chosen, runs = required(self.image), []
        layers = self._channels() if self.channels.value and self._channels() else [chosen]
        for index, layer in enumerate(layers):
            arguments = self.arguments()
            if self.output.line_edit.value.strip():
                path = Path(self.output.line_edit.value.strip())
                stem = formats.stem(path)
                path = path.with_name(f"{stem}{f'_{index}' * (len(layers) > 1)}{path.name[len(stem) :]}")
                arguments |= {"output": str(path)} | ({"overwrite": True} if self.replace.value else {})
            runs.append((layer, arguments))
        return runs

    def _job(self) -> LayerJob:
        return LayerJob(required(self.image), **self.arguments())

    def _start_preview(self) -> None:
        self._preview.start(self._job(), view_of(self.viewer, self.image.value, self.region.value is None))

    def _start_run(self) -> None:
        runs = self._runs()
        running = [{name: given.pop(name) for name in _RUNNING if name in given} for _, given in runs]
        jobs = [LayerJob(layer, **given) for layer, given in runs]

        def run(progress: Listener) -> list[tuple[Result, list[Any]]]:
            return [job.run(partial(_part, progress, i, len(jobs)), **running[i]) for i, job in enumerate(jobs)]

        def done(outcomes: list[tuple[Result, list[Any]]]) -> None:
            self._preview.forget()
            made = [job.layers(*outcome) for job, outcome in zip(jobs, outcomes, strict=True)]
            for (source, _), layers in zip(runs, made, strict=True):
                source.visible &= source.blending != "additive"  # or it would shine through its result
                for layer in layers:
                    self.viewer.add_layer(layer)
            self.viewer.layers.selection.active = made[0][0]
            result = outcomes[0][0]
            warnings = dict.fromkeys(warning for each, _ in outcomes for warning in each.warnings)
            saved = [f"Saved {each['output']}" for each in running if "output" in each]
            self.runner.say(" ".join(["Done.", *map(described, result.details[:1])]), *warnings, *saved)

        self.runner.start(run, done, self._inputs)

    def _make_mask(self) -> None:
        layer = required(self.image)
        job = LayerJob(layer, **self.settings.options())
        point = np.rint(layer.world_to_data(self.viewer.dims.point)).clip(
            0, np.array(job.layout.shape[: layer.ndim]) - 1
        )

        def done(labels: Any) -> None:
            self.exclude.value = mask = self.viewer.add_layer(marking.mask_layer(job, labels))
            mask.mode = "paint"
            count = np.count_nonzero(labels)
            self.runner.say(f"{count:,} saturated pixels are red. " * bool(count) + "Paint over whatever is broken.")

        self.runner.start(partial(marking.saturated, job, point.astype(int).tolist()), done, self._inputs)

    def _make_region(self) -> None:
        layer = required(self.image)
        place = {name: getattr(layer, name)[-2:] for name in ("scale", "units", "axis_labels")}
        width = max(layer.data.shape[layer.ndim - 2 : layer.ndim]) / 300
        self.region.value = shapes = self.viewer.add_layer(
            Shapes(
                name=f"{layer.name} region", face_color="transparent", edge_color="yellow", edge_width=width, **place
            )
        )
        shapes.mode = "add_rectangle"
        self.runner.say("Drag a rectangle around a part with clear detail.")

    def _mark(self) -> None:
        job = self._job()

        def done(labels: Any) -> None:
            self.discard([self._left_out])
            self._left_out = marking.left_out_layer(job, labels)
            self.viewer.add_layer(self._left_out)
            self.runner.say("Saturated pixels are red. Those that are masked or not numbers are blue.")

        self.runner.start(partial(marking.left_out, job), done, self._inputs)

    def _plan(self) -> None:
        job = self._job()
        self.runner.start(lambda _: job.checked().forecast(), lambda plan: self.runner.say(str(plan)))

    def _save_recipe(self) -> None:
        text = json.dumps(self._job().checked().unsolved_recipe(), indent=2)

        def save(path: Path, asked: bool) -> None:
            saving.check_writable(path, filter(None, [self._job().stack.path]), asked, "its full name")
            with saving.staged() as stage:
                stage(path).write_text(text)
            self.runner.say(f"Saved {path}")

        ask_to_save(self, "recipe.json", "Recipes (*.json)", save)

    def _load_recipe(self) -> None:
        chosen = QFileDialog.getOpenFileName(self, "Load", "", "Recipes and results (*.json *.tif *.tiff *.fits)")[0]
        if chosen:
            saved = recipe.read_recipe(chosen)
            self.settings.load(recipe.options_in(saved, dict.fromkeys(recipe.ARRAYS, True), True))
            words = {"psf": "a PSF", "exclude": "a mask", "region": "a region"}
            needed = " and ".join(word for name, word in words.items() if name in saved.get("arrays", ()))
            self.runner.say(f"Loaded {chosen}", needed and f"It was made with {needed}, which a recipe does not hold.")

    def _copy_script(self) -> None:
        QApplication.clipboard().setText(script_for(self._runs()))
        self.runner.say("The script is on the clipboard. Paste it into napari's console, or into a file.")


def _part(progress: Listener, index: int, count: int, report: Progress) -> None:
    left = report.seconds_left if index + 1 == count else None
    progress(replace(report, fraction=(index + report.fraction) / count, seconds_left=left))
