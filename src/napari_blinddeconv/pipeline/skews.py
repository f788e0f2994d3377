"""A stage-scanned light sheet's stack. It is restored as it was recorded, under a PSF that is skewed as it is."""

from dataclasses import replace

import numpy as np

from napari_blinddeconv.io import geometry
from napari_blinddeconv.io.stack import Stack
from napari_blinddeconv.pipeline.options import Options
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.measures.skew import LEAST_SKEW, skew_in
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import Survey

# Stacks can share a PSF if their skews differ by less than this many pixels.
_ALIKE = 0.25


def with_skew(scene: Scene, options: Options, stack: Stack, is_blind: bool) -> Scene:
    """The one that is given, or that the stack's transform has, or else that its pixels show."""
    if options.skew is None or scene.camera.bayer:
        return scene
    skew = np.array([0, options.skew]) if isinstance(options.skew, float) else stated_by(stack)
    if skew is None and is_blind:
        skew = _shown_by(scene)
    return scene if skew is None or not skew.any() else replace(scene, skew=skew)


def stated_by(stack: Stack) -> Array | None:
    skew = geometry.skew_of(stack)
    return skew if np.abs(skew).max() >= LEAST_SKEW / 10 else None


def are_alike(one: Array | None, other: Array | None) -> bool:
    return bool(np.allclose(0 if one is None else one, 0 if other is None else other, rtol=0, atol=_ALIKE))


def _shown_by(scene: Scene) -> Array | None:
    """In the first channel that shows one."""
    for channel in (channel for channel in range(scene.channels) if channel not in scene.untouched):
        survey = Survey(scene, scene.frames // 2, channel)
        piece = survey.piece if survey.whole else survey.piece_in(survey.checked_window())
        if (skew := skew_in(piece.grey(anywhere=True).windows()[0])) is not None:
            return skew
    return None
