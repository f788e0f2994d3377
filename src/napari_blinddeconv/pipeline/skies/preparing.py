"""What is found once of a flat scene that may be a sky: its stretch, and whether its channels belong together."""

import math
from dataclasses import replace

import numpy as np

from napari_blinddeconv.lazy.blocks import Window
from napari_blinddeconv.pipeline.options import Options
from napari_blinddeconv.pipeline.skies.white_light import WhiteLight
from napari_blinddeconv.solver.arrays import dot
from napari_blinddeconv.solver.measures.scenery import scenery_of
from napari_blinddeconv.solver.measures.stretch import Stretch, stretch_in
from napari_blinddeconv.solver.model.methods import Scenery
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import Survey, frames_in_region, inspection_of

# Channels show one sky if the detail of every other one has this correlation with that of the rest.
_ALIKE = 0.6
# So many channels of one sky are a cube, also if no header says so.
_FEWEST_PLANES = 8


def prepared(scene: Scene, options: Options, is_spectral: bool) -> Scene:
    """Its file says whether the axis of its channels `is_spectral`."""
    is_cube = is_spectral and scene.channels >= _FEWEST_PLANES
    if options.stretch and scene.gamma == 1 and not (scene.camera.bayer or scene.variance or is_cube):
        scene = _without_stretch(scene)
    middle = typical_frame(scene), scene.channels // 2
    if scene.channels == 1 or not (is_cube or inspection_of(scene, *middle).scenery.is_sky):
        return scene
    window = central_window(scene)
    if not (is_cube or _are_alike(scene, window)):
        return scene
    scene = replace(scene, channels_are_alike=True)
    if scene.channels < _FEWEST_PLANES:
        return scene
    white = WhiteLight(scene, middle[0], range(scene.channels), window).sample
    scenery = Scenery()
    if _is_lit(white):
        scenery = scenery_of(white.standardised()[0], is_of_the_sky=scene.camera.looks_at_the_sky)
    return replace(scene, cube_scenery=scenery)


def typical_frame(scene: Scene) -> int:
    """The middle one, or else one in the region."""
    return next(frames_in_region(scene, scene.channels // 2), scene.frames // 2)


def central_window(scene: Scene) -> Window:
    """Where the channels are compared, and a cube's PSFs are found."""
    return Survey(scene, typical_frame(scene), scene.channels // 2).checked_window()


def _without_stretch(scene: Scene) -> Scene:
    """A stretch counts only if it hides a sky, and no detector's own noise shows."""
    middle = typical_frame(scene), scene.channels // 2
    if inspection_of(scene, *middle).scenery.counts_photons or not (first := _stretches(scene, middle[1])):
        return scene
    found = {
        channel: first if channel == middle[1] else _stretches(scene, channel) for channel in range(scene.channels)
    }
    linear = scene.with_encoding(stretches={channel: own for channel, own in found.items() if own})
    return linear if inspection_of(linear, *middle).scenery.is_sky else scene


def _stretches(scene: Scene, channel: int) -> list[Stretch]:
    """By colour. Mostly all have the same, so one in which it does not show gets that of the middle colour."""
    piece = Survey(scene, typical_frame(scene), channel).piece
    if not (usual := stretch_in(piece.sample(scene.colours // 2))):
        return []
    colours = range(scene.colours)
    return [usual if colour == scene.colours // 2 else stretch_in(piece.sample(colour)) or usual for colour in colours]


def _are_alike(scene: Scene, window: Window) -> bool:
    halves = [
        WhiteLight(scene, typical_frame(scene), range(first, scene.channels, 2), window).sample for first in (0, 1)
    ]
    if not all(map(_is_lit, halves)):
        return False
    # Under the stretch, many stars have a say, and not only the brightest.
    one, other = (np.arcsinh(filters.gaussian(half.values, 1.2) - filters.gaussian(half.values, 4)) for half in halves)
    return dot(one, other) > _ALIKE * math.sqrt(dot(one, one) * dot(other, other))


def _is_lit(view: Observation) -> bool:
    return bool(view.seen.any() and view.units[1])
