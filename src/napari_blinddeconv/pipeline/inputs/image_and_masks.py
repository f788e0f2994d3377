"""Checking the arrays: the image and the masks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.lazy.blocks import blocks
from napari_blinddeconv.lazy.interchange import source_of
from napari_blinddeconv.lazy.sources import Relabelled, Source
from napari_blinddeconv.pipeline.options import Options
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.measures.defects import shoulder_of
from napari_blinddeconv.tiling.axes import Layout
from napari_blinddeconv.tiling.piece import Camera, Piece
from napari_blinddeconv.tiling.scene import Scene

_GLANCE = {2: (512, 512), 3: (16, 128, 128)}


def checked_scene(
    image: Source,
    layout: Layout,
    options: Options,
    excludes: Sequence[object],
    region: object,
    psfs: Array | None,
    stated: Mapping[tuple[int, int], Mapping[str, Any]],
) -> Scene:
    """`psfs` are the given ones. Nothing that they could have drawn is a defect.

    They are by frame and channel, and so are the gain and the saturation that single files have `stated`.
    """
    camera = Camera(
        spacing=options.psf_grid or (1.0,) * len(layout.spatial),
        saturation=options.saturation,
        gain=options.gain,
        bayer=options.bayer,
        finds_defects=options.defects is not None,
        psf_shoulder=None if psfs is None else min(shoulder_of(psf) for row in psfs for psf in row),
    )
    scene = Scene(
        layout,
        Relabelled(image, layout.axes, layout.order),
        tuple(checked_mask("exclude", mask, layout) for mask in excludes if mask is not None),
        None if region is None else checked_mask("region", region, layout),
        camera,
        cameras={index: replace(camera, **own) for index, own in stated.items()},
    )
    first = _first_usable(scene)
    if options.gamma == 1:
        return scene
    # Any white would do, but one of the data's size keeps the powers within float32.
    scene = replace(scene, gamma=options.gamma, white=float(np.abs(first.light).max()) or 1.0)
    cameras = {index: _in_linear_light(own, scene) for index, own in scene.cameras.items()}
    return replace(scene, camera=_in_linear_light(camera, scene), cameras=cameras)


def _in_linear_light(camera: Camera, scene: Scene) -> Camera:
    if not isinstance(camera.saturation, float):
        return camera
    return replace(camera, saturation=float(scene.linear(np.asarray(camera.saturation, np.float32))))


def _first_usable(scene: Scene) -> Piece:
    """A piece with a pixel to work with. Only a useless image is read to its end."""
    level = scene.camera.saturation if isinstance(scene.camera.saturation, float) else None
    problems = (
        "The image has no finite pixel: all are NaN or infinite. Check how it was read.",
        "The exclude mask covers every usable pixel. It should be True only where the image is broken.",
        f"Every pixel is saturated at the level {level or 0:g}. Give it in the image's units.",
    )
    furthest = 0
    for frame, channel in np.ndindex(scene.frames, scene.channels):
        for window in blocks(scene.shape, _GLANCE[len(scene.shape)]):
            if not scene.has_region_in(frame, channel, window):
                continue
            piece = scene.piece(frame, channel, window)
            light = piece.values[: scene.colours]
            stages = np.isfinite(light), piece.usable, piece.usable & (level is None or light < np.float64(level))
            if (stages[-1] & (piece.region is None or piece.region)).any():
                return piece
            furthest = max(furthest, sum(bool(stage.any()) for stage in stages))
    if scene.region is None:
        raise InputError(problems[furthest])
    _first_usable(replace(scene, region=None))
    raise InputError("The region holds no usable pixel. It should be True where the PSF is to be estimated.")


def checked_mask(name: str, given: object, layout: Layout) -> Source:
    """With the axes `layout.order`, and a length of 1 where it is the same throughout."""
    mask = source_of(f"The {name} mask", given)
    # A mask for a colour image need not have the colour axis, and one plane serves whatever the order of the axes.
    for axes in (layout.axes.replace("S", ""), layout.spatial, "YX"):
        if mask.ndim < len(layout.axes) and mask.shape == tuple(layout.length(axis) for axis in axes):
            return Relabelled(mask, axes, layout.order)
    axes = layout.axes[max(0, len(layout.axes) - mask.ndim) :]
    if len(axes) < mask.ndim or any(
        n not in (1, layout.length(axis)) for axis, n in zip(axes, mask.shape, strict=True)
    ):
        raise InputError(
            f"The {name} mask has the shape {mask.shape}, which does not fit the image's {layout.shape}. "
            "Give it the image's shape, or that of one plane."
        )
    return Relabelled(mask, axes, layout.order)
