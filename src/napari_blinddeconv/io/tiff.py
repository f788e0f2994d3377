"""TIFF: plain, ImageJ and OME."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from napari_blinddeconv.errors import DamageError, InputError, printable
from napari_blinddeconv.io import facts, limits, ome, provenance, tiff_sets, tiff_values
from napari_blinddeconv.io.access import Opened, Raw, Reader, refusing
from napari_blinddeconv.io.assembly import UNNAMED, Found
from napari_blinddeconv.io.stack import ORIGIN, TIME_STEP, Stack, steps_of
from napari_blinddeconv.lazy.blocks import Window, shape_of
from napari_blinddeconv.lazy.sources import Relabelled, Source

_IMAGEJ_LIMIT = 2**32 - 2**26
_IMAGEJ_TYPES = ("uint8", "uint16", "int16", "float32")


def read(path: Path) -> list[Found]:
    try:
        with refusing(path):
            return _series_in(path)
    except InputError:
        if tiff_sets.is_truncated(path):
            raise DamageError("it is truncated (cut short)") from None
        raise


def _series_in(path: Path) -> list[Found]:
    file, root, paths = tiff_sets.opened(path)
    with file:
        images = [] if root is None else [each for each in root.findall("{*}Image") if ome.has_pixels(each)]
        is_ome = root is not None and all(series.kind == "ome" for series in file.series)
        if images and not (is_ome and len(images) == len(file.series)):
            raise DamageError("its OME-XML does not fit its pages")
        found = []
        for index, series in enumerate(file.series):
            source, *levels = (_source(paths, file, index, level) for level in range(len(series.levels)))
            described = _ome(root, images[index]) if root is not None and is_ome else _imagej(file, series)
            # tifffile calls pages I or Q if nothing names them. In OME, Q is a named axis of another kind.
            letters = series.axes if is_ome else re.sub("[IQ]", UNNAMED, series.axes)
            found.append(
                Found(
                    source=source,
                    letters=letters.ljust(source.ndim, "S"),
                    apart="RPM",
                    name=series.name if len(file.series) > 1 else "",
                    levels=levels,
                    mask=tiff_values.unrecorded(series),
                    **described,
                )
            )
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
    origin = stack.metadata.get(ORIGIN, {})
    metadata |= {f"{axis.lower()}origin": -origin[axis] / step for axis, step in steps.items() if axis in origin}
    if "T" in axes and TIME_STEP in stack.metadata:
        metadata["finterval"] = stack.metadata[TIME_STEP]
    if names := _names(stack, axes, shape):
        metadata["Labels"] = names * (math.prod(shape[:-2]) // len(names))
    resolution = (1 / steps["X"], 1 / steps.get("Y", steps["X"])) if steps else None
    return {"imagej": True, "resolution": resolution, "metadata": metadata}


def _as_ome(stack: Stack, axes: str, shape: tuple[int, ...], steps: dict[str, float]) -> dict[str, Any]:
    metadata: dict[str, Any] = {"axes": axes, "Description": provenance.as_text(stack)}
    metadata |= {f"PhysicalSize{axis}": step for axis, step in steps.items()}
    if "T" in axes and TIME_STEP in stack.metadata:
        metadata["TimeIncrement"] = stack.metadata[TIME_STEP]
    if origin := stack.metadata.get(ORIGIN):
        metadata["Plane"] = _ome_positions(origin, axes, shape, steps)
    if channels := _ome_channels(stack, axes, shape):
        metadata["Channel"] = channels
    photometric = "rgb" if "S" in axes and shape[axes.index("S")] in (3, 4) else "minisblack"
    planar = None
    if "S" in axes:
        planar = "contig" if axes[-1] == "S" else "separate"
    return {"ome": True, "photometric": photometric, "planarconfig": planar, "metadata": metadata}


def _ome_positions(
    origin: dict[str, float], axes: str, shape: tuple[int, ...], steps: dict[str, float]
) -> dict[str, list[Any]]:
    """For each plane, in the order in which they are stored."""
    lengths = {axis: n for axis, n in zip(axes, shape, strict=True) if axis in "TZC"}
    planes = [dict(zip(lengths, index, strict=True)) for index in np.ndindex(*lengths.values())]
    positions: dict[str, list[Any]] = {}
    for axis, at in origin.items():
        positions[f"Position{axis}"] = [at + plane.get(axis, 0) * steps.get(axis, 0) for plane in planes]
        positions[f"Position{axis}Unit"] = ["µm"] * len(planes)
    return positions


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


def _source(paths: list[Path], file: tifffile.TiffFile, index: int, level: int) -> Source:
    series = file.series[index].levels[level]
    return tiff_values.as_light(_stored(paths, file, index, level), series, paths[0])


def _stored(paths: list[Path], file: tifffile.TiffFile, index: int, level: int) -> Source:
    series, (path, *others) = file.series[index].levels[level], paths
    limits.check_shape(series.shape)
    promised = (file.imagej_metadata or {}).get("images", 0)
    if promised > math.prod(n for n, axis in zip(series.shape, series.axes, strict=True) if axis not in "YX"):
        raise DamageError(f"it should hold {promised} planes, but it is truncated (cut short)")
    if series.dataoffset is not None and not others and series.dtype.kind != "b":
        return Raw(path, series.dataoffset, series.shape, series.dtype.newbyteorder(file.byteorder))
    for page in filter(None, series):
        first = page.keyframe or series.keyframe
        if len(page.dataoffsets) < math.prod(first.chunked):
            raise DamageError(f"its header claims the impossible size {' x '.join(map(str, first.shape))}")
        limits.check_held(max(np.add(page.dataoffsets, page.databytecounts)), page.parent.filehandle.size)
        limits.check_piece(math.prod(first.chunks) * series.dtype.itemsize, max(page.databytecounts))
    return Opened(path, series.shape, series.dtype, partial(_opened, index, level), others=tuple(others))


@contextmanager
def _opened(index: int, level: int, path: Path) -> Iterator[Reader]:
    with tiff_sets.opened(path)[0] as file:
        series = file.series[index].levels[level]
        arrays: list[Any] = []

        def read(window: Window) -> Any:
            # Read whole, pages that lie in a row in another file would be taken from the same place in this one.
            if shape_of(window) == series.shape and series.keyframe.parent is file:
                return series.asarray()
            if not arrays:
                import zarr

                arrays.append(zarr.open_array(file.series[index].aszarr(level=level), mode="r"))
            return arrays[0][window]

        yield read


def _ome(root: Element, image: Element) -> dict[str, Any]:
    own = provenance.from_text(image.findtext("{*}Description"))
    return {
        "steps": ome.steps_in(image),
        "metadata": ome.channels_in(root, image) | ome.place_of(image),
        "provenance": own,
    }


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
    # ImageJ counts, in pixels, where the world's origin lies in the image.
    origin = {a: facts.position(given.get(f"{a.lower()}origin"), "um") for a in steps}
    origin = {a: -at * step for a, at in origin.items() if at and (step := steps[a])}
    names |= facts.of_place(origin, facts.seconds(given.get("finterval"), given.get("tunit", "sec")))
    return {"steps": steps, "metadata": names, "provenance": provenance.from_text(given.get("Info"))}
