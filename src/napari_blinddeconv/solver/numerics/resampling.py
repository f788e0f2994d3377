"""Changing the pixel size of images and PSFs, about their centres."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import interpolate, ndimage, sparse

from napari_blinddeconv.solver.arrays import TINY, Array
from napari_blinddeconv.solver.numerics import filters, heartbeat

# The coefficients of the cubic spline through one lit pixel, as far as they matter.
_SPLINE = ndimage.spline_filter1d(np.pad([1.0], 12))


def resample(values: Array, shape: Sequence[int], zoom: Sequence[float], *, zero_outside: bool = False) -> Array:
    """Magnify by `zoom` onto `shape` pixels, with a triangle filter that widens against aliasing.

    The zoom is exact, not the ratio of the two shapes, so an image and its PSF stay at one scale.
    """
    steps = list(enumerate(zip(shape, zoom, strict=True)))
    # All axes but the first need a transposed copy, so they take their turn while the array is small.
    for axis, (new, factor) in steps if math.prod(shape) <= values.size else reversed(steps):
        heartbeat.beat()
        lines = values.swapaxes(axis, 0)
        flat = _filter(len(lines), new, factor, zero_outside) @ lines.reshape(len(lines), -1)
        values = flat.reshape(new, *lines.shape[1:]).swapaxes(axis, 0)
    return np.ascontiguousarray(values, np.float32)


def moved(values: Array, offset: Sequence[float]) -> Array:
    """As `ndimage.shift` does, by a cubic spline with zeros outside. On a small array this is many times faster."""
    for axis, (n, step) in enumerate(zip(values.shape, offset, strict=True)):
        places = np.arange(1 - n, n) - step + len(_SPLINE) // 2
        taps = ndimage.map_coordinates(_SPLINE, [places], np.float32, prefilter=False)
        matrix = taps[n - 1 + np.arange(n) - np.arange(n)[:, None]]
        values = (values.swapaxes(axis, -1) @ matrix).swapaxes(axis, -1)
    return np.ascontiguousarray(values)


def binned(values: Array, sides: Sequence[int]) -> Array:
    """The means of whole blocks with these sides along the last axes."""
    for axis, side in enumerate(sides, -len(sides)):
        along = values.swapaxes(axis, 0)
        parts = (along[start : len(along) // side * side : side] for start in range(side))
        values = np.asarray(sum(parts)).swapaxes(axis, 0) / np.float32(side)
    return values


def repeated(values: Array, factor: int) -> Array:
    """With each pixel as a square of this side, along the last two axes."""
    return values if factor == 1 else values.repeat(factor, -2).repeat(factor, -1)


def enlarged(values: Array, factor: int) -> Array:
    """On pixels that are this many times finer along the last two axes. Each old pixel is the mean of its new ones.

    They are the steps of a spline through the running sum, held back where that would ring under a point's background.
    """
    if factor == 1:
        return values
    fine, plain = values, repeated(values, factor)
    for axis in (-2, -1):
        n, sums = fine.shape[axis], np.insert(fine.cumsum(axis, dtype=float), 0, 0, axis)
        spline = interpolate.make_interp_spline(factor * np.arange(n + 1), sums, min(n, 5), axis=axis)
        fine = (factor * np.diff(spline(np.arange(factor * n + 1)), axis=axis)).astype(np.float32)
    dips = values - np.min([fine[..., y::factor, x::factor] for y, x in np.ndindex(factor, factor)], axis=0)
    shares = ((values - filters.least(values, 5)) / dips.clip(TINY)).clip(0, 1)
    return np.asarray(plain + repeated(shares, factor) * (fine - plain), np.float32)


@lru_cache
def _filter(old: int, new: int, zoom: float, zero_outside: bool) -> sparse.csr_array:
    centres = (np.arange(new)[:, None] - (new - 1) / 2) / zoom + (old - 1) / 2
    radius = max(1.0, 1 / zoom)
    taps = np.floor(centres).astype(int) + np.arange(-int(radius), int(radius) + 2)
    weights = (1 - np.abs(taps - centres) / radius).clip(0)
    weights /= weights.sum(1, keepdims=True)
    if zero_outside:
        weights *= (taps >= 0) & (taps < old)
    starts = np.arange(new + 1) * taps.shape[1]
    matrix = sparse.csr_array((weights.astype(np.float32).ravel(), taps.clip(0, old - 1).ravel(), starts), (new, old))
    matrix.eliminate_zeros()
    return matrix
