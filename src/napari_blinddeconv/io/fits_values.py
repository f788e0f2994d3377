"""What the numbers that a FITS file stores mean."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_blinddeconv.lazy.blocks import Window
from napari_blinddeconv.lazy.sources import Wrapper
from napari_blinddeconv.solver.arrays import Array

STORED = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


def bitpix_and_bzero(dtype: np.dtype[Any]) -> tuple[int, int]:
    """FITS has unsigned bytes and signed wider integers. The others are stored offset by half of their range."""
    bits = 8 * dtype.itemsize
    if dtype.kind == "f":
        return -bits, 0
    if dtype.kind == np.dtype(STORED[bits]).kind:
        return bits, 0
    return bits, -128 if bits == 8 else 2 ** (bits - 1)


@dataclass(eq=False)
class Scaled(Wrapper):
    """BSCALE, BZERO and BLANK. An offset of half the range only changes whether integers have a sign."""

    scale: float
    zero: float
    blank: int | None

    def __post_init__(self) -> None:
        stored = self.base.dtype
        self.shape = self.base.shape
        half = 2 ** (8 * stored.itemsize - 1)
        self._flips = self.scale == 1 and self.zero == {"i": half, "u": -half}.get(stored.kind) and self.blank is None
        if self._flips:
            self.dtype = np.dtype(f"{'u' if stored.kind == 'i' else 'i'}{stored.itemsize}")
        elif (self.scale, self.zero, self.blank) == (1, 0, None):
            self.dtype = stored
        else:
            self.dtype = np.result_type(stored, np.float32)

    def read(self, window: Window) -> Array:
        stored = self.base.read(window)
        if self._flips:
            return _sign_flipped(stored).view(self.dtype)
        values = stored if (self.scale, self.zero) == (1, 0) else stored * np.float64(self.scale) + self.zero
        return np.asarray(values if self.blank is None else np.where(stored == self.blank, np.nan, values), self.dtype)

    def write(self, window: Window, values: Array) -> None:
        self.base.write(window, _sign_flipped(values).view(self.base.dtype) if self._flips else values)


@dataclass(eq=False)
class Flagged(Wrapper):
    """1 where a mask has any bit set but the `harmless` ones."""

    harmless: int

    def __post_init__(self) -> None:
        self.shape = self.base.shape
        self.dtype = np.dtype(np.uint8)

    def read(self, window: Window) -> Array:
        flags = self.base.read(window)
        return np.asarray((flags.astype(np.int64) & ~self.harmless if self.harmless else flags) != 0, np.uint8)


@dataclass(eq=False)
class Variance(Wrapper):
    """This `power` of an extension's values. Where those are negative, or are weights of 0, nothing is known."""

    power: int

    def __post_init__(self) -> None:
        self.shape = self.base.shape
        self.dtype = np.dtype(np.float64)

    def read(self, window: Window) -> Array:
        values = self.base.read(window).astype(float)
        is_known = values > 0 if self.power < 0 else values >= 0
        return np.asarray(np.power(values, self.power, np.full(values.shape, np.nan), where=is_known))


@dataclass(eq=False)
class Deviation(Wrapper):
    """The square root of a variance."""

    def __post_init__(self) -> None:
        self.shape = self.base.shape
        self.dtype = np.dtype(np.float32)

    def read(self, window: Window) -> Array:
        return np.asarray(np.sqrt(np.abs(self.base.read(window).astype(float))), self.dtype)


def _sign_flipped(values: Array) -> Array:
    return np.asarray(values.view(f"u{values.itemsize}") ^ 2 ** (8 * values.itemsize - 1))
