"""Choosing the frames to fuse, and bringing a long video down to as many as the memory holds.

The frames are read one at a time. The chosen ones are sorted by sharpness into a few groups, and each group is aligned
and averaged. Those means are then fused as frames are, each with a PSF of its own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_blinddeconv.lazy.blocks import Window, middle_of, window_of
from napari_blinddeconv.lazy.sources import Indexed, Source
from napari_blinddeconv.pipeline.fusion.frames import Frames, most_frames, straightened
from napari_blinddeconv.pipeline.options import Options
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.bursts.ranking import is_burst, sharpness_of, worth_fusing
from napari_blinddeconv.solver.bursts.registration import shift_onto
from napari_blinddeconv.solver.bursts.warps import warp_onto
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import heartbeat
from napari_blinddeconv.tiling.piece import Piece
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import inspection_of
from napari_blinddeconv.tiling.tiles import budget

# Up to this many frames are fused one by one, if the memory holds them. More are averaged in that many groups.
_MOST_APART, _GROUPS = 128, 32
# The groups' means may take this share of the memory.
_MEMORY_SHARE = 0.4
# All are aligned onto the mean of this many of them, from all through the video.
_REFERENCE = 12
_RANKING_SIDE = 1024
# Whether frames are a burst is judged on so many of them, this far apart, in a window of this side.
_JUDGED, _JUDGED_STEP, _JUDGED_SIDE = 8, 5, 256
# Choosing and aligning a frame takes about as long as this many of its transforms. It only paces the progress.
_TRANSFORMS = 4


@dataclass(frozen=True)
class Selection:
    """`scene` has a frame for each of the `groups`, which list the input's frames that went into it."""

    scene: Scene
    groups: list[list[int]]
    sharpness: Array  # of each of the input's frames
    reference: int | None = None  # the frame on whose pixels the fused image lies, if it lies on one
    unplaced: Sequence[int] = ()
    factor: int = 1  # by which the pixels of `scene` are finer than the input's

    def solved_with(self, options: Options) -> Options:
        return options

    def unseen(self) -> Source | None:
        """True where every frame was masked. None if that is known only once the frames are in register."""
        return None

    def by_group(self, kernels: Array) -> Array:
        """PSFs for the input's frames as those for the groups."""
        return kernels if len(kernels) == 1 else np.stack([kernels[group].mean(0) for group in self.groups])

    def by_frame(self, kernels: Array, details: list[dict[str, Any]]) -> tuple[Array, list[dict[str, Any]]]:
        """The groups' PSFs and details as those of the input's frames. One left out gets the least sharp group's."""
        if len(kernels) < len(self.groups):
            return kernels, details
        owners = {frame: index for index, group in enumerate(self.groups) for frame in group}
        worst = int(np.argmin([self.sharpness[group].mean() for group in self.groups]))
        indices, channels = [owners.get(frame, worst) for frame in range(len(self.sharpness))], self.scene.channels
        return kernels[indices], [
            entry | {"kept": frame in owners, "sharpness": float(self.sharpness[frame])}
            for frame, index in enumerate(indices)
            for entry in details[index * channels : (index + 1) * channels]
        ]


def is_needed(scene: Scene, options: Options) -> bool:
    return options.keep not in ("auto", 1) or fused_at_once(scene, options) < scene.frames


def fused_at_once(scene: Scene, options: Options) -> int:
    """How many frames or groups the solver gets at most."""
    wanted = scene.frames if options.keep == "auto" else share_of(scene.frames, options.keep)
    most = most_frames(scene.shape, options)
    if wanted <= max(_GROUPS, min(_MOST_APART, most)):
        return wanted
    frame_bytes = 4 * math.prod(scene.image.shape[1:])
    return max(2, min(_GROUPS, most, int(_MEMORY_SHARE * budget(options.memory) / frame_bytes)))


