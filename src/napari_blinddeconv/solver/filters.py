"""Separable smoothing in float32. SciPy's works through float64 line by line, and costs several FFTs."""

import math
from collections.abc import Sequence

import numpy as np

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.compiling import compiled


def gaussian(values: Array, deviation: float) -> Array:
    """Along every axis, with mirrored borders."""
    reach = int(4 * deviation + 0.5)
    taps = np.exp(-0.5 * np.square(np.arange(-reach, reach + 1) / deviation))
    return _filtered(values, taps / taps.sum(), range(values.ndim))


def box(values: Array, side: int, axes: Sequence[int]) -> Array:
    """The mean of an odd number of pixels along each of these axes, with mirrored borders."""
    return _filtered(values, np.full(side, 1 / side), axes)


def _filtered(values: Array, taps: Array, axes: Sequence[int]) -> Array:
    values, taps = np.require(values, np.float32, ["C", "W"]), taps.astype(np.float32)
    for axis in axes:
        n, out = values.shape[axis], np.empty_like(values)
        stacked = -1, n, math.prod(values.shape[axis % values.ndim + 1 :])
        _correlate(
            out.reshape(stacked), values.reshape(stacked), taps, np.pad(np.arange(n), len(taps) // 2, "symmetric")
        )
        values = out
    return values


@compiled
def _correlate(out: Array, values: Array, taps: Array, sources: Array) -> None:
    """Along the middle axis. `sources` has the index for each place of the padded line."""
    n, width = values.shape[1:]
    padded = np.empty(len(sources), np.float32)
    for outer in range(len(values)):
        if width == 1:
            for i in range(len(sources)):
                padded[i] = values[outer, sources[i], 0]
        for i in range(1 if width == 1 else n):
            line = out[outer].reshape(-1) if width == 1 else out[outer, i]
            line[:] = 0
            for k in range(len(taps)):
                other, tap = padded[k:] if width == 1 else values[outer, sources[i + k]], taps[k]
                for x in range(line.size):
                    line[x] += tap * other[x]
