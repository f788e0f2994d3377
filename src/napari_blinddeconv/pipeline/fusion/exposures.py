"""Fusing a sky's long exposures. They are placed on one of them, and become one frame that is restored as a sky."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np

from napari_blinddeconv.lazy.blocks import Window, window_of
from napari_blinddeconv.lazy.copying import loaded
from napari_blinddeconv.lazy.sources import Indexed, Picked, Repeated, Source, Wrapper
from napari_blinddeconv.pipeline.estimate import estimate_one
from napari_blinddeconv.pipeline.fusion.coadd import Coadd, Member
from napari_blinddeconv.pipeline.fusion.exposure_survey import ENOUGH_STARS, Located, Surveyed, located_on, surveyed
from napari_blinddeconv.pipeline.fusion.placement import check_enough_placed, corners_of, median_frame
from napari_blinddeconv.pipeline.fusion.selection import Selection, share_of
from napari_blinddeconv.pipeline.options import Options
from napari_blinddeconv.solver import estimation
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.estimators.stars import Stars
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.placing import carried
from napari_blinddeconv.solver.numerics import filters, heartbeat
from napari_blinddeconv.solver.numerics.grid import Grid
from napari_blinddeconv.solver.sky.stacking import Seeing, common_mtf
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import Survey, spread
from napari_blinddeconv.tiling.tiles import budget

# A star with another peak of this share of its height is a speckle pattern, which a mean would throw away.
_SPECKLE = 0.2
# Stars are sought in up to this many frames, until one shows enough, and at a FWHM of at least this many pixels.
_TRIED, _NARROWEST = 3, 2.0
# An exposure takes about as long as this many of its transforms. It only paces the progress.
_TRANSFORMS = 40
# The image is kept if it takes up no more than this share of the memory. Otherwise each tile fits its own.
_KEPT_SHARE = 0.35


@dataclass(frozen=True)
class StackedExposures(Selection):
    """The one group is on pixels that are `factor` times finer than the reference's. `members` are by frame."""

    members: Mapping[int, Member] = field(default_factory=dict)

    def solved_with(self, options: Options) -> Options:
        kept = 2 * self.scene.image.nbytes * self.scene.image.in_memory  # with its variance
        options = replace(options, memory=options.memory and options.memory - kept)
        size = options.psf_size and tuple(self.factor * side for side in options.psf_size)
        return replace(
            options, frames="shared", field="uniform", upsample=1, spacing=options.result_spacing, psf_size=size
        )

    def unseen(self) -> Source:
        return _Missing(self.scene.image)

    def by_group(self, kernels: Array) -> Array:
        """The frames' shifts are no longer in their PSFs."""
        weights, by_channel = [self._seeing(frame).weight for frame in self.members], []
        for own in kernels.swapaxes(0, 1):
            centred = [carried(psfs.on_its_peak(own[frame % len(own)]), self._linear(frame)) for frame in self.members]
            filtered = [self._filtered(psf, frame) for psf, frame in zip(centred, self.members, strict=True)]
            by_channel.append(psfs.normalised(np.average(psfs.stacked(filtered), 0, weights)))
        return psfs.stacked(by_channel)[None]

    def by_frame(self, kernels: Array, details: list[dict[str, Any]]) -> tuple[Array, list[dict[str, Any]]]:
        """A frame that was left out gets the PSF of all."""
        frames = range(len(self.sharpness))
        own = [
            carried(self._filtered(psf, frame), np.linalg.inv(self._linear(frame)))
            if frame in self.members
            else carried(psf, np.eye(2) / self.factor)
            for frame in frames
            for psf in kernels[0]
        ]
        stacked = psfs.stacked(own)
        return stacked.reshape(len(frames), -1, *stacked.shape[1:]), super().by_frame(kernels, details)[1]

    def _linear(self, frame: int) -> Array:
        return self.factor * self.members[frame].located.placement.distortion.linear

    def _seeing(self, frame: int) -> Seeing:
        member = self.members[frame]
        return member.seeing_under(next(filter(None, member.frame.lights[0])))

    def _filtered(self, psf: Array, frame: int) -> Array:
        """By the frame's PSF over that of all."""
        grid = Grid([2 * side for side in psf.shape], (1.0, 1.0))
        relative = self._seeing(frame).mtf(grid) / common_mtf(grid, [self._seeing(each) for each in self.members])
        return psfs.normalised(grid.cut(grid.invert(grid.otf(psf) * relative), psf.shape).clip(0))


def stacked(scene: Scene, options: Options, metadata: Mapping[str, Any], with_wcs: list[int]) -> Selection | None:
    """None unless the frames are such exposures. The first channel places all, on a frame `with_wcs` if it can."""
    is_open = options.restorer.name == "auto" and options.method.name in ("auto", "stars")
    if not (is_open and len(scene.shape) == 2 and scene.frames > 1):
        return None
    recordings = [scene.only([frame]) for frame in range(scene.frames)]
    if not (fwhm := _width_of_stars(recordings, options, is_sky=len(with_wcs) > 1)):
        return None
    heartbeat.expect(_TRANSFORMS * math.prod(scene.image.shape))
    if fwhm < _NARROWEST:
        recordings = [_with_spikes_kept(recording) for recording in recordings]
    fwhm = max(fwhm, _NARROWEST)
    frames = [surveyed(recording, fwhm) for recording in recordings]
    reference, located = _placed(frames, fwhm, metadata, with_wcs, scene.lies_on_first)
    unplaced = [frame for frame in range(scene.frames) if frame not in located]
    has_stars = sum(len(frame.stars.peaks) >= ENOUGH_STARS for frame in frames) > scene.frames / 2
    if len(located) < max(scene.frames / 2, 2) and not (has_stars or scene.shapes or len(with_wcs) > 1):
        return None  # too few stars to go by, so they are matched as a burst is
    check_enough_placed(unplaced, scene.frames, metadata)
    factor, everyone = options.upsample, _members(frames, located, reference, fwhm, options.upsample)
    widths = np.array([everyone[frame].seeing.fwhm if frame in located else np.inf for frame in range(scene.frames)])
    count = len(located) if options.keep == "auto" else min(share_of(scene.frames, options.keep), len(located))
    members = {frame: everyone[frame] for frame in sorted(np.argsort(widths, kind="stable")[:count].tolist())}
    one = _as_one_frame(recordings[reference], list(members.values()), everyone[reference], options)
    sharpness = np.square(widths[reference] / widths)
    return StackedExposures(one, [list(members)], sharpness, reference, unplaced, factor, members)


