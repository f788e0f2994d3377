"""The Deconvolve panel."""

from typing import Any

import napari
import numpy as np
from magicgui.types import FileDialogMode
from magicgui.widgets import CheckBox, FileEdit
from napari.layers import Image, Labels, Layer, Points, Shapes

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.gui.layers import geometry
from napari_blinddeconv.gui.layers.channels import ChannelJobs
from napari_blinddeconv.gui.layers.conversion import channels_with, file_mask_of, is_field_file, psf_field_of, psf_of
from napari_blinddeconv.gui.layers.crops import view_of
from napari_blinddeconv.gui.layers.job import LayerJob
from napari_blinddeconv.gui.layers.looks import show_alike
from napari_blinddeconv.gui.widgets.assumptions import Assumptions
from napari_blinddeconv.gui.widgets.before_after import BeforeAfter
from napari_blinddeconv.gui.widgets.marking import Marking
from napari_blinddeconv.gui.widgets.outcome import Made, Outcome
from napari_blinddeconv.gui.widgets.panel import Panel, is_image, is_picture, required
from napari_blinddeconv.gui.widgets.parts import Rows
from napari_blinddeconv.gui.widgets.presets import Presets
from napari_blinddeconv.gui.widgets.preview import Preview
from napari_blinddeconv.gui.widgets.psf_choice import PsfChoice
from napari_blinddeconv.gui.widgets.recipes import Recipes
from napari_blinddeconv.gui.widgets.settings import Settings, of_channel
from napari_blinddeconv.pipeline.messages import described
from napari_blinddeconv.pipeline.options import CAMERA, LARGE_DATA, OPTIONS
from napari_blinddeconv.pipeline.results import Result

_RUNNING = ("output", "overwrite")
_BEFORE_AFTER = "Before and after"
_LARGEST_PSF = 128


