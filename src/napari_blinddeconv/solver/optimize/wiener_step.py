"""Bringing back the texture that a prior flattened, by a local Wiener filter with that image as its pilot.

It works in overlapping 8 x 8 blocks of the cosine transform, where the pilot tells the signal's power.
"""

import math
from functools import lru_cache
from typing import cast

import numpy as np

from napari_blinddeconv.solver.arrays import TINY, Array, for_loops, namespace
from napari_blinddeconv.solver.compiled.blocks import BASIS, LEAST_NOISE_LEFT, OFFSETS, SIDE, filter_strips
from napari_blinddeconv.solver.model.operators import Blur
from napari_blinddeconv.solver.numerics import cores
from napari_blinddeconv.solver.numerics.grid import Grid
from napari_blinddeconv.solver.numerics.spectra import squared

# A varying blur has no inverse filter, and takes this many steps through that of its mean squared MTF. Where the blur
# is least, it passes a few times that, so whole steps would overshoot.
_STEPS, _STEP = 3, 0.45
# Their errors differ, so this share of the pilot in the result lowers it.
PILOT_SHARE = 0.2


class WienerStep:
    """Adds the inverse-filtered residual to the pilot, and then removes the noise that came with it.

    The inverse filter is `conj(H) / (|H|^2 + damping)`. `noise_power` is the noise's spectrum for a variance of 1.
    """

    def __init__(self, blur: Blur, damping: Array, noise_power: Array) -> None:
        xp, squared_mtf = blur.grid.xp, blur.squared_mtf()
        self._blur, self._damping = blur, xp.asarray(damping)
        self._gain = 1 / (squared_mtf + self._damping)
        self._filter = xp.conj(blur.otf) * self._gain
        self._variances = block_variances(blur.grid, squared_mtf * self._gain**2 * xp.asarray(noise_power))

    def refined(self, pilot: Array, residual: Array, variance: Array) -> Array:
        """`variance` is the noise's at each pixel."""
        blur, grid = self._blur, self._blur.grid
        detail = self._by_steps(residual) if blur.modes else grid.filtered(residual, self._filter)
        return block_filtered(grid, pilot + detail, pilot, self._variances, variance)

    def _by_steps(self, residual: Array) -> Array:
        blur, grid, detail = self._blur, self._blur.grid, 0 * residual
        for index in range(_STEPS):
            left = residual - blur.forward(detail) if index else residual
            detail += _STEP * grid.filtered(blur.adjoint(left) - grid.filtered(detail, self._damping), self._gain)
        return detail


def block_variances(grid: Grid, spectrum: Array) -> Array:
    """The variance in each of a block's coefficients, of noise with this power spectrum."""
    xp = grid.xp
    in_plane = xp.mean(xp.reshape(spectrum, (-1, *spectrum.shape[-2:])), axis=0)
    along_y, along_x = (_responses(n, f.size) for n, f in zip(grid.shape[-2:], grid.frequencies[-2:], strict=True))
    along_x = along_x * grid.multiplicity / math.prod(grid.shape[-2:])
    variances = xp.asarray(along_y, copy=True) @ in_plane @ xp.asarray(np.float32(along_x.T))
    variances[0, 0] = 0  # a block's mean is kept, and so is the light
    return cast("Array", variances)


@lru_cache
def _responses(length: int, count: int) -> Array:
    """The power of each of a block's cosines at the first `count` frequencies of a line of this length."""
    waves = np.exp(2j * np.pi * np.outer(range(SIDE), range(count)) / length)
    return squared(BASIS @ waves).astype(np.float32)


def block_filtered(grid: Grid, noisy: Array, pilot: Array, variances: Array, scale: Array) -> Array:
    """`noisy`, plane by plane, without the noise whose variance is `variances` times the local `scale`."""
    xp = grid.xp
    rows, columns = (xp.asarray(np.arange(-SIDE, n + 2 * SIDE) % n) for n in grid.shape[-2:])
    planes = (xp.reshape(values, (-1, *grid.shape[-2:])) for values in (noisy, pilot, scale))
    padded = tuple(xp.take(xp.take(values, rows, axis=1), columns, axis=2) for values in planes)
    total, weight = xp.zeros_like(padded[0]), xp.zeros_like(padded[0])
    if grid.is_compiled_for(noisy):
        depth, height, width = total.shape
        strips, arrays = depth * (height // (2 * SIDE)), for_loops((total, weight, *padded, variances))
        for parity in (0, 1):  # a strip writes into the next one, so threads must not work on neighbours
            cores.run(filter_strips, strips, len(OFFSETS) * grid.size, parity, height, width, arrays)
    else:
        _filter_blocks(total, weight, padded, variances, xp.asarray(BASIS))
    inner = np.s_[:, SIDE : -2 * SIDE, SIDE : -2 * SIDE]
    return cast("Array", xp.reshape(total[inner] / weight[inner], noisy.shape))


def _filter_blocks(total: Array, weight: Array, padded: tuple[Array, ...], variances: Array, basis: Array) -> None:
    """Add each filtered block to `total`. One that lets less noise through gets more `weight`."""
    xp, depth = namespace(total), total.shape[0]
    rows, columns = (n // SIDE - 1 for n in total.shape[1:])
    by_block = depth, rows, SIDE, columns, SIDE
    for y, x in OFFSETS.tolist():
        part = np.s_[:, y : y + rows * SIDE, x : x + columns * SIDE]
        noisy, pilot, scale = (xp.moveaxis(xp.reshape(each[part], by_block), 2, 3) for each in padded)
        power = (basis @ pilot @ basis.T) ** 2 + TINY
        gains = power / (power + scale[..., SIDE // 2, SIDE // 2, None, None] * variances)
        share = 1 / (xp.sum(gains**2, axis=(-2, -1), keepdims=True) + LEAST_NOISE_LEFT)
        filtered = basis.T @ (gains * (basis @ noisy @ basis.T)) @ basis
        for sums, blocks in ((total, share * filtered), (weight, share * xp.ones_like(filtered))):
            sums[part] += xp.reshape(xp.moveaxis(blocks, 3, 2), (depth, rows * SIDE, columns * SIDE))
