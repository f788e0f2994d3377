"""The table that a batch ends with."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_blinddeconv.errors import InputError, printable
from napari_blinddeconv.io.protection import Permission, output_path
from napari_blinddeconv.io.stack import Stack
from napari_blinddeconv.lazy.blocks import middle_of, natural_block
from napari_blinddeconv.lazy.sources import Relabelled
from napari_blinddeconv.pipeline.finer_pixels import brightness_of
from napari_blinddeconv.pipeline.job import Job
from napari_blinddeconv.pipeline.messages import by, fwhm_in
from napari_blinddeconv.pipeline.output import table_as_text
from napari_blinddeconv.pipeline.results import PsfEstimate

COLUMNS = "file", "PSF FWHM", "resolution (px)", "light kept", "seconds", "warnings"


class Row(NamedTuple):
    name: str
    widths: str = ""
    resolution: str = ""
    light: str = ""
    seconds: str = ""
    warnings: str = ""

    @property
    def has_failed(self) -> bool:
        return not self.seconds


def row_of(
    name: str, job: Job, found: Mapping[str, Any], saved: Stack | None, details: Sequence[Mapping[str, Any]], time: str
) -> Row:
    """`found` has the result's `recipe` and `warnings`, and `saved` is what its file holds."""
    sizes = map(fwhm_in, details[: job.recorded.channels])
    widths = "; ".join(f"{by(each)} {unit}" for each, unit in sizes) or "as given"
    resolution, light = found["recipe"]["measured"].get("resolution"), _light_kept(job, saved) if saved else ""
    return Row(name, widths, str(resolution or ""), light, time, " ".join(found["warnings"]))


def checked_path(name: str | Path, permission: Permission) -> Path:
    path = output_path(name).absolute()
    if path.suffix.lower() != ".csv" or path.name.endswith("_sources.csv"):
        raise InputError(f"The table cannot be saved as {path.name}. Give it a name of its own that ends in .csv.")
    permission.check(path)
    return path


def _light_kept(job: Job, saved: Stack) -> str:
    """In the middle of the first frame and channel, above the input's darkest level. A fusion has no one input."""
    factor, image, layout = job.options.upsample, job.recorded.image, job.recorded.layout
    if job.options.frames == "fuse" or saved.data.size != factor**2 * image.size:
        return ""
    before = Relabelled(image, layout.order, layout.spatial)
    after = Relabelled(saved.data, saved.axes or layout.axes, layout.spatial)
    sides = np.array(natural_block(before.shape))
    first = before.read(middle_of(before.shape, sides.tolist())).astype(float)
    sides[-2:] *= factor
    second = after.read(middle_of(after.shape, sides.tolist())).astype(float) / brightness_of(saved.metadata, factor)
    if not (np.isfinite(first).any() and np.isfinite(second).any()):
        return ""
    dark = np.quantile(first[np.isfinite(first)], 0.02)
    light, kept = (each[np.isfinite(each)].mean() - dark for each in (first, second))
    return f"{kept / light:.1%}" if light > 0 else ""


def as_text(rows: Sequence[Row]) -> str:
    """The warnings were told in full before, so only their beginning is shown."""
    cells = [COLUMNS, *([*row[:-1], row[-1][:40] + "…" * (len(row[-1]) > 40)] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(printable("  ".join(map(str.ljust, row, widths)).rstrip()) for row in cells)


def as_csv(rows: Sequence[Row]) -> str:
    """A name that a spreadsheet would take for a formula, a number or a date gets an apostrophe."""
    text = io.StringIO("\ufeff")  # by which Excel knows UTF-8
    text.seek(1)
    is_text = [name[:1].isalpha() and "." in name for name, *_ in rows]
    csv.writer(text).writerows(
        [COLUMNS, *(["'" * (not plain) + row[0], *row[1:]] for row, plain in zip(rows, is_text, strict=True))]
    )
    return text.getvalue()


def of_beads(found: Sequence[PsfEstimate]) -> str:
    if len(found) != 1 or found[0].beads is None:
        raise InputError("A table of beads is for one slide, so none is saved. Give one input, and --bead-um.")
    return table_as_text(found[0].beads)
