"""Saving a result with its PSF and its recipe, so that all of the files appear or none does."""

import io
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from napari_blinddeconv.errors import CancelledError, InputError
from napari_blinddeconv.io import formats, saving, staging
from napari_blinddeconv.io.protection import Inputs, Permission
from napari_blinddeconv.io.stack import Stack
from napari_blinddeconv.lazy.interchange import source_of
from napari_blinddeconv.lazy.sources import AnyOf, Broadcast, Indexed, Relabelled, Source
from napari_blinddeconv.pipeline import resuming
from napari_blinddeconv.pipeline.inputs.from_files import files_behind
from napari_blinddeconv.pipeline.inputs.image_and_masks import checked_mask, fitted_to
from napari_blinddeconv.pipeline.options import checked_spacing
from napari_blinddeconv.pipeline.progress import Meter
from napari_blinddeconv.pipeline.psf_field import PsfField, as_stack
from napari_blinddeconv.pipeline.results import PsfEstimate, Result, bring_up_to_date
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.tiling.axes import layout_of

_TYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64")
# What a type that files do not hold is saved as.
_WIDER = {"bool": "uint8", "float16": "float32", "int64": "float64", "uint64": "float64"}


def write_set(
    path: Path,
    saved: Any,
    psf: Path | None,
    dtype: DTypeLike | None,
    overwrite: bool,
    meter: Meter,
    flag: str = "overwrite=True",
    others: Mapping[Path, Callable[[Path], None]] | None = None,
    inputs: Iterable[Path] = (),
    psf_field: Path | None = None,
    error: Any = None,
    sources: Callable[[], Mapping[str, Array]] | None = None,
) -> list[str]:
    """`write`, along with `others`, each of which writes one more file. All appear, or none does.

    A FITS file also holds the `error` of each pixel, and the columns of `sources`, by default the result's.
    It gives sentences on what was lost to `dtype`. A lazy result is brought up to date with what was saved.
    """
    stack = _checked(saved)
    kind = formats.for_writing(path)
    if error is not None:
        if kind is not formats.FITS:
            raise InputError(
                f"Only a FITS file holds errors beside the image, and {path.name} is none. End it in .fits."
            )
        error = fitted_to(layout_of(stack.data.shape, _flat(str(stack.axes))), "The error", error)
    wanted = checked_type(path, stack.data.shape, stack.axes, stack.data.dtype if dtype is None else dtype)
    if psf is not None and (psf == path or formats.for_writing(psf) in (formats.PICTURES, formats.XISF)):
        raise InputError(f"The PSF cannot be saved as {psf}. Give it a .tif, .fits or .zarr name of its own.")
    if {path, psf} & set(others or ()):
        raise InputError(f"Two of the files beside {path.name} would have the same name. Give each its own.")
    read = [*inputs, *files_behind([stack]), *getattr(saved, "inputs", ())]
    permission = Permission(Inputs(read, getattr(saved, "_pixels", None)), overwrite, flag)
    is_resumable = kind is formats.ZARR and resuming.is_resumable(saved)
    with (
        staging.claimed([path, *filter(None, (psf, psf_field)), *(others or ())], permission),
        _resumed(saved, path, wanted, meter, permission) if is_resumable else nullcontext() as kept,
    ):
        writers = dict(others or {})
        if psf:
            writers[psf] = lambda name: save_psfs(psf_stack(saved), psf.name, name)  # with the warnings of the end
        if psf_field and saved.psf_field:  # a resumed run may have begun without one
            writers[psf_field] = partial(save_psfs, as_stack(saved.psf_field, saved.psf_spacing), psf_field.name)
        with staging.staged([path, *writers], permission, kept) as (image, *hidden):
            lost = _save_image(saved, image, path.name, wanted, meter, kept and resuming.journal(kept), error)
            if kind is formats.FITS and (columns := sources or getattr(saved, "_sources", None)):
                kind.module.append_sources(image, columns())
            for write_other, name in zip(writers.values(), hidden, strict=True):
                write_other(name)
    return lost


@contextmanager
def _resumed(result: Result, path: Path, dtype: np.dtype[Any], meter: Meter, permission: Permission) -> Iterator[Path]:
    """Gives the folder of the unfinished run, whose PSFs and tiles become the result's."""
    folder = resuming.unfinished(path)
    permission.inputs.check_spared(folder)
    if permission.overwrite:
        staging.remove(folder)
    is_new = not folder.exists()
    try:
        vars(result).update(vars(resuming.begun(result, folder, dtype, meter, permission.flag)))
        yield folder
    except CancelledError:
        if is_new:
            staging.remove(folder)
        raise
    staging.remove(resuming.journal(path).parent)


def _save_image(
    saved: Any, path: Path, name: str, dtype: np.dtype[Any], meter: Meter, journal: Path | None, error: Source | None
) -> list[str]:
    def final_metadata() -> dict[str, Any]:
        bring_up_to_date(saved)
        return _metadata_of(saved)

    stack, is_result = _checked(saved), isinstance(saved, Result)
    if formats.for_writing(Path(name)) is formats.FITS:
        stack = _with_whole_extensions(stack, error)
    stage = "restore" if is_result and not stack.data.in_memory else "write"
    listen = meter.stage(stage, stack.data.count, getattr(saved, "psf", np.ones((1, 1))))
    return saving.save(stack, path, name, dtype, listen, journal, final_metadata if is_result else None)


