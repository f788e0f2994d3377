"""OME-Zarr, up to version 0.6, and plain zarr arrays."""

import asyncio
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import takewhile, zip_longest
from operator import itemgetter
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import zarr
from natsort import natsorted
from zarr.abc.store import Store
from zarr.storage import LocalStore

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io import facts, limits, luts, ngff, ome, provenance
from napari_blinddeconv.io.access import refusing
from napari_blinddeconv.io.assembly import NOT_SPACE, UNNAMED, Found
from napari_blinddeconv.io.plates import Plate
from napari_blinddeconv.io.stack import FIELD, LUTS, ORIGIN, TIME_STEP, Stack, steps_of
from napari_blinddeconv.lazy import tasks
from napari_blinddeconv.lazy.blocks import Window, natural_block
from napari_blinddeconv.lazy.copying import copy
from napari_blinddeconv.lazy.rounding import converted
from napari_blinddeconv.lazy.sources import Indexed, Relabelled, Source, Wrapper
from napari_blinddeconv.solver.arrays import Array, Shape

_TYPES = {"T": "time", "C": "channel", "S": "channel", "Z": "space", "Y": "space", "X": "space"}
_NAMES = {"time": "T", "frame": "T", "channel": "C", "depth": "Z", "plane": "Z"} | {a.lower(): a for a in "TCZYX"}
_NO_IMAGES = "labels", "OME"
_MOST_NUMBERED = 10_000
_LARGEST_CHUNK = {"Z": 16, "Y": 1024, "X": 1024}
# Levels of half the size are added until one is this wide at most.
_SMALLEST_LEVEL = 2048
# So that a chunk that is missing from a saved store is one that was lost.
_EVERY_CHUNK: Any = {"write_empty_chunks": True}


