"""What the command's inputs are: images that are restored one by one, or recordings that make one image."""

from pathlib import Path
from typing import Any

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io import files, formats, urls
from napari_blinddeconv.io.stack import Stack
from napari_blinddeconv.lazy.origins import is_zarr
from napari_blinddeconv.pipeline.inputs import from_files, pages
from napari_blinddeconv.pipeline.options import DEFAULTS
from napari_blinddeconv.tiling.axes import layout_of


def without_maps(inputs: list[str]) -> list[str]:
    """A pattern such as *.fits also matches the images' weights and flags."""
    images = set(formats.without_maps([urls.as_path(name) for name in inputs]))
    return [name for name in inputs if urls.as_path(name) in images]


def recordings_in(inputs: list[str], wanted: str | None, options: dict[str, Any]) -> list[Stack] | None:
    """Those that are fused into one image. None if each input has frames of its own, or is not to be fused."""
    if options.get("frames") != "fuse":
        return None
    try:
        first = files.read_sources(inputs[0], to_fuse=True)
    except (InputError, OSError):  # the batch tells of it, and goes on
        return None
    if _has_frames(first[0], options):
        return None
    recordings = []
    for name in inputs:
        stacks = first if name == inputs[0] else files.read_sources(name, to_fuse=True)
        is_folder = Path(name).is_dir() and not is_zarr(Path(name))
        recordings += stacks if is_folder else [stacks[index] for index in indices_in(stacks, wanted or "0", name)]
    return recordings if len(recordings) > 1 else None


def indices_in(stacks: list[Stack], wanted: str, source: str) -> list[int]:
    indices = [index for index in range(len(stacks)) if wanted in ("all", str(index))]
    if not indices:
        raise InputError(f"{source} has no image {wanted}. Give --image all, or one of these numbers. {listed(stacks)}")
    return indices


def listed(stacks: list[Stack]) -> str:
    return "; ".join(f"{index}: {stack.name}" for index, stack in enumerate(stacks[:20]))


def _has_frames(stack: Stack, options: dict[str, Any]) -> bool:
    axes = options.get("axes")
    if axes:  # a recipe names the T of all the recordings
        return "T" in axes.upper() and len(axes) == stack.data.ndim
    layout = layout_of(stack.data.shape, stack.axes)
    is_guessed = from_files.has_unnamed_pages(stack, options["psf"], DEFAULTS | options)
    return "T" in (pages.axes_shown(stack.data, layout) if is_guessed else layout.axes)
