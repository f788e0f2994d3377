"""Taking a bead's own size out of its image, which leaves the PSF."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.solver.arrays import TINY, Array, quantile
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.operators import Blur
from napari_blinddeconv.solver.numerics.grid import Grid
from napari_blinddeconv.solver.numerics.resampling import binned
from napari_blinddeconv.solver.numerics.spectra import squared
from napari_blinddeconv.solver.optimize.richardson_lucy import richardson_lucy

# The bead is drawn on a grid this many times finer.
_FINER = 7
_ITERATIONS = 100
# The image of a filled sphere is at least this share of its diameter wide.
_LEAST_WIDTH = 0.8


def without_bead(image: Array, diameter_um: float, spacing: Sequence[float]) -> Array:
    """By Richardson and Lucy's iteration, which keeps the PSF positive. The bead is a filled sphere."""
    width = min(psfs.fwhm(image)[-2:]) * spacing[-1]
    if width < _LEAST_WIDTH * diameter_um:
        raise InputError(
            f"The beads appear {width:.2g} µm wide, so they cannot have a diameter of {diameter_um:g} µm. "
            "Give bead_um and the spacing in micrometres."
        )
    bead = _sphere(diameter_um, spacing)
    grid = Grid(np.add(image.shape, bead.shape).tolist(), spacing)
    observed, blur = grid.place(image), Blur(grid, grid.shape, grid.otf(bead))
    psf = richardson_lucy(blur, lambda blurred: observed - blurred, observed, _ITERATIONS, 1e-6 * float(observed.max()))
    # Where the image has only noise, as at most frequencies, there is nothing to sharpen.
    power = ndimage.uniform_filter(squared(grid.transform(observed)), 3, mode="nearest")
    signal = (1 - quantile(power, 0.5) / (power + TINY)).clip(0)
    return psfs.normalised(grid.cut(observed + grid.filtered(psf - observed, signal), image.shape).clip(0))


def _sphere(diameter_um: float, spacing: Sequence[float]) -> Array:
    """In a flat image, its projection."""
    sides = [2 * int(diameter_um / step / 2 + 0.5) + 1 for step in spacing]
    fine = np.ix_(
        *((np.arange(n * _FINER) - n * _FINER // 2) * step / _FINER for n, step in zip(sides, spacing, strict=True))
    )
    inside = np.asarray(diameter_um**2 / 4 - sum(along**2 for along in fine)).clip(0)
    density = np.sqrt(inside) if len(sides) == 2 else inside > 0
    return psfs.normalised(binned(density, [_FINER] * len(sides)))
