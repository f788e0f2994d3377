"""A channel's look-up table (LUT): the colours in which a viewer shows it.

In metadata it is hexadecimal text: "RRGGBB" for a ramp from black to that colour, or 256 such colours in a row.
"""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from napari_blinddeconv.io.stack import LUTS
from napari_blinddeconv.solver.arrays import Array

WHITE = "FFFFFF"
_COLOURS = "00FF00", "FF00FF", "00FFFF", "FFFF00", "FF0000", "0000FF", WHITE, "FF8000"
# Up to each wavelength in nanometres.
_BY_WAVELENGTH = {480: "0000FF", 550: "00FF00", 630: "FF0000", 20_001: "FF00FF"}


def checked(text: object) -> str | None:
    is_lut = isinstance(text, str) and re.fullmatch("[0-9A-Fa-f]{6}|[0-9A-Fa-f]{1536}", text)
    return str(text).upper() if is_lut else None


def of_colour(colour: Sequence[float]) -> str | None:
    """From red, green and blue between 0 and 255."""
    with suppress(TypeError, ValueError, OverflowError):
        return checked(bytes(round(part) for part in colour[:3]).hex())
    return None


def of_table(table: Array) -> str | None:
    """From rows of 256 reds, greens and blues, as ImageJ stores them."""
    if np.shape(table) != (3, 256):
        return None
    ramp = of_colour(table[:, -1].tolist())
    return ramp if ramp and np.array_equal(as_table(ramp), table) else checked(table.T.astype(np.uint8).tobytes().hex())


def as_table(lut: str) -> Array:
    colours = np.frombuffer(bytes.fromhex(lut), np.uint8).reshape(-1, 3).T
    if colours.shape[1] == 1:
        return np.asarray(colours * np.arange(256) // 255, np.uint8)
    return np.ascontiguousarray(colours)


def as_colour(lut: str | None) -> str:
    """For formats that hold only a ramp: the colour of the brightest values."""
    return (lut or WHITE)[-6:]


def of_channels(metadata: Mapping[str, Any], count: int) -> list[str]:
    """Each one's own LUT, or else the colour of its wavelength, if each channel gets another that way."""
    optics = metadata.get("optics")
    waves = [(each or {}).get("wavelength_nm") for each in optics] if isinstance(optics, list) else [None]
    colours = [next(colour for most, colour in _BY_WAVELENGTH.items() if wave < most) for wave in waves if wave]
    if len(set(colours)) != count:
        colours = [_COLOURS[index % len(_COLOURS)] for index in range(count)] if count > 1 else [WHITE]
    own = metadata.get(LUTS) or ()
    return [(own[index] if len(own) == count else None) or colours[index] for index in range(count)]
