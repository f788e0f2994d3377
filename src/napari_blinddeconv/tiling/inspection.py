"""What is measured once on each frame and channel, and then marks every piece of it in the same way."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Shape, thinned
from napari_blinddeconv.solver.measures.black import Black, black_in
from napari_blinddeconv.solver.measures.defects import DefectRule, Defects, find_defects
from napari_blinddeconv.solver.measures.empty_areas import dead_lines, empty_areas
from napari_blinddeconv.solver.measures.flicker import Flicker
from napari_blinddeconv.solver.measures.noise import noise_model
from napari_blinddeconv.solver.measures.saturation import pile_up_level, plateau_level
from napari_blinddeconv.solver.measures.scenery import scenery_of
from napari_blinddeconv.solver.measures.slices import SliceFaults, slice_faults_in
from napari_blinddeconv.solver.measures.variance import UsualVariance, calmed, usual_variance
from napari_blinddeconv.solver.model.methods import Scenery
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.tiling.piece import Piece


@dataclass(frozen=True)
class Inspection:
    """How one frame and channel departs from a blurred scene plus noise."""

    saturation: float | None
    # A few saturated stars may all lie outside the sample of a large frame. They are then brighter than this.
    brightest_sampled: float
    defect_rules: tuple[DefectRule | None, ...]  # by colour
    may_have_empty_areas: bool
    flicker: Flicker | None
    slice_faults: SliceFaults
    scenery: Scenery
    wrong_gain: float | None  # a stated gain that the pixels contradict
    is_blank: bool
    usual_variances: tuple[UsualVariance, ...]  # by colour, if a variance is stated
    blacks: tuple[Black | None, ...]  # by colour, if this is a sky that was clipped to black
    left_out: dict[str, int]  # pixels by cause; for a large frame, scaled up from the sample

    def marked(self, piece: Piece) -> Piece:
        """The piece with its empty areas, its defects and its saturated pixels outside M."""
        if self.may_have_empty_areas:
            piece = without_empty_areas(piece)
        piece = _under_black(_weighted(piece, self.usual_variances), self.blacks)
        piece = _without_unlit_planes(piece, self.flicker)
        if any(self.defect_rules):
            found = [
                rule.defects_in(values, usable) if rule else Defects.none_in(usable)
                for rule, values, usable in zip(self.defect_rules, piece.values, piece.usable, strict=False)
            ]
            piece = _without_defects(piece, found)
        level = self.saturation
        if self.brightest_sampled < math.inf and piece.light.max(initial=-math.inf) > self.brightest_sampled:
            level = _saturation_in(piece)
        return replace(piece, saturation=level, slice_faults=self.slice_faults)


def measured(
    sample: Piece, shape: Shape, flicker: Flicker | None = None, plane_shifts: Array | None = None
) -> tuple[Inspection, Piece]:
    """For a frame with this shape, of which `sample` is all or a part: what was found, and that sample marked."""
    camera = sample.camera
    whole = sample.usable.shape[1:] == shape
    rules: tuple[DefectRule | None, ...] = ()
    has_flat_areas = False
    if camera.finds_defects:
        sample = without_empty_areas(sample)
        has_flat_areas = bool(sample.empty.any() or sample.defects.any())
    stated = () if sample.variance is None else zip(sample.values, sample.variance, sample.usable, strict=False)
    usual_variances = tuple(usual_variance(*colour) for colour in stated)
    sample = _weighted(sample, usual_variances)
    blacks = _blacks_in(sample) if camera.finds_defects and len(shape) == 2 else ()
    sample = _under_black(sample, blacks)
    sample = with_defects = _without_unlit_planes(sample, flicker)
    if camera.finds_defects:
        found = [find_defects(sample.sample(colour), camera.psf_shoulder) for colour in range(len(sample.usable))]
        rules = tuple(rule if defects.all.any() or not whole else None for rule, defects in found)
        sample = _without_defects(sample, [defects for _, defects in found])
    searched = isinstance(camera.saturation, str)
    level = _saturation_in(sample) if isinstance(camera.saturation, str) else camera.saturation
    sample = replace(sample, saturation=level)
    unseen_may_clip = searched and level is None and not whole and sample.usable.any()
    standard, slice_faults = _standardised(sample), SliceFaults()
    if standard and camera.finds_defects:
        first = replace(standard, corners=sample.corners).windows()[0]
        slice_faults = slice_faults_in(first, int(sample.corners[0, -2]), plane_shifts, whole)
    if slice_faults.line_shift:  # a scan has no hot pixels, and what seemed to be were the teeth of its offset lines
        sample, rules = replace(with_defects, saturation=level), ()
    if slice_faults.names or slice_faults.may_have_seams:
        sample = replace(sample, slice_faults=slice_faults)
        standard = _standardised(sample)
    inspection = Inspection(
        saturation=level,
        brightest_sampled=float(sample.light.max()) if unseen_may_clip else math.inf,
        defect_rules=rules,
        may_have_empty_areas=camera.finds_defects and (not whole or has_flat_areas),
        flicker=flicker,
        slice_faults=slice_faults,
        scenery=_scenery(standard, sample) if standard else Scenery(),
        wrong_gain=camera.gain if standard and standard.gain and not noise_model(standard).stated else None,
        is_blank=_is_blank(sample),
        usual_variances=usual_variances,
        blacks=blacks,
        left_out=_counts(sample, shape),
    )
    return inspection, sample


def without_empty_areas(piece: Piece) -> Piece:
    """Dead columns and rows are found in the same way, but they are defects, and are filled in."""
    empty = np.stack([empty_areas(values, usable) for values, usable in zip(piece.values, piece.usable, strict=False)])
    lines = dead_lines(empty, piece.usable)
    return replace(piece, usable=piece.usable & ~empty, empty=empty & ~lines, defects=lines)


def _weighted(piece: Piece, usual: Sequence[UsualVariance]) -> Piece:
    """With the reliability of each pixel, and with single noisy ones calmed."""
    if piece.variance is None:
        return piece
    values, reliability = piece.values.copy(), np.empty(piece.usable.shape, np.float32)
    for colour, usable in enumerate(piece.usable):
        reliability[colour] = usual[colour].reliability(values[colour], piece.variance[colour], usable)
        values[colour] = calmed(values[colour], reliability[colour], usable)
    return replace(piece, values=values, reliability=reliability)


def _blacks_in(sample: Piece) -> tuple[Black | None, ...]:
    """Other pictures may well be black, or may have been cut out of their background."""
    blacks = tuple(black_in(values, usable) for values, usable in zip(sample.values, sample.usable, strict=False))
    standard = _standardised(_under_black(sample, blacks)) if any(blacks) else None
    return blacks if standard and _scenery(standard, sample).is_sky else ()


def _under_black(piece: Piece, blacks: Sequence[Black | None]) -> Piece:
    if not blacks:
        return piece
    values = piece.values.copy()
    reliability = np.ones(piece.usable.shape, np.float32) if piece.reliability is None else piece.reliability.copy()
    for colour, black in enumerate(blacks):
        if black:
            reliability[colour] *= black.reliability(values[colour])
            values[colour] = black.filled(values[colour], piece.usable[colour], piece.corners[0])
    return replace(piece, values=values, reliability=reliability, blacks=blacks)


def _scenery(standard: Observation, sample: Piece) -> Scenery:
    scenery = scenery_of(standard, len(sample.usable) == 3, sample.camera.stacked, sample.camera.looks_at_the_sky)
    return replace(scenery, shows_points=True, is_sky=True, pitch=pitch) if (pitch := sample.camera.pitch) else scenery


def _without_unlit_planes(piece: Piece, flicker: Flicker | None) -> Piece:
    piece = replace(piece, flicker=flicker)
    if not piece.unlit.any():
        return piece
    return replace(piece, usable=piece.usable & ~piece.unlit, empty=piece.empty | (piece.usable & piece.unlit))


def _without_defects(piece: Piece, by_colour: Sequence[Defects]) -> Piece:
    """What was drawn on the recording is treated as an empty area is, and so comes back as it was."""
    left_out, drawn = np.stack([each.all for each in by_colour]), np.stack([each.drawn for each in by_colour])
    defects = piece.defects | (left_out & ~drawn)
    return replace(piece, usable=piece.usable & ~left_out, defects=defects, empty=piece.empty | drawn)


def _saturation_in(piece: Piece) -> float | None:
    level = pile_up_level(piece.light)
    if level is not None:
        return level
    plateaus = [plateau_level(values, usable) for values, usable in zip(piece.values, piece.usable, strict=False)]
    return min((level for level in plateaus if level is not None), default=None)


def _standardised(sample: Piece) -> Observation | None:
    view = sample.sample(0) if len(sample.usable) == 1 else sample.grey(anywhere=True)
    return view.standardised()[0] if view.seen.any() and view.units[1] else None


def _is_blank(sample: Piece) -> bool:
    values, usable = sample.values[: len(sample.usable)], sample.usable
    return not usable.any() or not (np.ptp(thinned(values, usable)) or np.ptp(values[usable]))


def _counts(sample: Piece, shape: Shape) -> dict[str, int]:
    """A pixel counts if any of its colours is left out. In a Bayer mosaic each colour is a pixel of its own."""
    camera = sample.camera
    scale = math.prod(shape) / sample.usable[0].size
    causes = {"defects": sample.defects, "empty": sample.empty, "saturated": sample.clipped}
    pixels = {cause: mask if camera.bayer or not mask.ndim else mask.any(0) for cause, mask in causes.items()}
    return {cause: round(scale * np.count_nonzero(mask)) for cause, mask in pixels.items()}
