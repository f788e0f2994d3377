"""Separable filters on float32 and on masks. SciPy's work through float64 line by line, and cost several FFTs."""

import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import cast

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Mask, flat, namespace
from napari_blinddeconv.solver.compiled.compiling import compiled, inlined
from napari_blinddeconv.solver.compiled.emitting import FLOATS, Pointer
from napari_blinddeconv.solver.compiled.lanes import from_on, load, store, zeros
from napari_blinddeconv.solver.numerics import heartbeat

REACH = 3  # deviations
_AT_ONCE = 4 * FLOATS  # sums that the processor can work on side by side


def gaussian(values: Array, deviation: float, axes: Sequence[int] | None = None) -> Array:
    """Along these axes, or all, with mirrored borders."""
    return correlated(values, _bell(deviation), range(values.ndim) if axes is None else axes)


@lru_cache
def _bell(deviation: float) -> Array:
    reach = int(REACH * deviation + 0.5)
    taps = np.exp(-0.5 * np.square(np.arange(-reach, reach + 1) / deviation))
    return np.asarray(taps / taps.sum())


@lru_cache
def differences(order: int) -> Array:
    """The taps of differences of this order, which keep the variance of white noise."""
    taps = np.array([(-1) ** k * math.comb(order, k) for k in range(order + 1)])
    return np.asarray(taps / np.linalg.norm(taps))


def box(values: Array, side: int, axes: Sequence[int]) -> Array:
    """The mean of an odd number of pixels along each of these axes, with mirrored borders."""
    return correlated(values, np.full(side, 1 / side), axes)


def dilated(mask: Mask, sides: Sequence[int]) -> Mask:
    """True within a box with these odd sides, along the last axes, around any true pixel."""
    return _running(np.logical_or, mask, sides, False) if mask.any() else mask.copy()


def least(values: Array, side: int) -> Array:
    """The least value within a square of this odd side, along the last two axes."""
    return _running(np.minimum, values, (side, side), np.inf)


def peaks(heights: Array, where: Mask, side: int = 3) -> Array:
    """A row of indices for each pixel `where` that is the highest in a box of this side, from the highest down."""
    found = np.flatnonzero(where & (heights == _running(np.maximum, heights, (side,) * heights.ndim, -np.inf)))
    return np.column_stack(np.unravel_index(found[np.argsort(-heights.take(found), kind="stable")], heights.shape))


def _running(combine: np.ufunc, values: Array, sides: Sequence[int], outside: float) -> Array:
    """Each step doubles the reach, so a wide box costs little more than a narrow one.

    The steps run along the flattened array, with a margin that keeps the rows apart, since NumPy is fastest so.
    """
    heartbeat.beat()
    all_sides = [1] * (values.ndim - len(sides)) + list(sides)
    reaches = [min(side // 2, n - 1) for side, n in zip(all_sides, values.shape, strict=True)]
    padded = np.full([n + 2 * reach for n, reach in zip(values.shape, reaches, strict=True)], outside, values.dtype)
    padded[tuple(slice(reach, reach + n) for n, reach in zip(values.shape, reaches, strict=True))] = values
    row, spare = padded.ravel(), np.empty(padded.size, values.dtype)
    length = padded.size
    for reach, stride in zip(reaches, padded.strides, strict=True):
        covered = 1
        while step := min(covered, 2 * reach + 1 - covered):
            shift = step * stride // padded.itemsize
            length -= shift
            combine(row[:length], row[shift : shift + length], out=spare[:length])
            row, spare, covered = spare, row, covered + step
    return row.reshape(padded.shape)[tuple(map(slice, values.shape))].copy()


def eroded(mask: Mask, sides: Sequence[int]) -> Mask:
    """True where all of such a box is, as far as it lies inside the array."""
    return ~dilated(~mask, sides)


def correlated(values: Array, taps: Array, axes: Sequence[int]) -> Array:
    """With an odd number of taps along each of these axes, with mirrored borders."""
    if not isinstance(values, np.ndarray):
        return reduce(lambda along, axis: _correlated_plainly(along, taps, axis), axes, values)
    values, taps = flat(values, np.float32).reshape(values.shape), flat(taps, np.float32)
    for axis in axes:
        heartbeat.beat()
        n: int = values.shape[axis]
        width = math.prod(values.shape[axis % values.ndim + 1 :])
        out, sources = np.empty_like(values), _mirrored(n, len(taps))
        _correlate(out.ravel(), values.ravel(), n, width, taps, sources, np.empty(len(sources), np.float32))
        values = out
    return values


def _correlated_plainly(values: Array, taps: Array, axis: int) -> Array:
    xp, n = namespace(values), values.shape[axis]
    padded = xp.take(values, xp.asarray(_mirrored(n, len(taps)), device=values.device), axis=axis)
    before = (slice(None),) * (axis % values.ndim)
    return cast("Array", sum(tap * padded[*before, k : k + n, ...] for k, tap in enumerate(taps.tolist())))


@lru_cache
def _mirrored(n: int, taps: int) -> Array:
    """The index for each place of a line that is padded for so many taps."""
    places = (np.arange(n + taps - 1) - taps // 2) % (2 * n)
    return np.asarray(np.minimum(places, 2 * n - 1 - places))


@compiled
def _correlate(out: Array, values: Array, n: int, width: int, taps: Array, sources: Array, padded: Array) -> None:
    """Along an axis of the length `n`, whose steps are `width` apart. Arrays are flat."""
    reach = taps.size // 2
    for first in range(0, values.size, n * width):
        if width > 1:
            for i in range(n):
                _sum_lines(from_on(out, first + i * width), width, from_on(values, first), taps, sources, i, width)
            continue
        line, inside = from_on(values, first), from_on(padded, reach)
        for x in range(n):
            inside[x] = line[x]
        for x in range(reach):
            padded[x], inside[n + x] = line[sources[x]], line[sources[reach + n + x]]
        _sum_lines(from_on(out, first), n, from_on(padded, 0), taps, sources, 0, 0)


@inlined
def _sum_lines(out: Pointer, count: int, values: Pointer, taps: Array, sources: Array, first: int, width: int) -> None:
    """Each tap takes the line that `sources` names, from `first` on. With a `width` of 0 they step along one line."""
    if count < _AT_ONCE:
        for x in range(count):
            total = np.float32(0)
            for k in range(taps.size):
                total += taps[k] * values[x + (sources[first + k] * width if width else k)]
            out[x] = total
        return
    for start in range(0, count, _AT_ONCE):
        x = min(start, count - _AT_ONCE)
        a = b = c = d = zeros()
        for k in range(taps.size):
            tap, at = taps[k], x + (sources[first + k] * width if width else k)
            a, b = a + tap * load(values, at), b + tap * load(values, at + FLOATS)
            c, d = c + tap * load(values, at + 2 * FLOATS), d + tap * load(values, at + 3 * FLOATS)
        for part, sums in enumerate((a, b, c, d)):
            store(out, x + part * FLOATS, sums)
