"""The part of a layer that the viewer's sliders show, as one grey image or volume."""

import numpy as np
from napari.layers import Image
from napari.viewer import ViewerModel

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.gui.layers import geometry
from napari_blinddeconv.gui.layers.conversion import stack_of
from napari_blinddeconv.lazy.interchange import source_of
from napari_blinddeconv.lazy.sources import Relabelled
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.tiling.axes import Layout

# A layer with more pixels is no PSF, nor can a PSF be calibrated on it while the user waits.
_MOST_PIXELS = 20_000_000


def slider_index(viewer: ViewerModel, layer: Image) -> dict[str, int]:
    """The frame and channel at the sliders."""
    axes = geometry.named_axes(layer) or ""
    point = layer.world_to_data(viewer.dims.point)
    return {a: int(np.clip(round(point[i]), 0, layer.data.shape[i] - 1)) for i, a in enumerate(axes) if a in "TC"}


def grey_at_sliders(viewer: ViewerModel, layer: Image) -> tuple[Array, tuple[float, ...] | None]:
    stack = stack_of(layer, geometry.named_axes(layer) or "TCZYX"[-layer.ndim :])
    layout = Layout(str(stack.axes), stack.data.shape)
    if np.prod(layout.spatial_shape) > _MOST_PIXELS:
        raise InputError(f"{layer.name} is too large for this. Choose a PSF, or crop the layer.")
    samples = Relabelled(
        source_of("The layer", stack.data), layout.axes, "S" + layout.spatial, slider_index(viewer, layer)
    )
    return samples.whole()[: layout.colours].mean(0), stack.spacing
