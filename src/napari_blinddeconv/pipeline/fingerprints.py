"""Digests of all that each frame and channel of a result is made from, to tell which of its tiles still hold."""

from functools import cache, partial
from importlib.metadata import version
from pathlib import Path

import numpy as np

from napari_blinddeconv.lazy import tasks
from napari_blinddeconv.lazy.blocks import Window, blocks, natural_block
from napari_blinddeconv.lazy.digests import digest_of
from napari_blinddeconv.lazy.sources import Source
from napari_blinddeconv.pipeline import recipe
from napari_blinddeconv.pipeline.fusion.frames import window_sides
from napari_blinddeconv.pipeline.job import Job, Run
from napari_blinddeconv.pipeline.movies import REACH
from napari_blinddeconv.pipeline.reports import Index
from napari_blinddeconv.solver.numerics import cores
from napari_blinddeconv.tiling.scene import Scene


@cache
def edition() -> str:
    """Of this program. Its code can change without its version."""
    package = Path(__file__).parents[1]
    code = sorted(path for path in package.rglob("*") if path.suffix in (".py", ".npz"))
    return digest_of(version("napari-blinddeconv"), *(path.read_bytes() for path in code))


def of_input(scene: Scene, listen: tasks.Listener) -> list[str]:
    """By frame and then channel, of every pixel and of the masks. `listen` hears the share that is done."""
    sources = [scene.image, *scene.excludes, *filter(None, [scene.region, scene.variance])]
    parts = [
        (number, window)
        for number, source in enumerate(sources)
        for window in blocks(source.shape, (1, 1, *natural_block(source.shape[2:])))
    ]
    digests = tasks.each(
        partial(_of_part, sources, scene.variance),
        parts,
        lambda finished, _: listen(0, finished / len(parts)),
        at_once=cores.available(),
        cluster=True,
    )
    by_source: dict[tuple[int, int, int], list[str]] = {}
    for (number, window), digest in zip(parts, digests, strict=True):
        by_source.setdefault((number, window[0].start, window[1].start), []).append(digest)
    return [
        digest_of(*(by_source[n, frame % each.shape[0], channel % each.shape[1]] for n, each in enumerate(sources)))
        for frame, channel in np.ndindex(scene.frames, scene.channels)
    ]


def _of_part(sources: list[Source], variance: Source | None, part: tuple[int, Window]) -> str:
    number, window = part
    values = sources[number].read(window)
    return digest_of(values != 0 if number and sources[number] is not variance else values)


def of_settings(job: Job) -> str:
    """Of the options, with all that the files say of their pixels."""
    scene = job.scene
    choices = recipe.plain(job.options) | {"memory": None, "device": None}
    return digest_of(choices, scene.cameras, scene.white, scene.stretches, scene.positions)


def of_result(run: Run, inputs: list[str]) -> list[str]:
    """By frame and then channel. A tile rests on its whole frame, on which the noise is measured and it is checked."""
    restored, scene, selection = run.restored, run.job.scene, run.before.selection
    nodes = restored.psf_field and restored.psf_field.psfs
    shared = digest_of(
        edition(),
        of_settings(run.job),
        restored.options.resolution,
        restored.plan.tile,
        restored.plan.halo,
        nodes,
        restored.is_sky,
        restored.cutoffs,
    )
    if run.job.options.frames == "fuse":
        is_burst = not selection or selection.reference is None
        groups, window = selection and selection.groups, is_burst and window_sides(restored.scene, restored.options)
        shared = digest_of(shared, *(view.matrix for view in restored.scene.views))
        return [digest_of(shared, inputs, restored.kernels, groups, window)] * scene.channels

    def of_frame(index: Index, pixels: str) -> str:
        if scene.channels_are_alike:  # they share their sources
            pixels = digest_of(inputs[index[0] * scene.channels :][: scene.channels])
        if run.job.options.frames == "movie":
            near = slice(max(index[0] - REACH, 0) * scene.channels, (index[0] + REACH + 1) * scene.channels)
            pixels = digest_of(inputs[near])
        return digest_of(shared, pixels, restored.psf_of(index), restored.is_unchanged(index))

    return [of_frame(divmod(number, scene.channels), pixels) for number, pixels in enumerate(inputs)]
