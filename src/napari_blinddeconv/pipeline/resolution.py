"""How fine a result's detail is: a round PSF for a sky or where one is asked for, and else what the data support."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from napari_blinddeconv.pipeline.estimate import Psfs
from napari_blinddeconv.pipeline.options import Options
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.measures.cutoffs import cutoffs_of
from napari_blinddeconv.solver.measures.sources import are_resolved
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.methods import Scenery
from napari_blinddeconv.solver.model.observation import Observation, mean_of
from napari_blinddeconv.solver.model.optics import Optics, cutoff_of
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import Survey, inspection_of

# Of the stars' own width: what they usually keep, and at most.
_SHARE, _MOST_SHARE = 0.48, 0.9
# Narrower stars would fall between the pixels, and one colour of a Bayer mosaic has only every other pixel. But no
# star is widened for that.
_NARROWEST = 2.0
_NARROWEST_IN_A_MOSAIC = 1.5  # cells


def resolution_for(scene: Scene, options: Options, found: Psfs, is_sky: bool) -> float | Literal["auto"]:
    """A round PSF's FWHM in the result's pixels, or 0. It stays "auto" if each frame's own signal is to set it.

    All frames and channels of a sky share theirs, so that stars keep their colour.
    """
    if options.resolution != "auto" or not is_sky:
        return options.resolution
    changed = zip(*np.broadcast_to(~found.unchanged, found.kernels.shape[:2]).nonzero(), strict=True)
    widest = max(psfs.mean_fwhm(found.kernels[index]) for index in changed) * scene.strides[-1] * options.upsample
    narrowest = _NARROWEST_IN_A_MOSAIC * scene.period if scene.camera.bayer else _NARROWEST
    return round(min(max(_SHARE * widest, narrowest), _MOST_SHARE * widest), 2)


def round_psf_of(options: Options) -> float:
    """Its FWHM once `resolution_for` has settled the options, or 0 if there is none."""
    return 0.0 if options.resolution == "auto" else options.resolution


def cutoffs_for(samples: Sequence[Observation], psf: Array, optics: Optics | None) -> tuple[float, ...] | None:
    """Of the frames that make one image. `optics` come with a spacing in micrometres. None if nothing was recorded."""
    lit = [sample for sample in samples if sample.seen.any()]
    view = mean_of(lit) if lit else None
    if view is None or not view.seen.any() or not view.units[1]:
        return None
    *axial, y, x = cutoffs_of(view.standardised()[0], psf)
    share = min((cutoff_of(optics, view.spacing[-1]) or x) / x, 1)
    return *axial, share * y, share * x


def usual_cutoffs(scene: Scene, options: Options, found: Psfs) -> list[tuple[float, ...] | None]:
    """By channel, the median of the frames'."""
    by_channel = []
    for channel, psf in enumerate(found.kernels[0]):
        optics = options.optics_of(channel) if options.spacing else None
        greys = (Survey(scene, frame, channel).piece.grey(anywhere=True) for frame in range(scene.frames))
        each = [own for grey in greys if (own := cutoffs_for([grey], psf, optics))]
        by_channel.append(tuple(np.median(each, axis=0).tolist()) if each else None)
    return by_channel


def is_restored_as_sky(scene: Scene, options: Options, found: Psfs) -> bool:
    """Whether that holds for every channel that is restored at all. Of channels that are alike, one is enough."""
    if len(scene.shape) == 3 or found.unchanged.all():
        return False
    if scene.positions is not None:
        return options.restorer_for(Scenery(is_sky=True)).meets_resolution
    if scene.cube_scenery:
        return options.restorer_for(scene.cube_scenery).meets_resolution
    is_changed = [not column.all() for column in found.unchanged.T]
    channels = (channel for channel in range(scene.channels) if is_changed[channel % len(is_changed)])
    sceneries = (_scenery_under(scene, options, channel, found) for channel in channels)
    are_skies = (options.restorer_for(scenery).meets_resolution for scenery in sceneries)
    return any(are_skies) if scene.channels_are_alike else all(are_skies)


def _scenery_under(scene: Scene, options: Options, channel: int, found: Psfs) -> Scenery:
    """Sparse cells or spheres look like a sky until their PSF is known. As one, they would be broken into stars."""
    frame = scene.frames // 2
    scenery = inspection_of(scene, frame, channel).scenery
    is_of_stars = scene.camera.looks_at_the_sky or any(each.get("blur") == "stars" for each in found.fitted)
    if is_of_stars or not scenery.is_sky:
        return scenery
    psf = np.broadcast_to(found.kernels, (scene.frames, scene.channels, *found.kernels.shape[2:]))[frame, channel]
    view = Survey(scene, frame, channel).piece.grey(anywhere=True).standardised()[0]
    return replace(scenery, is_sky=not are_resolved(view, psf, is_a_specimen=options.spacing is not None))
