"""The skew of a stack whose specimen was moved through a light sheet: how far a point moves from plane to plane."""

from dataclasses import replace

import numpy as np
from scipy import fft

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.measures.comparing import fine_peak
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.spectra import taper

# Less than this many pixels is drift, and no skew. The stack's two halves must agree to half of that.
LEAST_SKEW = 1.0
_FEWEST_PLANES = 8


def skew_in(view: Observation) -> Array | None:
    """Along Y and X. The PSF is long, so each plane is most like the next one along its axis."""
    if len(view.values) < _FEWEST_PLANES or not (view.seen.any() and view.units[1]):
        return None
    values, (_, height, width) = view.standardised()[0].values, view.shape
    detail = filters.gaussian(values, 1, (1, 2)) - filters.gaussian(values, 2, (1, 2))
    spectra = fft.rfft2(detail * np.outer(taper(height, 0.5), taper(width, 0.5)).astype(np.float32))
    found = []
    for products in np.array_split(spectra[1:] * spectra[:-1].conj(), 2):
        match = fft.irfft2(products.sum(0), (height, width))
        peak = np.array(fine_peak(match, [int(at) for at in np.unravel_index(match.argmax(), match.shape)]))
        found.append((peak + np.divide(match.shape, 2)) % match.shape - np.divide(match.shape, 2))
    skew = np.mean(found, axis=0)
    skew[np.abs(skew) < LEAST_SKEW] = 0
    return skew if skew.any() and np.ptp(found, axis=0).max() < LEAST_SKEW / 2 else None


def upright(view: Observation, skew: Array) -> Observation:
    """With its planes moved back around their borders. The seams that this leaves are not seen."""
    if not view.seen.any():
        return view
    depth, height, width = view.shape
    shifts = np.outer(depth // 2 - np.arange(depth), skew)
    phases = shifts[:, :1, None] * fft.fftfreq(height)[:, None] + shifts[:, 1:, None] * fft.rfftfreq(width)
    values = fft.irfft2(
        fft.rfft2(view.scaled(0, 1).values) * np.exp(-2j * np.pi * phases).astype(np.complex64), (height, width)
    )
    inside = filters.eroded(np.pad(np.ones((height - 2, width - 2), bool), 1), (3, 3))
    seen, clipped = (
        np.stack(
            [
                np.roll(plane & inside, shift, (0, 1))
                for plane, shift in zip(mask, np.rint(shifts).astype(int), strict=True)
            ]
        )
        for mask in (view.seen, view.clipped)
    )
    return replace(view, values=values, seen=seen, clipped=clipped, reliability=None)


def shear_of(skew: Array) -> Array:
    """The matrix that takes an upright offset to the recorded one."""
    matrix = np.eye(3)
    matrix[1:, 0] = skew
    return matrix
