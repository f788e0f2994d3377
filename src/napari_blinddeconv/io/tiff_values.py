"""What a TIFF's stored numbers mean, and which of its planes were never recorded."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.lazy.blocks import Window
from napari_blinddeconv.lazy.sources import Indexed, Source, Wrapper
from napari_blinddeconv.solver.arrays import Array

_NOT_LIGHT = PHOTOMETRIC.SEPARATED, PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB, PHOTOMETRIC.ITULAB
# Microscopy programs store the light itself, and a palette or an inversion only says how they display it.
_PICTURES = "generic", "uniform", "shaped"


def as_light(source: Source, series: tifffile.TiffPageSeries, path: Path) -> Source:
    """A colour palette adds an axis of samples at the end."""
    page = series.keyframe
    is_jpeg = "JPEG" in getattr(page.compression, "name", "")  # whose decoder gives RGB
    if page.photometric in _NOT_LIGHT or (page.photometric == PHOTOMETRIC.YCBCR and not is_jpeg):
        raise InputError(f"{path} holds {PHOTOMETRIC(page.photometric).name} colours. Save it as RGB or grey.")
    if series.kind not in _PICTURES or "PhotometricInterpretation" not in page.tags:
        return source
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        return _Inverted(source, page.bitspersample)
    if page.photometric != PHOTOMETRIC.PALETTE or page.colormap is None:
        return source
    table = page.colormap.T
    high, low = np.divmod(table, 256)
    if not high.any():  # some programs write 8-bit colours as they are
        table = low.astype(np.uint8)
    elif ((low == high) | (low == 0)).all():
        table = high.astype(np.uint8)
    return _Mapped(source, table[:, 0] if (table == table[:, :1]).all() else table)


def unrecorded(series: tifffile.TiffPageSeries) -> Source | None:
    """A mask of the planes that an interrupted acquisition announced and did not write."""
    missing = np.array([page is None for page in series] if series.dataoffset is None else [], np.uint8)
    if not missing.any():
        return None
    leading = series.shape[: len(series.shape) - len(series.keyframe.shape)]
    return _Repeated(Indexed(missing.reshape(leading)), series.shape)


@dataclass(eq=False)
class _Inverted(Wrapper):
    bits: int

    def __post_init__(self) -> None:
        self.shape, self.dtype = self.base.shape, self.base.dtype

    def read(self, window: Window) -> Array:
        values = self.base.read(window)
        if values.dtype.kind in "bi":
            return ~values
        return np.asarray((1 if values.dtype.kind == "f" else 2**self.bits - 1) - values)


@dataclass(eq=False)
class _Mapped(Wrapper):
    table: Array

    def __post_init__(self) -> None:
        self.shape, self.dtype = (*self.base.shape, *self.table.shape[1:]), self.table.dtype

    @property
    def block(self) -> tuple[int, ...]:
        return (*self.base.block, *self.table.shape[1:])

    def read(self, window: Window) -> Array:
        indices = self.base.read(window[: self.base.ndim]).astype(np.uint16)
        return np.asarray(self.table[indices] if self.table.ndim == 1 else self.table[indices, window[-1]])


class _Repeated(Source):
    """One value for all of each plane."""

    def __init__(self, planes: Source, shape: tuple[int, ...]) -> None:
        self._planes, self.shape, self.dtype = planes, shape, planes.dtype

    def read(self, window: Window) -> Array:
        values = self._planes.read(window[: self._planes.ndim])
        sides = [part.stop - part.start for part in window[values.ndim :]]
        return np.broadcast_to(values.reshape(*values.shape, *[1] * len(sides)), (*values.shape, *sides))
