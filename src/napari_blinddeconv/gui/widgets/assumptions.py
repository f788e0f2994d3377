"""A line above Run that says what will be assumed, with the remedy beside it."""

from collections.abc import Callable
from functools import partial
from typing import Any

from napari.layers import Image

from napari_blinddeconv.gui.layers import geometry
from napari_blinddeconv.gui.layers.stillness import stands_still
from napari_blinddeconv.gui.widgets.panel import Panel
from napari_blinddeconv.gui.widgets.parts import Rows, sentences
from napari_blinddeconv.gui.widgets.settings import Settings
from napari_blinddeconv.io.stack import GUESSED_AXES
from napari_blinddeconv.pipeline.options import CAMERA

Remedy = tuple[str, Callable[[], None]]


class Assumptions(Rows):
    def __init__(self, panel: Panel, settings: Settings, image: Any, psf: Any, on_psfs: Callable[[], str]) -> None:
        """`on_psfs` says which PSFs the channels get."""
        super().__init__()
        self._panel, self._settings, self._image, self._psf = panel, settings, image, psf
        self._on_psfs = on_psfs
        self._action: Callable[[], None] = self.follow
        self.line = sentences()
        self.remedy = panel.button("", "Change what is assumed.", lambda: self._action())
        self.remedy.max_width = 86
        self.add(None, self.line, self.remedy)
        watched = settings.axes, settings.controls["frames"], settings.controls["spacing"], psf
        for control in (*watched, *settings.optics.controls.values()):
            control.changed.connect(self.follow)

    def follow(self) -> None:
        layer = self._image.value
        text, remedy = ("", None) if layer is None else self._assumed(layer)
        self.line.setText(text)
        self.remedy.visible = remedy is not None
        if remedy:
            self.remedy.text, self._action = remedy

    def _assumed(self, layer: Image) -> tuple[str, Remedy | None]:
        """Each text fits on one line of the narrowest dock."""
        settings = self._settings
        lengths = dict(zip(settings.axes.value or "", layer.data.shape, strict=False))
        frames = settings.controls["frames"]
        if lengths.get("T", 1) > 1 and frames.value in ("fuse", "movie"):
            how = "are fused" if frames.value == "fuse" else "help each other"
            return f"{lengths['T']} frames {how}.", ("Keep apart", partial(setattr, frames, "value", "shared"))
        if "T" in lengths and "Z" not in lengths and layer.metadata.get(GUESSED_AXES):
            as_stack = partial(setattr, settings.axes, "value", settings.axes.value.replace("T", "Z"))
            return f"{lengths['T']} pages: frames?", ("No, z-stack", as_stack)
        if lengths.get("T", 1) > 1 and "Z" not in lengths:
            if stands_still(layer, settings.axes.value):
                return f"{lengths['T']} frames: fuse them?", ("Fuse", partial(setattr, frames, "value", "fuse"))
            return f"{lengths['T']} frames: a movie?", ("Movie", partial(setattr, frames, "value", "movie"))
        spacing, optics = settings.controls["spacing"].value, settings.optics.value
        is_guessed = layer.metadata.get(GUESSED_AXES) or geometry.named_axes(layer) is None
        if "Z" in lengths and "T" not in lengths and is_guessed and spacing is None:
            as_frames = partial(setattr, settings.axes, "value", settings.axes.value.replace("Z", "T"))
            return f"{lengths['Z']} pages: a z-stack?", ("No, frames", as_frames)
        if self._psf.value is not None:
            return self._on_psfs(), None
        has_optics = "na" in optics and ("wavelength_nm" in optics or settings.layer_has_wavelengths)
        lacking = [word for word, known in (("pixel size", spacing), ("optics", has_optics)) if not known]
        if lacking:
            return f"No {' or '.join(lacking)}.", ("Enter…", self._unfold)
        return f"Optics with NA {optics['na']}.", ("Check…", self._unfold)

    def _unfold(self) -> None:
        self._panel.folds[CAMERA].unfold()
        self._panel.reveal(self._settings.controls["spacing"].native)
