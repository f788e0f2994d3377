"""Wiener filtering in overlapping 8 x 8 blocks of the cosine transform, with a pilot image for the signal's power."""

import numpy as np
from scipy import fft

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.compiling import compiled
from napari_blinddeconv.solver.grid import Grid

_SIDE = 8
_BASIS = fft.dct(np.eye(_SIDE), axis=0, norm="ortho").astype(np.float32)
# Sixteen offsets of the grid of blocks, spread evenly. All 64 gain little more.
_OFFSETS = np.array([((3 * i + 4 * (i // _SIDE)) % _SIDE, i % _SIDE) for i in range(16)])


def block_variances(grid: Grid, spectrum: Array) -> Array:
    """The variance in each of a block's coefficients, of noise with this power spectrum."""
    in_plane = spectrum.reshape(-1, *spectrum.shape[-2:]).mean(0)
    along_y, along_x = (np.square(np.abs(_BASIS @ _waves(f))) for f in grid.frequencies[-2:])
    twice = np.where(grid.frequencies[-1].ravel() % 0.5 == 0, 1, 2)  # the half of the spectrum that is not stored
    variances = along_y @ in_plane @ (along_x * twice).T / np.prod(grid.shape[-2:])
    variances[0, 0] = 0  # a block's mean is kept, and so is the light
    return np.asarray(variances, np.float32)


def _waves(frequencies: Array) -> Array:
    return np.asarray(np.exp(2j * np.pi * np.outer(np.arange(_SIDE), frequencies)))


def block_filtered(grid: Grid, noisy: Array, pilot: Array, variances: Array, scale: Array) -> Array:
    """`noisy`, plane by plane, without the noise whose variance is `variances` times the local `scale`."""
    margin = [(0, 0), (_SIDE, 2 * _SIDE), (_SIDE, 2 * _SIDE)]
    padded = [np.pad(grid.planes(values), margin, mode="wrap") for values in (noisy, pilot, scale)]
    total, weight = np.zeros_like(padded[0]), np.zeros_like(padded[0])
    strips = total.shape[0] * (total.shape[1] // _SIDE - 1)
    for dy, dx in _OFFSETS:
        grid.run(_filter_strips, strips, total, weight, *padded, variances, _BASIS, _BASIS.T.copy(), dy, dx)
    inner = np.s_[:, _SIDE : -2 * _SIDE, _SIDE : -2 * _SIDE]
    return np.asarray((total[inner] / weight[inner]).reshape(noisy.shape))


@compiled
def _filter_strips(
    start: int, stop: int, total: Array, weight: Array, noisy: Array, pilot: Array, scale: Array, variances: Array,
    basis: Array, inverse: Array, dy: int, dx: int,
) -> None:  # fmt: skip
    """Filter rows of blocks. The blocks lie along the last axis of each buffer, where the loops vectorise."""
    count = noisy.shape[2] // _SIDE - 1
    blocks, guide = np.empty((_SIDE, _SIDE, count), np.float32), np.empty((_SIDE, _SIDE, count), np.float32)
    scratch, passed, local = np.empty_like(blocks), np.empty(count, np.float32), np.empty(count, np.float32)
    for strip in range(start, stop):
        z, y = divmod(strip, noisy.shape[1] // _SIDE - 1)
        y = _SIDE * y + dy
        _transform_strip(blocks, scratch, noisy[z], y, dx, basis)
        _transform_strip(guide, scratch, pilot[z], y, dx, basis)
        for b in range(count):
            passed[b], local[b] = 1e-3, scale[z, y + _SIDE // 2, dx + _SIDE * b + _SIDE // 2]
        for row in range(_SIDE):
            for column in range(_SIDE):
                values, signal, variance = blocks[row, column], guide[row, column], variances[row, column]
                for b in range(count):
                    power = signal[b] * signal[b] + np.float32(1e-20)
                    gain = power / (power + variance * local[b])
                    values[b] *= gain
                    passed[b] += gain * gain
        _mix(scratch, blocks, inverse)
        _mix(blocks, scratch, inverse)
        for b in range(count):  # a block that lets less noise through counts for more
            passed[b] = 1 / passed[b]
        for row in range(_SIDE):
            sums, weights = total[z, y + row, dx:], weight[z, y + row, dx:]
            for b in range(count):
                for column in range(_SIDE):
                    sums[_SIDE * b + column] += passed[b] * blocks[row, column, b]
                    weights[_SIDE * b + column] += passed[b]


@compiled
def _transform_strip(blocks: Array, scratch: Array, plane: Array, y: int, dx: int, basis: Array) -> None:
    for row in range(_SIDE):
        line = plane[y + row, dx:]
        for column in range(_SIDE):
            for b in range(blocks.shape[2]):
                blocks[row, column, b] = line[_SIDE * b + column]
    _mix(scratch, blocks, basis)
    _mix(blocks, scratch, basis)


@compiled
def _mix(out: Array, blocks: Array, basis: Array) -> None:
    """Transform along the first axis, and swap the first two."""
    for column in range(_SIDE):
        for k in range(_SIDE):
            line = out[column, k]
            for b in range(line.size):
                value = np.float32(0)
                for row in range(_SIDE):
                    value += basis[k, row] * blocks[row, column, b]
                line[b] = value
