"""Fusing a sky's long exposures. They are placed by their stars, read one at a time, and averaged into one frame."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from napari_blinddeconv.lazy.blocks import window_of
from napari_blinddeconv.lazy.sources import Indexed
from napari_blinddeconv.pipeline.bursts.selection import Selection, only, share_of
from napari_blinddeconv.pipeline.estimate import estimate_one
from napari_blinddeconv.pipeline.options import Options
from napari_blinddeconv.solver import estimation
from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.estimators.stars import Stars
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.numerics import filters, heartbeat
from napari_blinddeconv.solver.sky import stacking
from napari_blinddeconv.solver.sky.matching import Motion
from napari_blinddeconv.solver.sky.stacking import Placed, Placement, Sums
from napari_blinddeconv.tiling import bayer
from napari_blinddeconv.tiling.piece import Piece
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import Survey, spread

# A star with another peak of this share of its height is a speckle pattern, which a mean would throw away.
_SPECKLE = 0.2
# Stars are sought in this many frames, in case of clouds, and at a FWHM of at least this many pixels.
_TRIED, _NARROWEST = 3, 2.0
# An exposure takes about as long as this many of its transforms. It only paces the progress.
_TRANSFORMS = 60


@dataclass(frozen=True)
class Stacked(Selection):
    """The one group is on the pixels of the frame `reference`. `shares` are those of its frames in the mean."""

    reference: int
    shares: Array
    unplaced: list[int]
    unseen: Array  # with the axes of the scene's image

    def by_group(self, kernels: Array) -> Array:
        """The frames' shifts are no longer in their PSFs."""
        if len(kernels) == 1:
            return kernels
        centred = np.reshape([psfs.on_its_peak(psf) for psf in kernels.reshape(-1, *kernels.shape[-2:])], kernels.shape)
        return np.average(centred[self.groups[0]], axis=0, weights=self.shares)[None].astype(np.float32)


def stacked(scene: Scene, options: Options, with_wcs: list[int]) -> Stacked | None:
    """None unless the frames are such exposures. The first channel places all, on a frame `with_wcs` if it can."""
    is_open = options.restorer.name == "auto" and options.method.name in ("auto", "stars")
    if not (is_open and len(scene.shape) == 2 and scene.frames > 1 and (fwhm := _width_of_stars(scene, options))):
        return None
    heartbeat.expect(_TRANSFORMS * scene.frames * scene.channels * math.prod(scene.shape))
    if not (placements := _placements(scene, fwhm)):
        return None
    count = scene.frames if options.keep == "auto" else share_of(scene.frames, options.keep)
    frames = sorted(sorted(placements, key=lambda frame: -placements[frame].sharpness)[:count])
    solved = [frame for frame in with_wcs if frame in frames] or [frame for frame in with_wcs if frame in placements]
    reference = _median_frame(placements, scene.shape, solved or frames)
    unplaced = [frame for frame in range(scene.frames) if frame not in placements]
    placements = {frame: each.against(placements[reference]) for frame, each in placements.items()}
    sharpness = np.array([placements[frame].sharpness if frame in placements else 0 for frame in range(scene.frames)])
    mean = _Mean(scene, {frame: placements[frame] for frame in frames}, reference, fwhm)
    images, variances, levels = zip(*map(mean.of, range(scene.channels)), strict=True)
    cameras = {
        (0, channel): replace(scene.camera_of(reference, channel), gain=None, saturation=level)
        for channel, level in enumerate(levels)
    }
    image, variance = Indexed(np.stack(images)[None]), Indexed(np.stack(variances)[None])
    one = replace(only(scene, [reference]), image=image, variance=variance, excludes=(), cameras=cameras)
    return Stacked(one, [frames], sharpness, reference, mean.shares, unplaced, np.isnan(np.stack(images)[None]))


def _placements(scene: Scene, fwhm: float) -> dict[int, Placement]:
    """On one frame that shares its stars with at least half of all. There may be none."""
    stars = [stacking.landmarks_in(_piece(scene, frame, 0).grey(anywhere=True), fwhm) for frame in range(scene.frames)]
    for first in islice(spread(scene.frames), _TRIED):
        found = {frame: stacking.placement_of(own, stars[first], fwhm) for frame, own in enumerate(stars)}
        placements = {frame: placement for frame, placement in found.items() if placement}
        if len(placements) >= max(scene.frames / 2, 2):
            return placements
    return {}


