"""The frequencies at which a recording's signal sinks into its noise. They set the resolution of its result.

The power spectrum is compared with the noise's, ring by ring. Places count by their contrast, so that a few bright
features are not judged by the empty field around them. No step is a threshold, so frames that are alike get cut-offs
that are alike.
"""

import numpy as np

from napari_blinddeconv.solver.arrays import TINY, Array
from napari_blinddeconv.solver.measures.noise import noise_model
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.grid import Grid
from napari_blinddeconv.solver.numerics.resampling import binned, resample
from napari_blinddeconv.solver.numerics.spectra import squared, taper

# In cycles per pixel: the width of a ring, and the last one, which lies in the corners of the spectrum.
_STEP, _HIGHEST = 0.02, 0.7
# The contrast is measured on blocks of this side, and smoothed over so many of them.
_BLOCK, _NEIGHBOURHOOD = 4, 1.5
# A frequency counts in full if this share of its power is signal, beyond so many standard errors.
_CLEAR, _ERRORS = 0.3, 2.5
# Where a PSF's transfer function is under the first, power is no signal, however much there is. Over the second, power
# beyond this frequency may be signal.
_FAINTEST, _LETS_THROUGH, _OUTER = 0.004, 0.1, 0.4
_PLANE = -2, -1


def cutoffs_of(view: Observation, psf: Array) -> tuple[float, ...]:
    """Along each axis of a standardised view, in cycles per pixel. In the plane they are one frequency in space."""
    grid, window = Grid(view.shape, view.spacing), _window(view)
    noise, weight = noise_model(view), np.square(window)
    detail = np.zeros(grid.shape, np.float32)
    smooth = filters.gaussian(view.values, 2 * _BLOCK / 3, _PLANE)
    detail[*map(slice, view.shape)] = (view.values - smooth) * window
    expected = float((weight * noise.variance(smooth)).sum(dtype=np.float64)) + TINY
    ratios = squared(grid.transform(detail)) / (expected * noise.spectrum.at(grid.frequencies))
    along_y, along_x = grid.frequencies[-2:]
    aspect = view.spacing[-1] / view.spacing[-2]
    rings = _rings(along_y * aspect, along_x)
    counted = np.broadcast_to(grid.multiplicity / 2, grid.halved[-2:]).ravel()
    counts = np.bincount(rings, counted)
    table = np.array([np.bincount(rings, plane * counted) for plane in ratios.reshape(-1, len(rings))])
    table = np.where(counts > 0, table / (counts + TINY), 1)
    # A narrow window leaves fewer independent values.
    counts = counts * float(weight.sum()) ** 2 / (float(np.square(weight).sum()) * grid.size + TINY)
    passed = _mtf_by_ring(psf, len(counts))
    # The noise is as strong as the outer rings, unless the PSF lets the scene through to them.
    outer = counts * (np.arange(len(counts)) * _STEP > _OUTER) * (1 - passed / _LETS_THROUGH).clip(0)
    table /= max(float(table.mean(0) @ outer / (outer.sum() + 1)), 1)
    furthest = _reach((passed / _FAINTEST - 1).clip(0, 1))
    if len(view.shape) == 2:
        lateral = _STEP * min(_reach(_clarity(table[0], counts)), furthest)
        return lateral / aspect, lateral
    planes = np.arange(len(table) // 2 + 1)
    clarity = _clarity(filters.box((table[planes] + table[-planes]) / 2, 3, [0]), 4 * counts)
    lateral = _STEP * min(_reach(clarity.max(0)), furthest)
    return _reach(clarity[:, 1:].max(1)) / len(table), lateral / aspect, lateral


def _window(view: Observation) -> Array:
    """It is smooth, follows the local contrast, and fades towards the borders."""
    coarse = binned(view.values, [min(_BLOCK, n) for n in view.shape[-2:]])
    contrast = np.square(coarse - filters.gaussian(coarse, 1.0, _PLANE))
    contrast = filters.gaussian(contrast, _NEIGHBOURHOOD)
    window = resample(contrast, view.shape, np.divide(view.shape, coarse.shape).tolist())
    for axis, n in enumerate(view.shape):
        window *= taper(n, min(4 * _BLOCK / n, 1)).astype(np.float32).reshape(-1, *[1] * (window.ndim - axis - 1))
    return window


def _rings(along_y: Array, along_x: Array) -> Array:
    """The number of each frequency's ring."""
    down, across = (np.square(along / _STEP, dtype=np.float32) for along in (along_y, along_x))
    return np.asarray(np.rint(np.sqrt(down + across).clip(0, _HIGHEST / _STEP)).astype(int).ravel())


def _mtf_by_ring(psf: Array, count: int) -> Array:
    """In its focal plane."""
    plane = psf if psf.ndim == 2 else psf[np.unravel_index(psf.argmax(), psf.shape)[0]]
    grid = Grid([max(side, round(1 / _STEP)) for side in plane.shape], (1.0, 1.0))
    rings = _rings(*grid.frequencies)
    power = np.bincount(rings, squared(grid.otf(plane / plane.sum())).ravel(), count)
    return np.asarray(np.sqrt(power / np.bincount(rings, minlength=count).clip(1))[:count])


def _clarity(ratios: Array, counts: Array) -> Array:
    """From 0 where the power is the noise's, to 1 where it is clearly more."""
    signal = ratios - 1 - _ERRORS / np.sqrt(counts + TINY)
    return np.asarray((signal / (ratios + TINY) / _CLEAR).clip(0, 1))


def _reach(clarity: Array) -> float:
    """How many of the bins are clear. Those below a clear one count too, such as the zeros of a defocus."""
    reach = max(float(np.maximum.accumulate(clarity[::-1]).sum()), 1.0)
    return reach * (1 + (reach / len(clarity)) ** 8)  # if all are, the signal reaches well beyond the last
