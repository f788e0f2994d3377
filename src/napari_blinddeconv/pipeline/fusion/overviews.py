"""Reading a whole recording a block at a time, and making a small copy of it."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from napari_blinddeconv.lazy.blocks import Window, blocks, widened
from napari_blinddeconv.solver.arrays import TINY, Shape
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.placing import Placed, magnification
from napari_blinddeconv.solver.numerics import heartbeat
from napari_blinddeconv.solver.numerics.resampling import binned
from napari_blinddeconv.tiling.piece import Piece
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import Survey

_BLOCK = 2_000_000  # pixels


class Overview:
    """The means of cells that are about as wide along each axis, and of which there are `most` at most."""

    def __init__(self, shape: Shape, spacing: Sequence[float], most: int) -> None:
        sides = np.ones(len(shape), int)
        while math.prod(shape // sides) > most:
            sides[np.argmin(np.where(2 * sides < shape, sides * spacing, np.inf))] += 1
        self.sides: list[int] = sides.tolist()
        self._spacing = tuple((sides * spacing).tolist())
        self._sums, self._seen = np.zeros((2, *shape // sides), np.float32)

    def add(self, view: Observation, window: Window) -> None:
        """The `window` begins at the corner of a cell."""
        cells = tuple(
            slice(span.start // side, span.stop // side) for span, side in zip(window, self.sides, strict=True)
        )
        known = view.seen | view.clipped
        self._sums[cells], self._seen[cells] = (
            binned(each, self.sides) for each in (np.where(known, view.values, 0), known)
        )

    def placed(self) -> Placed:
        """With the matrix from its cells to the recording's pixels."""
        seen = self._seen > 0.5
        view = Observation(self._sums / (self._seen + TINY), seen, np.zeros_like(seen), self._spacing)
        return Placed(view, magnification(self.sides))


def pieces_of(
    recording: Scene, channel: int, cells: Sequence[int], margin: int = 0
) -> Iterator[tuple[Window, Window, Piece]]:
    """Blocks of whole `cells`, each with the window that has this margin around it, and the marked piece in that."""
    survey, shape = Survey(recording, 0, channel), recording.shape
    side = _BLOCK ** (1 / len(shape))
    for block in blocks(shape, shape if survey.whole else tuple(cell * math.ceil(side / cell) for cell in cells)):
        heartbeat.beat()
        window = widened(block, [margin] * len(shape), shape)
        yield block, window, survey.piece_in(window)


def overview_of(recording: Scene, channel: int, most: int) -> Placed:
    overview = Overview(recording.shape, recording.camera.spacing, most)
    for block, _, piece in pieces_of(recording, channel, overview.sides):
        overview.add(piece.grey(anywhere=True), block)
    return overview.placed()
