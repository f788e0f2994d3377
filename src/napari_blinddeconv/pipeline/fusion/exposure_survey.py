"""What is measured on each of a sky's exposures, and where each lies on one of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from napari_blinddeconv.io import sky_coordinates
from napari_blinddeconv.lazy.blocks import Window, around, inside, widened, window_of
from napari_blinddeconv.pipeline.fusion.overviews import Overview, pieces_of
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.measures.noise import sky_noise_model
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.placing import Placed, applied, are_inside
from napari_blinddeconv.solver.sky import landmarks
from napari_blinddeconv.solver.sky.distortion import MOST_DEGREE, Distortion
from napari_blinddeconv.solver.sky.landmarks import Landmarks, Placement
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import Survey

# Skies are compared on copies with this many pixels at most.
_OVERVIEW = 5000
# A map between two exposures is fitted to a lattice with this many points along each axis.
_LATTICE = 25
# With fewer stars than this in their overlap, two exposures are where their headers say, if the stars say nothing else.
ENOUGH_STARS = 8


@dataclass(frozen=True)
class Light:
    """Of one colour of one channel: a small copy, the sky's level and variance, its rise, and where pixels clip."""

    overview: Placed
    sky: float
    variance: float
    gain: float
    saturation: float


@dataclass(frozen=True)
class Surveyed:
    """`lights` are by channel and colour, and None where nothing was recorded. The first channel has the `stars`."""

    scene: Scene
    stars: Landmarks
    lights: Sequence[Sequence[Light | None]]


@dataclass(frozen=True)
class Located:
    """The placement holds for this `window` of the exposure."""

    placement: Placement
    window: Window


def surveyed(recording: Scene, fwhm: float) -> Surveyed:
    stars, lights, colours = landmarks.NO_LANDMARKS, [], range(recording.colours)
    for channel in range(recording.channels):
        overviews = [Overview(recording.shape, (1.0, 1.0), _OVERVIEW) for _ in colours]
        levels = np.full(len(colours), np.inf)
        for block, window, piece in pieces_of(recording, channel, overviews[0].sides, landmarks.reach_of(fwhm)):
            for colour, view in enumerate(map(piece.sample, colours)):
                overviews[colour].add(view.cropped(inside(block, window)), block)
                levels[colour] = view.values[view.clipped].min(initial=levels[colour])
            if channel == 0:
                found = landmarks.landmarks_in(piece.grey(anywhere=True), fwhm)
                stars = stars.joined(replace(found, places=found.places + [span.start for span in window]))
        sample = piece if window == window_of(recording.shape) else Survey(recording, 0, channel).piece
        lights.append([_light(sample.sample(c), overviews[c].placed(), float(levels[c])) for c in colours])
    recording.latest.clear()
    return Surveyed(recording, stars, lights)


def _light(sample: Observation, overview: Placed, saturation: float) -> Light | None:
    if not (sample.seen.any() and sample.units[1]):
        return None
    standard, zero, unit = sample.standardised()
    noise = sky_noise_model(standard)
    variance = float(noise.variance(np.array((sample.median - zero) / unit))) * unit**2
    return Light(overview, sample.median, variance, noise.gain * unit, saturation)


def located_on(
    reference: int, frames: Sequence[Surveyed], fwhm: float, metadata: Mapping[str, Any], with_wcs: list[int]
) -> dict[int, Located]:
    """Those that can be placed: by their sky coordinates and then their stars, or else by their stars alone."""
    found, base = {}, frames[reference]
    target = sky_coordinates.wcs_of(metadata, reference) if reference in with_wcs else None
    for number, frame in enumerate(frames):
        whole, lattice = window_of(frame.scene.shape), _lattice(window_of(frame.scene.shape))
        unmoved = Distortion.between(lattice, lattice, 1)
        if not any(frame.lights[0]):
            continue
        if number == reference:
            found[number] = Located(Placement.alike(unmoved), whole)
            continue
        own = sky_coordinates.wcs_of(metadata, number) if target and number in with_wcs else None
        stated = own and _by_wcs(frame, own, base, target, fwhm)
        if stated and stated[1]:
            found[number] = stated[0]
        elif placement := landmarks.placement_of(
            frame.stars, base.stars, fwhm, unmoved, lattice, ENOUGH_STARS if own else landmarks.FEWEST_STARS
        ):
            found[number] = Located(placement, whole)
        elif stated:
            found[number] = stated[0]
    return found


