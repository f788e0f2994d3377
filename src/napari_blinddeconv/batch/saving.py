"""One image of a batch: restoring it, and saving all that was asked for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_blinddeconv.api.deconvolution import job_for
from napari_blinddeconv.api.deskewing import deskew, is_skewed
from napari_blinddeconv.api.psfs import clean_psf
from napari_blinddeconv.batch.destinations import Destination
from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io import formats
from napari_blinddeconv.io.protection import Permission
from napari_blinddeconv.io.stack import Stack
from napari_blinddeconv.pipeline.inputs.from_files import psf_in
from napari_blinddeconv.pipeline.job import Job
from napari_blinddeconv.pipeline.output import checked_type, field_beside, sky_writers, write_set
from napari_blinddeconv.pipeline.progress import Listener, Meter
from napari_blinddeconv.pipeline.results import Result
from napari_blinddeconv.tiling.axes import Layout, layout_of

# A result of up to this many bytes is kept in memory for its picture or its stars, and so is solved only once.
_KEPT_WHOLE = 200_000_000


@dataclass(frozen=True)
class Wishes:
    """`options` are the keyword arguments of `deconvolve`. The others are the command's flags."""

    options: Mapping[str, Any]
    dtype: str | None = None
    repeats: int = 0
    clean_psf: bool = False
    deskew: bool = False


@dataclass(frozen=True)
class Saved:
    result: Result
    paths: list[Path]
    warnings: list[str]


def job_of(stacks: list[Stack], wishes: Wishes) -> Job:
    """Several `stacks` are fused."""
    job, psf = job_for(stacks, **wishes.options), wishes.options.get("psf")
    if not wishes.clean_psf or psf is None:
        return job
    layout = job.recorded.layout.without("T") if len(stacks) > 1 else job.recorded.layout
    return job_for(stacks, **{**wishes.options, "psf": _cleaned(psf, layout)})


def type_for(job: Job, destination: Destination, wishes: Wishes) -> np.dtype[Any]:
    """That of the saved pixels. What the destination cannot hold is refused before any work."""
    kind, layout = formats.by_name(destination.image), job.recorded.layout
    if wishes.repeats and not (destination.report or kind is formats.FITS):
        raise InputError(
            "--repeats finds errors, which only a report or a FITS file holds. Add --report, or save as FITS."
        )
    after = layout.without("T") if job.options.frames == "fuse" else layout
    own = job.recorded.image.dtype if kind is formats.PICTURES else "float32"
    return checked_type(destination.image, after.shape, after.axes, wishes.dtype or own)


def save(
    stacks: list[Stack],
    result: Result,
    destination: Destination,
    wishes: Wishes,
    dtype: np.dtype[Any],
    permission: Permission,
    show: Listener,
) -> Saved:
    is_assessed, warnings, error = destination.report or wishes.repeats, [], None
    if (destination.picture or is_assessed or destination.sky["stars"]) and result.image.nbytes <= _KEPT_WHOLE:
        result = result.compute(show)
    if any(destination.sky.values()) and result.starless is None:
        warnings.append("It was not restored as a sky, so it has no stars to save. Try --restorer sky.")
        destination = replace(destination, sky=dict.fromkeys(destination.sky))
    others: dict[Path, Callable[[Path], None]] = sky_writers(result, **destination.sky)
    if is_assessed:
        from napari_blinddeconv.api.assessment import assess, write_page  # most runs need no drawing library

        arrays = {name: wishes.options.get(name) for name in ("exclude", "region", "variance")}
        found = assess(stacks, result, wishes.repeats, progress=show, **arrays)
        error = found.error if formats.by_name(destination.image) is formats.FITS else None
        others |= {destination.report: partial(write_page, found)} if destination.report else {}
    if destination.picture:
        from napari_blinddeconv.pipeline.assessment.pictures import save_comparison

        axes = result.recipe["options"]["axes"]
        layout = layout_of(stacks[0].data.shape, axes if len(stacks) == 1 else axes.removeprefix("T"))
        others[destination.picture] = partial(save_comparison, before=stacks[0].data, layout=layout, result=result)
    if wishes.deskew and is_skewed(result):
        result, error = deskew(result), None
    elif wishes.deskew:
        warnings.append("No skew was found, so it is saved as it is. If it has one, give --skew.")
    image, psf = destination.image.absolute(), destination.psf.absolute()
    psf_field = field_beside(psf, result)
    warnings += write_set(
        image, result, psf, dtype, permission.overwrite, Meter(show), permission.flag, others, (), psf_field, error
    )
    paths = list(filter(None, [*destination.paths, field_beside(destination.psf, result)]))
    return Saved(result, paths, result.warnings + warnings)


def _cleaned(psf: Stack | list[Stack], layout: Layout) -> object:
    if isinstance(psf, list):
        return [_cleaned(each, layout.without("C")) for each in psf]
    kernel = psf_in(psf, layout)
    if kernel.ndim != len(layout.spatial):
        raise InputError(
            f"--clean-psf takes one PSF with {len(layout.spatial)} dimensions. Split the file, or drop the flag."
        )
    return replace(psf, data=clean_psf(kernel), axes=layout.spatial)
