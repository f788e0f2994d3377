"""Wiener filtering in overlapping 8 x 8 blocks of the cosine transform, with a pilot image for the signal's power."""

import numpy as np
from scipy import fft

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.compiled import cosines
from napari_blinddeconv.solver.compiled.compiling import compiled, inlined
from napari_blinddeconv.solver.compiled.emitting import FLOATS, Pointer
from napari_blinddeconv.solver.compiled.lanes import load, store, summed
from napari_blinddeconv.solver.numerics.grid import Grid

_SIDE = FLOATS
_BASIS = fft.dct(np.eye(_SIDE), axis=0, norm="ortho").astype(np.float32)
# Sixteen offsets of the grid of blocks, spread evenly. All 64 gain little more.
_OFFSETS = np.array([((3 * i + 4 * (i // _SIDE)) % _SIDE, i % _SIDE) for i in range(16)])


def block_variances(grid: Grid, spectrum: Array) -> Array:
    """The variance in each of a block's coefficients, of noise with this power spectrum."""
    in_plane = spectrum.reshape(-1, *spectrum.shape[-2:]).mean(0)
    along_y, along_x = (np.square(np.abs(_BASIS @ _waves(f))) for f in grid.frequencies[-2:])
    variances = along_y @ in_plane @ (along_x * grid.multiplicity).T / np.prod(grid.shape[-2:])
    variances[0, 0] = 0  # a block's mean is kept, and so is the light
    return np.asarray(variances, np.float32)


def _waves(frequencies: Array) -> Array:
    return np.asarray(np.exp(2j * np.pi * np.outer(np.arange(_SIDE), frequencies)))


def block_filtered(grid: Grid, noisy: Array, pilot: Array, variances: Array, scale: Array) -> Array:
    """`noisy`, plane by plane, without the noise whose variance is `variances` times the local `scale`."""
    margin = [(0, 0), (_SIDE, 2 * _SIDE), (_SIDE, 2 * _SIDE)]
    padded = [np.pad(values.reshape(-1, *grid.shape[-2:]), margin, mode="wrap") for values in (noisy, pilot, scale)]
    total, weight = np.zeros_like(padded[0]), np.zeros_like(padded[0])
    flat = [array.ravel() for array in (total, weight, *padded, variances.T)]
    for parity in (0, 1):  # a strip writes into the next one, so threads must not work on neighbours
        grid.run(_filter_strips, len(total) * (total.shape[1] // (2 * _SIDE)), parity, *total.shape[1:], *flat)
    inner = np.s_[:, _SIDE : -2 * _SIDE, _SIDE : -2 * _SIDE]
    return np.asarray((total[inner] / weight[inner]).reshape(noisy.shape))


@compiled
def _filter_strips(
    start: int,
    stop: int,
    parity: int,
    height: int,
    width: int,
    total: Array,
    weight: Array,
    noisy: Array,
    pilot: Array,
    scale: Array,
    variances: Array,
) -> None:
    """Filter the blocks that begin in every other strip of rows. Arrays are flat."""
    block, guide = cosines.new_block(), cosines.new_block()
    for strip in range(start, stop):
        pairs = height // (2 * _SIDE)
        z, pair = strip // pairs, strip % pairs
        top = (2 * pair + parity) * _SIDE
        if top + 2 * _SIDE > height:
            continue
        for x in range(0, width - 2 * _SIDE + 1, _SIDE):
            for index in range(len(_OFFSETS)):
                at = (z * height + top + _OFFSETS[index, 0]) * width + x + _OFFSETS[index, 1]
                cosines.transform(block, noisy, at, width)
                cosines.transform(guide, pilot, at, width)
                passed = _shrink(block, guide, variances, scale[at + _SIDE // 2 * (width + 1)])
                cosines.invert(block)
                share = 1 / (passed + 1e-3)  # a block that lets less noise through counts for more
                for row in range(_SIDE):
                    here = at + row * width
                    store(total, here, load(total, here) + share * load(block, row * _SIDE))
                    store(weight, here, load(weight, here) + share)


@inlined
def _shrink(block: Pointer, guide: Pointer, variances: Array, scale: float) -> float:
    """Apply Wiener's gains, and return the sum of their squares."""
    passed = 0 * load(variances, 0)
    for i in range(0, _SIDE * _SIDE, _SIDE):
        power = load(guide, i) * load(guide, i) + 1e-20
        gain = power / (power + scale * load(variances, i))
        store(block, i, gain * load(block, i))
        passed = passed + gain * gain
    return summed(passed)  # type: ignore[no-any-return]
