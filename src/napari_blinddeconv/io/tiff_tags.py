"""What the tags of an ImageJ, OME or LSM TIFF say of its pixels, and the tags that a saved one gets."""

import math
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from napari_blinddeconv.errors import printable
from napari_blinddeconv.io import facts, luts, ome, plane_tags, provenance
from napari_blinddeconv.io.stack import FILES, GUESSED_AXES, IMAGEJ_MODE, LUTS, ORIGIN, TIME, TIME_STEP, Stack

_IMAGEJ_MODES = ("composite", "color", "grayscale")
_IMAGEJ_COLOURS = ("FF0000", "00FF00", "0000FF", "FFFFFF", "00FFFF", "FF00FF", "FFFF00")


def in_ome(root: Element, image: Element) -> dict[str, Any]:
    own = provenance.from_text(image.findtext("{*}Description"))
    return {
        "steps": ome.steps_in(image),
        "metadata": ome.channels_in(root, image) | ome.place_of(image),
        "provenance": own,
    }


def in_imagej(file: tifffile.TiffFile, series: tifffile.TiffPageSeries) -> dict[str, Any]:
    """Outside ImageJ's files the resolution tags give a print size, which is no calibration."""
    if file.is_lsm:
        return _lsm(file.lsm_metadata or {})
    given = file.imagej_metadata or {}
    across, down = file.pages.first.resolution
    # ImageJ leaves out a spacing of 1, and the units of Y and Z where they are those of X.
    sizes = {"X": across and 1 / across, "Y": down and 1 / down, "Z": given.get("spacing", 1)}
    steps = {a: facts.micrometres(size, given.get(f"{a.lower()}unit", given.get("unit"))) for a, size in sizes.items()}
    labels = given.get("Labels") if series.axes == "CYX" else None
    names = facts.of_channels(labels if isinstance(labels, list) else (), (), _imagej_luts(file))
    names |= facts.of_time(file.pages.first.tags.valueof("DateTime"))
    if given.get("mode") in _IMAGEJ_MODES and LUTS in names:
        names[IMAGEJ_MODE] = given["mode"]
    # ImageJ counts, in pixels, where the world's origin lies in the image.
    origin = {a: facts.position(given.get(f"{a.lower()}origin"), "um") for a in steps}
    origin = {a: -at * step for a, at in origin.items() if at and (step := steps[a])}
    names |= facts.of_place(origin, facts.seconds(given.get("finterval"), given.get("tunit", "sec")))
    if series.axes == "YX":
        height, width, stated = plane_tags.in_file(file)
        steps, names = steps | {"Y": steps["Y"] or height, "X": steps["X"] or width}, stated | names
    own = provenance.from_text(given.get("Info"))
    if file.is_imagej and series.axes == "ZYX" and "spacing" not in given and not own:  # it calls any pages slices
        names[GUESSED_AXES] = True
    return {"steps": steps, "metadata": names, "provenance": own}


def _imagej_luts(file: tifffile.TiffFile) -> list[str | None]:
    """One channel has its LUT as the palette. A composite without LUTs is shown in ImageJ's own colours."""
    given = file.imagej_metadata or {}
    if "LUTs" in given:
        return [luts.of_table(table) for table in np.reshape(given["LUTs"], (-1, 3, 256))]
    if given.get("mode") in ("composite", "color"):
        return list(_IMAGEJ_COLOURS[: given.get("channels", 0)])
    palette = file.pages.first.colormap if given else None
    return [] if palette is None else [luts.of_table(palette >> 8)]


def _lsm(given: dict[str, Any]) -> dict[str, Any]:
    channels = given.get("ChannelColors") or {}
    colours = [luts.of_colour(colour) for colour in channels.get("Colors", ())]
    time_step = facts.mean_step(given.get("TimeStamps", ())) or given.get("TimeIntervall")
    return {
        "steps": {axis: facts.micrometres(given.get(f"VoxelSize{axis}"), "m") for axis in "ZYX"},
        "metadata": facts.of_channels(channels.get("ColorNames", ()), (), colours) | facts.of_place({}, time_step),
    }


