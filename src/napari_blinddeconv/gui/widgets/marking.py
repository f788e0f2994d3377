"""The Deconvolve panel's buttons that add a mask, a region, or a map of what is left out."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import ComboBox
from napari.layers import Layer, Shapes

from napari_blinddeconv.gui.layers import marking
from napari_blinddeconv.gui.layers.job import LayerJob
from napari_blinddeconv.gui.widgets.panel import Panel, required
from napari_blinddeconv.gui.widgets.settings import Settings

_LEGEND = "Saturated pixels are red, defects yellow and empty areas purple. Masked pixels and NaNs are blue."


class Marking:
    """A new mask or region is drawn on the layer chosen in `image`, and is then chosen in `exclude` or `region`."""

    def __init__(
        self,
        panel: Panel,
        settings: Settings,
        job: Callable[[], LayerJob],
        *,
        image: ComboBox,
        exclude: ComboBox,
        region: ComboBox,
    ) -> None:
        self._panel = panel
        self._settings = settings
        self._job = job
        self._image = image
        self._exclude = exclude
        self._region = region
        self.new_mask = panel.button("New", "Make a mask to paint on. Saturated pixels are red in it.", self._make_mask)
        self.new_region = panel.button("New", "Draw a rectangle for the estimate and the preview.", self._make_region)
        self.show_left_out = panel.button("Show what is left out", _LEGEND, self._mark)
        self._left_out: Layer | None = None

    def _make_mask(self) -> None:
        layer = required(self._image)
        job = LayerJob(layer, **self._settings.options())
        last = np.array(job.layout.shape[: layer.ndim]) - 1
        point = np.rint(layer.world_to_data(self._panel.viewer.dims.point)).clip(0, last)

        def done(labels: Any) -> None:
            mask = self._panel.viewer.add_layer(marking.mask_layer(job, labels))
            self._exclude.value = mask
            mask.mode = "paint"
            text = "Paint over whatever is broken."
            if count := np.count_nonzero(labels):
                text = f"{count:,} saturated pixels are red. {text}"
            self._panel.runner.say(text)

        self._panel.runner.start(partial(marking.saturated, job, point.astype(int).tolist()), done, self._panel.inputs)

    def _make_region(self) -> None:
        layer = required(self._image)
        place = {name: getattr(layer, name)[-2:] for name in ("scale", "units", "axis_labels")}
        width = max(layer.data.shape[layer.ndim - 2 : layer.ndim]) / 300
        shapes = Shapes(
            name=f"{layer.name} region", face_color="transparent", edge_color="yellow", edge_width=width, **place
        )
        self._region.value = self._panel.viewer.add_layer(shapes)
        shapes.mode = "add_rectangle"
        self._panel.runner.say("Drag a rectangle around a part with clear detail.")

    def _mark(self) -> None:
        job = self._job()

        def done(labels: Any) -> None:
            self._panel.discard([self._left_out])
            self._left_out = marking.left_out_layer(job, labels)
            self._panel.viewer.add_layer(self._left_out)
            self._panel.runner.say(_LEGEND)

        self._panel.runner.start(partial(marking.left_out, job), done, self._panel.inputs)