def _by_wcs(frame: Surveyed, own: Any, base: Surveyed, target: Any, fwhm: float) -> tuple[Located, bool] | None:
    """And whether stars bear it out. None if the two do not overlap, or if many stars contradict it."""
    shapes, period = (frame.scene.shape, base.scene.shape), frame.scene.period
    ours, theirs = (_lattice(window_of(shape)) for shape in shapes)
    # The coordinates are those of a mosaic's pixels, which the stars then correct by less than a cell.
    before = np.concatenate([ours, sky_coordinates.between(target, own, theirs * period) / period])
    after = np.concatenate([sky_coordinates.between(own, target, ours * period) / period, theirs])
    both = are_inside(before.T, shapes[0]) & are_inside(after.T, shapes[1])
    if both.sum() < _LATTICE or (overlap := around(before[both].T, shapes[0])) is None:
        return None
    is_wide = both.sum() > _LATTICE * (MOST_DEGREE + 1)
    known = Distortion.between(before[both], after[both], MOST_DEGREE if is_wide else 1)
    window = widened(overlap, [n // _LATTICE + landmarks.reach_of(fwhm) for n in shapes[0]], shapes[0])
    stars = frame.stars[_are_in(frame.stars.places, window) & are_inside(known(frame.stars.places).T, shapes[1])]
    places = sky_coordinates.between(target, own, base.stars.places * period) / period
    others = base.stars[are_inside(places.T, shapes[0])]
    placement = landmarks.placement_of(stars, others, fwhm, known, _lattice(window), 1)
    middle = known.middle[None]
    # One or two stars match anywhere, so they may only correct it a little.
    if placement and (
        min(len(stars.peaks), len(others.peaks)) >= ENOUGH_STARS
        or np.linalg.norm(placement.distortion(middle) - known(middle)) < fwhm
    ):
        return Located(placement, window), True
    if min(len(stars.peaks), len(others.peaks)) >= ENOUGH_STARS:
        return None
    return Located(Placement.alike(known), window), False


def _are_in(places: Array, window: Window) -> Array:
    return are_inside((places - [span.start for span in window]).T, tuple(span.stop - span.start for span in window))


def _lattice(window: Window) -> Array:
    axes = (np.linspace(span.start, span.stop - 1, _LATTICE) for span in window)
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)


def sky_plane(light: Light, reference: Light, placement: Placement) -> Array:
    """The tilted plane by which two skies differ, as twilight and the Moon make them: its level, and its slopes.

    It is on the exposure's pixels, in the reference's units.
    """
    own, other = light.overview, reference.overview
    pixels = applied(own.matrix, np.argwhere(own.view.seen).T)
    cells = applied(np.linalg.inv(other.matrix), placement.distortion(pixels.T).T)
    wanted = ndimage.map_coordinates(np.where(other.view.seen, other.view.values, np.nan), cells, order=1, cval=np.nan)
    both = np.isfinite(wanted)
    differences = (own.view.values[own.view.seen] / placement.transparency - wanted)[both]
    if len(differences) < _LATTICE:
        return np.array([light.sky / placement.transparency - reference.sky, 0, 0])
    terms, plane = (
        np.column_stack([np.ones(len(differences)), pixels.T[both]]),
        np.array([np.median(differences), 0, 0]),
    )
    for _ in range(3):
        misfits = np.abs(differences - terms @ plane)
        usual = misfits <= 4 * np.median(misfits)
        plane = np.linalg.lstsq(terms[usual], differences[usual])[0]
    return plane