def for_imagej(
    stack: Stack, axes: str, shape: tuple[int, ...], steps: dict[str, float], dtype: np.dtype[Any]
) -> dict[str, Any]:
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
    tables = [luts.as_table(lut or luts.WHITE) for lut in _by_channel(stack, LUTS, axes, shape)]
    if len(tables) > 1:
        mode = stack.metadata.get(IMAGEJ_MODE)
        metadata |= {"LUTs": tables, "mode": mode if mode in _IMAGEJ_MODES else "composite"}
    palette = tables[0].astype(np.uint16) * 257 if len(tables) == 1 and dtype.name != "int16" else None
    resolution = (1 / steps["X"], 1 / steps.get("Y", steps["X"])) if steps else None
    return {"imagej": True, "resolution": resolution, "colormap": palette, "metadata": metadata}


def for_ome(stack: Stack, axes: str, shape: tuple[int, ...], steps: dict[str, float]) -> dict[str, Any]:
    metadata: dict[str, Any] = {"axes": axes, "Description": provenance.as_text(stack)}
    metadata |= {f"PhysicalSize{axis}": step for axis, step in steps.items()}
    if "T" in axes and TIME_STEP in stack.metadata:
        metadata["TimeIncrement"] = stack.metadata[TIME_STEP]
    if time := facts.of_time(stack.metadata.get(TIME)).get(TIME):
        metadata["AcquisitionDate"] = time
    if planes := _ome_planes(stack, axes, shape, steps):
        metadata["Plane"] = planes
    if channels := _ome_channels(stack, axes, shape):
        metadata["Channel"] = channels
    photometric = "rgb" if "S" in axes and shape[axes.index("S")] in (3, 4) else "minisblack"
    planar = None
    if "S" in axes:
        planar = "contig" if axes[-1] == "S" else "separate"
    return {"ome": True, "photometric": photometric, "planarconfig": planar, "metadata": metadata}


def _ome_planes(stack: Stack, axes: str, shape: tuple[int, ...], steps: dict[str, float]) -> dict[str, list[Any]]:
    """The position and the time of each plane, in the order in which they are stored."""
    lengths = {axis: n for axis, n in zip(axes, shape, strict=True) if axis in "TZC"}
    planes = [dict(zip(lengths, index, strict=True)) for index in np.ndindex(*lengths.values())]
    stated: dict[str, list[Any]] = {}
    for axis, at in stack.metadata.get(ORIGIN, {}).items():
        stated[f"Position{axis}"] = [at + plane.get(axis, 0) * steps.get(axis, 0) for plane in planes]
        stated[f"Position{axis}Unit"] = ["µm"] * len(planes)
    times = facts.seconds_after_first(stack.metadata.get(FILES, ()))
    if len(times) == lengths.get("T"):
        stated["DeltaT"] = [times[plane["T"]] for plane in planes]
    return stated


def _ome_channels(stack: Stack, axes: str, shape: tuple[int, ...]) -> dict[str, Any]:
    channels: dict[str, Any] = {}
    if names := _names(stack, axes, shape):
        channels["Name"] = names
    if colours := _by_channel(stack, LUTS, axes, shape):
        channels["Color"] = list(map(ome.colour_number, colours))
    count = shape[axes.index("C")] if "C" in axes else 1
    optics = stack.metadata.get("optics")
    if not isinstance(optics, list):
        optics = [optics] * count
    wavelengths = [(each or {}).get("wavelength_nm") for each in optics]
    if all(wavelengths) and len(wavelengths) == count:
        channels["EmissionWavelength"] = wavelengths
    return channels


def _names(stack: Stack, axes: str, shape: tuple[int, ...]) -> list[str]:
    return [printable(name) for name in _by_channel(stack, "channel_names", axes, shape)]


def _by_channel(stack: Stack, key: str, axes: str, shape: tuple[int, ...]) -> list[Any]:
    entries = list(stack.metadata.get(key, ()))
    return entries if len(entries) == (shape[axes.index("C")] if "C" in axes else 1) else []
