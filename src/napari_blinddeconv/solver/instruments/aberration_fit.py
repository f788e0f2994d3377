"""A stack's spherical aberration, astigmatism and coma, from how lopsided its mean ridge is.

A power spectrum is blind to them, since at first they change only the phase of the transfer function. That phase shows
in the cross-spectrum of the stack with its own ridges. A specimen is lopsided too, but differently from place to place,
so an aberration counts only as far as the quarters of the field agree on it.
"""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import fft

from napari_blinddeconv.solver.arrays import TINY, Array, Shape, Spectrum
from napari_blinddeconv.solver.instruments.psf_models import Aberrations
from napari_blinddeconv.solver.model.holes import faded
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.grid import Grid
from napari_blinddeconv.solver.numerics.spectra import taper

# The part of the PSF that the mean ridge shows.
CORE = 21, 33, 33
# In radians RMS, for spherical aberration and then the rest: what lenses have, and what specimens mimic everywhere.
_USUAL = np.array([0.2, 0.1, 0.1, 0.1, 0.1])
_MIMICKED = np.array([0.3, 0.08, 0.08, 0.08, 0.08])
_STEP = 0.1
# In cycles per pixel. The phase is fitted between about these lateral frequencies.
_LOWEST, _HIGHEST = 0.02, 0.2
# A cross-spectrum under this share of its peak says little.
_WEAK = 0.05


def aberrations_in(view: Observation, core_for: Callable[[Aberrations], Array]) -> Aberrations:
    """`core_for` gives the microscope's PSF in the shape `CORE`."""
    if any(n < side for n, side in zip(view.shape, (CORE[0] // 2, 2 * CORE[1], 2 * CORE[2]), strict=True)):
        return Aberrations()
    frequencies = np.broadcast_arrays(*np.ix_(*map(fft.fftfreq, CORE[:2]), fft.rfftfreq(CORE[2])))
    lateral = np.hypot(*frequencies[1:])
    plain = _spectrum(core_for(Aberrations()))
    unturn = np.exp(-1j * np.angle(plain))
    changes = [(_spectrum(core_for(_named(_STEP * unit))) * unturn).imag / _STEP for unit in np.eye(len(_USUAL))]
    columns = np.stack([*changes, *(np.abs(plain) * along for along in frequencies)], -1)  # the last ones shift
    found = []
    for quarter in product(*((slice(n // 2), slice(n // 2, n)) for n in view.shape[1:])):
        part = view.cropped(np.s_[:, *quarter])
        if part.seen.mean() < view.seen.mean() / 4:
            continue
        cross = _spectrum(_mean_ridge(part)) * unturn
        size = np.abs(cross) + _WEAK * np.abs(cross[lateral > _LOWEST]).max() + TINY
        weights = np.exp(-np.square(lateral / _HIGHEST)) * (lateral > _LOWEST) * np.abs(cross) / size
        rows, targets = columns * weights[..., None], np.abs(plain) * cross.imag / size * weights
        found.append(np.linalg.lstsq(rows.reshape(targets.size, -1), targets.ravel())[0][: len(_USUAL)])
    if len(found) < 2:
        return Aberrations()
    doubt = np.var(found, axis=0, ddof=1) / len(found) + _MIMICKED**2
    return _named(np.mean(found, axis=0) * _USUAL**2 / (_USUAL**2 + doubt))


def _named(values: Array) -> Aberrations:
    spherical, *rest = values.tolist()
    return Aberrations(astigmatism=(rest[0], rest[1]), coma=(rest[2], rest[3]), spherical=spherical)


def _mean_ridge(view: Observation) -> Array:
    """The correlation of the seen detail with its crests, in the shape `CORE`."""
    values = view.values
    total, share = (filters.gaussian(each, 4, (1, 2)) for each in (values * view.seen, view.seen.astype(np.float32)))
    detail = (values - total / (share + TINY)) * view.seen * _taper(view.shape, 0.3) * faded(view.seen)
    smooth = filters.gaussian(filters.gaussian(detail, 1, (1, 2)), 0.7, (0,))
    crests = [(smooth > np.roll(smooth, 1, axis)) & (smooth >= np.roll(smooth, -1, axis)) for axis in range(3)]
    ridges = np.square(smooth.clip(0)) * (np.sum(crests, axis=0, dtype=np.uint8) >= 2)
    grid = Grid([n + side // 2 for n, side in zip(view.shape, CORE, strict=True)], view.spacing)
    margins = [(0, total - n) for n, total in zip(view.shape, grid.shape, strict=True)]
    return grid.cut(grid.filtered(np.pad(detail, margins), grid.transform(np.pad(ridges, margins)).conj()), CORE)


def _spectrum(core: Array) -> Spectrum:
    return np.asarray(fft.rfftn(fft.ifftshift(core * _taper(CORE, 0.6))))


def _taper(shape: Shape, share: float) -> Array:
    deep, down, across = (taper(n, share).astype(np.float32) for n in shape)
    return np.asarray(deep[:, None, None] * down[:, None] * across)
