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
from napari_blinddeconv.solver.measures.colour_filter import mosaic_period
from napari_blinddeconv.solver.measures.defects import shoulder_of
from napari_blinddeconv.tiling import bayer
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
    variance: object = None,
    looks_at_the_sky: bool = False,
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
        looks_at_the_sky=looks_at_the_sky,
        psf_shoulder=None if psfs is None else min(shoulder_of(psf) for row in psfs for psf in row),
    )
    scene = Scene(
        layout,
        Relabelled(image, layout.axes, layout.order),
        tuple(checked_mask("exclude", mask, layout) for mask in excludes if mask is not None),
        None if region is None else checked_mask("region", region, layout),
        camera,
        variance=None if variance is None else fitted_to(layout, "The variance", variance),
        cameras={index: replace(camera, **own) for index, own in stated.items()},
    )
    first = _first_usable(scene)
    if options.gamma == 1:
        return scene
    # Any white would do, but one of the data's size keeps the powers within float32.
    return scene.with_encoding(gamma=options.gamma, white=float(np.abs(first.light).max()) or 1.0)


def unnamed_mosaic(image: Source, layout: Layout, options: Options, region: object) -> str | None:
    """The pattern of a flat image that is a colour camera's mosaic, though nothing says so."""
    if options.bayer or not options.defects or layout.spatial != "YX" or layout.length("S") > 1:
        return None
    inside = None if region is None else checked_mask("region", region, layout)
    camera = Camera((1.0, 1.0), saturation=None)
    view = _first_usable(Scene(layout, Relabelled(image, layout.axes, layout.order), (), inside, camera)).sample(0)
    return bayer.UNNAMED.get(mosaic_period(view.standardised()[0]) or 0)


def _first_usable(scene: Scene) -> Piece:
    """A piece with a pixel to work with. Only a useless image is read to its end."""
    level = scene.camera.saturation if isinstance(scene.camera.saturation, float) else None
    problems = (
        "The image has no finite pixel: all are NaN or infinite. Check how it was read.",
        "The exclude mask covers every usable pixel. It should be True only where the image is broken."
        + " Or no pixel has a finite variance." * (scene.variance is not None),
        f"Every pixel is saturated at the level {level or 0:g}. Give it in the image's units.",
    )
    furthest = 0
    for frame, channel in np.ndindex(scene.frames, scene.channels):
        for window in blocks(scene.shape, _GLANCE[len(scene.shape)]):
            if not scene.has_region_in(frame, channel, window):
                continue
            piece = scene.piece(frame, channel, window)
            light = piece.values[: scene.colours]
            unclipped = piece.usable if level is None else piece.usable & (light < np.float64(level))
            if (unclipped if piece.region is None else unclipped & piece.region).any():
                return piece
            stages = np.isfinite(light), piece.usable, unclipped
            furthest = max(furthest, sum(bool(stage.any()) for stage in stages))
    if scene.region is None:
        raise InputError(problems[furthest])
    _first_usable(replace(scene, region=None))
    raise InputError("The region holds no usable pixel. It should be True where the PSF is to be estimated.")


def checked_mask(name: str, given: object, layout: Layout) -> Source:
    return fitted_to(layout, f"The {name} mask", given)


def fitted_to(layout: Layout, name: str, given: object) -> Source:
    """With the axes `layout.order`, and a length of 1 where it is the same throughout."""
    mask = source_of(name, given)
    # A mask for a colour image need not have the colour axis, and one plane serves whatever the order of the axes.
    for axes in (layout.axes.replace("S", ""), layout.spatial, "YX"):
        if mask.ndim < len(layout.axes) and mask.shape == tuple(layout.length(axis) for axis in axes):
            return Relabelled(mask, axes, layout.order)
    axes = layout.axes[max(0, len(layout.axes) - mask.ndim) :]
    if len(axes) < mask.ndim or any(
        n not in (1, layout.length(axis)) for axis, n in zip(axes, mask.shape, strict=True)
    ):
        raise InputError(
            f"{name} has the shape {mask.shape}, which does not fit the image's {layout.shape}. "
            "Give it the image's shape, or that of one plane."
        )
    return Relabelled(mask, axes, layout.order)
