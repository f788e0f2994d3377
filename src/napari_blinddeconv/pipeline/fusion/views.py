"""Placing views: recordings that have pixels of their own, and that an affine matrix takes to those of the first."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.lazy.blocks import Window, around, blocks, shape_of, widened, window_of
from napari_blinddeconv.lazy.sources import Source
from napari_blinddeconv.pipeline.fusion.overviews import overview_of
from napari_blinddeconv.pipeline.fusion.placement import check_enough_placed, corners_of, median_frame
from napari_blinddeconv.pipeline.fusion.selection import Selection
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model.placing import Placed, applied, translation
from napari_blinddeconv.solver.numerics import filters, heartbeat
from napari_blinddeconv.solver.views.alignment import Alignment, Patch, aligned, roughly_aligned
from napari_blinddeconv.solver.views.fading import fadings_of
from napari_blinddeconv.tiling.scene import Scene, View
from napari_blinddeconv.tiling.survey import inspection_of

# Views are first compared on copies with this many pixels at most, and then in windows with this many.
_OVERVIEW, _PATCH = 1_000_000, 250_000
# A view takes about as long as this many of its transforms. It only paces the progress.
_TRANSFORMS = 30


@dataclass(frozen=True)
class PlacedViews(Selection):
    def unseen(self) -> Source:
        return _Unseen(self.scene)


def placed_views(scene: Scene, worlds: Sequence[Array] | None, metadata: Mapping[str, Any]) -> PlacedViews:
    """`worlds` take each frame's pixels to one space. The first channel places all."""
    if scene.camera.bayer:
        raise InputError("Raw colour mosaics cannot be placed as views. Demosaic them first.")
    heartbeat.expect(_TRANSFORMS * math.prod(scene.image.shape))
    ndim = len(scene.shape)
    worlds = worlds or [np.diag([*scene.camera.spacing, 1])] * scene.frames
    recordings = [_with_spacing(scene.only([frame]), worlds[frame], worlds[0]) for frame in range(scene.frames)]
    overviews = [overview_of(each, 0, _OVERVIEW) for each in recordings]
    first = next((frame for frame, each in enumerate(overviews) if each.view.seen.any()), 0)
    found = {first: Alignment(np.eye(ndim + 1), np.zeros((ndim, ndim)))}
    for frame in sorted(set(range(scene.frames)) - {first}):
        stated, whole = np.linalg.solve(worlds[first], worlds[frame]), Patch(overviews[first], overviews[frame])
        if alignment := _alignment(recordings[first], recordings[frame], whole, stated):
            found[frame] = alignment
    matrices = {frame: each.matrix for frame, each in found.items()}
    unplaced = [frame for frame in range(scene.frames) if frame not in matrices]
    check_enough_placed(unplaced, scene.frames, metadata)
    corners = {
        frame: applied(np.linalg.inv(each), corners_of(window_of(scene.shape))) for frame, each in matrices.items()
    }
    reference = first if scene.lies_on_first else median_frame(corners, list(matrices))
    frames = sorted(matrices, key=lambda frame: frame != reference)
    onto = [np.eye(ndim + 1), *(np.linalg.solve(matrices[reference], matrices[frame]) for frame in frames[1:])]
    fadings = []
    for channel in range(scene.channels):
        own = [overview_of(recordings[frame], channel, _OVERVIEW) if channel else overviews[frame] for frame in frames]
        fadings.append(fadings_of([Patch(own[0], each) for each in own], onto, [recordings[f].shape for f in frames]))
    views = [
        View(recordings[frame], matrix, found[frame].blur, faded)
        for frame, matrix, *faded in zip(frames, onto, *fadings, strict=True)
    ]
    solved = replace(scene.only(frames), views=views)
    return PlacedViews(solved, [[frame] for frame in frames], np.ones(scene.frames), reference, unplaced)


def _with_spacing(recording: Scene, world: Array, first: Array) -> Scene:
    """The sides of its pixels in the world, in the units that the first frame's spacing has along X."""
    sides, unit = np.linalg.norm(world[:-1, :-1], axis=0), np.linalg.norm(first[:-1, -2])
    spacing = tuple((sides / unit * recording.camera.spacing[-1]).tolist())
    cameras = {index: replace(camera, spacing=spacing) for index, camera in recording.cameras.items()}
    return replace(recording, camera=cameras[0, 0], cameras=cameras)


def _alignment(reference: Scene, view: Scene, whole: Patch, stated: Array) -> Alignment | None:
    """None if the two do not show one specimen."""
    starts, alike = (roughly_aligned(whole, stated), stated), np.zeros_like(stated[1:, 1:])
    tried = (aligned([whole], Alignment(start, alike)) for start in starts)
    found = next((each for each in tried if each.holds), None)
    if found is None or (whole.reference.view.shape == reference.shape and whole.view.view.shape == view.shape):
        return found
    windows = _bright_windows(whole.reference, reference.shape)
    patches = [patch for window in windows if (patch := _patch_in(reference, view, found.matrix, window))]
    refined = aligned(patches, Alignment(found.matrix, alike)) if patches else found
    return refined if refined.holds else found


def _bright_windows(overview: Placed, shape: tuple[int, ...]) -> list[Window]:
    """One in each corner of the field, around what stands out most there."""
    values = overview.view.standardised()[0].values
    contrast = filters.gaussian(np.abs(values - filters.gaussian(values, 2)), 2)
    reach, windows = [int(_PATCH ** (1 / len(shape))) // 2] * len(shape), []
    for part in blocks(values.shape, tuple(-(-n // 2) for n in values.shape)):
        peak = np.add(np.unravel_index(contrast[part].argmax(), shape_of(part)), [span.start for span in part])
        if middle := around(applied(overview.matrix, peak[:, None]), shape):
            windows.append(widened(middle, reach, shape))
    return windows


def _patch_in(reference: Scene, view: Scene, matrix: Array, window: Window) -> Patch | None:
    """This window of the reference, and what the view has of it. None if that is nothing."""

    def part(scene: Scene, within: Window) -> Placed:
        piece = inspection_of(scene, 0, 0).marked(scene.piece(0, 0, within))
        return Placed(piece.grey(anywhere=True), translation([span.start for span in within]))

    own = window_behind(window, matrix, view)
    return Patch(part(reference, window), part(view, own)) if own else None


def window_behind(window: Window, matrix: Array, view: Scene) -> Window | None:
    """The view's pixels that show a window of the fused image. None if there are none."""
    return around(applied(np.linalg.inv(matrix), corners_of(window)), view.shape)


def matrix_between(own: Window, matrix: Array, window: Window) -> Array:
    """From a view's `own` window to one of the fused image."""
    return np.asarray(
        translation([-span.start for span in window]) @ matrix @ translation([span.start for span in own])
    )


@dataclass(eq=False)
class _Unseen(Source):
    scene: Scene

    def __post_init__(self) -> None:
        self.shape, self.dtype = (1, *self.scene.image.shape[1:3], *self.scene.shape), np.dtype(bool)

    def read(self, window: Window) -> Array:
        unseen, part = np.ones(shape_of(window), bool), window[3:]
        for place, channel in enumerate(range(window[1].start, window[1].stop)):
            for view in self.scene.views:
                if own := window_behind(part, view.matrix, view.scene):
                    grey = view.scene.piece(0, channel, own).grey(anywhere=True)
                    placed = Placed(grey, matrix_between(own, view.matrix, part))
                    unseen[0, place] &= ~placed.in_register(shape_of(part), grey.spacing).seen
        return unseen
