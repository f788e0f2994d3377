"""What the Deconvolve panel offers once a run is done: its PSFs, a sky's stars, saving, and the assessment."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import SpinBox
from napari.layers import Image, Layer
from qtpy.QtWidgets import QLabel

from napari_blinddeconv.api.assessment import Assessment, assess
from napari_blinddeconv.api.deskewing import is_skewed
from napari_blinddeconv.gui.layers.files import save_result, save_sources
from napari_blinddeconv.gui.layers.job import LayerJob
from napari_blinddeconv.gui.layers.looks import show_alike
from napari_blinddeconv.gui.widgets.panel import Panel
from napari_blinddeconv.gui.widgets.parts import Rows, ask_to_save, sentences, thumbnail
from napari_blinddeconv.io import formats
from napari_blinddeconv.lazy.sources import reordered
from napari_blinddeconv.pipeline.assessment.pictures import RESIDUAL_REACH
from napari_blinddeconv.pipeline.assessment.report import rows_of
from napari_blinddeconv.pipeline.display import stretch
from napari_blinddeconv.pipeline.messages import fwhm_in
from napari_blinddeconv.pipeline.results import Result
from napari_blinddeconv.solver.arrays import Array

_SIDE = 52
_KINDS = "OME-TIFF (*.ome.tif);;ImageJ TIFF (*.tif);;FITS (*.fits);;XISF (*.xisf);;OME-Zarr (*.ome.zarr)"


@dataclass(frozen=True)
class Made:
    """One layer's run, and the layer of its result."""

    job: LayerJob
    result: Result
    layer: Image


