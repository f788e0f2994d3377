"""A map of the pixels that are outside M."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from napari_blinddeconv.lazy.blocks import Window, inside, shape_of
from napari_blinddeconv.lazy.sources import Source
from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import Survey

MASKED, SATURATED = 1, 2


@dataclass(eq=False)
class LeftOut(Source):
    """With the axes T, C and the spatial ones. A pixel counts if any of its colours is left out."""

    scene: Scene

    def __post_init__(self) -> None:
        self.shape = self.scene.frames, self.scene.channels, *self.scene.layout.spatial_shape
        self.dtype = np.dtype(np.uint8)
        self._saturation = lru_cache(256)(lambda frame, channel: Survey(self.scene, frame, channel).saturation)

    @property
    def block(self) -> Shape:
        return 1, 1, *super().block[2:]

    def read(self, window: Window) -> Array:
        scene, labels = self.scene, np.empty(shape_of(window), self.dtype)
        cells = scene.cells_over(window[2:])
        for t, c in np.ndindex(labels.shape[:2]):
            index = window[0].start + t, window[1].start + c
            piece = scene.piece(*index, cells)
            level = self._saturation(*index).level_in(piece)
            clipped = np.stack([piece.sample(colour, level).clipped for colour in range(scene.colours)])
            each = np.where(clipped, SATURATED, MASKED * ~piece.usable)
            labels[t, c] = scene.on_pixels(each).max(0)[inside(window[2:], scene.pixels_of(cells))]
        return labels
