"""Layers as several recordings of one scene, which are fused where the first lies."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Image

from napari_blinddeconv.gui.layers import geometry
from napari_blinddeconv.gui.layers.job import LayerJob


def are_recordings(layers: Sequence[Image], options: dict[str, Any]) -> bool:
    """Layers with frames of their own are the channels of one burst."""
    axes = options.get("axes") or (isinstance(layers[0], Image) and geometry.axes_of(layers[0]))
    return options.get("frames") == "fuse" and "T" not in str(axes).upper()


def fusing(layers: Sequence[Image], psf: Any, options: dict[str, Any]) -> LayerJob:
    """A mask, a region or a variance is the first layer's. The others keep those that came with their files."""
    first, psfs = layers[0], psf if isinstance(psf, list) else [psf] * len(layers)
    job = LayerJob(first, psfs[0], **options)
    shared = {name: value for name, value in options.items() if name not in ("exclude", "region", "variance")}
    others = [LayerJob(layer, own, **shared) for layer, own in zip(layers[1:], psfs[1:], strict=False)]
    spatial = [job.axes.index(axis) for axis in job.layout.spatial] + [first.ndim]
    steps = np.diag([*(options.get("spacing") or job.stack.spacing or 1) * np.ones(len(spatial) - 1), 1])
    stacks = [
        replace(each.stack, affine=steps @ geometry.pixels_to(layer, first)[np.ix_(spatial, spatial)])
        if layer.ndim == first.ndim
        else each.stack
        for each, layer in zip([job, *others], layers, strict=False)
    ]
    job.stack, *job.fused_with = stacks
    job.inputs += [path for each in others for path in each.inputs]
    for name in ("exclude", "region", "variance"):
        if job.options.get(name) is not None:
            job.options[name] = [job.options[name], *[None] * len(others)]
    if isinstance(psf, list):
        job.psf = [each.psf for each in (job, *others)]
    return job