def _with_whole_extensions(stack: Stack, error: Source | None) -> Stack:
    """With its mask and its variance as sources of its own shape."""
    layout = layout_of(stack.data.shape, _flat(str(stack.axes)))
    if stack.mask is not None:
        mask = Relabelled(checked_mask("stack's", stack.mask, layout), layout.order, layout.axes)
        stack = replace(stack, mask=AnyOf(layout.shape, [mask]))
    if error is None and stack.variance is None:
        return stack
    variance = (
        Indexed(np.square(error.whole(), dtype=float)) if error else fitted_to(layout, "The variance", stack.variance)
    )
    return replace(stack, variance=Broadcast(Relabelled(variance, layout.order, layout.axes), layout.shape))


def sky_writers(
    result: Result, stars: Path | None, starless: Path | None, sources: Path | None
) -> dict[Path, Callable[[Path], None]]:
    """The `others` for `write_set` that save these parts of a sky."""
    named = [place for place in (stars, starless, sources) if place]
    if named and result.starless is None:
        raise InputError(
            'The result was not restored as a sky, so it has no stars to save. If it is one, give restorer="sky".'
        )
    if len(set(named)) < len(named):
        raise InputError("The stars, the starless image and the sources cannot share a file. Give each its own name.")
    writers: dict[Path, Callable[[Path], None]] = {}
    for place, image in ((stars, result.stars), (starless, result.starless)):
        if place:
            checked_type(place, image.shape, result.axes, np.float32)
            writers[place] = partial(_save_part, result, image, place.name)
    if sources:
        if sources.suffix.lower() != ".csv":
            raise InputError(
                f"The sources cannot be saved as {sources.name}. End it in .csv. A FITS result holds them too."
            )
        writers[sources] = lambda path: _save_table(result.sources, path)
    return writers


def table_as_text(table: Any) -> str:
    text = io.StringIO()
    table.write(text, format="ascii.csv")
    return text.getvalue().replace("\r\n", "\n")


def _save_table(table: Any, path: Path) -> None:
    path.write_text(table_as_text(table), encoding="utf-8")


def _save_part(result: Result, image: Any, name: str, path: Path) -> None:
    part = Stack(image, result.axes, result.spacing, result.name, _metadata_of(result))
    saving.save(_checked(part), path, name, np.dtype(np.float32), lambda *_: None)


def save_psfs(psfs: Stack, name: str, path: Path) -> None:
    """At `path`, in the format that `name` ends in."""
    saving.save(_checked(psfs), path, name, np.dtype(np.float32), lambda *_: None)


def checked_type(path: Path, shape: tuple[int, ...], axes: str | None, dtype: DTypeLike) -> np.dtype[Any]:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    if _WIDER.get(name, name) not in _TYPES:
        raise InputError(f"Cannot save values as {name}. Choose one of: {', '.join(_TYPES)}.")
    wanted = np.dtype(_WIDER.get(name, name))
    if (kind := formats.for_writing(path)) in (formats.PICTURES, formats.XISF):
        kind.module.check_fits(path.suffix.lower(), shape, axes, wanted)
    return wanted


def field_beside(psf: Path, result: PsfEstimate) -> Path | None:
    """Where the result's PSF field goes, if one was estimated."""
    if result.psf_field is None or result.details[0]["blur"] == "given":
        return None
    return formats.field_beside(psf)


def psf_stack(found: PsfEstimate) -> Stack:
    kept = {name: found.metadata[name] for name in ("channel_names", "optics") if name in found.metadata}
    return Stack(found.psf, found.psf_axes, found.psf_spacing, found.name, kept | provenance_of(found, "psf"))


def provenance_of(found: PsfEstimate, kind: str) -> dict[str, Any]:
    return {"kind": kind, "recipe": found.recipe, "warnings": found.warnings, "doubtful": found.doubtful}


def _metadata_of(result: Result) -> dict[str, Any]:
    return result.metadata | provenance_of(result, "result")


def _flat(axes: str) -> str:
    """An XZ scan is checked as a flat image."""
    return axes if "Y" in axes else axes.replace("Z", "Y")


def _checked(saved: object) -> Stack:
    """A stack with named axes, whose data is a source."""
    if isinstance(saved, Result):
        saved = Stack(saved.image, saved.axes, saved.spacing, saved.name, _metadata_of(saved), saved.mask)
    elif isinstance(saved, PsfEstimate):
        saved = psf_stack(saved)
    elif isinstance(saved, PsfField):
        saved = as_stack(saved)
    elif not isinstance(saved, Stack):
        raise InputError(
            f"write takes a Result, a PsfEstimate, a PsfField or a Stack, not a {type(saved).__name__}. "
            "Use Stack(array)."
        )
    source = source_of("The image", saved.data)
    axes = saved.axes.upper() if isinstance(saved.axes, str) else None
    layout = layout_of(source.shape, _flat(axes) if axes else saved.axes)
    return replace(saved, data=source, axes=axes or layout.axes, spacing=checked_spacing(saved.spacing, layout))
