"""CZI, through the czifile package."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import czifile
import imagecodecs
import numpy as np

from napari_blinddeconv.io import facts, limits, luts
from napari_blinddeconv.io.access import BoundedFile, Opened, Reader
from napari_blinddeconv.io.assembly import Found
from napari_blinddeconv.lazy.blocks import Window, inside, overlap, shape_of
from napari_blinddeconv.lazy.sources import Source
from napari_blinddeconv.solver.arrays import Array, Shape

_LZW = 2
_ZSTD = 5
_ZSTD_WITH_HEADER = 6
# A Lattice Lightsheet's raw planes lean this far from the vertical, and its step along Z is that of the stage. The
# geometry is that of ZEISS's program warpaffine.
_SHEET_ANGLE = math.radians(60)


def read(path: Path) -> list[Found]:
    """One image for each scene. The tiles of a mosaic are put where they were taken."""
    with _file(path) as file:
        root = ElementTree.fromstring(file.metadata() or "<none/>")
        entries = _entries(file)
        for entry in entries:
            limits.check_held(entry.file_position, path.stat().st_size)
            limits.check_piece(math.prod(entry.shape) * np.dtype(file.dtype).itemsize, path.stat().st_size)
        distances = root.iterfind("Metadata/Scaling/Items/Distance")
        steps = {str(each.get("Id")): facts.micrometres(each.findtext("Value"), "m") for each in distances}
        skew, stage_step, pixel = None, steps.get("Z"), steps.get("Y")
        if root.findtext("Metadata/Information/Image/Dimensions/Z/ZAxisShear") == "Skew60" and stage_step and pixel:
            skew = np.array([-math.sin(_SHEET_ANGLE) * stage_step / pixel, 0])
            steps["Z"] = math.cos(_SHEET_ANGLE) * stage_step
        scenes = sorted({_scene(entry) for entry in entries})
        letters = file.axes.replace("S", "s").replace("0", "S")
        return [
            Found(
                source=Opened(path, shape_of(_bounds(_entries(file, scene))), file.dtype, partial(_opened, scene)),
                letters=letters,
                apart="RIHVB",
                name=f"scene {scene}" if len(scenes) > 1 else "",
                steps=steps,
                metadata=_channels(root) | facts.of_place({}, _time_step(root, file)),
                mask=_gaps(_entries(file, scene)),
                skew=skew,
            )
            for scene in scenes
        ]


@contextmanager
def _file(path: Path) -> Iterator[Any]:
    with BoundedFile(path) as handle, czifile.CziFile(handle) as file:
        yield file


class _Gaps(Source):
    """1 where no block lies: between a mosaic's tiles, and where an acquisition was interrupted."""

    def __init__(self, shape: Shape, places: list[Window]) -> None:
        self.shape, self.dtype, self._places = shape, np.dtype(np.uint8), places

    def read(self, window: Window) -> Array:
        gaps = np.ones(shape_of(window), self.dtype)
        for place in self._places:
            if min(shape_of(part := overlap(place, window))) > 0:
                gaps[inside(part, window)] = 0
        return gaps


def _gaps(entries: list[Any]) -> Source | None:
    """None if the blocks lie on a full lattice."""
    bounds = _bounds(entries)
    places = [inside(_place(entry), bounds) for entry in entries]
    spans = [sorted({(part.start, part.stop) for part in axis}) for axis in zip(*places, strict=True)]
    is_joined = all(start <= stop for axis in spans for (_, stop), (start, _) in pairwise(axis))
    corners = {tuple(part.start for part in place) for place in places}
    return None if is_joined and len(corners) == math.prod(map(len, spans)) else _Gaps(shape_of(bounds), places)


