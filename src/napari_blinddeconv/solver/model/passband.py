"""The detail that a result keeps.

A prior draws spikes and steps at frequencies of which the data say nothing. So a restored scene is kept whole only up
to the cut-offs. Beyond them it is as weak as the optics left it, and so it is never duller than the recording:

    transfer = low_pass + (1 - low_pass) * |otf|
"""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import cast

import numpy as np

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.operators import Blur
from napari_blinddeconv.solver.numerics.grid import Grid
from napari_blinddeconv.solver.numerics.spectra import decayed

# The low pass has fallen to 1/e at this many times the cut-off. Its order is 6: a steeper one would ring more.
_ROOM = 1.25
# Ringing is judged by the pixels that lie this share of the cut-off's period away.
_NEAR = 0.3


def band_limited(blur: Blur, scene: Array, cutoffs: Sequence[float] | None) -> Array:
    """It is held between the nearby extremes of `scene`, or bright points would get dark rings."""
    if cutoffs is None:
        return scene
    xp, step = blur.grid.xp, max(round(_NEAR / cutoffs[-1]), 1)
    limited = blur.grid.filtered(scene, _transfer(blur.grid, blur.otf, cutoffs))
    lowest = scene
    for axis in (-2, -1):
        lowest = reduce(xp.minimum, (xp.roll(lowest, shift, axis=axis) for shift in (-step, step)), lowest)
    return cast("Array", xp.maximum(limited, lowest))


def resolution_of(psf: Array, cutoffs: Sequence[float]) -> tuple[float, ...]:
    """The FWHM along each axis of a point that is `band_limited`. It is never over the PSF's own."""
    sides = [int(4 / cutoff) | 1 for cutoff in cutoffs]
    core = psfs.resized(psf, np.minimum(psf.shape, sides).tolist())
    grid = Grid(sides, (1.0,) * psf.ndim)
    point = grid.cut(grid.invert(_transfer(grid, grid.otf(core), cutoffs).astype(np.complex64)), tuple(sides))
    return tuple(map(min, psfs.fwhm(point), psfs.fwhm(psf)))


def _transfer(grid: Grid, otf: Array, cutoffs: Sequence[float]) -> Array:
    relative = (f / (_ROOM * cutoff) for f, cutoff in zip(grid.frequencies, cutoffs, strict=True))
    *axial, y, x = (np.square(each, dtype=np.float32) for each in relative)
    factors = (decayed(square * square * square) for square in (y + x, *axial))
    low_pass = reduce(operator.mul, map(grid.xp.asarray, factors))
    return cast("Array", low_pass + (1 - low_pass) * abs(otf))
