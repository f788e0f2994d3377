"""A run over many images: which of them share their PSFs, and the table that it ends with."""

import csv
import io
from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from napari_blinddeconv.api.deconvolution import job_for
from napari_blinddeconv.errors import printable
from napari_blinddeconv.io import files
from napari_blinddeconv.io.stack import Stack
from napari_blinddeconv.lazy.blocks import middle_of, natural_block
from napari_blinddeconv.lazy.interchange import as_dask
from napari_blinddeconv.lazy.sources import Relabelled
from napari_blinddeconv.pipeline import batches, recipe
from napari_blinddeconv.pipeline.batches import Image
from napari_blinddeconv.pipeline.estimate import Psfs
from napari_blinddeconv.pipeline.finer_pixels import brightness_of
from napari_blinddeconv.pipeline.job import Job
from napari_blinddeconv.pipeline.messages import fwhm_in
from napari_blinddeconv.pipeline.progress import Meter
from napari_blinddeconv.pipeline.results import Result
from napari_blinddeconv.solver.arrays import Shape
from napari_blinddeconv.tiling.axes import Layout

COLUMNS = "file", "PSF FWHM", "resolution (px)", "light kept", "seconds", "warnings"


class Sharing:
    """Only the images' names are held, so memory does not grow with their number."""

    def __init__(self, inputs: Sequence[str], wanted: str | None, options: Mapping[str, Any], is_forced: bool) -> None:
        self._options, self._found = options, dict[Hashable, Psfs]()
        self._members: dict[Hashable, dict[Image, Shape]] = {}
        self._groups: dict[Image, Hashable] = {}
        for source in inputs:
            try:
                for index, stack in enumerate(files.read_sources(source)):
                    if (wanted or "0") not in ("all", str(index)):
                        continue
                    job = job_for(stack, **options)
                    if group := batches.group_of(job, is_forced):
                        self._members.setdefault(group, {})[source, index] = job.recorded.layout.spatial_shape
                        self._groups[source, index] = group
            except Exception:  # the batch tells of it when that file has its turn
                continue

    def psfs_for(self, image: Image, meter: Meter, tell: Callable[[int], None]) -> Psfs | None:
        """None if it shares with no other. `tell` hears the number of images in each group as its PSFs are sought."""
        group = self._groups.get(image)
        if len(members := self._members.get(group, {})) < 2:
            return None
        if group not in self._found:
            tell(len(members))
            readable = filter(None, map(self._job_if_readable, batches.in_order_of_sampling(members)))
            if not (jobs := list(islice(readable, batches.SAMPLED))):
                return None
            choices = {name: value for name, value in self._options.items() if name not in recipe.ARRAYS}
            if len(set(members.values())) > 1:  # a PSF field belongs to one shape
                choices["field"] = "uniform"
            self._found[group] = batches.shared_by(jobs, choices, meter)
        return self._found[group]

    def _job_if_readable(self, image: Image) -> Job | None:
        """A damaged file must not stop those that it shares with."""
        source, index = image
        try:
            job = job_for(files.read_sources(source)[index], **self._options)
            as_dask(job.recorded.image)[job.recorded.frames // 2].max().compute(scheduler="synchronous")
        except Exception:  # the batch tells of it when that file has its turn
            return None
        return job


def row_of(name: str, stack: Stack, layout: Layout, result: Result, saved: Path, seconds: float) -> list[str]:
    channels = result.details[: layout.length("C")]
    widths = "; ".join(f"{' x '.join(f'{n:.3g}' for n in sizes)} {unit}" for sizes, unit in map(fwhm_in, channels))
    light = _light_kept(stack, layout, result, saved)
    return [name, widths, str(result.resolution or ""), light, f"{seconds:.1f}", " ".join(result.warnings)]


def _light_kept(stack: Stack, layout: Layout, result: Result, saved: Path) -> str:
    """In the middle of the first frame and channel, above the input's darkest level. A fusion has no one input."""
    factor, written = result.recipe["options"]["upsample"], files.read_sources(saved)[0]
    if result.recipe["options"]["frames"] == "fuse" or written.data.size != factor**2 * stack.data.size:
        return ""
    before = Relabelled(stack.data, layout.axes, layout.spatial)
    after = Relabelled(written.data, written.axes or result.axes, layout.spatial)
    sides = np.array(natural_block(before.shape))
    first = before.read(middle_of(before.shape, sides.tolist())).astype(float)
    sides[-2:] *= factor
    second = after.read(middle_of(after.shape, sides.tolist())).astype(float) / brightness_of(result.metadata, factor)
    if not (np.isfinite(first).any() and np.isfinite(second).any()):
        return ""
    dark = np.quantile(first[np.isfinite(first)], 0.02)
    light, kept = (each[np.isfinite(each)].mean() - dark for each in (first, second))
    return f"{kept / light:.1%}" if light > 0 else ""


def failed_row(name: str, error: str) -> list[str]:
    return [name, *[""] * (len(COLUMNS) - 2), f"Error: {error}"]


def as_text(rows: Sequence[Sequence[str]]) -> str:
    """The warnings were told in full before, so only their beginning is shown."""
    cells = [COLUMNS, *([*row[:-1], row[-1][:40] + "…" * (len(row[-1]) > 40)] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(printable("  ".join(map(str.ljust, row, widths)).rstrip()) for row in cells)


def as_csv(rows: Sequence[Sequence[str]]) -> str:
    """A name that a spreadsheet would take for a formula, a number or a date gets an apostrophe."""
    text = io.StringIO("\ufeff")  # by which Excel knows UTF-8
    text.seek(1)
    is_text = [name[:1].isalpha() and "." in name for name, *_ in rows]
    csv.writer(text).writerows(
        [COLUMNS, *(["'" * (not plain) + row[0], *row[1:]] for row, plain in zip(rows, is_text, strict=True))]
    )
    return text.getvalue()
