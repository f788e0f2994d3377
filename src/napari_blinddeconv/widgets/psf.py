"""The PSF panel: inspect one, make one, save it and use it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import napari
import numpy as np
from magicgui.widgets import ComboBox
from napari.layers import Image, Layer
from qtpy.QtWidgets import QWidget

from napari_blinddeconv.api.models import optical_psf
from napari_blinddeconv.api.progress import Listener, Meter
from napari_blinddeconv.api.results import PsfEstimate
from napari_blinddeconv.api.run import estimate_psf
from napari_blinddeconv.api.writing import write_set
from napari_blinddeconv.errors import InputError
from napari_blinddeconv.layers import geometry
from napari_blinddeconv.layers.job import psf_looks
from napari_blinddeconv.layers.stacks import psf_of, stack_of
from napari_blinddeconv.lazy.sources import Relabelled, source_of
from napari_blinddeconv.solver import psf as psfs
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.optics import Optics
from napari_blinddeconv.stacks.axes import Layout
from napari_blinddeconv.widgets.forms import DataclassForm, Typed
from napari_blinddeconv.widgets.panel import Panel, is_image, is_picture, required
from napari_blinddeconv.widgets.parts import Rows, ask_to_save, sentences
from napari_blinddeconv.widgets.psf_plots import PsfPlots

WAYS = ("Optics", "Beads or stars", "A sharp and a blurred layer")

# A layer with more pixels is no PSF, nor can a PSF be calibrated on it while the user waits.
_MOST_PIXELS = 20_000_000
_SIDES = {2: (33, 33), 3: (21, 33, 33)}

Made = tuple[Array, str, tuple[float, ...] | None, list[str]]  # a PSF, its axes and spacing, and warnings


class PsfPanel(Panel):
    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(viewer)
        self.psf = self.layer_choice("The PSF to inspect: the image of one point of light.", is_image, True)
        self.plots, self.widths = PsfPlots(), sentences()
        self.save = self.button("Save...", "Save it with its spacing, for other data and for the command.", self._save)
        self.use = self.button("Use", "Make it the PSF of the Deconvolve widget.", self._use)
        rows = Rows()
        rows.add("PSF", self.psf)
        rows.add(None, self.save, self.use)
        for part in (rows, self.widths, self.plots):
            self.column.addWidget(part)
        self.fold("Make a PSF", self._maker())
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

    def _maker(self) -> QWidget:
        self.way = ComboBox(choices=WAYS, tooltip="From theory, from small points in an image, or from a known scene.")
        self.image = self.layer_choice("The blurred image. It also fills in the optics.", is_picture)
        self.sharp = self.layer_choice("The same scene without blur, on the same pixels.", is_picture)
        self.spacing = Typed(
            "The size of a pixel: two numbers for a flat PSF, or three for a volume.", "0.2 x 0.1 x 0.1"
        )
        self.size_px = Typed("The PSF's sides in pixels: one odd number, or one for each axis.", "usual")
        self.optics = DataclassForm(Optics)
        self.make = self.button("Make", "Add the PSF as a layer.", self._make)
        rows, self._theory, self._pair = Rows(), Rows(), Rows()
        self._theory.add("Pixel (µm)", self.spacing)
        self._theory.add(None, self.optics)
        self._pair.add("Sharp", self.sharp)
        for label, control in (("From", self.way), ("Image", self.image), (None, self._pair), ("Size", self.size_px)):
            rows.add(label, control)
        rows.add(None, self._theory)
        rows.add(None, self.make)
        self.way.changed.connect(self._follow_way)
        self.image.changed.connect(self._follow_image)
        self._follow_way()
        self._follow_image()
        return rows

    def _follow_way(self) -> None:
        self._theory.setVisible(self.way.value == WAYS[0])
        self._pair.setVisible(self.way.value == WAYS[2])

    def _follow_image(self) -> None:
        if (layer := self.image.value) is not None:
            self.spacing.value = geometry.spacing_of(layer, geometry.axes_of(layer) or "") or self.spacing.value
            if isinstance(layer.metadata.get("optics"), dict):
                self.optics.value = layer.metadata["optics"]

    def _follow_new(self, event: Any) -> None:
        if event.value.metadata.get("kind") == "psf" and self.isVisible():
            self.psf.value = event.value

    def _follow_sliders(self, _: object) -> None:
        if self.psf.value is not None and self._index(self.psf.value) != self._shown:
            self._inspect()

    def _index(self, layer: Image) -> dict[str, int]:
        """The frame and channel at the sliders."""
        axes, point = geometry.named_axes(layer) or "", layer.world_to_data(self.viewer.dims.point)
        return {a: int(np.clip(round(point[i]), 0, layer.data.shape[i] - 1)) for i, a in enumerate(axes) if a in "TC"}

    def _grey(self, layer: Image) -> tuple[Array, tuple[float, ...] | None]:
        stack = stack_of(layer, geometry.named_axes(layer) or "TCZYX"[-layer.ndim :])
        layout = Layout(str(stack.axes), stack.data.shape)
        if np.prod(layout.spatial_shape) > _MOST_PIXELS:
            raise InputError(f"{layer.name} is too large for this. Choose a PSF, or crop the layer.")
        samples = Relabelled(source_of("The layer", stack.data), layout.axes, "S" + layout.spatial, self._index(layer))
        return samples.whole()[: layout.colours].mean(0), stack.spacing

    def _inspect(self, _: object = None) -> None:
        layer = self.psf.value
        self.plots.hide()
        self.save.enabled = self.use.enabled = layer is not None
        self.widths.setText("Choose a PSF layer, or make one below.")
        if layer is None:
            return
        with self.runner.explaining():
            self._shown, (psf, spacing) = self._index(layer), self._grey(layer)
            psf = np.nan_to_num(psf - np.nanmin(psf) * (psf.size > 1))
            if not psf.any():
                raise InputError(f"{layer.name} is flat, so it is no PSF. Choose the image of one point of light.")
            names, widths = "ZYX"[-psf.ndim :], np.multiply(psfs.fwhm(psf), spacing or 1)
            listed = ", ".join(f"{name} {width:.3g}" for name, width in zip(names[::-1], widths[::-1], strict=True))
            self.widths.setText(f"FWHM: {listed} {'µm' if spacing else 'pixels (spacing unknown)'}")
            self.plots.plot(psf, spacing, self.viewer.theme)
            self.plots.show()

    def _make(self) -> None:
        task = (self._from_optics, self._from_points, self._from_pair)[WAYS.index(self.way.value)]()
        source = self.image.value

        def done(made: Made) -> None:
            psf, axes, spacing, warnings = made
            layer = Image(
                psf,
                name="PSF",
                metadata={"kind": "psf", "axes": axes},
                **psf_looks(psf),
                **_beside(source, axes, psf, spacing),
            )
            self.psf.value = self.viewer.add_layer(layer)
            self.runner.say("The PSF is a new layer.", *warnings)
            self.folds["Make a PSF"].unfold(False)

        self.runner.start(task, done, [self.make.native])

    def _sides(self, ndim: int) -> list[int]:
        given = self.size_px.value
        if isinstance(given, str) or np.size(given) not in (1, ndim):
            raise InputError(f"The size must be one number or {ndim}, not {given!r}.")
        return [int(side) | 1 for side in np.broadcast_to(given or _SIDES[ndim], ndim)]

    def _from_optics(self) -> Callable[[Listener], Made]:
        spacing, optics = self.spacing.value, self.optics.value
        if np.size(spacing) not in (2, 3):
            raise InputError("Give the size of a pixel in µm: Y x X for a flat PSF, or Z x Y x X for a volume.")
        sides = self._sides(len(spacing))
        return lambda _: (optical_psf(sides, spacing, optics), "ZYX"[-len(sides) :], tuple(spacing), [])

    def _from_points(self) -> Callable[[Listener], Made]:
        stack, size = stack_of(required(self.image)), self.size_px.value

        def stacked(progress: Listener) -> Made:
            found: PsfEstimate = estimate_psf(stack, method="stars", psf_size=size, progress=progress)
            if found.psf.size == 1:
                raise InputError(
                    "No unsaturated bead or star was found. Choose an image with a few small, lone points."
                )
            return found.psf, found.psf_axes, found.psf_spacing, found.warnings

        return stacked

    def _from_pair(self) -> Callable[[Listener], Made]:
        if required(self.image) is self.sharp.value:
            raise InputError("The sharp and the blurred layer are the same. Choose the sharp one under Sharp.")
        (blurred, spacing), (sharp, _) = self._grey(self.image.value), self._grey(self.sharp.value)
        sides = self._sides(blurred.ndim)

        def calibrated(_: Listener) -> Made:
            from napari_blinddeconv.evaluation import calibrate_psf

            return calibrate_psf(sharp, blurred, sides), "ZYX"[-blurred.ndim :], spacing, []

        return calibrated

    def _save(self) -> None:
        stack = psf_of(required(self.psf, "PSF"))

        def save(path: Path, asked: bool) -> None:
            write_set(path, stack, None, None, asked, Meter(None), "its full name")
            self.runner.say(f"Saved {path}")

        ask_to_save(self, "psf.tif", "Images (*.tif *.fits)", save)

    def _use(self) -> None:
        self.deconvolver().psf.value = required(self.psf, "PSF")


def _beside(source: Layer | None, axes: str, psf: Array, spacing: tuple[float, ...] | None) -> dict[str, Any]:
    """The arguments that put a PSF to the right of an image, around its middle plane."""
    steps = dict(zip(axes[::-1], (spacing or ())[::-1], strict=False))
    scale, translate = np.array([steps.get(axis, 1) for axis in axes], float), np.zeros(len(axes))
    if source is not None:
        low, high = source.extent.world
        translate[-2:] = low[-2], high[-1] + 4 * scale[-1]
        if "Z" in axes and source.ndim > 2:
            translate[-3] = (low[-3] + high[-3]) / 2 - psf.shape[-3] // 2 * scale[-3]
    units = ["um" if axis in steps else "pixel" for axis in axes]
    return {"scale": scale, "translate": translate, "units": units, "axis_labels": tuple(axes.lower())}