class Outcome(Rows):
    def __init__(self, panel: Panel) -> None:
        super().__init__()
        self._panel = panel
        self._made: list[Made] = []
        self._whole: tuple[LayerJob, Result] | None = None
        self._assessed: Assessment | None = None
        self.cards = Rows()
        self.psf_layers: list[Any] = []  # a button for each PSF
        self.save = panel.button("Save result…", "Save it with its spacing, its recipe and its PSF.", self._save)
        self.assess = panel.button("Assess", "Measure the result, and add its residual as a layer.", self._assess)
        self.repeats = SpinBox(
            min=0, max=100, step=5, tooltip="Run again this many times under fresh noise, for each pixel's error."
        )
        self.report = panel.button("Save report…", "Save the assessment as a web page.", self._save_report)
        self.stars = panel.button("Stars", "Add the stars alone as a layer.", partial(self._add_part, "stars"))
        self.starless = panel.button(
            "Starless", "Add the sky without them as a layer.", partial(self._add_part, "starless")
        )
        self.sources = panel.button("Sources", "Add the stars as points, with their fluxes.", self._add_sources)
        self.table = panel.button("CSV…", "Save the table of stars.", self._save_table)
        self.deskew = panel.button(
            "Deskew", "Add the result resampled, with each plane where it belongs.", self._add_upright
        )
        self._of_a_sky = Rows()
        self._of_a_sky.add(None, self.stars, self.starless, self.sources, self.table)
        self.add(None, self.cards)
        self.add(None, self._of_a_sky)
        self.add(None, self.deskew)
        self.add(None, self.save, self.report)
        self.add("Repeats", self.repeats, self.assess)
        self.hide()

    def show_runs(self, made: list[Made], whole: tuple[LayerJob, Result] | None) -> None:
        """`whole` is the run of which they are the channels."""
        self._made, self._whole, self._assessed, self.psf_layers = made, whole, None, []
        while self.cards.form.rowCount():
            self.cards.form.removeRow(0)
        for each in made:
            for name, psf, details in each.job.psfs_by_channel(each.result):
                picture = QLabel()
                picture.setPixmap(thumbnail(psf, _SIDE))
                picture.setFixedWidth(_SIDE)
                widths, unit = fwhm_in(details)
                words = sentences(f"{name}\nFWHM {' x '.join(f'{width:.2g}' for width in widths)} {unit}")
                self.psf_layers.append(self._panel.button("Layer", "Add the PSF as a layer.", partial(self._add, each)))
                self.psf_layers[-1].max_width = _SIDE
                self.cards.add(None, picture, words, self.psf_layers[-1])
        self._of_a_sky.setVisible(any(each.result.starless is not None for each in made))
        self.deskew.visible = any(is_skewed(each.result) for each in made)
        self.setVisible(bool(made))

    def _add_upright(self) -> None:
        for made in self._made:
            layer = made.job.upright_layer(made.result)
            show_alike(layer, made.layer)
            made.layer.visible = False
            self._replace(layer)

    def _add_part(self, part: str) -> None:
        for made in self._made:
            layer = made.job.part_layer(made.result, part)
            show_alike(layer, made.layer)
            if part == "stars":  # they stand on no sky
                low, high = layer.contrast_limits
                layer.contrast_limits = 0, high - low
            self._replace(layer)

    def _add_sources(self) -> None:
        for made in self._made:
            self._replace(made.job.sources_layer(made.result))

    def _replace(self, layer: Layer) -> None:
        self._panel.discard([each for each in self._panel.viewer.layers if each.name == layer.name])
        self._panel.viewer.add_layer(layer)

    def _save_table(self) -> None:
        def save(path: Path, asked: bool) -> None:
            task = partial(save_sources, path, [each.result for each in self._made], asked)
            self._panel.runner.start(task, lambda said: self._panel.runner.say(*said), [self])

        ask_to_save(self, self._name("sources", ".csv"), "Tables (*.csv)", save)

    def _add(self, made: Made) -> None:
        self._panel.viewer.add_layer(made.job.psf_beside(made.result))
        self._panel.viewer.fit_to_view()

    def _save(self) -> None:
        made, layers = self._made, [each.layer.as_layer_data_tuple() for each in self._made]

        def save(path: Path, asked: bool) -> None:
            task = partial(save_result, path, layers, [each.result for each in made], self._errors(), asked)
            self._panel.runner.start(task, lambda said: self._panel.runner.say(*said), [self])

        suffix = ".fits" if "header" in made[0].result.metadata and len(made) == 1 else ".ome.tif"
        ask_to_save(self, self._name("deconvolved", suffix), _KINDS, save)

    def _errors(self) -> Any:
        """Those of the last repeats, with the channels where a saved file has them."""
        if self._assessed is None or self._assessed.error is None:
            return None
        errors = self._by_layer(self._assessed.error)
        return errors[0] if len(errors) == 1 else np.stack(errors, self._made[0].result.axes.index("Y"))

    def _by_layer(self, values: Array) -> list[Array]:
        """The parts of an array with the axes of the whole result."""
        assert self._whole is not None
        if len(self._made) == 1:
            return [values]
        axes = self._whole[1].axes
        return list(reordered(values, axes, "C" + self._made[0].result.axes))

    def _assess(self, then: Any = None) -> None:
        assert self._whole is not None
        (job, result), repeats = self._whole, self.repeats.value
        masks = {name: job.options.get(name) for name in ("exclude", "region", "variance")}

        def done(assessed: Assessment) -> None:
            self._assessed = assessed
            (then or self._show_assessed)(assessed)

        self._panel.runner.start(lambda show: assess(job.stacks, result, repeats, progress=show, **masks), done, [self])

    def _show_assessed(self, found: Assessment) -> None:
        lines = []
        for each, error in zip(self._made, [] if found.error is None else self._by_layer(found.error), strict=False):
            self._add_map(each, error, "standard error", "magma", (0, stretch(error)[1]))
        for each, residual, figures in zip(
            self._made, self._by_layer(found.residual), found.figures["channels"], strict=False
        ):
            self._add_map(each, residual, "residual", "gray", (-RESIDUAL_REACH, RESIDUAL_REACH))
            lines.append("\n".join([each.layer.name, *(f"{label}: {value}" for label, value in rows_of(figures))]))
        self._panel.runner.say(*lines)

    def _add_map(self, made: Made, values: Any, word: str, colours: str, limits: tuple[float, float]) -> None:
        axes = made.result.axes
        if axes.endswith("S"):  # these are no colours to look at
            values, axes = values[..., :3].mean(-1), axes[:-1]
        self._replace(made.job.map_layer(replace(made.result, axes=axes), values, word, colours, limits))

    def _save_report(self) -> None:
        def write(path: Path, asked: bool, found: Assessment) -> None:
            found.save(path, overwrite=asked)
            self._panel.runner.say(f"Saved {path}")

        def save(path: Path, asked: bool) -> None:
            if self._assessed:
                write(path, asked, self._assessed)
            else:
                self._assess(partial(write, path, asked))

        ask_to_save(self, self._name("report", ".html"), "Web pages (*.html)", save)

    def _name(self, word: str, suffix: str) -> str:
        """Beside the input's file. A layer's name never becomes part of a path."""
        path = self._made[0].job.stack.path
        return f"{word}{suffix}" if path is None else str(path.with_name(f"{formats.stem(path)}_{word}{suffix}"))
