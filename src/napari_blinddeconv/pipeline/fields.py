"""Finding out whether the blur varies, once each channel has a PSF, and settling the field to restore with."""

from dataclasses import replace
from itertools import product

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.pipeline.findings import Finding
from napari_blinddeconv.pipeline.options import Options
from napari_blinddeconv.pipeline.psf_field import PsfField
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.fields.from_depth import depth_field
from napari_blinddeconv.solver.fields.from_roll import roll_field
from napari_blinddeconv.solver.fields.from_specimen import specimen_field
from napari_blinddeconv.solver.fields.from_stars import star_field
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.optics import cutoff_of, immersion_of
from napari_blinddeconv.solver.numerics import heartbeat
from napari_blinddeconv.tiling.axes import Layout
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import Survey

# A specimen is cut into at most so many windows along each side, whose sides lie between these. A sky's are wider.
_WINDOWS, _ROLL_WINDOWS = 5, 3
_SIDES = 120, 256
_SKY_SIDE = 600
# A field is sought only with this many windows of a specimen. It can be forced with that many.
_FEWEST_WINDOWS, _FEWEST_IF_FORCED = 9, 4
# A window with under this share of the highest contrast is empty, as the sky around a planet is.
_LIVELY = 0.05


def field_of(scene: Scene, options: Options, channel: int, finding: Finding) -> Array | None:
    """The PSFs by node. None if one PSF is to serve, or if no field can be found."""
    forced = options.field == "varying"
    if options.field == "uniform" or finding.leaves_unchanged or not options.can_vary:
        return None
    blur = finding.verdict and finding.verdict.blur
    if len(scene.shape) == 3:
        return _by_depth(scene, options, channel, finding, forced)
    if blur == "stars":
        return _by_stars(scene, channel, finding.psf, forced)
    if blur in (None, "free-form", "lamps"):
        return _by_roll(scene, channel, finding.psf, forced) if forced or "uneven" in finding.remarks else None
    if forced or (options.method.name == "auto" and not finding.doubtful):
        return _by_specimen(scene, options, channel, finding.psf, forced)
    return None


def check_shape(psf_field: PsfField, layout: Layout) -> None:
    if psf_field.shape != layout.spatial_shape:
        raise InputError(
            f"The PSF field is for images of the shape {psf_field.shape}, but this one has "
            f"{layout.spatial_shape}. Use the whole frame, or one PSF from the field's `at`."
        )


def check_given(psf_field: PsfField, layout: Layout, options: Options) -> None:
    check_shape(psf_field, layout)
    if len(psf_field.psfs) not in (1, layout.length("C")):
        raise InputError(
            f"The PSF field is for {len(psf_field.psfs)} channels, but the image has {layout.length('C')}. "
            "Give a field with one channel for all, or one for each."
        )
    if options.psf_spacing and options.psf_grid and not np.allclose(options.psf_spacing, options.psf_grid, 0.005, 0):
        raise InputError("The PSF field has other pixels than the image, and is not resampled. Measure it on the same.")
    if options.field != "uniform" and (options.frames == "fuse" or not options.restorer.takes_a_field):
        raise InputError(
            'A PSF field cannot be used to fuse frames, or with this restorer. Use restorer="auto", or field="uniform" '
            "for the PSF at its centre."
        )


def _by_depth(scene: Scene, options: Options, channel: int, finding: Finding, forced: bool) -> Array | None:
    optics, fit = options.optics_of(channel), finding.verdict.optics if finding.verdict else None
    if optics is None or options.psf_grid is None or optics.sample_index is None or not (fit and fit.na and fit.kind):
        return None
    optics = replace(optics, immersion_index=immersion_of(optics), na=fit.na, kind=fit.kind, sheet_um=fit.sheet_um)
    return depth_field(optics, options.psf_grid, scene.shape[0], finding.psf.shape, forced)


def _by_stars(scene: Scene, channel: int, psf: Array, forced: bool) -> Array | None:
    if min(scene.shape) < _SIDES[0]:
        return None
    counts = [min(-(-n // _SKY_SIDE), _WINDOWS) for n in scene.shape]
    views = _windows(scene, channel, counts, _SKY_SIDE)
    return star_field(views, scene.shape, psf, forced) if views else None


def _by_roll(scene: Scene, channel: int, psf: Array, forced: bool) -> Array | None:
    views = _windows(scene, channel, [_ROLL_WINDOWS] * 2, _SIDES[1])
    return roll_field(views, scene.shape, psf, forced) if views else None


def _by_specimen(scene: Scene, options: Options, channel: int, psf: Array, forced: bool) -> Array | None:
    counts = [min(max(n // _SIDES[0], 2 * forced), _WINDOWS) for n in scene.shape]
    fewest = _FEWEST_IF_FORCED if forced else _FEWEST_WINDOWS
    if np.prod(counts) < fewest or min(scene.shape) < _SIDES[0]:
        return None
    cutoff = cutoff_of(options.optics_of(channel), options.psf_grid[-1]) if options.psf_grid else None
    views = _windows(scene, channel, counts, _SIDES[1], 0 if forced else _LIVELY)
    return specimen_field(views, scene.shape, psf, cutoff, forced) if len(views) >= fewest else None


def _windows(scene: Scene, channel: int, counts: list[int], largest: int, least: float = 0) -> list[Observation]:
    """Standardised, from the middle frame. They spread evenly from border to border, and do not overlap.

    Those with under the share `least` of the highest contrast are left out.
    """
    frame = scene.frames // 2
    survey = Survey(scene, frame, channel)
    whole = survey.piece.grey() if survey.whole else None
    sides = [min(n // count, largest) for n, count in zip(scene.shape, counts, strict=True)]
    starts = (
        np.linspace(0, n - side, count).astype(int) for n, side, count in zip(scene.shape, sides, counts, strict=True)
    )
    found = []
    for corner in product(*starts):
        heartbeat.beat()
        window = tuple(slice(int(at), int(at) + side) for at, side in zip(corner, sides, strict=True))
        view = whole.cropped(window) if whole else survey.piece_in(window).grey()
        if view.seen.mean() > 0.5 and view.units[1]:
            found.append((view.units[1], replace(view.standardised()[0], corners=np.array([corner]))))
    highest = max((contrast for contrast, _ in found), default=0)
    return [view for contrast, view in found if contrast > least * highest]
