"""Labels layers that show what the model leaves out."""

import math
from typing import Any

import numpy as np
from napari.layers import Labels
from napari.utils.colormaps import DirectLabelColormap

from napari_blinddeconv.gui.layers.job import LayerJob
from napari_blinddeconv.gui.layers.masks import FOUND
from napari_blinddeconv.lazy.copying import loaded
from napari_blinddeconv.lazy.interchange import as_dask
from napari_blinddeconv.lazy.sources import Relabelled, Source
from napari_blinddeconv.pipeline.progress import Listener, Meter
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.tiling.left_out import DEFECT, EMPTY, MASKED, SATURATED, LeftOut

# A larger map is lazy, and a larger mask has one plane, or coarser pixels.
_MOST_PIXELS = 2**26


def left_out(job: LayerJob, progress: Listener) -> Any:
    source = _map(job, job.axes, {})
    return _loaded(source, progress) if source.nbytes <= _MOST_PIXELS else as_dask(source)


def left_out_layer(job: LayerJob, labels: Any) -> Labels:
    layer = Labels(
        labels, name=f"{job.stack.name} left out", metadata={"kind": "passing"}, colormap=_colours(), **job.placement
    )
    layer.editable = False
    return layer


def saturated(job: LayerJob, point: list[int], progress: Listener) -> Array:
    """Labels for a new mask: for all of the layer, or if that is large, for the plane at `point`."""
    source = _map(job, job.axes, {})
    if source.nbytes > _MOST_PIXELS:
        source = _map(job, job.axes[-2:], dict(zip(job.axes, point, strict=True)))
    if source.nbytes > _MOST_PIXELS:
        step = math.ceil(math.sqrt(source.nbytes / _MOST_PIXELS))
        return np.zeros([-(-n // step) for n in source.shape], np.uint8)
    labels = _loaded(source, progress)
    labels[labels != SATURATED] = 0
    return labels


def mask_layer(job: LayerJob, labels: Array) -> Labels:
    count, place = labels.ndim, job.placement
    if count < len(job.axes):
        place = {key: place[key][-count:] for key in ("scale", "translate", "units", "axis_labels")}
        place |= {"rotate": job.placement["rotate"][-2:, -2:], "affine": job.placement["affine"][-3:, -3:]}
    step = math.ceil(job.layout.length(job.axes[-1]) / labels.shape[-1])
    layer = Labels(
        labels,
        name=f"{job.stack.name} mask",
        metadata={FOUND: np.flatnonzero(labels)},
        colormap=_colours(),
        **place | {"scale": place["scale"] * step},
    )
    layer.selected_label = MASKED
    layer.brush_size = max(3, max(labels.shape[-2:]) // 40)
    return layer


def _map(job: LayerJob, axes: str, at: dict[str, int]) -> Source:
    return Relabelled(LeftOut(job.checked().scene), "TC" + job.layout.spatial, axes, at)


def _loaded(source: Source, progress: Listener) -> Array:
    return loaded(source, Meter(progress).stage("read", source.count, np.ones((1, 1))), cluster=False)


def _colours() -> DirectLabelColormap:
    return DirectLabelColormap(
        color_dict={0: "transparent", SATURATED: "red", DEFECT: "yellow", EMPTY: "mediumorchid", None: "deepskyblue"}
    )
