"""Comparing and averaging flat PSFs, whose positions mean nothing."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model import psf as psfs

# Less of a frequency than this is rounding.
_LEAST_PASSED = 0.003


def distance(psf: Array, other: Array) -> float:
    """The RMS difference of two transfer functions at the best shift, where a restoration depends on it."""
    shape = np.maximum(np.maximum(psf.shape, other.shape), 47).tolist()
    spectrum = fft.fft2(aligned(psf, other, shape) - psfs.resized(other, shape))
    waves = 2 * np.pi * np.hypot(*np.ix_(*map(fft.fftfreq, shape)))
    weights = np.exp(-waves * waves) / np.where(waves > 0, waves, np.inf)
    return math.sqrt((weights * np.square(np.abs(spectrum))).sum() / weights.sum())


def aligned(psf: Array, onto: Array, shape: Sequence[int]) -> Array:
    """`psf` in this shape, moved by a fraction of a pixel to where it matches `onto` best."""
    if min(shape) < 3:  # no room to move
        return psfs.normalised(psfs.resized(psf, shape))
    moving, fixed = (ndimage.gaussian_filter(psfs.resized(each, shape), 1.0) for each in (psf, onto))
    match = psfs.resized(psfs.convolved(fixed, np.flip(moving)), shape)
    peak = np.clip(np.unravel_index(match.argmax(), match.shape), 1, np.subtract(shape, 2))
    shift = []
    for axis, line in enumerate((match[:, peak[1]], match[peak[0]])):
        before, top, after = line[peak[axis] - 1 : peak[axis] + 2]
        shift.append(peak[axis] - shape[axis] // 2 + (after - before) / (2 * (2 * top - before - after) + 1e-20))
    return psfs.normalised(ndimage.shift(psfs.resized(psf, shape), shift, mode="grid-constant").clip(0))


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

    passed, to_pass = (np.sqrt(by_ring(np.square(np.abs(each)))) + _LEAST_PASSED for each in (own, wanted))
    matched = fft.fftshift(fft.ifft2(own * np.interp(radii, by_ring(radii), to_pass / passed)).real)
    return psfs.normalised(psfs.resized(matched, other.shape).clip(0))
