"""Checking what the evaluation's functions are given."""

import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.solver.arrays import Array, numeric


def grey(name: str, value: object, dimensions: tuple[int, ...] = (2, 3), *, finite: bool = True) -> Array:
    """`value` as a float64 image or volume."""
    array = numeric(name, value).astype(np.float64)
    if array.ndim not in dimensions or array.size == 0:
        wanted = " or ".join(f"{n}-D" for n in dimensions)
        raise InputError(f"{name} has the shape {array.shape}, but it must be {wanted}. Pass one grey channel.")
    if finite and not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinite values. Crop or fill them first.")
    return array


def pair(first: str, one: object, second: str, other: object, *, finite: bool = True) -> tuple[Array, Array]:
    """Two grey images of one shape."""
    a, b = grey(first, one, finite=finite), grey(second, other, finite=finite)
    if a.shape != b.shape:
        raise InputError(f"{first} has the shape {a.shape} and {second.lower()} {b.shape}. Crop them to the same view.")
    return a, b


def kernel(name: str, value: object, dimensions: tuple[int, ...] = (2, 3)) -> Array:
    """`value` as a PSF with odd sides and a sum of 1."""
    psf = grey(name, value, dimensions)
    if psf.sum() <= 0:
        raise InputError(f"{name} has no light. It must hold the image of a point.")
    return np.pad(psf / psf.sum(), [(0, 1 - n % 2) for n in psf.shape])


def whole(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def wholes(name: str, values: Any, count: int | None = None) -> tuple[int, ...]:
    """Whole numbers from 1 up. With `count`, there are that many, and a single one stands for all."""
    if not isinstance(values, Iterable):
        values = [values] * (count or 1)
    found = tuple(whole(name, value) for value in values)
    if not found or (count and len(found) != count):
        raise InputError(f"{name} has {len(found)} values. Give {count or 'one or more'}.")
    return found


def positive(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a number above 0, not {value!r}.")
    return float(value)