def _channels(root: ElementTree.Element) -> dict[str, Any]:
    image = "Metadata/Information/Image"
    objectives = "Metadata/Information/Instrument/Objectives/Objective"
    used = next((each.get("Id") for each in root.iterfind(f"{image}/ObjectiveSettings/ObjectiveRef")), None)
    objective = next((each for each in root.iterfind(objectives) if used in (None, each.get("Id"))), root)
    channels = root.findall(f"{image}/Dimensions/Channels/Channel")
    is_processed = root.find("Metadata/Information/Processing/Airyscan") is not None
    optics = [
        facts.optics(
            na=objective.findtext("LensNA"),
            immersion_index=objective.findtext("ImmersionRefractiveIndex")
            or facts.immersion_index(objective.findtext("Immersion")),
            wavelength_nm=channel.findtext("EmissionWavelength"),
            excitation_nm=channel.findtext("ExcitationWavelength"),
            kind="processed" if is_processed else facts.kind_of(channel.findtext("AcquisitionMode")),
            pinhole_au=channel.findtext("PinholeSizeAiry"),
        )
        for channel in channels
    ]
    shown = root.findall("Metadata/DisplaySetting/Channels/Channel") or channels
    colours = [luts.checked(channel.findtext("Color", "")[-6:]) for channel in shown]  # as in #AARRGGBB
    return facts.of_channels([channel.get("Name") for channel in channels], optics, colours)


def _time_step(root: ElementTree.Element, file: Any) -> float | None:
    """ZEN lists the frames' times, or states their interval. Older files have them only in an attachment."""
    positions = "Metadata/Information/Image/Dimensions/T/Positions"
    listed = facts.mean_step(root.findtext(f"{positions}/List/Offsets", "").split())
    if step := listed or facts.number(root.findtext(f"{positions}/Interval/Increment")):
        return step
    attachments = file.attachment_directory if file.header.attachment_directory_position else ()
    stamps = (entry for entry in attachments if entry.content_file_type == "CZTIMS")
    return next((facts.mean_step(entry.data_segment().data()) for entry in stamps), None)


def _scene(entry: Any) -> int:
    return int(entry.start[entry.axes.index("S")]) if "S" in entry.axes else 0


def _entries(file: Any, scene: int | None = None) -> list[Any]:
    """The blocks at full resolution. The others belong to a pyramid."""
    every = file.filtered_subblock_directory
    full = [entry for entry in every if math.prod(entry.stored_shape) >= math.prod(entry.shape)] or every
    return [entry for entry in full if scene in (None, _scene(entry))]


def _place(entry: Any) -> Window:
    return tuple(slice(int(at), int(at + n)) for at, n in zip(entry.start, entry.shape, strict=True))


def _bounds(entries: list[Any]) -> Window:
    axes = zip(*map(_place, entries), strict=True)
    return tuple(slice(min(part.start for part in axis), max(part.stop for part in axis)) for axis in axes)


@contextmanager
def _opened(scene: int, path: Path) -> Iterator[Reader]:
    with _file(path) as file:
        entries = _entries(file, scene)
        bounds = _bounds(entries)
        places = [inside(_place(entry), bounds) for entry in entries]

        def read(window: Window) -> Array:
            values = np.zeros(shape_of(window), file.dtype)
            for entry, place in zip(entries, places, strict=True):
                if min(shape_of(part := overlap(place, window))) > 0:
                    values[inside(part, window)] = _decoded(entry)[inside(part, place)]
            return values

        yield read


def _decoded(entry: Any) -> Array:
    """A block may be stored finer or coarser than the pixels that it covers. It then gives the nearest values."""
    values = _as_stored(entry)
    for axis, (stored, covered) in enumerate(zip(entry.stored_shape, entry.shape, strict=True)):
        if stored != covered:
            values = values.take((2 * np.arange(covered) + 1) * stored // (2 * covered), axis)
    return values


def _as_stored(entry: Any) -> Array:
    """czifile does not know Zstandard, which ZEN uses by default, and its LZW fails under NumPy 2."""
    if entry.compression not in (_LZW, _ZSTD, _ZSTD_WITH_HEADER):
        return np.asarray(entry.data_segment().data(resize=False))
    packed = entry.data_segment().data(raw=True)
    header = packed[: packed[0]] if entry.compression == _ZSTD_WITH_HEADER else b""
    decode: Any = imagecodecs.lzw_decode if entry.compression == _LZW else imagecodecs.zstd_decode
    unpacked = np.frombuffer(decode(packed[len(header) :]), np.uint8)
    if len(header) == 3 and header[2] & 1:  # all low bytes come before all high bytes
        unpacked = unpacked.reshape(2, -1).T.ravel()
    values = unpacked.view(np.dtype(entry.dtype).base).reshape(entry.stored_shape)
    return np.asarray(values[..., [2, 1, 0, 3][: values.shape[-1]]] if values.shape[-1] > 2 else values)
