"""napari's File menu: opening and saving."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image
from napari.utils.notifications import show_warning

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.gui.layers import geometry
from napari_blinddeconv.gui.layers.channels import joined, joined_recipe, names_of
from napari_blinddeconv.gui.layers.conversion import (
    FILE_AXES,
    FRAME_FILES,
    READ,
    LayerData,
    files_read,
    layer_data,
    stack_of,
)
from napari_blinddeconv.gui.layers.stars import turn_bottom_up
from napari_blinddeconv.io import files, formats, plane_names, staging, urls
from napari_blinddeconv.io.protection import Inputs, Permission
from napari_blinddeconv.io.stack import Stack
from napari_blinddeconv.lazy.interchange import source_of
from napari_blinddeconv.lazy.origins import is_zarr
from napari_blinddeconv.lazy.sources import Relabelled
from napari_blinddeconv.pipeline.output import field_beside, psf_stack, save_psfs, table_as_text, write_set
from napari_blinddeconv.pipeline.progress import Listener, Meter
from napari_blinddeconv.pipeline.psf_field import PsfField, as_stack
from napari_blinddeconv.pipeline.results import Result
from napari_blinddeconv.solver.arrays import Array

# Of a file with more images, such as a plate, only the first are opened.
_MOST_IMAGES = 24


def reader_for(path: str | Sequence[str]) -> Callable[[str | Sequence[str]], list[LayerData]] | None:
    """None for what cannot be opened here, so that napari offers it to other plugins."""
    first = path if isinstance(path, str) else path[0]
    if url := urls.url_of(first):
        return open_layers if url.startswith("http") and ".zarr" in url.lower() else None
    place = Path(first)
    try:
        if place.is_dir():
            has_images = is_zarr(place) or any(map(formats.by_name, place.iterdir())) or plane_names.files_in(place)
            return open_layers if has_images else None
        return open_layers if formats.by_name(place) and formats.by_content(place).module else None
    except (InputError, OSError):
        return None


def open_layers(path: str | Sequence[str]) -> list[LayerData]:
    """Several paths are the frames of one stack. Of several images, only the first is visible."""
    names = [path] if isinstance(path, str) else list(path)
    paths = [Path(each).absolute() for each in names]
    stacks = files.read(names[0]) if len(names) == 1 else files.read_series(paths)
    if len(stacks) > _MOST_IMAGES:
        show_warning(f"The file holds {len(stacks)} images. The first {_MOST_IMAGES} are opened.")
    if "header_shape" in stacks[0].metadata and "xisf_properties" not in stacks[0].metadata:
        turn_bottom_up()
    layers = []
    for index, stack in enumerate(stacks[:_MOST_IMAGES]):
        for data, given, kind in layer_data(stack):
            if kind == "image":
                read = (*source_of("", stack.data).paths, *filter(None, [stack.path]))
                given["metadata"][READ] = list(dict.fromkeys(map(str, read)))
                if len(names) > 1:
                    given["metadata"][FRAME_FILES] = list(map(str, paths))
            layers.append((data, given | {"visible": index == 0}, kind))
    return layers


def save_layers(path: str, layers: list[LayerData]) -> list[str]:
    """Several layers become the channels of one file. napari's dialog has already asked before replacing one."""
    try:
        place = Path(path).absolute()
        for sentence in write_set(place, _joined(layers), None, None, True, Meter(None), inputs=_read_for(layers)):
            show_warning(sentence)
    except InputError as error:
        raise OSError(str(error)) from error  # napari would take a ValueError to mean that no writer fits
    return [path]


