"""The Deconvolve panel's buttons that add a mask, a region, or a map of what is left out."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Layer, Shapes

from napari_blinddeconv.gui.layers import marking
from napari_blinddeconv.gui.layers.job import LayerJob
from napari_blinddeconv.gui.widgets.panel import required

if TYPE_CHECKING:
    from napari_blinddeconv.gui.widgets.deconvolve import DeconvolvePanel


class Marking:
    def __init__(self, panel: "DeconvolvePanel") -> None:
        self._panel = panel
        self.left_out: Layer | None = None
        self.new_mask = panel.button("New", "Make a mask to paint on. Saturated pixels are red in it.", self._make_mask)
        self.new_region = panel.button("New", "Draw a rectangle for the estimate and the preview.", self._make_region)
        self.show_left_out = panel.button(
            "Show what is left out", "Saturated pixels in red, others in blue.", self._mark
        )

    def _make_mask(self) -> None:
        layer = required(self._panel.image)
        job = LayerJob(layer, **self._panel.settings.options())
        point = np.rint(layer.world_to_data(self._panel.viewer.dims.point)).clip(
            0, np.array(job.layout.shape[: layer.ndim]) - 1
        )

        def done(labels: Any) -> None:
            self._panel.exclude.value = mask = self._panel.viewer.add_layer(marking.mask_layer(job, labels))
            mask.mode = "paint"
            count = np.count_nonzero(labels)
            self._panel.runner.say(
                f"{count:,} saturated pixels are red. " * bool(count) + "Paint over whatever is broken."
            )

        self._panel.runner.start(partial(marking.saturated, job, point.astype(int).tolist()), done, self._panel.inputs)

    def _make_region(self) -> None:
        layer = required(self._panel.image)
        place = {name: getattr(layer, name)[-2:] for name in ("scale", "units", "axis_labels")}
        width = max(layer.data.shape[layer.ndim - 2 : layer.ndim]) / 300
        self._panel.region.value = shapes = self._panel.viewer.add_layer(
            Shapes(
                name=f"{layer.name} region", face_color="transparent", edge_color="yellow", edge_width=width, **place
            )
        )
        shapes.mode = "add_rectangle"
        self._panel.runner.say("Drag a rectangle around a part with clear detail.")

    def _mark(self) -> None:
        job = self._panel.job()

        def done(labels: Any) -> None:
            self._panel.discard([self.left_out])
            self.left_out = marking.left_out_layer(job, labels)
            self._panel.viewer.add_layer(self.left_out)
            self._panel.runner.say("Saturated pixels are red. Those that are masked or not numbers are blue.")

        self._panel.runner.start(partial(marking.left_out, job), done, self._panel.inputs)
