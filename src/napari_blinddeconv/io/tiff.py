"""TIFF: plain, ImageJ and OME."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np
import tifffile

from napari_blinddeconv.errors import DamageError, InputError
from napari_blinddeconv.io import limits, ome, provenance, tiff_sets, tiff_tags, tiff_values
from napari_blinddeconv.io.access import Opened, Raw, Reader, refusing
from napari_blinddeconv.io.assembly import UNNAMED, Found
from napari_blinddeconv.io.stack import Stack, steps_of
from napari_blinddeconv.lazy import tasks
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
        has_full_size = not all(series.keyframe.is_reduced for series in file.series)
        for index, series in enumerate(file.series):
            if has_full_size and series.keyframe.is_reduced:  # a thumbnail
                continue
            source, *levels = (_source(paths, file, index, level) for level in range(len(series.levels)))
            if root is not None and is_ome:
                described = tiff_tags.in_ome(root, images[index])
            else:
                described = tiff_tags.in_imagej(file, series)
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
    if fits and not large and ".ome." not in name.lower():
        described = tiff_tags.for_imagej(stack, axes, shape, steps, dtype)
    else:
        described = tiff_tags.for_ome(stack, axes, shape, steps)
    written = tifffile.imwrite(path, shape=shape, dtype=dtype, bigtiff=large, returnoffset=True, **described)
    return Relabelled(Raw(path, (written or [0])[0], shape, dtype), axes, given)


def finish(path: Path, stack: Stack, dtype: np.dtype[Any], listen: tasks.Listener) -> None:
    """Bring the provenance up to date. A tag that grows moves to the end of the file."""
    text = provenance.as_text(stack)
    with tifffile.TiffFile(path, mode="r+") as file:
        tags = file.pages.first.tags
        if xml := file.ome_metadata:
            described = f"<Description>{escape(text)}</Description>"
            if described not in xml:
                start, end = xml.index("<Description>"), xml.index("</Description>") + len("</Description>")
                tags["ImageDescription"].overwrite((xml[:start] + described + xml[end:]).encode())
        elif tags["IJMetadata"].value["Info"] != text:
            notes = tags["IJMetadata"].value | {"Info": text}
            for code, _, _, value, _ in tifffile.imagej_metadata_tag(notes, file.byteorder):
                tags[code].overwrite(value)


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
