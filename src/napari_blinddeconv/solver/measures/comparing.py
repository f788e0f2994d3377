"""Comparing and averaging flat PSFs, whose positions mean nothing."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import fft

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.spectra import squared

# Less of a frequency than this is rounding.
_LEAST_MTF = 0.003


class Likeness:
    """How far a transfer function is from that of `target`, where a restoration depends on it."""

    def __init__(self, target: Array) -> None:
        (self._y, self._x, self._weights), self._wanted = _waves_and_weights(target.shape), fft.rfft2(target)

    def misfits(self, transfer: Array, down: float = 0, across: float = 0) -> Array:
        """After a shift. Their squares sum to the mean squared difference."""
        if down or across:
            transfer = transfer * (np.exp(-1j * self._y * down) * np.exp(-1j * self._x * across))
        misfit = (transfer - self._wanted) * self._weights
        return np.asarray(misfit).view(float).ravel()


@lru_cache
def _waves_and_weights(shape: Shape) -> tuple[Array, Array, Array]:
    y, x = 2 * np.pi * fft.fftfreq(shape[0])[:, None], 2 * np.pi * fft.rfftfreq(shape[1])
    waves = np.hypot(y, x)
    weights = np.sqrt((1 + (x > 0)) * np.exp(-waves * waves) / np.where(waves > 0, waves, np.inf))
    return y, x, weights / np.linalg.norm(weights)


def distance(psf: Array, other: Array) -> float:
    """The RMS difference of two transfer functions at the best shift."""
    shape = np.maximum(np.maximum(psf.shape, other.shape), 47).tolist()
    return float(np.linalg.norm(Likeness(psfs.resized(other, shape)).misfits(fft.rfft2(aligned(psf, other, shape)))))


def fine_peak(values: Array, peak: Sequence[int]) -> list[float]:
    """Along each axis, the vertex of the parabola through a periodic array's `peak`."""
    places = []
    for axis, at in enumerate(peak):
        line = np.moveaxis(values, axis, -1)[(*peak[:axis], *peak[axis + 1 :])]
        before, top, after = line.take([at - 1, at, at + 1], mode="wrap").tolist()
        places.append(at + (after - before) / (2 * (2 * top - before - after) or 1))
    return places


def aligned(psf: Array, onto: Array, shape: Sequence[int]) -> Array:
    """`psf` in this shape, moved by a fraction of a pixel to where it matches `onto` best."""
    if min(shape) < 3:  # no room to move
        return psfs.normalised(psfs.resized(psf, shape))
    moving, fixed = (filters.gaussian(psfs.resized(each, shape), 1.0) for each in (psf, onto))
    match = psfs.resized(psfs.convolved(fixed, np.flip(moving)), shape)
    peak = np.clip(np.unravel_index(match.argmax(), match.shape), 1, np.subtract(shape, 2)).tolist()
    shift = np.subtract(fine_peak(match, peak), np.array(shape) // 2)
    return psfs.shifted(psfs.resized(psf, shape), shift)


def as_strong_as(psf: Array, other: Array) -> Array:
    """`psf` in the shape of `other`, passing as much of each frequency as that does in the mean over all directions."""
    side = 3 * max(other.shape) // 2 | 1
    own, wanted = (
        fft.fft2(fft.ifftshift(each)) for each in (aligned(psf, other, (side, side)), psfs.resized(other, (side, side)))
    )
    radii = side * np.hypot(*np.ix_(fft.fftfreq(side), fft.fftfreq(side)))
    rings = np.rint(radii).astype(int).ravel()

    def by_ring(values: Array) -> Array:
        return np.asarray(np.bincount(rings, values.ravel()) / np.bincount(rings))

    own_mtf, wanted_mtf = (np.sqrt(by_ring(squared(each))) + _LEAST_MTF for each in (own, wanted))
    matched = fft.fftshift(fft.ifft2(own * np.interp(radii, by_ring(radii), wanted_mtf / own_mtf)).real)
    return psfs.normalised(psfs.resized(matched, other.shape).clip(0))
