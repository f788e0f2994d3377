"""What a batch's inputs are: images that are restored one by one, or recordings that make one image."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io import files, formats, urls
from napari_blinddeconv.io.stack import FIELD, Stack
from napari_blinddeconv.lazy.origins import is_zarr
from napari_blinddeconv.pipeline.inputs import from_files, pages
from napari_blinddeconv.pipeline.options import DEFAULTS
from napari_blinddeconv.tiling.axes import layout_of

Reader = Callable[[str], list[Stack]]


def in_folder(folder: Path) -> list[str]:
    """A plate or a folder of planes is one input. Of any other folder, each image is one, unless it is a result."""
    from natsort import natsorted, ns

    if not folder.is_dir():
        raise InputError(f"{folder} is no folder. Choose a folder of images, or an OME-Zarr plate.")
    if is_zarr(folder) or files.planes_in(folder):
        return [str(folder)]
    paths = [path for path in folder.iterdir() if formats.by_name(path) and not path.name.startswith(".")]
    inputs = without_maps([str(path) for path in natsorted(paths, alg=ns.IGNORECASE) if not _is_result(path)])
    if not inputs:
        raise InputError(f"{folder} holds no images. Choose the folder that they lie in.")
    return inputs


def _is_result(path: Path) -> bool:
    with suppress(InputError, OSError):  # the batch tells of it when it has its turn
        return "_deconvolved" in path.name and "kind" in files.read_sources(path)[0].metadata
    return False


def is_plate(stacks: list[Stack]) -> bool:
    return all(FIELD in stack.metadata for stack in stacks)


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
