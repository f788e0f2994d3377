"""Checking the options that are not arrays."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any, Literal

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io.facts import BAYER_PATTERNS
from napari_blinddeconv.solver.arrays import Shape
from napari_blinddeconv.solver.estimators import ESTIMATORS
from napari_blinddeconv.solver.model.optics import Optics
from napari_blinddeconv.solver.model.parameters import chosen, is_number, one_of
from napari_blinddeconv.solver.model.problem import Estimator, Restorer
from napari_blinddeconv.solver.restorers import RESTORERS
from napari_blinddeconv.tiling.axes import Layout

EFFORTS = {"quick": 0.5, "normal": 1.0, "thorough": 2.0}
FRAMES = ("shared", "each", "fuse")
_STRENGTHS = (1e-4, 1e4)


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `deconvolve`, checked and in one form. A recipe stores these."""

    axes: str
    spacing: tuple[float, ...] | None
    method: Estimator
    psf_size: Shape | None
    frames: str
    saturation: float | Literal["auto"] | None
    restorer: Restorer
    strength: float
    effort: str
    optics: Optics | tuple[Optics | None, ...] | None
    gain: float | None
    gamma: float
    psf_spacing: tuple[float, ...] | None
    bayer: str | None
    memory: int | None

    @property
    def psf_grid(self) -> tuple[float, ...] | None:
        """The spacing of the solver's pixels and the PSF's. In a Bayer mosaic, one colour's lie twice as far apart."""
        if self.spacing is None or self.bayer is None:
            return self.spacing
        return (*self.spacing[:-2], 2 * self.spacing[-2], 2 * self.spacing[-1])

    def optics_of(self, channel: int) -> Optics | None:
        return self.optics[channel] if isinstance(self.optics, tuple) else self.optics


def checked_options(layout: Layout, **given: Any) -> Options:
    frames = one_of("frames", given["frames"], FRAMES)
    restorer = chosen("restorer", given.get("restorer", "auto"), RESTORERS)
    if frames == "fuse" and "T" not in layout.axes:
        raise InputError(f'frames="fuse" needs a T axis, but the axes are {layout.axes}. Name it, as in axes="TYX".')
    if frames == "fuse" and restorer.name not in ("auto", "photon"):
        raise InputError(f'Only the photon restorer fuses frames, not {restorer.name}. Use restorer="auto".')
    if given.get("psf_spacing") is not None and given["spacing"] is None:
        raise InputError("psf_spacing needs the image's spacing to resample the PSF to. Give spacing too.")
    return Options(
        axes=layout.axes,
        spacing=checked_spacing(given["spacing"], layout),
        method=chosen("method", given["method"], ESTIMATORS),
        psf_size=_psf_size(given["psf_size"], layout),
        frames=frames,
        saturation=_saturation(given["saturation"]),
        restorer=restorer,
        strength=_strength(given.get("strength", 1.0)),
        effort=one_of("effort", given["effort"], tuple(EFFORTS)),
        optics=_optics(given["optics"], layout),
        gain=_gain(given["gain"]),
        gamma=_gamma(given["gamma"]),
        psf_spacing=checked_spacing(given.get("psf_spacing"), layout, "psf_spacing"),
        bayer=_bayer(given["bayer"], layout),
        memory=_memory(given["memory"]),
    )


def typed(text: str) -> float | list[float] | str | None:
    """What a person means by this text: nothing, a number, numbers apart by commas or an x, or a word."""
    try:
        values = [float(part) for part in re.split(r"\s*[,x\u00d7]\s*|\s+", text.strip().lower())]
    except ValueError:
        return None if text.strip().lower() in ("", "none") else text.strip()
    return values[0] if len(values) == 1 else values


def checked_optics(value: object) -> Optics | None:
    if value is None or isinstance(value, Optics):
        return value
    known = [declared.name for declared in fields(Optics)]
    if not isinstance(value, Mapping) or not set(value) <= set(known):
        raise InputError(
            f"optics must be an Optics or a dict of its fields, not {value!r}. It has: {', '.join(known)}."
        )
    return Optics(**value)


def _optics(value: object, layout: Layout) -> Optics | tuple[Optics | None, ...] | None:
    if not isinstance(value, list | tuple):
        return checked_optics(value)
    if len(value) != layout.length("C"):
        raise InputError(
            f"There are optics for {len(value)} channels, but the image has {layout.length('C')}. "
            "Give one for each, or one for all."
        )
    return tuple(map(checked_optics, value))


def _bayer(value: object, layout: Layout) -> str | None:
    if value is not None and layout.length("S") > 1:
        raise InputError(f"A Bayer mosaic has one value for each pixel, but the axes are {layout.axes}. Drop bayer.")
    return (
        None if value is None else one_of("bayer", value.upper() if isinstance(value, str) else value, BAYER_PATTERNS)
    )


def _memory(value: Any) -> int | None:
    size = value
    if isinstance(value, str) and re.fullmatch(r"\s*\d*\.?\d+\s*([kmgt]i?b?|b)\s*", value, re.IGNORECASE):
        from dask.utils import parse_bytes

        with suppress(ValueError):
            size = parse_bytes(value)
    if value is not None and not (is_number(size) and size >= 1):
        raise InputError(f'memory must be a size with a unit, such as "2GB", or a number of bytes, not {value!r}.')
    return None if value is None else int(size)


def _gamma(value: Any) -> float:
    if not is_number(value) or not 1 <= value <= 3:
        raise InputError(
            f"gamma must be a number from 1 to 3, not {value!r}. It is 2.2 for most JPEGs, and 1 for raw data."
        )
    return float(value)


def _gain(value: Any) -> float | None:
    if value is not None and not (is_number(value) and value > 0):
        raise InputError(f"gain must be the electrons for each count, above 0, not {value!r}. Use None to measure it.")
    return None if value is None else float(value)


def _per_axis(option: str, value: Any, layout: Layout) -> list[Any]:
    values = value.tolist() if isinstance(value, np.ndarray) else value
    values = list(values) if isinstance(values, list | tuple) else [values] * len(layout.spatial)
    if len(values) != len(layout.spatial):
        raise InputError(
            f"{option} has {len(values)} values, but the image's spatial axes are {layout.spatial}. "
            "Give one value for each, or one number for all."
        )
    return values


def _psf_size(value: object, layout: Layout) -> Shape | None:
    if value is None:
        return None
    sides = _per_axis("psf_size", value, layout)
    if not all(is_number(side) and side >= 1 and side == int(side) for side in sides):
        raise InputError(f"psf_size must be a whole number of pixels, 1 or more, not {value!r}.")
    return tuple(int(side) for side in sides)


def checked_spacing(value: object, layout: Layout, option: str = "spacing") -> tuple[float, ...] | None:
    if value is None:
        return None
    steps = _per_axis(option, value, layout)
    if not all(is_number(step) and step > 0 for step in steps):
        raise InputError(f"{option} must be micrometres per pixel, above 0, not {value!r}. Use None if it is unknown.")
    return tuple(float(step) for step in steps)


def _saturation(value: Any) -> float | Literal["auto"] | None:
    if isinstance(value, str) and value == "auto":
        return "auto"
    if value is not None and not is_number(value):
        raise InputError(f'saturation must be "auto", None, or the level at which pixels clip, not {value!r}.')
    return None if value is None else float(value)


def _strength(value: Any) -> float:
    low, high = _STRENGTHS
    if not is_number(value) or not low <= value <= high:
        raise InputError(f"strength must be a number from {low:g} to {high:g}, not {value!r}. The default is 1.")
    return float(value)