def _width_of_stars(scene: Scene, options: Options) -> float | None:
    """Their FWHM in one of the frames, if that is a sky whose stars are single peaks."""
    support, anywhere = estimation.support_for(scene.shape, None), replace(scene, region=None, inspections={})
    for frame in islice(spread(scene.frames), _TRIED):
        if (survey := Survey(anywhere, frame, 0)).scenery.is_sky:
            found = estimate_one(
                [survey.views(support)[0]], support, replace(options, method=Stars()), 0, survey.scenery
            )
            if len(filters.peaks(found.psf, found.psf > _SPECKLE * found.psf.max())) > 1:
                return None
            if not found.leaves_unchanged:
                return max(psfs.mean_fwhm(found.psf), _NARROWEST)
    return None


def _piece(scene: Scene, frame: int, channel: int) -> Piece:
    heartbeat.beat()
    return Survey(scene, frame, channel).piece_in(window_of(scene.shape))


def _median_frame(placements: dict[int, Placement], shape: Shape, candidates: list[int]) -> int:
    """The one whose corners lie nearest to those of the others, or the first of two."""
    corners = np.array(list(np.ndindex(2, 2))) * shape
    moved = {frame: placement.motion(corners) for frame, placement in placements.items()}
    everyone = np.stack(list(moved.values()))
    return min(candidates, key=lambda frame: np.linalg.norm(everyone - moved[frame], axis=2).sum().round(1))


class _Mean:
    """It has the frames' mean transparency, and the sky of the `reference`."""

    def __init__(self, scene: Scene, placements: dict[int, Placement], reference: int, fwhm: float) -> None:
        self._scene, self._placements, self._reference, self._fwhm = scene, placements, reference, fwhm
        self._transparency = float(np.mean([each.transparency for each in placements.values()]))
        self.shares = np.zeros(len(placements))

    def of(self, channel: int) -> tuple[Array, Array, float | None]:
        """Its samples in the input's encoding, their variances, and their level of saturation."""
        scene, colours = self._scene, range(self._scene.colours)
        piece = _piece(scene, self._reference, channel)
        skies = [stacking.placed(piece.sample(colour), Motion(np.eye(3, 2)), 1) for colour in colours]
        first, second = ([Sums(scene.shape) for _ in colours] for _ in range(2))
        for _, colour, exposure in self._exposures(channel, skies):
            first[colour].add(exposure)
        consensus = [first.pop(0).consensus() for _ in colours]
        for number, colour, exposure in self._exposures(channel, skies):
            share = list(self._placements.values())[number].sharpness
            second[colour].add(stacking.without_outliers(exposure, consensus[colour], self._fwhm), share)
            self.shares[number] += share * float(exposure.weights.mean())
        values, variances = piece.values.copy(), np.ones(piece.values.shape, np.float32)
        for colour, sums in enumerate(second):
            values[colour], variances[colour] = sums.mean(), sums.variance()
        level = min((level for sums in second if (level := sums.saturation()) is not None), default=None)
        pixels = slice(None), *window_of(scene.layout.spatial_shape)
        return scene.as_given(values, channel)[pixels], scene.on_pixels(variances)[pixels], level

    def _exposures(self, channel: int, skies: list[Placed]) -> Iterator[tuple[int, int, Placed]]:
        scene = self._scene
        offsets = bayer.offsets_of(scene.camera.bayer, scene.colours)  # from the colour in which the stars were found
        for number, (frame, placement) in enumerate(self._placements.items()):
            piece, linear = _piece(scene, frame, channel), placement.motion.matrix[:2]
            for colour, offset in enumerate(offsets):
                motion = Motion(np.vstack([linear, placement.motion(offset) - offset]))
                exposure = stacking.placed(piece.sample(colour), motion, placement.transparency / self._transparency)
                yield number, colour, stacking.on_the_sky_of(exposure, skies[colour])
