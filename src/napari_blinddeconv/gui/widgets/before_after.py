"""Flipping and swiping between two layers."""

from typing import Any

from magicgui.widgets import Slider
from napari.layers import Image, Layer

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.gui.layers import geometry
from napari_blinddeconv.gui.widgets.panel import Panel, is_picture, required
from napari_blinddeconv.gui.widgets.parts import Rows
from napari_blinddeconv.lazy.interchange import as_dask, is_lazy, source_of


class BeforeAfter(Rows):
    """The swipe is a layer on top, with the left part of the first layer. It copies no pixels."""

    def __init__(self, panel: Panel) -> None:
        super().__init__()
        self._panel = panel
        self._cover: Image | None = None
        self.before = panel.layer_choice("The input.", is_picture)
        self.after = panel.layer_choice("The result or the preview.", _is_outcome)
        self.flip = panel.button("Flip", "Show one and then the other.", self._flip)
        self.swipe = Slider(min=0, max=100, readout=False, tooltip="Draw the input over the result, from the left.")
        self.swipe.changed.connect(self._swipe)
        self.after.changed.connect(self._follow_after)
        self.add("Before", self.before)
        self.add("After", self.after)
        self.add("Swipe", self.swipe, self.flip)
        self._follow_after()

    def _follow_after(self) -> None:
        self.swipe.value = 0
        if (after := self.after.value) is not None:
            sources = [layer for layer in self.before.choices if layer and after.name.startswith(f"{layer.name} ")]
            self.before.value = max(sources, key=lambda layer: len(layer.name)) if sources else self.before.value

    def _pair(self) -> tuple[Image, Image]:
        if self.after.value is None:
            raise InputError("There is no result yet. Press Preview or Run in the Deconvolve widget.")
        return required(self.before), self.after.value

    def _flip(self) -> None:
        before, after = self._pair()
        self.swipe.value = 0
        after.visible = not after.visible
        before.visible = not (after.visible and after.blending == "additive")
        self._panel.runner.say(f"Showing {(after if after.visible else before).name}")

    def _swipe(self, position: int) -> None:
        if not position:
            cover = self._cover
            self._cover = None
            self._panel.discard([cover])
            return
        with self._panel.runner.explaining():
            before, after = self._pair()
            after.visible = True
            along = position / 100 * after.data.shape[after.ndim - 1]
            matrix = geometry.pixels_to(after, before)
            share = (matrix[-2, -2] * along + matrix[-2, -1]) / before.data.shape[before.ndim - 1]
            parts = [_left(level, share, before.rgb) for level in (before.data if before.multiscale else [before.data])]
            data = parts if before.multiscale else parts[0]
            if self._cover is not None and self._cover in self._panel.viewer.layers:
                self._cover.data = data
                return
            looks = geometry.looks(before) | {"blending": "translucent", "multiscale": before.multiscale}
            self._cover = Image(
                data, name="before", metadata={"kind": "passing"}, **looks, **geometry.placement(before)
            )
            self._panel.viewer.add_layer(self._cover)


def _is_outcome(layer: Layer) -> bool:
    return isinstance(layer, Image) and "recipe" in layer.metadata and layer.metadata.get("kind") != "psf"


def _left(level: Any, share: float, rgb: bool) -> Any:
    array = as_dask(source_of("The layer", level)) if is_lazy(level) and not hasattr(level, "dask") else level
    full_width = level.shape[-2] if rgb else level.shape[-1]
    width = max(1, round(share * full_width))
    return array[..., :width, :] if rgb else array[..., :width]
