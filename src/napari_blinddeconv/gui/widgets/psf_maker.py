"""Making a PSF layer: from optics, from beads or stars, or from a sharp and a blurred layer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from magicgui.widgets import ComboBox
from napari.layers import Image, Layer

from napari_blinddeconv.api.deconvolution import estimate_psf
from napari_blinddeconv.api.psfs import optical_psf
from napari_blinddeconv.errors import InputError
from napari_blinddeconv.gui.layers import geometry
from napari_blinddeconv.gui.layers.channels import joined
from napari_blinddeconv.gui.layers.conversion import TYPED, channels_with, stack_of
from napari_blinddeconv.gui.layers.job import psf_looks
from napari_blinddeconv.gui.layers.slices import grey_at_sliders
from napari_blinddeconv.gui.widgets.beads import Beads
from napari_blinddeconv.gui.widgets.forms import DataclassForm, Typed
from napari_blinddeconv.gui.widgets.panel import Panel, is_picture, required
from napari_blinddeconv.gui.widgets.parts import Rows
from napari_blinddeconv.pipeline.options import OPTIONS
from napari_blinddeconv.pipeline.output import psf_stack
from napari_blinddeconv.pipeline.progress import Listener
from napari_blinddeconv.pipeline.results import PsfEstimate
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.instruments.beads import MOST_BEADS
from napari_blinddeconv.solver.model.optics import Optics

WAYS = ("Optics", "Beads or stars", "A sharp and a blurred layer")

_SIDES = {2: (33, 33), 3: (21, 33, 33)}


@dataclass(frozen=True)
class Made:
    psf: Array
    axes: str
    spacing: tuple[float, ...] | None
    found: PsfEstimate | None = None  # if it was estimated


class PsfMaker(Rows):
    def __init__(self, panel: Panel, show: Callable[[Image], None]) -> None:
        super().__init__()
        self._panel = panel
        self._show = show
        self._typed: object = None
        self.way = ComboBox(choices=WAYS, tooltip="From theory, from small points in an image, or from a known scene.")
        self.image = panel.layer_choice("The blurred image. It also fills in the optics.", is_picture)
        self.sharp = panel.layer_choice("The same scene without blur, on the same pixels.", is_picture)
        self.spacing = Typed(
            "The size of a pixel: two numbers for a flat PSF, or three for a volume.", "0.2 x 0.1 x 0.1"
        )
        self.size_px = Typed("The PSF's sides in pixels: one odd number, or one for each axis.", "usual")
        self.optics = DataclassForm(Optics)
        self.diameter = Typed(OPTIONS["bead_um"].tooltip, "unknown")
        self.beads = Beads(panel)
        self.make = panel.button("Make", "Add the PSF as a layer.", self._make)
        self._theory = Rows()
        self._pair = Rows()
        self._points = Rows()
        self._points.add("Diameter (µm)", self.diameter)
        self._theory.add("Pixel (µm)", self.spacing)
        self._theory.add(None, self.optics)
        self._pair.add("Sharp", self.sharp)
        for label, control in (("From", self.way), ("Image", self.image), (None, self._pair), ("Size", self.size_px)):
            self.add(label, control)
        self.add(None, self._points)
        self.add(None, self._theory)
        self.add(None, self.make)
        self.way.changed.connect(self._follow_way)
        self.way.changed.connect(self._follow_image)
        self.image.changed.connect(self._follow_image)
        self._follow_way()
        self._follow_image()

    def _follow_way(self) -> None:
        self._theory.setVisible(self.way.value != WAYS[2])
        self._points.setVisible(self.way.value == WAYS[1])
        self._pair.setVisible(self.way.value == WAYS[2])

    def _follow_image(self) -> None:
        if (layer := self.image.value) is not None:
            axes = geometry.axes_of(layer) or ""
            known = layer.metadata | {"spacing": geometry.spacing_of(layer, axes)} | layer.metadata.get(TYPED, {})
            spacing = known["spacing"]
            if isinstance(spacing, float):
                spacing = [spacing] * (2 + ("Z" in axes))
            is_of_use = self.way.value == WAYS[0]  # beads must not be measured with another image's spacing
            self.spacing.value = spacing or (self.spacing.value if is_of_use else None)
            if isinstance(known.get("optics"), dict):
                self.optics.value = known["optics"]

    def showEvent(self, event: Any) -> None:
        """The Deconvolve panel may have been told more in the meantime."""
        if self.image.value is not None and (typed := self.image.value.metadata.get(TYPED)) != self._typed:
            self._typed = typed
            self._follow_image()
        super().showEvent(event)

    def _make(self) -> None:
        task = (self._from_optics, self._from_points, self._from_pair)[WAYS.index(self.way.value)]()
        source = self.image.value

        def done(made: Made) -> None:
            found = made.found
            layer = Image(
                made.psf,
                name="PSF",
                metadata={"kind": "psf", "axes": made.axes} | (psf_stack(found).metadata if found else {}),
                **psf_looks(made.psf),
                **_beside(source, made.axes, made.psf, made.spacing),
            )
            self._show(layer)
            self.beads.hide()
            if found and found.beads is not None:
                self.beads.show_found(found, source, str(geometry.axes_of(source))[: source.ndim])
            self._panel.runner.say("The PSF is a new layer.", *(found.warnings if found else ()))

        self._panel.runner.start(task, done, [self.make.native])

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
        return lambda _: Made(optical_psf(sides, spacing, optics), "ZYX"[-len(sides) :], tuple(spacing))

    def _from_points(self) -> Callable[[Listener], Made]:
        """All the channels of a slide are taken together, which gives the shift between them."""
        layer = required(self.image)
        channels = [stack_of(each) for each in channels_with(layer, self.image.choices) or [layer]]
        stack = channels[0] if len(channels) == 1 else joined(channels, f"C{channels[0].axes}")
        stated = layer.metadata.get("optics") if isinstance(layer.metadata.get("optics"), dict) else {}
        options: dict[str, Any] = {
            "method": {"name": "stars", "most_sources": MOST_BEADS}
            if self.diameter.value or "Z" in str(stack.axes)
            else "stars",
            "psf_size": self.size_px.value,
            "spacing": self.spacing.value,
            "optics": {name: value for name, value in self.optics.value.items() if value != stated.get(name)} or None,
            "bead_um": self.diameter.value,
        }

        def stacked(progress: Listener) -> Made:
            found = estimate_psf(stack, progress=progress, **options)
            if found.psf.size == 1:
                raise InputError(
                    "No unsaturated bead or star was found. Choose an image with a few small, lone points."
                )
            return Made(found.psf, found.psf_axes, found.psf_spacing, found)

        return stacked

    def _from_pair(self) -> Callable[[Listener], Made]:
        if required(self.image) is self.sharp.value:
            raise InputError("The sharp and the blurred layer are the same. Choose the sharp one under Sharp.")
        blurred, spacing = grey_at_sliders(self._panel.viewer, self.image.value)
        sharp, _ = grey_at_sliders(self._panel.viewer, self.sharp.value)
        sides = self._sides(blurred.ndim)

        def calibrated(_: Listener) -> Made:
            from napari_blinddeconv.evaluation import calibrate_psf

            return Made(calibrate_psf(sharp, blurred, sides), "ZYX"[-blurred.ndim :], spacing)

        return calibrated


def _beside(source: Layer | None, axes: str, psf: Array, spacing: tuple[float, ...] | None) -> dict[str, Any]:
    """The arguments that put a PSF to the right of an image, around its middle plane."""
    steps = dict(zip(axes[::-1], (spacing or ())[::-1], strict=False))
    scale = np.array([steps.get(axis, 1) for axis in axes], float)
    translate = np.zeros(len(axes))
    if source is not None:
        low, high = source.extent.world
        translate[-2:] = low[-2], high[-1] + 4 * scale[-1]
        if "Z" in axes and source.ndim > 2:
            translate[-3] = (low[-3] + high[-3]) / 2 - psf.shape[-3] // 2 * scale[-3]
    units = ["um" if axis in steps else "pixel" for axis in axes]
    return {"scale": scale, "translate": translate, "units": units, "axis_labels": tuple(axes.lower())}
