"""Aligning the colours of frames that are fused. Low in the sky, the air refracts each colour by another angle."""

from dataclasses import replace
from itertools import islice

import numpy as np

from napari_blinddeconv.lazy.blocks import Window
from napari_blinddeconv.pipeline.options import Options
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.bursts.registration import fine_shift_onto
from napari_blinddeconv.solver.numerics import heartbeat
from napari_blinddeconv.tiling import bayer
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import Survey, spread

_FRAMES = 7
# Two colours show the same things if their detail has this correlation.
_ALIKE = 0.7
# A shift of fewer pixels than this may come from the scene's own colours.
_LEAST = 0.2


def with_colours_aligned(scene: Scene, options: Options) -> Scene:
    """Each is moved onto green. Under a microscope, what lies between two colours may be the specimen's own."""
    if scene.colours == 1 or scene.channels > 1 or len(scene.shape) != 2 or options.spacing or options.optics:
        return scene
    window = Survey(scene, scene.frames // 2, 0).checked_window()
    found = [_shifts_in(scene, frame, window) for frame in islice(spread(scene.frames), _FRAMES)]
    shifts = np.median(found, axis=0)
    shifts[np.hypot(*shifts.T) < _LEAST] = 0
    return replace(scene, colour_shifts=shifts, inspections={}) if shifts.any() else scene


def _shifts_in(scene: Scene, frame: int, window: Window) -> Array:
    """By colour. One that is unlike green stays where it is."""
    heartbeat.beat()
    piece, pattern = scene.piece(frame, 0, window), scene.camera.bayer
    green = bayer.brightest_site(pattern) if pattern else 1
    # A mosaic's colours are meant to lie apart, as their sites do.
    offsets = bayer.offsets_of(pattern, scene.colours)
    shifts = np.zeros((scene.colours, 2))
    for colour in set(range(scene.colours)) - {green}:
        shift, match = fine_shift_onto(piece.sample(green), piece.sample(colour))
        if match > _ALIKE:
            shifts[colour] = shift - offsets[colour]
    return shifts
