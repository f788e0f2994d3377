"""What a `Stack` knows, turned into the arguments of `deconvolve`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_blinddeconv.io import facts, formats
from napari_blinddeconv.io.stack import BOUNDS, FILES, GUESSED_AXES, INHERITED, Stack
from napari_blinddeconv.lazy import origins
from napari_blinddeconv.lazy.interchange import is_lazy, source_of
from napari_blinddeconv.lazy.sources import Relabelled, reordered
from napari_blinddeconv.pipeline import recipe
from napari_blinddeconv.pipeline.options import Options, optics_over
from napari_blinddeconv.solver.arrays import Array, numeric
from napari_blinddeconv.tiling.axes import Layout


def axes_of(stack: Stack, psf: object) -> str | None:
    """Colours share a PSF, so the three planes of a cube are channels if a cube of three PSFs comes with them."""
    is_cube = stack.axes == "SYX" and isinstance(psf, Stack) and psf.axes == "SYX"
    return "CYX" if is_cube else stack.axes


def has_unnamed_pages(stack: Stack, psf: object, given: Mapping[str, object]) -> bool:
    """Whether they would be taken for Z, though nothing that the file or the caller says is of a stack."""
    is_guessed = stack.metadata.get(GUESSED_AXES) or (stack.path is not None and stack.axes is None)
    is_3d = any(np.size(given[name]) == 3 for name in ("spacing", "psf_size"))  # type: ignore[arg-type]
    return bool(is_guessed) and given["axes"] is None and psf is None and not is_3d


def known_options(stack: Stack, psf: object, layout: Layout, given: Mapping[str, object]) -> dict[str, object]:
    """The options that the caller left open, and that the image's stack or the PSF's settles."""
    metadata = stack.metadata
    stated = {"spacing": spacing_in(stack, layout), "gain": metadata.get("gain"), "bayer": metadata.get("bayer")}
    known: dict[str, object] = {
        name: value for name, value in stated.items() if value is not None and given[name] is None
    }
    if _is_auto(given["saturation"]) and "saturation" in metadata:
        known["saturation"] = metadata["saturation"]
    optics = _completed_optics(metadata.get("optics"), given["optics"] or {}, layout)
    if optics:
        known["optics"] = optics
    has_spacing = given["spacing"] is not None or "spacing" in known
    if isinstance(psf, Stack) and given["psf_spacing"] is None and has_spacing:
        known["psf_spacing"] = spacing_in(psf, layout)
    return known


def stated_by_file(stack: Stack, layout: Layout, given: Mapping[str, object]) -> dict[tuple[int, int], dict[str, Any]]:
    """By frame and channel, the gain and the saturation of a folder's files, as far as the caller left them open."""
    files, place = stack.metadata.get(FILES, ()), (stack.axes or "").find("T")
    if place < 0 or len(files) != layout.shape[place]:
        return {}
    names = ["gain"] * (given["gain"] is None) + ["saturation"] * _is_auto(given["saturation"])
    each = [{name: value for name in names if (value := facts.number(file.get(name)))} for file in files]
    indices = [(frame, channel) for frame, channel in np.ndindex(layout.length("T"), layout.length("C"))]
    if layout.axes[place] in "TC":
        along = "TC".index(layout.axes[place])
        return {index: each[index[along]] for index in indices if each[index[along]]}
    # The files are solved together, as planes or colours. Above the lowest level, a value is still a lower bound.
    levels = [own["saturation"] for own in each if "saturation" in own]
    return {index: {"saturation": min(levels)} for index in indices if levels}


def is_spectral(stack: Stack) -> bool:
    """A FITS file has channels only if its header names their axis as one of wavelength."""
    return "C" in str(stack.axes) and "CTYPE3" in str(stack.metadata.get("header", ""))


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def inherited(stack: Stack, dtype: np.dtype[Any], options: Options) -> dict[str, Any]:
    """The metadata that a result keeps."""
    kept = {name: stack.metadata.get(name) for name in INHERITED}
    kept[BOUNDS] = kept[BOUNDS] or facts.bounds_of(dtype)
    kept |= {
        "optics": recipe.plain(options.optics),
        "bayer": options.bayer if options.bayer in facts.BAYER_PATTERNS else None,
    }
    return {name: value for name, value in kept.items() if value is not None}