def _file_in(group: zarr.Group, name: str) -> Any:
    """On a thread of its own, since a notebook's has a running event loop."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(asyncio.run, (group.store_path / name).get()).result()


def read(path: Path | Store) -> list[Found]:
    top = zarr.open(path, mode="r")
    found = list(_images(top))
    fields = plate.fields if (plate := Plate.of(top)) else ()
    for each in (each for each in found if each.name in fields):
        each.metadata[FIELD] = each.name
    if isinstance(top, zarr.Group) and (stored := _file_in(top, "OME/METADATA.ome.xml")):
        root = ElementTree.fromstring(stored.to_bytes())
        images = root.findall("{*}Image")
        by_path = dict(zip(_series_of(top) or map(str, range(len(images))), images, strict=False))
        for each in (each for each in found if each.name in by_path):
            each.metadata |= ome.channels_in(root, by_path[each.name])
    return found


def plate_at(path: Path | Store) -> Plate | None:
    return Plate.of(zarr.open(path, mode="r"))


def create(path: Path, stack: Stack, dtype: np.dtype[Any], name: str) -> Source:
    """The full-size array, or the one that an interrupted run left. It is no image to other programs until `finish`.

    Its chunks divide the blocks of the data, so that no two tasks write to one.
    """
    axes = _axes(stack)
    given = str(stack.axes)
    data = Relabelled(stack.data, given, axes)
    if (path / "0" / "zarr.json").exists():
        return Relabelled(Indexed(zarr.open_array(path / "0", mode="r+").with_config(_EVERY_CHUNK)), axes, given)
    zarr.open_group(path, mode="a", zarr_format=3)
    return Relabelled(_level(path, 0, axes, data, dtype), axes, given)


def finish(path: Path, stack: Stack, dtype: np.dtype[Any], listen: tasks.Listener) -> None:
    """Add the smaller levels, and then the attributes that make it an image."""
    axes = _axes(stack)
    source = Indexed(zarr.open_array(path / "0", mode="r"))
    count = 1
    while max(source.shape[-2:]) > _SMALLEST_LEVEL:
        halved = _Halved(source)
        source = _level(path, count, axes, halved, source.dtype)
        count += 1
        copy(halved, source, listen)
    steps, origin = steps_of(stack), stack.metadata.get(ORIGIN, {}) if stack.spacing else {}
    if TIME_STEP in stack.metadata:
        steps["T"] = stack.metadata[TIME_STEP]
    multiscale = {
        "name": stack.name,
        "type": "mean",
        "axes": [
            {"name": _name(axis), "type": _TYPES[axis]}
            | ({"unit": "second" if axis == "T" else "micrometer"} if axis in steps else {})
            for axis in axes
        ],
        "datasets": [
            {"path": str(i), "coordinateTransformations": _placed(axes, steps, origin, 2**i)} for i in range(count)
        ],
    }
    described = {"version": "0.5", "multiscales": [multiscale]} | _omero(stack, axes, source)
    zarr.open_group(path, mode="r+").update_attributes({"ome": described, provenance.KEY: provenance.of(stack)})


def missing_chunks(path: Path) -> tuple[int, int]:
    """How many chunks the array in this folder lacks, and how many it should have. A group lacks none."""
    with refusing(path):
        array = zarr.open(path, mode="r")
        if not isinstance(array, zarr.Array):
            return 0, 0
        return max(array.nchunks - array.nchunks_initialized, 0), array.nchunks


class _Stored(Indexed):
    def read(self, window: Window) -> Array:
        with refusing(self.paths[0] if self.paths else str(self.array.store_path)):
            return super().read(window)

    @property
    def block(self) -> Shape:
        """Whole chunks, as many as make a block of the usual size."""
        sides = zip(natural_block(self.shape), self.array.chunks, self.shape, strict=True)
        return tuple(min(n, max(1, side // chunk) * chunk) for side, chunk, n in sides)


@dataclass(eq=False)
class _Halved(Wrapper):
    """The means of 2 x 2 pixels."""

    def __post_init__(self) -> None:
        self.shape = (*self.base.shape[:-2], *((n + 1) // 2 for n in self.base.shape[-2:]))
        self.dtype = self.base.dtype

    @property
    def block(self) -> Shape:
        return natural_block((*self.shape[:-2], *(min(n, _LARGEST_CHUNK["X"]) for n in self.shape[-2:])))

    def read(self, window: Window) -> Array:
        doubled = (
            slice(2 * w.start, min(2 * w.stop, n)) for w, n in zip(window[-2:], self.base.shape[-2:], strict=True)
        )
        values = self.base.read((*window[:-2], *doubled))
        values = np.pad(values, [(0, 0)] * (values.ndim - 2) + [(0, n % 2) for n in values.shape[-2:]], mode="edge")
        quarters = (values[..., y::2, x::2] / np.float32(4) for y in (0, 1) for x in (0, 1))
        return converted(np.asarray(sum(quarters)), self.dtype)[0]


def _images(node: Any) -> Iterator[Found]:
    """Those in a group and, as in a plate or a converted file, in the groups under it."""
    if isinstance(node, zarr.Array):
        names: Any = getattr(node.metadata, "dimension_names", None) or node.attrs.get("_ARRAY_DIMENSIONS")
        unnamed = "YXS" if node.ndim == 3 and node.shape[-1] in (3, 4) else "?" * (node.ndim - 2) + "YX"
        letters = "".join(map(_letter, names or ()))
        if node.ndim > 1:
            yield Found(
                source=_source(node), letters=letters if {"Y", "X"} <= set(letters) else unnamed, name=node.path
            )
        return
    described = node.attrs.get("ome", node.attrs)
    if "multiscales" in described:
        yield _multiscale(node, described)
        return
    for member in _members(node, described):
        yield from _images(member)


def _members(group: Any, described: Mapping[str, Any]) -> Iterable[Any]:
    """A web server lists no folders, so there they are taken from the attributes."""
    if isinstance(group.store, LocalStore):
        return (member for name, member in natsorted(group.members(), key=itemgetter(0)) if name not in _NO_IMAGES)
    listed = described.get("plate", {}).get("wells") or described.get("well", {}).get("images") or ()
    if paths := [each["path"] for each in listed] or _series_of(group):
        return (group[path] for path in paths)
    return takewhile(lambda member: member is not None, (group.get(str(number)) for number in range(_MOST_NUMBERED)))


def _series_of(group: Any) -> list[str]:
    """A converted file lists its images in the order of its OME-XML."""
    attributes = getattr(group.get("OME"), "attrs", {})
    return list(attributes.get("ome", attributes).get("series", ()))


def _multiscale(group: Any, described: Mapping[str, Any]) -> Found:
    version = str(described.get("version", ""))
    if tuple(map(int, re.findall(r"\d+", version)[:2])) > ngff.NEWEST:
        raise InputError(
            f"{group.store_path} is OME-Zarr {version}, which is newer than this program. "
            "Upgrade napari-blinddeconv, or open its array with zarr and pass that."
        )
    multiscale = described["multiscales"][0]
    source, *levels = (_source(group[dataset["path"]]) for dataset in multiscale["datasets"])
    axes = ngff.axes_of(multiscale)
    own = dict(group.attrs.get(provenance.KEY, {}))
    letters = "".join(_letter(axis["name"], axis.get("type")) for axis in axes)
    spatial = [index for index, axis in enumerate(axes) if axis.get("type") == "space"]
    if len(spatial) in (2, 3) and not {"Y", "X"} <= set(letters):  # named otherwise, and in the specification's order
        renamed = dict(zip(spatial, "ZYX"[-len(spatial) :], strict=True))
        letters = "".join(renamed.get(index, letter) for index, letter in enumerate(letters))
    if "S" in str(own.get("layout", {}).get("axes")):
        letters = letters.replace("C", "S")
    scale, shift = ngff.placement_of(multiscale, len(axes))
    steps = {a: facts.micrometres(s, axis.get("unit")) for a, s, axis in zip(letters, scale, axes, strict=True)}
    channels = described.get("omero", {}).get("channels", ())
    colours = [luts.checked(channel.get("color")) for channel in channels]
    if set(colours) <= {luts.WHITE, "808080"}:  # a colour is required, so writers that have none give these
        colours = []
    names = facts.of_channels([channel.get("label") for channel in channels], (), colours)
    units = [axis.get("unit") for axis in axes]
    time_step = facts.seconds(scale[letters.index("T")], units[letters.index("T")]) if "T" in letters else None
    names |= facts.of_place(dict(zip(letters, map(facts.position, shift, units), strict=True)), time_step)
    return Found(
        source=source, letters=letters, name=group.path, steps=steps, metadata=names, provenance=own, levels=levels
    )


def _source(array: Any) -> Source:
    limits.check_shape(array.shape)
    limits.check_piece(math.prod(array.chunks) * array.dtype.itemsize)
    return _Stored(array)


def _letter(name: object, kind: object = None) -> str:
    if kind is not None and kind != "space":
        return {"time": "T", "channel": "C"}.get(str(kind), NOT_SPACE)
    word = str(name).lower()
    if word in _NAMES:
        return _NAMES[word]
    if kind == "space":
        return "Z"
    return UNNAMED if name is None or re.fullmatch(r"(dim|axis)?_?-?\d*", word) else NOT_SPACE


def _axes(stack: Stack) -> str:
    if {"C", "S"} <= set(str(stack.axes)):
        raise InputError(
            "OME-Zarr has one axis for channels or colours, but the image has both. Write an .ome.tif file."
        )
    return "".join(sorted({*str(stack.axes), "Y"}, key="TCSZYX".index))


def _name(axis: str) -> str:
    return axis.replace("S", "C").lower()


def _level(path: Path, index: int, axes: str, data: Source, dtype: np.dtype[Any]) -> Indexed:
    chunks = []
    for axis, n, side in zip(axes, data.shape, data.block, strict=True):
        most = min(side, _LARGEST_CHUNK.get(axis, 1))
        chunks.append(most if side >= n else max(d for d in range(1, most + 1) if side % d == 0))
    names = [_name(axis) for axis in axes]
    return Indexed(
        zarr.create_array(
            path / str(index),
            shape=data.shape,
            chunks=tuple(chunks),
            dtype=dtype,
            dimension_names=names,
            overwrite=True,
            config=_EVERY_CHUNK,
        )
    )


def _placed(axes: str, steps: Mapping[str, float], origin: Mapping[str, float], factor: int) -> list[dict[str, Any]]:
    sizes = [(steps.get(axis, 1.0), factor if axis in "YX" else 1) for axis in axes]
    centres = [step * (times - 1) / 2 for step, times in sizes]
    return [
        {"type": "scale", "scale": [step * times for step, times in sizes]},
        {"type": "translation", "translation": [origin.get(a, 0) + at for a, at in zip(axes, centres, strict=True)]},
    ]


def _omero(stack: Stack, axes: str, smallest: Source) -> dict[str, Any]:
    channels = []
    names, tables = (stack.metadata.get(key) or () for key in ("channel_names", LUTS))
    for index, (name, lut) in enumerate(zip_longest(names, tables)):
        at = [min(index, n - 1) if axis == "C" else n // 2 for axis, n in zip(axes[:-2], smallest.shape, strict=False)]
        plane = np.nan_to_num(smallest[tuple(at)])
        low, high = float(plane.min()), float(plane.max())
        window = {"min": low, "max": high, "start": low, "end": high}
        channels.append(({"label": str(name)} if name else {}) | {"color": luts.as_colour(lut), "window": window})
    return {"omero": {"channels": channels}} if channels else {}
