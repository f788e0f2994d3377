"""Images of one run that share their PSFs and their resolution, so that they can be compared."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from napari_blinddeconv.io.stack import Stack
from napari_blinddeconv.lazy.blocks import middle_of
from napari_blinddeconv.lazy.interchange import as_dask
from napari_blinddeconv.lazy.sources import AnyOf, Broadcast, Source
from napari_blinddeconv.pipeline.estimate import Psfs
from napari_blinddeconv.pipeline.job import Arguments, Job
from napari_blinddeconv.pipeline.progress import Meter
from napari_blinddeconv.pipeline.recipe import plain
from napari_blinddeconv.solver.arrays import Shape
from napari_blinddeconv.tiling.survey import spread

Image = tuple[str, int]  # an input, and the number of one of its images
# The PSFs are sought in this many images at most.
SAMPLED = 12
_CAMERA = "spacing", "optics", "gain", "bayer"


def group_of(job: Job, is_forced: bool) -> Hashable | None:
    """Images share if this is the same. Unless that `is_forced`, they must state their spacing and their optics."""
    options, scene = job.options, job.recorded
    if options.frames not in ("shared", "movie") or not (is_forced or (options.spacing and options.optics)):
        return None
    stated = None if is_forced else (options.spacing and tuple(np.round(options.spacing, 5)), options.optics)
    return scene.layout.spatial, scene.channels, scene.layout.length("S"), options.bayer, scene.untouched, stated


def in_order_of_sampling(shapes: Mapping[Image, Shape]) -> list[Image]:
    """From all over the run. Those under half the usual size are left out, since the others would be cut to them."""
    usual = np.median(list(shapes.values()), axis=0)
    large = [image for image, shape in shapes.items() if (2 * np.array(shape) >= usual).all()] or list(shapes)
    return [large[number] for number in spread(len(large))]


def shared_by(jobs: Sequence[Job], options: Mapping[str, Any], meter: Meter) -> Psfs:
    """From the middle frame of each, cut to the smallest. `options` are those of `deconvolve`, without arrays."""
    first = jobs[0]
    shapes = np.array([job.recorded.layout.spatial_shape for job in jobs])
    sides = (shapes.min(0) // first.recorded.strides * first.recorded.strides).tolist()

    def part(source: Source, job: Job) -> Any:
        frame, window = job.recorded.frames // 2, middle_of(job.recorded.layout.spatial_shape, sides)
        if first.recorded.camera.bayer:  # the pattern begins in the corner
            window = tuple(map(slice, sides))
        return as_dask(Broadcast(source, job.recorded.image.shape))[frame, :, :, *window]

    stacks, regions = [], []
    for job in jobs:
        scene = job.recorded
        mask = part(AnyOf(scene.image.shape, scene.excludes), job) if scene.excludes else None
        variance = scene.variance and part(scene.variance, job)
        stacks.append(Stack(part(scene.image, job), scene.layout.order[1:], mask=mask, variance=variance))
        regions.append(scene.region and part(scene.region, job))
    known = {name: plain(getattr(first.options, name)) for name in _CAMERA}
    known |= {"axes": None, "frames": "shared", "untouched": first.recorded.untouched}
    if (shapes != sides).any():
        known["field"] = "uniform"
    region = regions if any(each is not None for each in regions) else None
    return Job(Arguments(stacks, None, None, region, {**options, **known})).to_share(meter)