class DeconvolvePanel(Panel):
    """Choose an image and perhaps a mask, press Run, and get the result as a layer and its PSF in the panel."""

    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(viewer)
        self.settings = Settings()
        self._preview = Preview(self)
        self._followed: Image | None = None
        self._make_controls()
        self._psfs = PsfChoice(self.image, self.psf)
        self.marking = Marking(
            self, self.settings, self.job, image=self.image, exclude=self.exclude, region=self.region
        )
        self.recipes = Recipes(self, self.settings, self.job, self.call)
        self.assumptions = Assumptions(self, self.settings, self.image, self.psf, self._on_psfs)
        self.presets = Presets(self, self.settings)
        self.outcome = Outcome(self)
        self.before_after = BeforeAfter(self)
        self._lay_out()
        self.image.changed.connect(self._follow_image)
        self.channels.changed.connect(self.assumptions.follow)
        self.settings.axes.changed.connect(lambda: self.settings.follow_axes(self.image.value))
        self.settings.strength.slider.changed.connect(lambda: self._preview.update(self.settings.strength.value))
        viewer.layers.events.inserted.connect(self._follow_related_layers)
        viewer.layers.events.inserted.connect(self._follow_opened)
        viewer.layers.selection.events.changed.connect(self._follow_selection)
        likeliest = viewer.layers.selection.active, *reversed(self.image.choices)
        if shown := [layer for layer in likeliest if layer in self.image.choices and layer.visible]:
            self.image.value = shown[0]
        self._follow_image()

    def arguments(self) -> dict[str, Any]:
        """Those of `deconvolve_layer` for the chosen layer, but for where the result goes."""
        layers = {
            "psf": self._psfs.of_one(),
            "exclude": self._masks_for([self.image.value]),
            "region": self.region.value,
            "positions": self.positions.value,
        }
        options, channels = self.settings.options(), channels_with(self.image.value, self.image.choices)
        if len(channels) > 1:
            options = of_channel(options, channels.index(self.image.value), len(channels))
        return {name: layer for name, layer in layers.items() if layer is not None} | options

    def for_other_files(self) -> dict[str, Any]:
        """The arguments of `deconvolve` that do not belong to the chosen image, as its masks do."""
        psfs = self._psfs.of_all(self._channels())
        if psfs is None:
            return self.settings.for_other_files()
        given: object
        if isinstance(psfs, list):
            given = [psf_of(psf) for psf in psfs]
        else:
            given = psf_field_of(psfs) if is_field_file(psfs) else psf_of(psfs)
        return self.settings.for_other_files() | {"psf": given}

    def _masks_for(self, channels: list[Image]) -> Layer | list[Layer] | None:
        """A painted mask adds to those that came with the file, one for each channel. Choosing none drops those."""
        chosen = self.exclude.value
        found = (file_mask_of(layer, self.viewer.layers) for layer in channels if layer is not None)
        from_file = [mask for mask in found if mask is not None]
        if chosen is None:
            return [] if from_file else None
        masks = list(dict.fromkeys([*from_file, chosen]))
        return masks if len(masks) > 1 else chosen

    def _channels(self) -> list[Image]:
        """The layers that get a result."""
        are_wanted = self.channels.value and not self.fuse.value
        return (channels_with(self.image.value, self.image.choices) if are_wanted else []) or [self.image.value]

    def _on_psfs(self) -> str:
        channels = self._channels()
        if len(channels) == 1:
            return "The chosen PSF is used."
        try:
            psfs = self._psfs.of_all(channels)
        except InputError:
            return "A channel lacks its PSF."
        is_by_channel = isinstance(psfs, list) or "C" in str(geometry.named_axes(psfs))
        return "Each channel has its own PSF." if is_by_channel else "One PSF serves all channels."

    def _make_controls(self) -> None:
        self.image = self.layer_choice("The blurred image or stack.", is_picture)
        self.exclude = self.layer_choice(
            "Painted over what is broken. Those pixels are left out of the model.", _is_drawn, optional=True
        )
        self.region = self.layer_choice(
            "Drawn around a part with clear detail. The blur is measured there.", _is_drawn, optional=True
        )
        self.psf = self.layer_choice(
            "A known PSF. Each channel keeps the one chosen for it. Without one, the blur is found from the image.",
            is_image,
            optional=True,
        )
        self.positions = self.layer_choice(
            "Points on the stars that are to be measured in every frame, however faint.", _is_points, optional=True
        )
        self.channels = CheckBox(
            value=True,
            text="All its channels",
            tooltip="Run on all the layers that came from the same stack, as on that stack.",
        )
        self.fuse = CheckBox(
            tooltip="Make one image of the layers that are selected in the list, such as exposures or a light sheet's "
            "views. It lies where the chosen image does."
        )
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
        rows.add(None, self.fuse)
        rows.add(OPTIONS["axes"].label, settings.axes)
        rows.add("Mask", self.exclude, self.marking.new_mask)
        rows.add("Region", self.region, self.marking.new_region)
        rows.add("PSF", self.psf)
        rows.add("Strength", settings.strength.slider, settings.strength.readout)
        self._strengths = Rows()
        self._strengths.add("By channel", settings.strength.each)
        rows.add(None, self._strengths)
        rows.add(None, self.assumptions)
        rows.add(None, self.preview, self.run)
        settings.sections[CAMERA].form.insertRow(0, self.presets)
        settings.sections[OPTIONS["star_size"].section or ""].add("Measure stars", self.positions)
        large = settings.sections[LARGE_DATA]
        self.output.choose_btn.text = "..."
        large.add("Save to", self.output)
        large.add("", self.replace, self.show_plan)
        more = Rows()
        more.add(None, self.recipes.save, self.recipes.load, self.recipes.copy)
        more.add(None, self.marking.show_left_out)
        self.column.addWidget(rows)
        self.column.addWidget(self.runner)
        self.column.addWidget(self.outcome)
        self.fold(_BEFORE_AFTER, self.before_after)
        for title, content in (settings.sections | {"Recipe and checks": more}).items():
            self.fold(title, content)
        self.inputs = [rows, self.outcome, *self.folds.values()]

    def _follow_image(self) -> None:
        layer = self.image.value
        if layer is not self._followed or layer is None:
            is_same_stack = self._followed in channels_with(layer, self.image.choices)
            self._followed = layer
            self._preview.forget()
            self.exclude.value = self.region.value = self.positions.value = None
            if not self.runner.busy:
                self.runner.say()
                self.outcome.show_runs([], None)
            self.presets.choice.value = None
            if not is_same_stack:
                self.settings.strength.each.value = None
            with self.runner.explaining():
                self.settings.follow(layer)
            self._psfs.follow()
            self.assumptions.follow()
            self._follow_related_layers()
            self._follow_selection()

    def _recordings(self) -> list[Image]:
        """The chosen layer, and the other selected ones that it could be fused with."""
        chosen, channels = self.image.value, channels_with(self.image.value, self.image.choices)
        if chosen is None or "T" in str(geometry.axes_of(chosen)):
            return []
        selected = (layer for layer in self.image.choices if layer and layer in self.viewer.layers.selection)
        return [
            chosen,
            *(layer for layer in selected if layer.ndim == chosen.ndim and layer not in (chosen, *channels)),
        ]

    def _follow_selection(self, event: Any = None) -> None:
        count = len(self._recordings()) if len(self.viewer.layers.selection) > 1 else 0
        self.fuse.text, self.fuse.visible = f"Fuse the {count} selected layers", count > 1
        self.fuse.value = self.fuse.value and count > 1

    def _follow_opened(self, event: Any) -> None:
        """A file that was just opened is the one to work on. A small one is more likely a PSF."""
        new, old = event.value, self.image.value
        if self.runner.busy or not (is_picture(new) and new.visible and (new.source.path or new.source.sample)):
            return
        is_same_file = old is not None and old.source == new.source and old.visible
        if not is_same_file and (old is None or min(new.data.shape[new.ndim - 2 : new.ndim]) > _LARGEST_PSF):
            self.image.reset_choices()
            self.image.value = new

    def _follow_related_layers(self, event: Any = None) -> None:
        """A file's mask and its other channels may be added after its first layer."""
        layer = self.image.value
        self.channels.visible = has_others = len(channels_with(layer, self.image.choices)) > 1
        self._strengths.setVisible(has_others or (layer is not None and "C" in str(geometry.axes_of(layer))))
        if layer is None:
            return
        mask = file_mask_of(layer, self.exclude.choices)
        if mask is not None and (event is None or event.value is mask):
            self.exclude.value = mask

    def call(self) -> tuple[Image | list[Image], dict[str, Any]]:
        """The arguments of `deconvolve_layer`, for the chosen layer, for all its channels, or for layers to fuse."""
        chosen, channels, arguments = required(self.image), self._channels(), self.arguments()
        if text := self.output.line_edit.value.strip():
            arguments |= {"output": text} | ({"overwrite": True} if self.replace.value else {})
        if self.fuse.value:
            return self._recordings(), arguments | {"frames": "fuse"}
        if len(channels) == 1:
            return chosen, arguments
        layers = {"psf": self._psfs.of_all(channels), "exclude": self._masks_for(channels)}
        given = {name: layer for name, layer in layers.items() if layer is not None}
        return channels, arguments | given | self.settings.options()

    def job(self) -> LayerJob:
        return LayerJob(required(self.image), **self.arguments())

    def _start_preview(self) -> None:
        self._preview.start(self.job(), view_of(self.viewer, self.image.value, self.region.value is None))

    def _start_run(self) -> None:
        layers, arguments = self.call()
        running = {name: arguments.pop(name) for name in _RUNNING if name in arguments}
        channels, sources = ChannelJobs(layers, **arguments), self._channels()

        def done(outcomes: list[tuple[Result, list[Any]]]) -> None:
            self._preview.forget()
            made: list[Made] = []
            for source, job, (result, levels) in zip(sources, channels.jobs, outcomes, strict=True):
                if (spacing := tuple(result.recipe["options"]["spacing"] or ())) and spacing != job.layer_spacing:
                    self._calibrate(job, source, spacing, with_masks=not made)
                if "skew_px" in result.details[0]:
                    job.shear(self._lying_on(source, with_masks=not made), result)
                made.append(Made(job, result, self.viewer.add_layer(job.result_layer(result, levels))))
                show_alike(source, made[-1].layer)
                if source.blending == "additive":
                    source.visible = False  # or it would shine through its result
            self.viewer.layers.selection.active = made[0].layer
            self.outcome.show_runs(made, channels.whole)
            self.before_after.after.value = made[0].layer
            self.folds[_BEFORE_AFTER].unfold()
            result = outcomes[0][0]
            warnings = dict.fromkeys(warning for each, _ in outcomes for warning in each.warnings)
            saved = [f"Saved {running['output']}"] if "output" in running else []
            self.runner.say(" ".join(["Done.", *map(described, result.details[:1])]), *warnings, *saved)

        self.runner.start(lambda progress: channels.run(progress=progress, **running), done, self.inputs)

    def _calibrate(self, job: LayerJob, source: Image, spacing: tuple[float, ...], with_masks: bool) -> None:
        """A pixel size that was typed in becomes the scale of the source and of all that lies exactly on it."""
        job.calibrate(self._lying_on(source, with_masks), spacing)
        self.viewer.fit_to_view()

    def _lying_on(self, source: Image, with_masks: bool) -> list[Layer]:
        """It comes first."""
        place = geometry.to_world(source)[-3:, -3:]
        others = [each for each in self.viewer.layers if each is not source and not is_picture(each)]
        others += [each for each in self.viewer.layers if each.name.startswith(f"{source.name} deconvolved")]
        drawn = (self.exclude.value, self.region.value) if with_masks else ()
        return [
            source,
            *(each for each in others if each in drawn or np.allclose(geometry.to_world(each)[-3:, -3:], place)),
        ]

    def _plan(self) -> None:
        job = self.job()
        self.runner.start(lambda _: job.checked().planned(), lambda plan: self.runner.say(str(plan)))


def _is_points(layer: Layer) -> bool:
    return isinstance(layer, Points)


def _is_drawn(layer: Layer) -> bool:
    """The map of what is left out is only for looking at."""
    return isinstance(layer, Labels | Shapes) and layer.metadata.get("kind") != "passing"
