"""The contrast at which layers are shown."""

from typing import Any

import numpy as np
from napari.layers import Image

from napari_blinddeconv.lazy.blocks import middle_of
from napari_blinddeconv.lazy.interchange import source_of
from napari_blinddeconv.pipeline.display import limits_for, stretch
from napari_blinddeconv.pipeline.finer_pixels import brightness_of
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.tiling import no_data

_GLANCE = 1024
# A sky whose background is shown darker than this share of white is nearly black.
_NEARLY_BLACK = 0.03


def glance(data: Any, rgb: bool) -> Array:
    """All of an array in memory. Of a lazy one, the middle of the middle planes."""
    source = source_of("The layer", data)
    if source.in_memory:
        return no_data.as_nan(source.whole())
    plane = source.ndim - (3 if rgb else 2)
    return no_data.as_nan(source[middle_of(source.shape, [8] * plane + [_GLANCE] * (source.ndim - plane))])


def opening_looks(data: Any, rgb: bool, is_sky: bool) -> dict[str, Any]:
    """On a sky, a few stars would leave all the rest black."""
    if rgb and data.dtype == np.uint8:
        return {"contrast_limits": (0, 255)}
    values = glance(data, rgb)
    low, high, gamma = stretch(values)
    if is_sky:
        return {"contrast_limits": (low, high), "gamma": gamma}
    if values.dtype.kind in "biuf" and np.isfinite(values).any():
        finite = values[np.isfinite(values)]
        low, high = min(low, float(finite.min())), max(high, float(finite.max()))
    return {"contrast_limits": (low, high)}


def fit_to_result(layer: Image, smallest: Any, is_sky: bool) -> None:
    """Change the looks that a result's layer took from its input, where they would hide it."""
    values = glance(smallest, layer.rgb)
    low, high = layer.contrast_limits
    if is_sky:
        if layer.gamma == 1 and np.nanmedian(values) - low < _NEARLY_BLACK * (high - low):
            low, high, layer.gamma = stretch(values)
    elif not layer.rgb:
        low, high = limits_for(values, (low, high))
    top = float(np.fmax.reduce(values, None, initial=high))  # the contrast slider should reach the highest peak
    layer.contrast_limits_range = min(low, 0), top if np.isfinite(top) else high
    layer.contrast_limits = low, high


def show_alike(before: Image, after: Image) -> None:
    """So that the two can be compared. Finer pixels share the light of one."""
    factor = (
        brightness_of(after.metadata, after.metadata.get("upsample", 1)) if after.data.shape != before.data.shape else 1
    )
    before.contrast_limits_range = [limit / factor for limit in after.contrast_limits_range]
    before.contrast_limits, before.gamma = [limit / factor for limit in after.contrast_limits], after.gamma
