"""Looking at a frame without loading it: the parts on which its noise, its saturation and its PSF are measured.

Which parts those are depends on the data alone, not on its chunks, the tiles or the machine.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np
from scipy import ndimage

from napari_blinddeconv.lazy.blocks import Window, blocks, natural_block, window_of
from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.measures.flicker import Flicker, block_means, flicker_in
from napari_blinddeconv.solver.measures.noise import noise_level
from napari_blinddeconv.solver.measures.slices import wobble_in
from napari_blinddeconv.solver.model.holes import fill_smoothly
from napari_blinddeconv.solver.model.methods import Scenery
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import filters, heartbeat
from napari_blinddeconv.solver.numerics.resampling import binned
from napari_blinddeconv.tiling import windows
from napari_blinddeconv.tiling.inspection import Inspection, measured, without_empty_areas
from napari_blinddeconv.tiling.piece import Piece, side_by_side
from napari_blinddeconv.tiling.scene import Scene

# A frame with up to this many pixels is measured whole. A larger one is cut into cells, of which some are visited.
WHOLE = 2048**2
_CELL = 512**2
# A result is checked on this many pixels at most.
_CHECKED = {2: 512**2, 3: 800_000}
_FIRST_SIDES = {2: (512, 512), 3: (16, 128, 128)}
# The noise is measured on this many cells, and the PSF's window is chosen among that many.
_SAMPLED = 8
_CANDIDATES = 12
# While fewer cells than this show more than noise, further ones are visited, up to the limit.
_LEAST_LIVELY = 2
_MOST_VISITS = 256
# A cell shows more than noise if a 5 x 5 mean in it stands this many times the noise from the median.
_LIVELY = 2.0


class Survey:
    """One frame and channel."""

    def __init__(self, scene: Scene, frame: int, channel: int) -> None:
        self._scene, self._index = scene, (frame, channel)
        self.whole = math.prod(scene.shape) <= WHOLE
        latest = scene.latest.get(self._index)
        if latest and latest[0] is scene.inspections[self._index]:
            self.inspection, self.piece = latest
            return
        scene.latest.clear()
        if self.whole:
            raw = scene.piece(frame, channel, window_of(scene.shape))
        else:
            raw = side_by_side(self._cells(_SAMPLED, True))
        if self._index in scene.inspections:
            self.inspection = scene.inspections[self._index]
            self.piece = self.inspection.marked(raw)
        else:
            self.inspection, self.piece = measured(raw, scene.shape, *self._by_plane(raw))
            scene.inspections[self._index] = self.inspection
        if self.whole:
            scene.latest[self._index] = self.inspection, self.piece

    @property
    def scenery(self) -> Scenery:
        return self._scene.cube_scenery or self.inspection.scenery

    @property
    def samples(self) -> list[Piece]:
        """What a restorer measures on. Like `pieces_in`, it has an entry for each frame."""
        return [self.piece]

    def pieces_in(self, window: Window) -> list[Piece]:
        return [self.piece_in(window)]

    def piece_in(self, window: Window) -> Piece:
        """Marked, as the survey's own piece is."""
        if self.whole and window == window_of(self._scene.shape):
            return self.piece
        return self.inspection.marked(self._scene.piece(*self._index, window))

    def views(self, support: Shape) -> tuple[Observation, list[Observation] | None]:
        """Where to look for the PSF, and of a large frame also a view in each quarter of the field."""
        if self.whole:
            return self.piece.least_clipped_grey(), None
        scored = self._scored(support)
        best = {tuple(2 * cell.corners[0, -2:] >= self._scene.shape[-2:]): view for cell, view in scored}
        sides = windows.window_shape(self._scene.shape, support, share=2)
        return self.piece_in(self._around(scored[-1][0], sides)).least_clipped_grey(), list(best.values())

    def best_window(self, support: Shape, sides: Sequence[int]) -> Window:
        """A window with these sides and many edges."""
        if self.whole:
            return windows.most_edges(self.piece.grey(), support, sides)[1]
        return self._around(self._scored(support)[-1][0], sides)

    def checked_window(self) -> Window:
        """Where a result is checked: the whole frame if it is small, and else around its brightest feature."""
        shape = self._scene.shape
        sides = np.array(shape)
        while sides.prod() > _CHECKED[len(shape)]:
            sides[sides.argmax()] = sides.max() * 7 // 8
        if tuple(sides) == shape:
            return window_of(shape)
        view = self.piece.grey(anywhere=True)
        known = view.seen | view.clipped
        light = filters.box(np.where(known, view.values, view.median if view.seen.any() else 0), 5, (-2, -1))
        brightest = np.array([np.unravel_index(light.argmax(), light.shape)])
        return self._centred_on(self.piece.sample(0).positions(brightest)[0], sides.tolist())

    def _scored(self, support: Shape) -> list[tuple[Piece, Observation]]:
        """Cells in the region, from the one with the fewest edges to the one with the most."""
        cells = self._cells(_CANDIDATES, False) or self._cells(1, True)
        pairs = [(cell, self.inspection.marked(cell).grey()) for cell in cells]
        return sorted(pairs, key=lambda pair: windows.most_edges(pair[1], support, pair[1].shape)[0])

    def _around(self, cell: Piece, sides: Sequence[int]) -> Window:
        middle = cell.corners[0] + np.array(cell.usable.shape[1:]) // 2
        if cell.region is not None and cell.region.any():
            middle = cell.corners[0] + np.rint(ndimage.center_of_mass(cell.region)).astype(int)
        return self._centred_on(middle, sides)

    def _centred_on(self, middle: Array, sides: Sequence[int]) -> Window:
        corner = (middle - np.array(sides) // 2).clip(0, np.subtract(self._scene.shape, sides)).tolist()
        return tuple(slice(at, at + side) for at, side in zip(corner, sides, strict=True))

    def _cells(self, count: int, anywhere: bool) -> list[Piece]:
        """Cells from all over the frame. If most of it is empty, some of them are those that are not."""
        places = (w for w in _cell_windows(self._scene.shape) if anywhere or self._scene.has_region_in(*self._index, w))
        lively: list[Piece] = []
        empty: list[Piece] = []
        for visits, window in enumerate(islice(places, _MOST_VISITS), 1):
            heartbeat.beat()
            cell = self._scene.piece(*self._index, window)
            (lively if _is_lively(cell.grey(anywhere)) else empty).append(cell)
            empty = sorted(empty, key=lambda piece: not piece.usable.any())[:count]
            if visits >= count and len(lively) >= _LEAST_LIVELY:
                break
        return (lively + empty)[:count]

    def _by_plane(self, sample: Piece) -> tuple[Flicker | None, Array | None]:
        """The flicker and the wobble. A large stack's are measured through all the planes, where the first cell is."""
        if len(self._scene.shape) == 2:
            return None, None
        pieces: Iterable[Piece] = [sample]
        if not self.whole:
            depth, *sides = _FIRST_SIDES[3]
            starts = zip(sample.corners[0, 1:].tolist(), sides, self._scene.shape[1:], strict=True)
            across = [slice(at, min(at + side, n)) for at, side, n in starts]
            slabs = blocks(self._scene.shape[:1], (depth,))
            pieces = (self._scene.piece(*self._index, (*slab, *across)) for slab in slabs)
        means, halved = (np.concatenate(parts) for parts in zip(*map(_reduced, pieces), strict=True))
        is_known = np.isfinite(halved)
        shifts = wobble_in(fill_smoothly(halved, is_known)) if sample.camera.finds_defects and is_known.any() else None
        return flicker_in(means), None if shifts is None else 2 * shifts


def inspection_of(scene: Scene, frame: int, channel: int) -> Inspection:
    """It is measured if this process has not yet done so."""
    return scene.inspections.get((frame, channel)) or Survey(scene, frame, channel).inspection


def frames_in_region(scene: Scene, channel: int) -> Iterator[int]:
    """In the order of `spread`."""
    for frame in spread(scene.frames):
        if any(scene.has_region_in(frame, channel, w) for w in blocks(scene.shape, natural_block(scene.shape))):
            yield frame


def _reduced(piece: Piece) -> tuple[Array, Array]:
    """Each plane's blocks, and the plane at half its size. Both are NaN where it is not seen."""
    if piece.camera.finds_defects:
        piece = without_empty_areas(piece)
    view = piece.grey(anywhere=True)
    return block_means(view.values, view.seen), binned(np.where(view.seen, view.values, np.nan), (2, 2))


def spread(count: int) -> Iterator[int]:
    """Every number below `count`, from the middle one on, such that the first few are evenly spread."""
    step = round(count * (math.sqrt(5) - 1) / 2)
    while math.gcd(step, count) != 1:
        step += 1
    return ((count // 2 + index * step) % count for index in range(count))


def _cell_windows(shape: Shape) -> Iterator[Window]:
    sides = np.minimum(_FIRST_SIDES[len(shape)], shape)
    while 2 * sides.prod() <= _CELL and (sides < shape).any():  # a thin frame has wider cells
        axis = int(np.argmax(np.divide(shape, sides)))
        sides[axis] = min(2 * sides[axis], shape[axis])
    counts = -(-np.array(shape) // sides)
    for index in spread(int(counts.prod())):
        corner = np.minimum(np.unravel_index(index, counts) * sides, shape - sides)
        yield tuple(slice(at, at + side) for at, side in zip(corner.tolist(), sides.tolist(), strict=True))


def _is_lively(view: Observation) -> bool:
    if not view.seen.any():
        return False
    height = np.where(view.seen, view.values - np.median(view.values[view.seen]), 0)
    return bool(np.abs(ndimage.uniform_filter(height, 5, axes=(-2, -1))).max() > _LIVELY * noise_level(view))
