"""Where a fused image lies among its frames, for its sky coordinates and its mask.

The frames' shifts, their warps and their PSFs all move it, so its place is measured on the image itself.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import islice, product
from typing import Any

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io.stack import FILES, ORIGIN, PLACEMENT
from napari_blinddeconv.lazy.blocks import Window, inside, shape_of
from napari_blinddeconv.lazy.sources import Source
from napari_blinddeconv.pipeline.messages import UNPLACED, nothing_to_fuse
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.bursts.registration import fine_shift_onto
from napari_blinddeconv.tiling.piece import Piece
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import inspection_of, spread

# The image is matched with the first frame that has sky coordinates, and with this many others.
_OTHERS = 4
# Those are used if the first correlates less than this share of the best, as under a cloud.
_NEARLY_BEST = 0.8
# Unrelated star fields correlate up to about this much.
_LEAST_MATCH = 0.4
# A shift of fewer pixels than this is the error of measuring it.
_NO_SHIFT = 0.05


@dataclass(frozen=True)
class Glimpse:
    """A window of one channel's fused image, and the whole pixels by which each frame was moved."""

    window: Window
    values: Array
    shifts: list[list[int]]


def frames_with_wcs(metadata: Mapping[str, Any], frames: int) -> list[int]:
    if "header" not in metadata:
        return []
    from napari_blinddeconv.io import wcs  # astropy is loaded by now

    return wcs.frames_with_wcs(metadata, frames)


def corners_of(window: Window) -> Array:
    """With a row for each axis."""
    return np.transpose(list(product(*((span.start - 0.5, span.stop - 0.5) for span in window))))


def median_frame(corners: Mapping[int, Array], candidates: list[int]) -> int:
    """The one in which some fixed `corners` lie nearest to where they lie in the others, or the first of two."""
    everyone = np.stack(list(corners.values()))
    return min(candidates, key=lambda frame: np.linalg.norm(everyone - corners[frame], axis=1).sum().round())


def check_enough_placed(unplaced: list[int], frames: int, metadata: Mapping[str, Any]) -> None:
    if unplaced and frames - len(unplaced) < 2:
        raise InputError(nothing_to_fuse(unplaced, metadata))


def of_fused(metadata: Mapping[str, Any], reference: int, fused: list[int], with_wcs: list[int]) -> Mapping[str, Any]:
    """The input's metadata for an image on the pixels of the frame `reference`, which may have no sky coordinates."""
    files = metadata.get(FILES, ())
    place = {key: value for key, value in files[reference].items() if key in (ORIGIN, PLACEMENT)} if files else {}
    metadata = {**metadata, **place}
    if "header" not in metadata:
        return metadata
    from napari_blinddeconv.io import wcs

    totals = wcs.totals_of(metadata, fused)
    if with_wcs and reference not in with_wcs:
        metadata = wcs.without_wcs(metadata)
    elif with_wcs and reference:
        metadata = wcs.moved(metadata, reference, (0, 0))
    return wcs.with_cards(metadata, totals)


def placed(metadata: dict[str, Any], recorded: Scene, glimpse: Glimpse) -> tuple[dict[str, Any], list[str]]:
    """The input's metadata with the sky coordinates of the fused image, and a warning if it had to lose them."""
    if not (known := frames_with_wcs(metadata, recorded.frames)):
        return metadata, []
    from napari_blinddeconv.io import wcs

    frames = sorted({known[0], *(known[index] for index in islice(spread(len(known)), _OTHERS))})
    found = [_shift_from(recorded, frame, glimpse) for frame in frames]
    best = max(match for _, match in found)
    if best < _LEAST_MATCH:
        return wcs.without_wcs(metadata), [UNPLACED]
    frame, (shift, _) = next(pair for pair in zip(frames, found, strict=True) if pair[1][1] >= _NEARLY_BEST * best)
    pixels = np.multiply(shift, recorded.strides).round(3)
    is_first_frame = frame == 0 and np.abs(pixels).max() < _NO_SHIFT
    return metadata if is_first_frame else wcs.moved(metadata, frame, pixels.tolist()), []


def _shift_from(recorded: Scene, frame: int, glimpse: Glimpse) -> tuple[list[float], float]:
    piece = inspection_of(recorded, frame, 0).marked(recorded.piece(frame, 0, glimpse.window))
    usable = np.isfinite(glimpse.values[: recorded.colours])
    fused = Piece(piece.camera, glimpse.values, usable, None, piece.corners)
    # A saturated star still shows where it is.
    return fine_shift_onto(fused.grey(anywhere=True), replace(piece, saturation=None).grey(anywhere=True))


@dataclass(eq=False)
class Unseen(Source):
    """True where every frame was masked, with the axes of the scene's image. `shifts` are by channel."""

    scene: Scene
    shifts: Mapping[int, list[list[int]]]

    def __post_init__(self) -> None:
        self.shape, self.dtype = (1, *self.scene.image.shape[1:]), np.dtype(bool)

    def read(self, window: Window) -> Array:
        scene, unseen = self.scene, np.ones(shape_of(window), bool)
        cells = scene.cells_over(window[3:])
        for place, channel in enumerate(range(window[1].start, window[1].stop)):
            for frame, shift in enumerate(self.shifts[channel]):
                masked = np.asarray(scene.on_pixels(~scene.piece(frame, channel, cells, shift).usable).any(0))
                unseen[0, place] &= masked[inside(window[3:], scene.pixels_of(cells))]
        return unseen
