"""The PSF panel: inspect one, save it and use it."""

from pathlib import Path
from typing import Any

import napari
import numpy as np
from napari.layers import Image

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.gui.layers.conversion import psf_field_of, psf_of
from napari_blinddeconv.gui.layers.slices import grey_at_sliders, slider_index
from napari_blinddeconv.gui.widgets.field_plots import FieldPlots
from napari_blinddeconv.gui.widgets.panel import Panel, is_image, required
from napari_blinddeconv.gui.widgets.parts import Rows, ask_to_save, sentences
from napari_blinddeconv.gui.widgets.psf_maker import PsfMaker
from napari_blinddeconv.gui.widgets.psf_plots import PsfPlots
from napari_blinddeconv.io.stack import Stack
from napari_blinddeconv.pipeline.output import write_set
from napari_blinddeconv.pipeline.progress import Meter
from napari_blinddeconv.pipeline.psf_field import as_stack
from napari_blinddeconv.solver.model import psf as psfs


class PsfPanel(Panel):
    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(viewer)
        self.psf = self.layer_choice("The PSF to inspect: the image of one point of light.", is_image, True)
        self.plots = PsfPlots()
        self.field_plots = FieldPlots()
        self.widths = sentences()
        self.save = self.button("Save…", "Save it with its spacing, for other data and for the command.", self._save)
        self.save_field = self.button("Save field…", "Save how the PSF varies, for other images.", self._save_field)
        self.use = self.button("Use", "Make it the PSF of the Deconvolve widget.", self._use)
        rows = Rows()
        rows.add("PSF", self.psf)
        rows.add(None, self.save, self.save_field, self.use)
        for part in (rows, self.widths, self.field_plots, self.plots):
            self.column.addWidget(part)
        self.maker = PsfMaker(self, self._show_made)
        self.column.addWidget(self.maker.beads)
        self.fold("Make a PSF", self.maker)
        self.column.addWidget(self.runner)
        self.psf.changed.connect(self._inspect)
        viewer.events.theme.connect(self._inspect)
        viewer.dims.events.point.connect(self._follow_sliders)
        viewer.layers.events.inserted.connect(self._follow_new)
        self._shown: object = None
        self.psf.value = next((layer for layer in reversed(viewer.layers) if layer.metadata.get("kind") == "psf"), None)
        self._inspect()
        if self.psf.value is None:
            self.folds["Make a PSF"].unfold()

    def _show_made(self, layer: Image) -> None:
        self.psf.value = self.viewer.add_layer(layer)
        self.folds["Make a PSF"].unfold(False)

    def _follow_new(self, event: Any) -> None:
        if event.value.metadata.get("kind") == "psf" and self.isVisible():
            self.psf.value = event.value

    def _follow_sliders(self, _: object) -> None:
        if self.psf.value is not None and slider_index(self.viewer, self.psf.value) != self._shown:
            self._inspect()

    def _inspect(self, _: object = None) -> None:
        layer = self.psf.value
        self.plots.hide()
        self.field_plots.hide()
        self.save_field.visible = False
        self.save.enabled = self.use.enabled = layer is not None
        self.widths.setText("Choose a PSF layer, or make one below.")
        if layer is None:
            return
        with self.runner.explaining():
            self._shown = slider_index(self.viewer, layer)
            psf, spacing = grey_at_sliders(self.viewer, layer)
            background = np.nanmin(psf) if psf.size > 1 else 0
            psf = np.nan_to_num(psf - background)
            if not psf.any():
                raise InputError(f"{layer.name} is flat, so it is no PSF. Choose the image of one point of light.")
            names = "ZYX"[-psf.ndim :]
            widths = np.multiply(psfs.fwhm(psf), spacing or 1)
            listed = ", ".join(f"{name} {width:.3g}" for name, width in zip(names[::-1], widths[::-1], strict=True))
            self.widths.setText(f"FWHM: {listed} {'µm' if spacing else 'pixels (spacing unknown)'}")
            self.plots.plot(psf, spacing, self.viewer.theme)
            self.plots.show()
            self._inspect_field(layer)

    def _inspect_field(self, layer: Image) -> None:
        if psf_field := psf_field_of(layer):
            channel = slider_index(self.viewer, layer).get("C", 0) % len(psf_field.psfs)
            self.field_plots.plot(psf_field.psfs[channel], psf_field.shape, self.viewer.theme)
            self.field_plots.show()
            self.save_field.visible = True

    def _save(self) -> None:
        self._offer(psf_of(required(self.psf, "PSF")), "psf.tif")

    def _save_field(self) -> None:
        layer = required(self.psf, "PSF")
        if psf_field := psf_field_of(layer):
            self._offer(as_stack(psf_field, psf_of(layer).spacing), "psf_field.tif")

    def _offer(self, stack: Stack, name: str) -> None:
        def save(path: Path, asked: bool) -> None:
            write_set(path, stack, None, None, asked, Meter(None), "its full name")
            self.runner.say(f"Saved {path}")

        ask_to_save(self, name, "Images (*.tif *.fits)", save)

    def _use(self) -> None:
        self.deconvolver().psf.value = required(self.psf, "PSF")
