"""What files say about their pixels, brought into one form. What is missing or implausible is left out."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io.stack import LUTS, ORIGIN, TIME, TIME_STEP
from napari_blinddeconv.solver.model.optics import Optics

BAYER_PATTERNS = ("RGGB", "GRBG", "GBRG", "BGGR", "CYYM", "YCMY", "YMCY", "MYYC")

# pint knows these too, but loading it would add a second to every start of the command.
_MICROMETRES = {
    1e-6: ("pm", "picometer"),
    1e-4: ("å", "angstrom", "\\u00c5"),
    1e-3: ("nm", "nanometer"),
    1.0: ("um", "µm", "μm", "\\u00b5m", "micron", "microns", "micrometer", "micrometre"),
    1e3: ("mm", "millimeter"),
    1e4: ("cm", "centimeter"),
    1e6: ("m", "meter"),
}
_SECONDS = {
    1e-6: ("µs", "us", "microsecond"),
    1e-3: ("ms", "msec", "millisecond"),
    1.0: ("s", "sec", "second"),
    60.0: ("min", "minute"),
    3600.0: ("h", "hr", "hour"),
    86400.0: ("d", "day"),
}
_IMMERSIONS = {"oil": 1.518, "water": 1.333, "glyc": 1.46, "sil": 1.406, "air": 1.0, "dry": 1.0}
# By kind of microscope, what its acquisition modes hold. The first that fits counts.
_MODES = {
    "processed": "structuredillumination|airyscan|^sim$|^palm$|^storm$",
    "sted": "^sted|sted$",
    "light-sheet": "lightsheet|spim",
    "two-photon": "multiphoton|twophoton",
    "spinning-disk": "spinningdis[kc]|spindisk",
    "confocal": "confocal",
}


def number(value: Any) -> float | None:
    """A finite number above 0. Files write 0 for what they do not know."""
    with suppress(TypeError, ValueError):
        if 0 < float(value) < math.inf and not isinstance(value, bool):
            return float(value)
    return None


def micrometres(value: object, unit: object) -> float | None:
    size = next((size for size, names in _MICROMETRES.items() if str(unit).lower() in names), None)
    length = number(value)
    return length and size and length * size


def position(value: Any, unit: object) -> float | None:
    """In micrometres. Unlike a length, it may be 0 or below."""
    with suppress(TypeError, ValueError):
        size = micrometres(1, unit)
        return size * float(value) if size and math.isfinite(float(value)) else None
    return None


def seconds(value: object, unit: object) -> float | None:
    size = next((size for size, names in _SECONDS.items() if str(unit).lower() in names), None)
    length = number(value)
    return length and size and length * size


def of_place(origin: Mapping[str, float | None], time_step: object = None) -> dict[str, Any]:
    """The metadata for where the first pixel lies along each spatial axis, and for the seconds between frames."""
    known = {axis: float(at) for axis, at in origin.items() if at and axis in "ZYX"}
    return {name: value for name, value in ((ORIGIN, known), (TIME_STEP, number(time_step))) if value}


def mean_step(times: Sequence[Any]) -> float | None:
    """The mean time between frames, from the time of each."""
    with suppress(TypeError, ValueError, IndexError, ZeroDivisionError):
        return number((float(times[-1]) - float(times[0])) / (len(times) - 1))
    return None


def of_time(text: object) -> dict[str, Any]:
    """The metadata for when an image was taken, from a date in ISO's form or in that of TIFF and EXIF."""
    iso = re.sub(r"^(\d{4}):(\d\d):(\d\d) ", r"\1-\2-\3T", str(text).strip())
    with suppress(ValueError):
        return {TIME: datetime.fromisoformat(iso).isoformat()} if ":" in iso else {}  # a bare day is no time
    return {}


def seconds_after_first(files: Sequence[Mapping[str, Any]]) -> list[float]:
    """When each of a folder's files was taken. It is empty unless all of them say."""
    with suppress(KeyError, TypeError, ValueError, IndexError):
        times = [datetime.fromisoformat(file[TIME]) for file in files]
        return [(time - times[0]).total_seconds() for time in times]
    return []


def bounds_of(dtype: np.dtype[Any]) -> list[int] | None:
    """The values of black and white. Floats have none of their own."""
    return [0, int(np.iinfo(dtype).max)] if dtype.kind == "u" else None


def immersion_index(medium: object) -> float | None:
    return next((index for word, index in _IMMERSIONS.items() if word in str(medium).lower()), None)


def kind_of(mode: object) -> str | None:
    """Our name for an acquisition mode."""
    text = re.sub("[^a-z]", "", str(mode).lower())
    return next((kind for kind, pattern in _MODES.items() if re.search(pattern, text)), None)


def airy_units(diameter_um: object, na: object, wavelength_nm: object) -> float | None:
    """Of a pinhole with this diameter in the specimen."""
    diameter, aperture, wavelength = map(number, (diameter_um, na, wavelength_nm))
    return diameter * aperture / (1.22e-3 * wavelength) if diameter and aperture and wavelength else None


def optics(**given: object) -> dict[str, Any] | None:
    """The fields of `Optics` that fit with those before them."""
    kept: dict[str, Any] = {}
    for name, value in given.items():
        field = {name: value if name == "kind" else number(value)}
        with suppress(InputError):
            if field[name] is not None and Optics(**kept, **field):  # type: ignore[arg-type]
                kept |= field
    return kept or None


def of_channels(
    names: Sequence[object], each: Sequence[Mapping[str, Any] | None] = (), luts: Sequence[str | None] = ()
) -> dict[str, Any]:
    """The metadata for channels with these names, these optics and these LUTs."""
    facts: dict[str, Any] = {}
    if any(names):
        facts["channel_names"] = [str(name or f"channel {index}") for index, name in enumerate(names)]
    if any(each):
        facts["optics"] = each[0] if all(other == each[0] for other in each) else list(each)
    if any(luts):
        facts[LUTS] = list(luts)
    return facts
