"""TIFF: plain, ImageJ and OME."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from napari_blinddeconv.errors import DamageError, printable
from napari_blinddeconv.io import facts, limits, ome, provenance
from napari_blinddeconv.io.access import Opened, Raw, Reader
from napari_blinddeconv.io.assembly import Found
from napari_blinddeconv.io.stack import Stack, steps_of
from napari_blinddeconv.lazy.blocks import Window, shape_of
from napari_blinddeconv.lazy.sources import Relabelled, Source

_IMAGEJ_LIMIT = 2**32 - 2**26
_IMAGEJ_TYPES = ("uint8", "uint16", "int16", "float32")


def read(path: Path) -> list[Found]:
    with tifffile.TiffFile(path) as file:
        found = []
        for index, series in enumerate(file.series):
            source, *levels = (_source(path, file, index, level) for level in range(len(series.levels)))
            described = _ome(file, index) if series.kind == "ome" else _imagej(file, series)
            name = series.name if len(file.series) > 1 else ""
            found.append(Found(source=source, letters=series.axes, apart="RPM", name=name, levels=levels, **described))
        return found


def create(path: Path, stack: Stack, dtype: np.dtype[Any], name: str) -> Source:
    """An ImageJ hyperstack where that can hold the data, unless `name` asks for OME-TIFF; and OME-TIFF otherwise."""
    given = str(stack.axes)
    # Both kinds of file store whole planes.
    axes = given if re.fullmatch("[TZC]*(S?YX|YXS)", given) else "".join(sorted({*given, "Y"}, key="TZCYXS".index))
    lengths = dict(zip(given, stack.data.shape, strict=True))
    if lengths.get("S") == 1:
        axes = axes.replace("S", "")
    shape = tuple(lengths.get(axis, 1) for axis in axes)
    steps = steps_of(stack)
    fits = re.fullmatch("T?Z?C?YX", axes) and dtype.name in _IMAGEJ_TYPES and shape[-1] > 1
    large = math.prod(shape) * dtype.itemsize > _IMAGEJ_LIMIT
    described = _as_imagej if fits and not large and ".ome." not in name.lower() else _as_ome
    written = tifffile.imwrite(
        path, shape=shape, dtype=dtype, bigtiff=large, returnoffset=True, **described(stack, axes, shape, steps)
    )
    return Relabelled(Raw(path, (written or [0])[0], shape, dtype), axes, given)


def _as_imagej(stack: Stack, axes: str, shape: tuple[int, ...], steps: dict[str, float]) -> dict[str, Any]:
    metadata: dict[str, Any] = {"axes": axes, "Info": provenance.as_text(stack)}
    if steps:
        metadata["unit"] = "um"
    if "Z" in steps:
        metadata["spacing"] = steps["Z"]
    if names := _names(stack, axes, shape):
        metadata["Labels"] = names * (math.prod(shape[:-2]) // len(names))
    resolution = (1 / steps["X"], 1 / steps.get("Y", steps["X"])) if steps else None
    return {"imagej": True, "resolution": resolution, "metadata": metadata}


def _as_ome(stack: Stack, axes: str, shape: tuple[int, ...], steps: dict[str, float]) -> dict[str, Any]:
    metadata: dict[str, Any] = {"axes": axes, "Description": provenance.as_text(stack)}
    metadata |= {f"PhysicalSize{axis}": step for axis, step in steps.items()}
    if channels := _ome_channels(stack, axes, shape):
        metadata["Channel"] = channels
    photometric = "rgb" if "S" in axes and shape[axes.index("S")] in (3, 4) else "minisblack"
    planar = None
    if "S" in axes:
        planar = "contig" if axes[-1] == "S" else "separate"
    return {"ome": True, "photometric": photometric, "planarconfig": planar, "metadata": metadata}


def _ome_channels(stack: Stack, axes: str, shape: tuple[int, ...]) -> dict[str, Any]:
    channels: dict[str, Any] = {}
    if names := _names(stack, axes, shape):
        channels["Name"] = names
    count = shape[axes.index("C")] if "C" in axes else 1
    optics = stack.metadata.get("optics")
    if not isinstance(optics, list):
        optics = [optics] * count
    wavelengths = [(each or {}).get("wavelength_nm") for each in optics]
    if all(wavelengths) and len(wavelengths) == count:
        channels["EmissionWavelength"] = wavelengths
    return channels


def _names(stack: Stack, axes: str, shape: tuple[int, ...]) -> list[str]:
    names = [printable(name) for name in stack.metadata.get("channel_names", ())]
    return names if len(names) == (shape[axes.index("C")] if "C" in axes else 1) else []


def _source(path: Path, file: tifffile.TiffFile, index: int, level: int) -> Source:
    series = file.series[index].levels[level]
    limits.check_shape(series.shape)
    promised = (file.imagej_metadata or {}).get("images", 0)
    if promised > math.prod(n for n, axis in zip(series.shape, series.axes, strict=True) if axis not in "YX"):
        raise DamageError(f"it should hold {promised} planes, but it is cut short")
    if series.dataoffset is not None and not series.is_multifile and series.dtype.kind != "b":
        return Raw(path, series.dataoffset, series.shape, series.dtype.newbyteorder(file.byteorder))
    for page in series:
        if page is None:
            raise DamageError("some of its planes are missing, perhaps in other files of the same set")
        first = page.keyframe or series.keyframe
        if len(page.dataoffsets) < math.prod(first.chunked):
            raise DamageError(f"its header claims the impossible size {' x '.join(map(str, first.shape))}")
        limits.check_held(max(np.add(page.dataoffsets, page.databytecounts)), page.parent.filehandle.size)
        limits.check_piece(math.prod(first.chunks) * series.dtype.itemsize, max(page.databytecounts))
    return Opened(path, series.shape, series.dtype, partial(_opened, index, level))


@contextmanager
def _opened(index: int, level: int, path: Path) -> Iterator[Reader]:
    with tifffile.TiffFile(path) as file:
        series = file.series[index].levels[level]
        arrays: list[Any] = []

        def read(window: Window) -> Any:
            if shape_of(window) == series.shape:
                return series.asarray()
            if not arrays:
                import zarr

                arrays.append(zarr.open_array(file.series[index].aszarr(level=level), mode="r"))
            return arrays[0][window]

        yield read


def _ome(file: tifffile.TiffFile, index: int) -> dict[str, Any]:
    root = ElementTree.fromstring(file.ome_metadata or "")
    image = root.findall("{*}Image")[index]
    own = provenance.from_text(image.findtext("{*}Description"))
    return {"steps": ome.steps_in(image), "metadata": ome.channels_in(root, image), "provenance": own}


def _imagej(file: tifffile.TiffFile, series: tifffile.TiffPageSeries) -> dict[str, Any]:
    """Outside ImageJ's files the resolution tags give a print size, which is no calibration."""
    if file.is_lsm:
        return {"steps": {a: facts.micrometres((file.lsm_metadata or {}).get(f"VoxelSize{a}"), "m") for a in "ZYX"}}
    given = file.imagej_metadata or {}
    across, down = file.pages.first.resolution
    # ImageJ leaves out a spacing of 1, and the units of Y and Z where they are those of X.
    sizes = {"X": across and 1 / across, "Y": down and 1 / down, "Z": given.get("spacing", 1)}
    steps = {a: facts.micrometres(size, given.get(f"{a.lower()}unit", given.get("unit"))) for a, size in sizes.items()}
    labels = given.get("Labels") if series.axes == "CYX" else None
    names = facts.of_channels(labels) if isinstance(labels, list) else {}
    return {"steps": steps, "metadata": names, "provenance": provenance.from_text(given.get("Info"))}
