"""Stacks as layers, and layers as stacks."""

import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer
from napari.utils import Colormap

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.gui.layers import geometry
from napari_blinddeconv.gui.layers.looks import opening_looks
from napari_blinddeconv.io import facts, luts, urls
from napari_blinddeconv.io.stack import (
    BOUNDS,
    BY_CHANNEL,
    FILES,
    IMAGEJ_MODE,
    LUTS,
    MOST_LAYERS,
    ORIGIN,
    TIME,
    TIME_STEP,
    Stack,
    steps_of,
)
from napari_blinddeconv.lazy.interchange import as_dask, source_of
from napari_blinddeconv.lazy.sources import Relabelled, Source
from napari_blinddeconv.pipeline.options import checked_optics
from napari_blinddeconv.pipeline.psf_field import PsfField, field_in
from napari_blinddeconv.pipeline.recipe import plain
from napari_blinddeconv.tiling.axes import layout_of

LayerData = tuple[Any, dict[str, Any], str]

# A layer's metadata: all the files that it was read from, and those that were opened together as its frames.
READ, FRAME_FILES = "files_read", "frame_files"
# And the pixel size and optics that were typed in for it.
TYPED = "typed_options"
# The mask and the variance that came with it, as sources.
FILE_MASK, FILE_VARIANCE = "file_mask", "file_variance"
# If it is one channel of a file: which, of how many, and the file's axes.
CHANNEL, CHANNELS, FILE_AXES = "channel_index", "channel_count", "file_axes"

_KINDS = {
    "channel_names": list,
    "bayer": str,
    "header": str,
    "header_shape": list,
    "wcs_tables": str,
    "xisf_properties": list,
    TIME_STEP: float,
    TIME: str,
    FILES: list,
    BOUNDS: list,
    IMAGEJ_MODE: str,
    "kind": str,
    "recipe": dict,
    "warnings": list,
    "doubtful": bool,
}
_NAMED_RAMPS = {
    "FF0000": "red",
    "00FF00": "green",
    "0000FF": "blue",
    "00FFFF": "cyan",
    "FF00FF": "magenta",
    "FFFF00": "yellow",
    "FFFFFF": "gray",
}


def layer_data(stack: Stack) -> list[LayerData]:
    """A layer for each channel, and one for the file's mask."""
    if stack.axes is None:
        return [(shown([stack.data]), {"name": stack.name, "metadata": dict(stack.metadata), "rgb": False}, "image")]
    lengths = dict(zip(stack.axes, stack.data.shape, strict=True))
    rgb = lengths.get("S") in (3, 4)
    split = 1 < lengths.get("C", 1) <= MOST_LAYERS and stack.metadata.get("kind") != "psf"
    order = "TCZYX" if rgb else "TCSZYX"  # samples that are not RGB get a slider
    if split:
        order = order.replace("C", "")
    axes = "".join(axis for axis in order if axis in lengths)
    data_axes = axes + "S" if rgb else axes
    steps = steps_of(stack)
    place: dict[str, Any] = {"axis_labels": tuple(axes.replace("S", "C" if "C" not in axes else "S").lower())}
    if steps:
        place |= {"scale": [steps.get(a, 1) for a in axes], "units": ["um" if a in steps else "pixel" for a in axes]}
        place["translate"] = [stack.metadata.get(ORIGIN, {}).get(a, 0) if a in steps else 0 for a in axes]
    place |= geometry.stored_placement(stack.metadata.get("placement"), len(axes))
    layers: list[LayerData] = []
    for channel in range(lengths["C"] if split else 1):
        at = {"C": channel}
        levels = [Relabelled(source_of("", each), stack.axes, data_axes, at) for each in (stack.data, *stack.levels)]
        metadata = of_channel(stack.metadata, channel) if split else dict(stack.metadata)
        given = {"name": stack.name, "metadata": metadata, "rgb": rgb, "multiscale": len(levels) > 1, **place}
        given |= opening_looks(levels[-1], rgb, is_sky="header" in metadata)
        if split:
            label = metadata.get("channel_names", [f"channel {channel}"])[0]
            colormap = _colormap(luts.of_channels(stack.metadata, lengths["C"])[channel])
            given |= {"name": f"{stack.name} {label}", "colormap": colormap, "blending": "additive"}
            metadata |= {"channel_of": stack.name, CHANNEL: channel, CHANNELS: lengths["C"], FILE_AXES: stack.axes}
        if len(metadata.get(LUTS, ())) == 1 and metadata[LUTS][0] and not rgb:
            given["colormap"] = _colormap(metadata[LUTS][0])
        if stack.variance is not None:
            metadata[FILE_VARIANCE] = Relabelled(source_of("", stack.variance), stack.axes, data_axes, at)
        layers.append((shown(levels), given, "image"))
        if stack.mask is not None:
            metadata["mask"] = f"{given['name']} mask"
            metadata[FILE_MASK] = Relabelled(source_of("", stack.mask), stack.axes, data_axes, at)
            mask = Relabelled(source_of("", stack.mask), stack.axes, axes, at)
            named = {"name": metadata["mask"], "metadata": {"mask": metadata["mask"], FILE_MASK: mask}}
            layers.append((shown([mask]).copy(), named | place, "labels"))  # painting on it leaves the file's alone
    return layers


def shown(levels: list[Any]) -> Any:
    """What a layer takes as data: NumPy arrays if they are in memory anyway, and else lazy ones."""
    sources = [source_of("", level) for level in levels]
    arrays = [source.whole() if source.in_memory else as_dask(source) for source in sources]
    return arrays if len(arrays) > 1 else arrays[0]


