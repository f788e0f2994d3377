"""The whole pixels by which frames of one scene are apart. Fractions stay in each frame's PSF."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import Array, Spectrum
from napari_blinddeconv.solver.measures.comparing import fine_peak
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.grid import Grid
from napari_blinddeconv.solver.numerics.spectra import inverse_filter

# Frames are matched on the difference of Gaussians with these deviations. Known PSFs allow finer detail.
_BLIND_BAND = 2.0, 8.0
_KNOWN_BAND = 0.7, 2.5
_DAMPING = 0.003
_TAPER = 15
# Shifts up to this are a matter of a PSF's shape, and stay in it.
_SLACK = 2


def shifts_of(views: Sequence[Observation], psfs: Array | None = None) -> Array:
    """How far to move each frame onto the median one. With `psfs`, it is the scene behind them that is matched."""
    least = views[0].shape if psfs is None else np.maximum(views[0].shape, psfs.shape[1:]).tolist()
    grid = Grid([n + n // 2 for n in least], views[0].spacing)
    spectra = [_detail(grid, view, None if psfs is None else psfs[index]) for index, view in enumerate(views)]
    shifts = np.zeros((len(views), len(grid.shape)), int)
    reference = spectra[len(spectra) // 2]
    for _ in range(2):  # against one frame, then against the mean
        for shift, spectrum in zip(shifts, spectra, strict=True):
            shift[:] = _best_shift(grid, reference, spectrum)
        phases = (sum(f * s for f, s in zip(grid.frequencies, shift, strict=True)) for shift in shifts)
        moved = (spectrum * np.exp(-2j * np.pi * phase) for spectrum, phase in zip(spectra, phases, strict=True))
        reference = np.asarray(sum(moved), np.complex64)
    shifts -= np.rint(np.median(shifts, axis=0)).astype(int)
    if psfs is None and np.abs(shifts).max() <= _SLACK:
        return np.zeros_like(shifts)
    return shifts


def shift_onto(reference: Observation, view: Observation) -> list[int]:
    """How far to move one frame onto `reference`."""
    grid = reference.remembered(Grid, lambda: Grid([n + n // 2 for n in view.shape], view.spacing))
    wanted = reference.remembered(_detail, lambda: _detail(grid, reference, None))
    return _best_shift(grid, wanted, _detail(grid, view, None))


def fine_shift_onto(reference: Observation, view: Observation) -> tuple[list[float], float]:
    """How far to move `view` onto `reference`, to a fraction of a pixel, and how well they then correlate."""
    grid = Grid([n + n // 2 for n in view.shape], view.spacing)
    wanted, own = _detail(grid, reference, None), _detail(grid, view, None)
    whole, match = _best_shift(grid, wanted, own), grid.invert(wanted * own.conj())
    lengths = [np.linalg.norm(grid.invert(spectrum.copy())) for spectrum in (wanted, own)]
    top = float(match[tuple(whole)])
    if not (all(lengths) and top > 0):
        return [0.0] * len(whole), 0.0
    return fine_peak(match, whole), top / float(np.prod(lengths))


def _best_shift(grid: Grid, reference: Spectrum, spectrum: Spectrum) -> list[int]:
    peak = np.unravel_index(grid.invert(reference * spectrum.conj()).argmax(), grid.shape)
    return [int((at + n // 2) % n - n // 2) for at, n in zip(peak, grid.shape, strict=True)]


def _detail(grid: Grid, view: Observation, psf: Array | None) -> Spectrum:
    values = view.standardised()[0].values if view.seen.any() else np.zeros(view.shape, np.float32)
    fine, coarse = (filters.gaussian(values, width) for width in (_BLIND_BAND if psf is None else _KNOWN_BAND))
    taper = ndimage.uniform_filter(view.seen.astype(np.float32), _TAPER, mode="constant", axes=(-2, -1)) ** 4
    margin = [(0, total - n) for total, n in zip(grid.shape, view.shape, strict=True)]
    spectrum = grid.transform(np.pad((fine - coarse) * taper, margin))
    if psf is None:
        return spectrum
    return np.asarray(spectrum * inverse_filter(grid.otf(psf), _DAMPING))
