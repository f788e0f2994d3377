"""Images of one run that share their PSFs and their resolution, so that they can be compared."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from napari_blinddeconv.api.deconvolution import job_for
from napari_blinddeconv.batch.inputs import Reader
from napari_blinddeconv.io.stack import FIELD, Stack
from napari_blinddeconv.lazy.blocks import middle_of
from napari_blinddeconv.lazy.interchange import as_dask
from napari_blinddeconv.lazy.sources import AnyOf, Broadcast, Source
from napari_blinddeconv.pipeline import recipe, skews
from napari_blinddeconv.pipeline.estimate import MOST_FRAMES, Psfs
from napari_blinddeconv.pipeline.job import Arguments, Job
from napari_blinddeconv.pipeline.progress import Meter
from napari_blinddeconv.solver.arrays import Shape
from napari_blinddeconv.tiling.survey import spread

Image = tuple[str, int]  # an input, and the number of one of its images
_CAMERA = "spacing", "optics", "gain", "bayer"


class Sharing:
    """Only the images' names are held, so memory does not grow with their number.

    Unless it `is_forced`, images share only if they state the same spacing and optics, or are fields of one plate.
    """

    def __init__(self, read: Reader, options: Mapping[str, Any], is_forced: bool) -> None:
        self._read, self._options, self._is_forced = read, options, is_forced
        self._members: dict[Hashable, dict[Image, Shape]] = {}
        self._found: dict[Hashable, Psfs | None] = {}

    def add(self, image: Image, stack: Stack) -> None:
        job = job_for(stack, **self._options)
        if group := self._group_of(job, stack):
            self._members.setdefault(group, {})[image] = job.recorded.layout.spatial_shape

    def psfs_for(self, job: Job, stack: Stack, meter: Meter, tell: Callable[[int], None]) -> Psfs | None:
        """None if it shares with no other. `tell` hears the number of images in each group as its PSFs are sought."""
        group = self._group_of(job, stack) if self._members else None
        if len(members := self._members.get(group, {})) < 2:
            return None
        if group not in self._found:
            tell(len(members))
            jobs = list(islice(filter(None, map(self._job_if_readable, _in_order_of_sampling(members))), MOST_FRAMES))
            choices = {name: value for name, value in self._options.items() if name not in recipe.ARRAYS}
            if len(set(members.values())) > 1:  # a PSF field belongs to one shape
                choices["field"] = "uniform"
            self._found[group] = _pooled(jobs, choices).to_share(meter) if jobs else None
        return self._found[group]

    def _group_of(self, job: Job, stack: Stack) -> Hashable | None:
        options, scene = job.options, job.recorded
        is_stated = (options.spacing and options.optics) or FIELD in stack.metadata
        if options.frames not in ("shared", "movie") or not (self._is_forced or is_stated):
            return None
        stated = None if self._is_forced else (tuple(np.round(options.spacing or (), 5)), options.optics)
        plate = stack.path if FIELD in stack.metadata and not (self._is_forced or options.optics) else None
        skew = skews.stated_by(stack) if scene.layout.spatial == "ZYX" else None
        layout = scene.layout.spatial, scene.channels, scene.layout.length("S"), options.bayer
        return *layout, scene.untouched, stated, plate, None if skew is None else tuple(skew.round(2))

    def _job_if_readable(self, image: Image) -> Job | None:
        """A damaged file must not stop those that it shares with. The batch tells of it when it has its turn."""
        source, index = image
        with suppress(Exception):
            job = job_for(self._read(source)[index], **self._options)
            as_dask(job.recorded.image)[job.recorded.frames // 2].max().compute(scheduler="synchronous")
            return job
        return None


def _in_order_of_sampling(shapes: Mapping[Image, Shape]) -> list[Image]:
    """From all over the run. Those under half the usual size are left out, since the others would be cut to them."""
    usual = np.median(list(shapes.values()), axis=0)
    large = [image for image, shape in shapes.items() if (2 * np.array(shape) >= usual).all()] or list(shapes)
    return [large[number] for number in spread(len(large))]


def _pooled(jobs: Sequence[Job], options: Mapping[str, Any]) -> Job:
    """The middle frame of each, cut to the smallest. `options` are those of `deconvolve`, without arrays."""
    first, skew = jobs[0], None
    if first.recorded.layout.spatial == "ZYX":
        skew = first.scene.skew
        jobs = [job for job in jobs if skews.are_alike(job.scene.skew, skew)]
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
    known = {name: recipe.plain(getattr(first.options, name)) for name in _CAMERA}
    known |= {"axes": None, "frames": "shared", "untouched": first.recorded.untouched, "skew": None}
    region = regions if any(each is not None for each in regions) else None
    pooled = Job(Arguments(stacks, None, None, region, {**options, **known}))
    pooled.recorded = replace(pooled.recorded, skew=skew)
    return pooled