def save_result(
    path: Path, layers: list[LayerData], results: list[Result], error: Any, overwrite: bool, progress: Listener
) -> list[str]:
    """The layers of one run's channels as one file, with each one's PSF beside it. Gives sentences for the user.

    A FITS file also gets the sources, and the `error` if there is one.
    """
    psf = formats.psf_beside(path)
    places = [psf] if len(results) == 1 else [psf.with_stem(f"{psf.stem}_{index}") for index in range(len(results))]
    beside: dict[Path, Stack] = dict(zip(places, map(psf_stack, results), strict=True))
    fields = [result.psf_field for result in results if result.psf_field]
    if len(fields) == len(results) and (field := field_beside(psf, results[0])):
        nodes = np.concatenate([each.psfs for each in fields])
        beside[field] = as_stack(PsfField(nodes, fields[0].shape), results[0].psf_spacing)
    read, replacing, flag = _read_for(layers), overwrite and path.exists(), "the result's full name"
    for place in beside:
        Permission(Inputs(read), replacing, flag).check(place)
    others = {place: partial(save_psfs, saved, place.name) for place, saved in beside.items()}
    sources = None if results[0].starless is None else partial(_sources_of, results)
    for_fits: dict[str, Any] = {"error": error, "sources": sources} if formats.by_name(path) is formats.FITS else {}
    lost = write_set(path, _joined(layers), None, None, overwrite, Meter(progress), flag, others, read, **for_fits)
    return [*lost, *(f"Saved {each}" for each in (path, *beside))]


def _sources_of(results: list[Result]) -> dict[str, Array]:
    """The columns of one table for the channels of one run."""
    tables = [result.sources for result in results]
    return {name: np.concatenate([np.asarray(table[name]) for table in tables]) for name in tables[0].colnames}


def save_sources(path: Path, results: list[Result], overwrite: bool, progress: Listener) -> list[str]:
    table = replace(results[0], _sources=partial(_sources_of, results)).sources
    return save_table(path, table, results[0].inputs, overwrite)


def save_table(path: Path, table: Any, inputs: Iterable[Path], overwrite: bool) -> list[str]:
    if path.suffix.lower() != ".csv":
        raise InputError(f"The table cannot be saved as {path.name}. End the name in .csv.")
    staging.write_text(path, table_as_text(table), Permission(Inputs(inputs), overwrite))
    return [f"Saved {path}"]


def _read_for(layers: list[LayerData]) -> list[Path]:
    return [each for _, given, _ in layers for each in files_read(given["metadata"])]


def _stack_in(data: Any, given: dict[str, Any]) -> Stack:
    """A fused image shows at every frame, and is saved once."""
    stack = stack_of(Image(list(data) if given["multiscale"] else data, **_needed(given)))
    axes, options = str(stack.axes), stack.metadata.get("recipe", {}).get("options", {})
    if "T" not in axes or options.get("frames") != "fuse" or stack.metadata.get("kind") != "result":
        return stack
    data, mask = (
        None if each is None else Relabelled(source_of("", each), axes, axes.replace("T", ""))
        for each in (stack.data, stack.mask)
    )
    return replace(stack, data=data, mask=mask, axes=axes.replace("T", ""))


def _joined(layers: list[LayerData]) -> Stack:
    stacks = [_stack_in(data, given) for data, given, _ in layers]
    if len(stacks) == 1:
        return stacks[0]
    stack = joined(stacks, str(stacks[0].axes).replace("Y", "CY"))
    metadata = {key: value for key, value in stack.metadata.items() if key != "recipe"}
    recipes, input_axes = [each.metadata.get("recipe") for each in stacks], layers[0][1]["metadata"].get(FILE_AXES)
    if all(recipes):
        recipe = joined_recipe(list(filter(None, recipes)), input_axes or str(stack.axes))
        metadata |= {"recipe": recipe} if recipe else {"channel_recipes": recipes}
    return replace(stack, metadata=metadata | _doubts(names_of(stacks), stacks))


def _doubts(names: list[str], channels: list[Stack]) -> dict[str, Any]:
    """The file is doubtful if any channel is. A warning that not all of them have names its channel."""
    if not any("doubtful" in each.metadata for each in channels):
        return {}
    said = [each.metadata.get("warnings", []) for each in channels]
    warnings = [
        warning if all(warning in other for other in said) else f"{name}: {warning}"
        for name, own in zip(names, said, strict=True)
        for warning in own
    ]
    doubtful = any(each.metadata.get("doubtful") for each in channels)
    return {"doubtful": doubtful, "warnings": list(dict.fromkeys(warnings))}


def _needed(given: dict[str, Any]) -> dict[str, Any]:
    keys = "name", "metadata", "rgb", "units", "axis_labels", "contrast_limits", *geometry.TRANSFORMS
    return {key: given[key] for key in keys}
