"""Whether the frames of a layer show something that stands still, and so can be fused."""

from weakref import WeakKeyDictionary

import numpy as np
from napari.layers import Image

from napari_blinddeconv.gui.layers.geometry import full_resolution
from napari_blinddeconv.lazy.blocks import middle_of
from napari_blinddeconv.lazy.interchange import source_of
from napari_blinddeconv.lazy.sources import Relabelled
from napari_blinddeconv.solver.bursts.registration import fine_shift_onto
from napari_blinddeconv.solver.model.observation import Observation

_SIDE = 256
# The middle frame must match the next one this well, and the furthest ones nearly as well.
_ALIKE, _NEARLY = 0.5, 0.9

_FOUND: WeakKeyDictionary[Image, tuple[tuple[object, ...], bool]] = WeakKeyDictionary()


def stands_still(layer: Image, axes: str) -> bool:
    """It may jump, and its blur may change. A sky with a FITS header does, however it was dithered or flipped."""
    if "header" in layer.metadata:
        return True
    if _FOUND.get(layer, ((), False))[0] != (key := (axes, id(layer.data))):
        frames = Relabelled(source_of("The layer", full_resolution(layer)), axes, "TYX")
        count, middle = frames.shape[0], middle_of(frames.shape[1:], (_SIDE, _SIDE))
        views = [_view(frames[frame, *middle]) for frame in (count // 2, count // 2 - 1, 0, count - 1)]
        near, *far = (fine_shift_onto(views[0], view)[1] for view in views[1:])
        _FOUND[layer] = key, near > _ALIKE and min(far) > _NEARLY * near
    return _FOUND[layer][1]


def _view(values: np.ndarray) -> Observation:
    seen = np.isfinite(values)
    return Observation(values.astype(np.float32), seen, np.zeros_like(seen), (1.0, 1.0))
