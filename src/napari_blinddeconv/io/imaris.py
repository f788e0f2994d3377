"""Imaris 5.5 and later, which is HDF5, through h5py."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import h5py
import imagecodecs
import numpy as np

from napari_blinddeconv.errors import DamageError, InputError
from napari_blinddeconv.io import facts, limits, luts
from napari_blinddeconv.io.access import Opened, Reader
from napari_blinddeconv.io.assembly import Found
from napari_blinddeconv.lazy.blocks import Window, blocks, inside, overlap, shape_of
from napari_blinddeconv.lazy.sources import Source
from napari_blinddeconv.solver.arrays import Array

# The numbers of filters in HDF5.
_SHUFFLE, _LZ4 = 2, 32004


def read(path: Path) -> list[Found]:
    with h5py.File(path, "r", locking=False) as file:
        if "DataSet/ResolutionLevel 0/TimePoint 0/Channel 0/Data" not in file:
            raise InputError(f"{path} is an HDF5 file, but not one of Imaris. Open it with h5py, and pass the array.")
        source, *levels = (_level(path, file, level) for level in range(_count(file["DataSet"], "ResolutionLevel")))
        image = _texts(file, "DataSetInfo/Image")
        steps, origin = {}, {}
        for number, (axis, n) in enumerate(zip("XYZ", reversed(source.shape), strict=False)):
            with suppress(KeyError, ValueError):  # the extents are those of the voxels' outer faces
                low, high = float(image[f"ExtMin{number}"]), float(image[f"ExtMax{number}"])
                steps[axis] = facts.micrometres((high - low) / n, image.get("Unit", "um"))
                origin[axis] = facts.position(low + (high - low) / n / 2, image.get("Unit", "um"))
        channels = [_texts(file, f"DataSetInfo/Channel {index}") for index in range(source.shape[1])]
        names, optics = [each.get("Name") for each in channels], [_optics(image | each) for each in channels]
        metadata = facts.of_channels(names, optics, list(map(_lut, channels)))
        metadata |= facts.of_place(origin, _time_step(_texts(file, "DataSetInfo/TimeInfo"), source.shape[0]))
        return [Found(source=source, letters="TCZYX", steps=steps, metadata=metadata, levels=levels)]


def _count(group: Any, word: str) -> int:
    return sum(name.startswith(word) for name in group)


def _texts(file: Any, name: str) -> dict[str, str]:
    """Imaris stores each attribute as an array of characters."""
    texts = {}
    for key, value in file[name].attrs.items() if name in file else ():
        is_spelled = isinstance(value, np.ndarray | np.bytes_) and value.dtype.kind == "S"
        texts[key] = (value.tobytes().decode(errors="replace") if is_spelled else str(value)).strip("\0 ")
    return texts


def _level(path: Path, file: Any, level: int) -> Source:
    """The arrays are padded to whole chunks, and an attribute has their true size."""
    times = file[f"DataSet/ResolutionLevel {level}"]
    first = f"{times.name}/TimePoint 0/Channel 0"
    data, sizes = _array(file, level, 0, 0), _texts(file, first)
    shape = [int(sizes.get(f"ImageSize{axis}", n)) for axis, n in zip("ZYX", data.shape, strict=True)]
    if any(n > stored for n, stored in zip(shape, data.shape, strict=True)):
        raise DamageError(f"its header claims the impossible size {' x '.join(map(str, shape))}")
    limits.check_piece(prod(data.chunks or (1,)) * data.dtype.itemsize)
    full = _count(times, "TimePoint"), _count(times["TimePoint 0"], "Channel"), *shape
    return Opened(path, full, data.dtype, partial(_opened, level), leading=2)


def _array(file: Any, level: int, time: int, channel: int) -> Any:
    data = file[f"DataSet/ResolutionLevel {level}/TimePoint {time}/Channel {channel}/Data"]
    if data.external or data.is_virtual or data.file.filename != file.filename:
        raise InputError(f"{file.filename} takes its pixels from other files. Save it from Imaris as one file.")
    return data


def _optics(stated: dict[str, str]) -> dict[str, Any] | None:
    return facts.optics(
        na=stated.get("NumericalAperture"),
        immersion_index=stated.get("RefractionIndexImmersion"),
        wavelength_nm=stated.get("LSMEmissionWavelength", "").removesuffix("nm"),
        excitation_nm=stated.get("LSMExcitationWavelength", "").removesuffix("nm"),
        kind=facts.kind_of(stated.get("MicroscopeMode")),
    )


def _lut(stated: dict[str, str]) -> str | None:
    with suppress(ValueError):
        return luts.of_colour([255 * float(part) for part in stated.get("Color", "").split()])
    return None


def _time_step(stamps: dict[str, str], count: int) -> float | None:
    with suppress(KeyError, ValueError, ZeroDivisionError):
        first, last = (datetime.fromisoformat(stamps[f"TimePoint{number}"]) for number in (1, count))
        return (last - first).total_seconds() / (count - 1)
    return None


@contextmanager
def _opened(level: int, path: Path) -> Iterator[Reader]:
    with h5py.File(path, "r", locking=False) as file:

        def read(window: Window) -> Array:
            times, channels = (range(part.start, part.stop) for part in window[:2])
            parts = [_part_of(_array(file, level, time, channel), window[2:]) for time in times for channel in channels]
            return np.reshape(parts, shape_of(window))

        yield read


def _part_of(data: Any, window: Window) -> Array:
    """HDF5 has no LZ4 of its own, and the package that adds it would triple the size of this extra."""
    settings = data.id.get_create_plist()
    filters = [settings.get_filter(index)[0] for index in range(settings.get_nfilters())]
    if filters not in ([_LZ4], [_SHUFFLE, _LZ4]):
        if lacking := [number for number in filters if not h5py.h5z.filter_avail(number)]:
            raise InputError(
                f"{data.file.filename} is compressed with the HDF5 filter {lacking[0]}, which cannot be read here. "
                "Save it with gzip or LZ4."
            )
        return np.asarray(data[window])
    values = np.full(shape_of(window), data.fillvalue, data.dtype)
    for chunk in blocks(data.shape, data.chunks, window):
        corner = tuple(part.start for part in chunk)
        if data.id.get_chunk_info_by_coord(corner).size:
            part = overlap(chunk, window)
            values[inside(part, window)] = _lz4_chunk(data, corner, filters)[inside(part, chunk)]
    return values


def _lz4_chunk(data: Any, corner: tuple[int, ...], filters: list[int]) -> Array:
    skipped, stored = data.id.read_direct_chunk(corner)  # a bit for each filter that this chunk went without
    applied = [number for index, number in enumerate(filters) if not skipped >> index & 1]
    if _LZ4 in applied:
        stored = imagecodecs.lz4h5_decode(stored, out=prod(data.chunks) * data.dtype.itemsize)
    raw = np.frombuffer(stored, np.uint8)
    if _SHUFFLE in applied:
        raw = raw.reshape(data.dtype.itemsize, -1).T.ravel()
    return np.asarray(raw.view(data.dtype).reshape(data.chunks))
