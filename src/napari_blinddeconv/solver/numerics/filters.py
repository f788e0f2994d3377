"""Separable filters on float32 and on masks. SciPy's work through float64 line by line, and cost several FFTs."""

import math
from collections.abc import Sequence

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Mask
from napari_blinddeconv.solver.compiled.compiling import compiled, inlined
from napari_blinddeconv.solver.compiled.emitting import FLOATS
from napari_blinddeconv.solver.compiled.lanes import load, store

REACH = 3  # deviations


def gaussian(values: Array, deviation: float, axes: Sequence[int] | None = None) -> Array:
    """Along these axes, or all, with mirrored borders."""
    reach = int(REACH * deviation + 0.5)
    taps = np.exp(-0.5 * np.square(np.arange(-reach, reach + 1) / deviation))
    return correlated(values, taps / taps.sum(), range(values.ndim) if axes is None else axes)


def box(values: Array, side: int, axes: Sequence[int]) -> Array:
    """The mean of an odd number of pixels along each of these axes, with mirrored borders."""
    return correlated(values, np.full(side, 1 / side), axes)


def dilated(mask: Mask, sides: Sequence[int]) -> Mask:
    """True within a box with these odd sides, along the last axes, around any true pixel."""
    return _running(np.logical_or, mask, sides)


def least(values: Array, side: int) -> Array:
    """The least value within a square of this odd side, along the last two axes."""
    return _running(np.minimum, values, (side, side))


def _running(combine: np.ufunc, values: Array, sides: Sequence[int]) -> Array:
    """Each step doubles the reach, so a wide box costs little more than a narrow one."""
    for axis, side in enumerate(sides, -len(sides)):
        reach = 0
        while step := min(reach + 1, side // 2 - reach):
            before, values = values.swapaxes(axis, 0), values.copy()
            after = values.swapaxes(axis, 0)
            combine(after[step:], before[:-step], out=after[step:])
            combine(after[:-step], before[step:], out=after[:-step])
            reach += step
    return values


def eroded(mask: Mask, sides: Sequence[int]) -> Mask:
    """True where all of such a box is, as far as it lies inside the array."""
    return ~dilated(~mask, sides)


def correlated(values: Array, taps: Array, axes: Sequence[int]) -> Array:
    """With an odd number of taps along each of these axes, with mirrored borders."""
    reach = len(taps) // 2
    values = np.require(values, np.float32, ["C", "W"])
    taps = np.append(taps, np.zeros(-len(taps) % 3)).astype(np.float32)
    for axis in axes:
        n = values.shape[axis]
        out = np.empty_like(values)
        stacked = -1, n, math.prod(values.shape[axis % values.ndim + 1 :])
        places = np.arange(-reach, n - reach + len(taps)) % (2 * n)
        _correlate(out.reshape(stacked), values.reshape(stacked), taps, np.minimum(places, 2 * n - 1 - places))
        values = out
    return values


@compiled
def _correlate(out: Array, values: Array, taps: Array, sources: Array) -> None:
    """Along the middle axis, three taps at a time. `sources` has the index for each place of the padded line."""
    n, width = values.shape[1:]
    padded = np.empty(len(sources), np.float32)
    for outer in range(len(values)):
        flat, given = out[outer].reshape(-1), values[outer].reshape(-1)
        flat[:] = 0
        if width == 1:
            for i in range(len(sources)):
                padded[i] = given[np.uintp(sources[i])]
            for k in range(0, len(taps), 3):
                _add(flat, 0, n, padded, (k, k + 1, k + 2), taps, k)
            continue
        for i in range(n):
            for k in range(0, len(taps), 3):
                starts = sources[i + k] * width, sources[i + k + 1] * width, sources[i + k + 2] * width
                _add(flat, i * width, width, given, starts, taps, k)


@inlined
def _add(out: Array, at: int, count: int, values: Array, starts: tuple[int, int, int], taps: Array, k: int) -> None:
    a, b, c = starts
    whole = count - count % FLOATS
    first, second, third = taps[k], taps[k + 1], taps[k + 2]
    for x in range(0, whole, FLOATS):
        more = first * load(values, a + x) + second * load(values, b + x) + third * load(values, c + x)
        store(out, at + x, load(out, at + x) + more)
    for x in range(whole, count):
        out[at + x] += first * values[a + x] + second * values[b + x] + third * values[c + x]
