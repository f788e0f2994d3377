"""A map of the pixels that are outside M."""

from dataclasses import dataclass

import numpy as np

from napari_blinddeconv.lazy.blocks import Window, inside, shape_of
from napari_blinddeconv.lazy.sources import Source
from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import inspection_of

MASKED, SATURATED, DEFECT, EMPTY = 1, 2, 3, 4
# Defects and empty areas are told by their surroundings, up to this many pixels away.
_CONTEXT = 16


@dataclass(eq=False)
class LeftOut(Source):
    """With the axes T, C and the spatial ones. A pixel counts if any of its colours is left out."""

    scene: Scene

    def __post_init__(self) -> None:
        self.shape = self.scene.frames, self.scene.channels, *self.scene.layout.spatial_shape
        self.dtype = np.dtype(np.uint8)

    @property
    def block(self) -> Shape:
        return 1, 1, *super().block[2:]

    def read(self, window: Window) -> Array:
        scene, labels = self.scene, np.empty(shape_of(window), self.dtype)
        parts = zip(scene.cells_over(window[2:]), scene.shape, strict=True)
        cells = tuple(slice(max(part.start - _CONTEXT, 0), min(part.stop + _CONTEXT, n)) for part, n in parts)
        for t, c in np.ndindex(labels.shape[:2]):
            index = window[0].start + t, window[1].start + c
            inspection = inspection_of(scene, *index)
            piece = inspection.marked(scene.piece(*index, cells))
            causes = [np.broadcast_to(mask, piece.usable.shape) for mask in (piece.defects, piece.empty)]
            each = np.select([piece.clipped, *causes, ~piece.usable], [SATURATED, DEFECT, EMPTY, MASKED])
            labels[t, c] = scene.on_pixels(each).max(0)[inside(window[2:], scene.pixels_of(cells))]
        return labels
