"""A stage-scanned light sheet's stack. It is restored as it was recorded, under a PSF that is skewed as it is."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from napari_blinddeconv.io.geometry import world_matrix
from napari_blinddeconv.io.stack import MOST_LAYERS, ORIGIN, PLACEMENT, Stack
from napari_blinddeconv.pipeline.options import Options
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.measures.skew import LEAST_SKEW, shear_of, skew_in
from napari_blinddeconv.tiling.axes import Layout
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import Survey


def with_skew(scene: Scene, options: Options, stack: Stack, is_blind: bool) -> Scene:
    """The one that is given, or that the stack's transform has, or else that its pixels show."""
    if options.skew is None or scene.camera.bayer:
        return scene
    skew: Array | None
    if isinstance(options.skew, float):
        skew = np.array([0, options.skew])
    else:
        axes = world_matrix(stack, "ZYX", stack.metadata)[:3, :3]
        skew = -np.linalg.lstsq(axes[:, 1:], axes[:, 0])[0]
        if np.abs(skew).max() < LEAST_SKEW / 10:
            skew = _shown_by(scene) if is_blind else None
    return scene if skew is None or not skew.any() else replace(scene, skew=skew)


def _shown_by(scene: Scene) -> Array | None:
    survey = Survey(scene, scene.frames // 2, 0)
    if survey.whole:
        return skew_in(survey.piece.grey(anywhere=True).windows()[0])
    return skew_in(survey.piece_in(survey.checked_window()).grey(anywhere=True))


def in_its_true_geometry(
    metadata: Mapping[str, Any], skew: Array, layout: Layout, spacing: tuple[float, ...] | None
) -> dict[str, Any]:
    """With the transform under which napari shows it upright, unless it has one."""
    is_split = 1 < layout.length("C") <= MOST_LAYERS
    axes = [axis for axis in "TCZYX" if axis in layout.axes and not (axis == "C" and is_split)]
    others, steps = len(axes) - 3, np.array(spacing or (1.0,) * 3)
    shear = np.eye(len(axes))
    shear[others:, others:] = shear_of(-skew) * steps[:, None] / steps
    own = {
        "scale": [1.0] * others + steps.tolist(),
        "translate": [metadata.get(ORIGIN, {}).get(axis, 0.0) * (axis in "ZYX") for axis in axes],
        "rotate": np.eye(len(axes)).tolist(),
        "shear": shear.tolist(),
        "affine": np.eye(len(axes) + 1).tolist(),
        "units": ["pixel"] * others + ["micrometer" if spacing else "pixel"] * 3,
    }
    return {PLACEMENT: own, **metadata}