def _width_of_stars(recordings: list[Scene], options: Options, is_sky: bool) -> float | None:
    """Their FWHM in the frame that shows them best, if that is a sky whose stars are single peaks."""
    findings, by_stars = [], replace(options, method=Stars())
    for frame in islice(spread(len(recordings)), _TRIED):
        support = estimation.support_for(recordings[frame].shape, None)
        survey = Survey(replace(recordings[frame], region=None), 0, 0)
        if not (survey.scenery.is_sky or is_sky):
            continue
        found = estimate_one(survey.views(support)[:1], support, by_stars, 0, survey.scenery)
        if not found.leaves_unchanged:
            findings.append(found)
            if not found.doubtful:
                break
    if not findings:
        return 2 * _NARROWEST if is_sky else None
    psf = max(findings, key=lambda found: found.confidence or 0).psf
    return psfs.mean_fwhm(psf) if len(filters.peaks(psf, psf > _SPECKLE * psf.max())) == 1 else None


def _with_spikes_kept(recording: Scene) -> Scene:
    """A star on one pixel looks like a hot one. Only the other exposures tell them apart."""
    cameras = {index: replace(camera, psf_shoulder=0.0) for index, camera in recording.cameras.items()}
    return replace(recording, cameras=cameras, inspections={})


def _placed(
    frames: list[Surveyed], fwhm: float, metadata: Mapping[str, Any], with_wcs: list[int], on_first: bool
) -> tuple[int, dict[int, Located]]:
    """The reference, and the frames on it. The first may be the odd one out, and then gives way."""
    tried: dict[int, dict[int, Located]] = {}
    for first in islice(dict.fromkeys([0] * on_first + list(spread(len(frames)))), _TRIED):
        tried[first] = located_on(first, frames, fwhm, metadata, with_wcs)
        if len(tried[first]) > (1 if on_first else len(frames) / 2):
            break
    first = max(tried, key=lambda frame: len(tried[frame]))
    if on_first or len(located := tried[first]) < 2:
        return first, tried[first]
    corners = corners_of(window_of(frames[first].scene.shape)).T
    moved = {frame: each.placement.distortion(corners).T for frame, each in located.items()}
    reference = median_frame(moved, [frame for frame in with_wcs if frame in located] or list(located))
    return reference, tried.get(reference) or located_on(reference, frames, fwhm, metadata, with_wcs)


def _members(
    frames: list[Surveyed], located: dict[int, Located], reference: int, fwhm: float, factor: int
) -> dict[int, Member]:
    placements = {frame: each.placement for frame, each in located.items()}
    stars, usual = frames[reference].stars, (fwhm / psfs.FWHM_PER_DEVIATION) ** 2 * np.eye(2)
    points = stars.spreads[stars.most_like_points()]
    own = np.median(points, axis=0) if len(points) else usual
    areas = {frame: abs(np.linalg.det(each.distortion.linear)) for frame, each in placements.items()}
    mean = np.mean([each.transparency / areas[frame] for frame, each in placements.items()])
    members = {}
    for frame, each in placements.items():
        transparency, pitch = float(each.transparency / mean), factor * math.sqrt(areas[frame])
        # No seeing is so much better than the reference's.
        variances, axes = np.linalg.eigh(own + each.spread)
        seeing = Seeing(
            factor**2 * axes * variances.clip(np.trace(own) / 16) @ axes.T, pitch, (transparency / pitch) ** 2
        )
        members[frame] = Member(frames[frame], located[frame], seeing, transparency)
    return members


def _as_one_frame(scene: Scene, members: list[Member], reference: Member, options: Options) -> Scene:
    factor, memory = options.upsample, budget(options.memory)
    coadd = Coadd(members, reference, factor, (1 - _KEPT_SHARE) * memory / 2)
    both: Source = coadd
    if coadd.nbytes <= _KEPT_SHARE * memory:
        both = Indexed(loaded(coadd, lambda *_: heartbeat.beat(), cluster=False), coadd.paths)
    spacing = tuple(step / factor for step in scene.camera.spacing)
    cameras = {
        (0, channel): replace(
            scene.camera_of(0, channel),
            spacing=spacing,
            gain=None,
            saturation=coadd.saturation(channel),
            pitch=factor,
            psf_shoulder=None,
        )
        for channel in range(scene.channels)
    }
    return replace(
        scene,
        layout=scene.layout.finer(factor),
        image=Picked(both, [0]),
        variance=Picked(both, [1]),
        excludes=(),
        region=scene.region and Repeated(scene.region, factor),
        camera=cameras[0, 0],
        cameras=cameras,
        shapes=(),
        inspections={},
    )


@dataclass(eq=False)
class _Missing(Wrapper):
    def __post_init__(self) -> None:
        self.shape, self.dtype = self.base.shape, np.dtype(bool)

    def read(self, window: Window) -> Array:
        return np.asarray(np.isnan(self.base.read(window)))