def selected(scene: Scene, options: Options) -> Selection:
    """The first channel decides for all."""
    heartbeat.expect(_TRANSFORMS * scene.frames * math.prod(scene.shape))
    window, sharpness = _middle(scene, _RANKING_SIDE), np.zeros(scene.frames)
    for frame in range(scene.frames):
        heartbeat.beat(math.prod(scene.shape))
        sharpness[frame] = sharpness_of(scene.piece(frame, 0, window).grey(anywhere=True))
    count = worth_fusing(sharpness) if options.keep == "auto" else share_of(scene.frames, options.keep)
    best, room = np.argsort(-sharpness, kind="stable")[:count], fused_at_once(scene, options)
    if count <= room:
        frames = sorted(best.tolist())
        return Selection(scene.only(frames), [[frame] for frame in frames], sharpness)
    groups = [sorted(group.tolist()) for group in np.array_split(best, room)]
    in_time = np.sort(best)[np.linspace(0, count - 1, min(_REFERENCE, room)).astype(int)]
    reference = _reference(scene.only(in_time.tolist()), options)
    means = np.empty((room, *scene.image.shape[1:]), np.float32)
    for index, group in enumerate(groups):
        means[index] = _mean_of(scene, group, reference)
    # A mean is less noisy than the stated gain says, and it is saturated at the middle frame's level.
    camera = replace(scene.camera_of(scene.frames // 2, 0), gain=None, stacked=True)
    stacked = replace(scene.only([group[0] for group in groups]), image=Indexed(means), excludes=(), variance=None)
    stacked = replace(stacked, camera=camera, cameras={}, colour_shifts=scene.colour_fractions)
    return Selection(stacked, groups, sharpness)


def looks_like_a_burst(scene: Scene) -> bool:
    if scene.frames < _JUDGED or len(scene.shape) != 2 or scene.region is not None:
        return False
    step, window = min(scene.frames // _JUDGED, _JUDGED_STEP), _middle(scene, _JUDGED_SIDE)
    first = (scene.frames - step * _JUDGED) // 2
    return is_burst([scene.piece(first + step * index, 0, window).grey(anywhere=True) for index in range(_JUDGED)])


def share_of(frames: int, share: float) -> int:
    return max(1, round(share * frames))


def _middle(scene: Scene, side: int) -> Window:
    return middle_of(scene.shape, [side] * len(scene.shape))


def _reference(few: Scene, options: Options) -> Observation:
    views = [piece.grey(anywhere=True) for piece in Frames(few, 0, options).pieces_in(window_of(few.shape))]
    counts = np.sum([view.seen | view.clipped for view in views], axis=0)
    values = np.sum([view.values for view in views], axis=0) / counts.clip(1)
    return Observation(values, counts > 0, np.zeros(counts.shape, bool), views[0].spacing).standardised()[0]


def _mean_of(scene: Scene, frames: list[int], reference: Observation) -> Array:
    """By channel and sample, in the input's encoding. It is NaN where no frame saw anything."""
    inspections = [inspection_of(scene, scene.frames // 2, channel) for channel in range(scene.channels)]
    whole = window_of(scene.shape)
    sums, counts, clipped = np.zeros((3, scene.channels, *scene.piece(frames[0], 0, whole).values.shape), np.float32)
    for frame in frames:
        heartbeat.beat()
        shift = shift_onto(reference, scene.piece(frame, 0, whole).grey(anywhere=True))
        pieces = [each.marked(scene.piece(frame, channel, whole, shift)) for channel, each in enumerate(inspections)]
        for channel, piece in enumerate(_without_warp(pieces, reference)):
            usable = np.isfinite(piece.values)
            if isinstance(level := piece.camera.saturation, float):  # its own file's
                piece = replace(piece, saturation=level)
            usable[: scene.colours] = piece.usable
            sums[channel] += np.where(usable, piece.values, 0)
            counts[channel] += usable
            clipped[channel, : scene.colours] += piece.clipped
    means = np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0)
    for channel, inspection in enumerate(inspections):
        if inspection.saturation is not None:
            means[channel][2 * clipped[channel] > counts[channel]] = inspection.saturation
    return np.stack([scene.as_given(mean, channel) for channel, mean in enumerate(means)])


def _without_warp(pieces: list[Piece], reference: Observation) -> list[Piece]:
    view = pieces[0].grey(anywhere=True)
    if len(view.shape) != 2 or not view.seen.any():
        return pieces
    warp = warp_onto(reference, view.standardised()[0])
    return [straightened(piece, warp) for piece in pieces]
