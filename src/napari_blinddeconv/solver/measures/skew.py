"""The skew of a stack whose specimen was moved through a light sheet: how far a point moves from plane to plane."""

from dataclasses import replace
from typing import Literal

import numpy as np
from scipy import fft, ndimage

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.measures.comparing import fine_peak
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.spectra import taper

# Less than this many pixels is drift, and no skew. The stack's two halves must agree to half of that.
LEAST_SKEW = 1.0
_FEWEST_PLANES = 8
# Moving the planes back cuts this share of the field off at most.
_MOST_CUT = 0.75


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
    """The part that all its planes show once they are moved back. A deep stack is cut to its middle planes."""
    most = int(min(_MOST_CUT * n / abs(step) for n, step in zip(view.shape[1:], skew, strict=True) if step))
    first = max(view.shape[0] - max(most, _FEWEST_PLANES), 0) // 2
    view = view.cropped((slice(first, view.shape[0] - first), slice(None), slice(None)))
    shifts = np.outer(view.shape[0] // 2 - np.arange(view.shape[0]), skew)
    margins = np.minimum(np.ceil(np.abs(shifts[0])), np.subtract(view.shape[1:], 1) // 2).astype(int)
    common = tuple(slice(margin, n - margin) for margin, n in zip(margins, view.shape[1:], strict=True))
    if not view.seen.any():
        return view

    def moved(planes: Array, order: int, mode: Literal["constant", "nearest"]) -> Array:
        pairs = zip(planes, shifts, strict=True)
        return np.stack([ndimage.shift(plane, shift, order=order, mode=mode)[common] for plane, shift in pairs])

    seen, clipped = (moved(mask, 0, "constant") for mask in (view.seen, view.clipped))
    values = moved(view.scaled(0, 1).values, 5, "nearest")
    return replace(view, values=values, seen=seen, clipped=clipped, reliability=None)


def shear_of(skew: Array) -> Array:
    """The matrix that takes an upright offset to the recorded one."""
    matrix = np.eye(3)
    matrix[1:, 0] = skew
    return matrix


def was_deskewed(view: Observation) -> bool:
    """Resampling a skewed stack leaves an empty wedge at either side, so what is seen moves with the planes."""
    planes = np.flatnonzero(view.seen.any((1, 2)))
    if len(planes) < _FEWEST_PLANES:
        return False
    for across in (1, 2):
        is_seen = np.asarray(view.seen[planes].any(across))
        ends = np.transpose([is_seen.argmax(1), -is_seen[:, ::-1].argmax(1)])
        if np.abs(np.median((ends[4:] - ends[:-4]) / 4, axis=0)).max() >= LEAST_SKEW:
            return True
    return False


def skewed(psf: Array, skew: Array) -> Array:
    """An upright PSF as a stack with this skew records it."""
    shifts = np.outer(np.arange(len(psf)) - len(psf) // 2, skew)
    wide = np.pad(psf, [(0, 0), *((reach, reach) for reach in np.ceil(np.abs(shifts[0])).astype(int))])
    planes = [ndimage.shift(plane, shift, mode="grid-constant") for plane, shift in zip(wide, shifts, strict=True)]
    return psfs.normalised(np.clip(planes, 0, None))