def stack_of(layer: Image, axes: str | None = None) -> Stack:
    axes = axes or geometry.axes_of(layer)
    if layer.rgb and isinstance(axes, str) and len(axes) == layer.ndim:  # napari shows no colour axis to name
        axes += "S"
    if axes is None and layer.rgb:
        raise InputError(f'The layer has {layer.ndim} dimensions, so its axes must be named, as in axes="TZYX".')
    data = geometry.full_resolution(layer)
    axes = layout_of(tuple(data.shape), axes).axes
    mask, variance = (
        each if isinstance(each, Source) and each.shape == tuple(data.shape) else None
        for each in map(layer.metadata.get, (FILE_MASK, FILE_VARIANCE))
    )
    metadata = facts_of(layer) | geometry.place_of(layer, axes)
    return Stack(
        data, axes, geometry.spacing_of(layer, axes), layer.name, metadata, mask, path=path_of(layer), variance=variance
    )


def path_of(layer: Layer) -> Path | None:
    """None for a URL too, which may hold a password."""
    opened = layer.source.path
    return Path(opened) if opened and not urls.url_of(opened) else None


def files_read(metadata: dict[str, Any]) -> list[Path]:
    return [Path(name) for name in metadata.get(READ, ())]


def facts_of(layer: Image) -> dict[str, Any]:
    """What the solver and the files can use of a layer's metadata. Other plugins may put anything there."""
    given = layer.metadata
    found: dict[str, Any] = {key: given[key] for key, kind in _KINDS.items() if isinstance(given.get(key), kind)}
    found |= {key: facts.number(given[key]) for key in ("gain", "saturation") if facts.number(given.get(key))}
    if found.get("bayer") not in facts.BAYER_PATTERNS:
        found.pop("bayer", None)
    if isinstance(given.get(LUTS), list):
        found[LUTS] = [luts.checked(lut) for lut in given[LUTS]]
    optics = given.get("optics")
    with suppress(InputError):
        each = [checked_optics(one) and plain(one) for one in (optics if isinstance(optics, list) else [optics])]
        if any(each):
            found["optics"] = each if isinstance(optics, list) else each[0]
    return found


def channels_with(chosen: Image | None, candidates: Iterable[Image]) -> list[Image]:
    """The layers that a file or napari's Split Stack made of one stack."""

    def family(layer: Image) -> object:
        split = layer.metadata.get("channel_of") or layer.blending in ("additive", "translucent_no_depth")
        return split and "recipe" not in layer.metadata and (split, layer.source.path, layer.data.shape)

    own = chosen is not None and family(chosen)
    layers = [layer for layer in candidates if own and family(layer) == own]
    layers.sort(key=lambda layer: layer.metadata.get(CHANNEL, 0))  # in the file's order, however they were dragged
    return layers if any(layer and layer.blending == "additive" for layer in layers) else []


def file_mask_of(image: Image, candidates: Iterable[Layer]) -> Layer | None:
    """The layer with the pixels of `image` that its file marks as bad."""
    name = image.metadata.get("mask")
    if not isinstance(name, str):
        return None
    masks = (layer for layer in candidates if isinstance(layer, Labels) and layer.source == image.source)
    return next((mask for mask in masks if mask.metadata.get("mask") == name), None)


def is_as_read(mask: Layer, image: Image) -> bool:
    """Whether the layer of a file's mask was neither painted on nor moved off its image."""
    read = mask.metadata.get(FILE_MASK)
    if not isinstance(read, Source) or not np.allclose(geometry.pixels_to(image, mask), np.eye(image.ndim + 1)):
        return False
    return source_of("The mask", mask.data) is read or (read.in_memory and np.array_equal(mask.data, read.whole()))


def is_field_file(layer: Image) -> bool:
    return isinstance(layer.metadata.get("psf_field"), dict)


def psf_field_of(layer: Image) -> PsfField | None:
    """The field that was estimated along with this PSF, or that the layer's file holds."""
    if not is_field_file(layer):
        return field_in(layer.metadata.get("psf_field"))
    return field_in(replace(stack_of(layer), metadata=layer.metadata))


def psf_of(layer: Image, axes: str | None = None) -> Stack:
    """Without the frames and channels along which it is only repeated. Unless it names its axes, they are `axes`."""
    own = geometry.named_axes(layer) or (axes if axes and len(axes) == layer.ndim else "TCZYX"[-layer.ndim :])
    stack = stack_of(layer, own)
    data = np.asarray(stack.data)
    named = str(stack.axes)
    for axis in "TC":
        if axis in named and (data == data.take([0], named.index(axis))).all():
            data = data.take(0, named.index(axis))
            named = named.replace(axis, "")
    return Stack(data, named, stack.spacing, stack.name, stack.metadata | {"kind": "psf"}, path=stack.path)


def of_channel(metadata: dict[str, Any], channel: int) -> dict[str, Any]:
    own = dict(metadata)
    for key in (key for key in BY_CHANNEL if isinstance(own.get(key), list)):
        own[key] = own[key][channel] if key == "optics" else [own[key][channel]]
    return own


def _colormap(lut: str) -> str | Colormap:
    return _NAMED_RAMPS.get(lut) or Colormap(luts.as_table(lut).T / 255, name=f"LUT {zlib.crc32(lut.encode()):08x}")