def files_behind(arguments: Iterable[object]) -> list[Path]:
    """Those that any of these arrays, stacks or lists of them were read from."""
    paths: list[Path] = []
    for each in arguments:
        if isinstance(each, Stack):
            paths += [*files_behind([each.data, each.mask, each.variance]), *filter(None, [each.path])]
        elif isinstance(each, list | tuple):
            paths += files_behind(each)
        elif is_lazy(each):
            paths += source_of("The array", each).paths
        elif isinstance(each, np.ndarray):
            paths += origins.files_behind(each)
        elif source := getattr(each, "encoding", {}).get("source"):  # xarray's
            paths.append(Path(source))
    return paths


def missing_chunks_in(paths: Iterable[Path]) -> list[str]:
    """zarr reads a chunk that is not there as empty, and cannot tell whether it ever was."""
    counts = [formats.ZARR.module.missing_chunks(path) for path in set(paths) if origins.is_zarr(path)]
    missing, total = np.sum([(0, 0), *counts], axis=0)
    if not missing:
        return []
    return [
        f"{missing} of the input's {total} zarr chunks are missing, and were read as empty. That is so where nothing "
        "was recorded. If a copy or a download broke off, the result is incomplete too: repeat both."
    ]


def _completed_optics(stated: object, given: object, layout: Layout) -> object:
    """The optics that a file states, with the fields of a given dict over them. None if the file's are of no use."""
    if not stated or not isinstance(given, Mapping):
        return None
    is_usable = isinstance(stated, Mapping) or (isinstance(stated, list) and len(stated) == layout.length("C"))
    return optics_over(stated, given) if is_usable else None


def spacing_in(stack: Stack, layout: Layout) -> tuple[float, ...] | None:
    """If the axes were named otherwise than in the file, only Y and X may still have a spacing."""
    count = len(layout.spatial)
    return tuple(stack.spacing[-count:]) if stack.spacing is not None and len(stack.spacing) >= count else None


def psf_in(stack: Stack, layout: Layout) -> Array:
    """With T and C in front, as `deconvolve` takes it."""
    first = (stack.axes or "Y")[0]
    if first in "TS" and first not in layout.axes and "C" not in str(stack.axes):
        # A FITS cube does not say that its planes are for channels.
        is_by_channel = np.shape(stack.data)[0] == layout.length("C") > 1
        stack = replace(stack, axes=str(stack.axes).replace(first, "C")) if is_by_channel else stack
    data, axes = _without_colour(stack)
    if axes and {"T", "C"} & set(axes) and set(axes) - {"T", "C"} == set(layout.spatial):
        leading = "".join(axis for axis in "TC" if axis in layout.axes or Layout(axes, data.shape).length(axis) > 1)
        return reordered(data, axes, leading + layout.spatial)
    return data


def mask_in(stack: Stack, layout: Layout) -> object:
    data, axes = stack.data, stack.axes
    if axes and "S" in axes and data.shape != layout.shape:
        data, axes = _without_colour(stack)
    if axes and set(axes) <= set(layout.axes):
        return Relabelled(source_of("The mask", data), axes, layout.axes)
    return data


def _without_colour(stack: Stack) -> tuple[Array, str | None]:
    """Paint programs save in colour, perhaps on a transparent background."""
    data = numeric(stack.name or "The stack", stack.data)
    axes = stack.axes
    if not axes or "S" not in axes:
        return data, axes
    place = axes.index("S")
    layout = Layout(axes, data.shape)
    grey = data.take(range(layout.colours), place).mean(place)
    has_alpha = layout.colours < layout.length("S")
    if has_alpha:
        grey = grey * data.take(-1, place)
    return np.asarray(grey), axes.replace("S", "")
