"""A lens whose aberrations change smoothly across the field, fitted to all the windows of an image at once.

The slide may be tilted and the field curved, and astigmatism and coma grow away from the middle. In each window the
lens must explain the power spectrum, and stay near the network's PSF.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import fft

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.fields.smoothing import NODES
from napari_blinddeconv.solver.instruments.spectral_fit import SpectralFit, lens_family
from napari_blinddeconv.solver.learned.network import Prediction
from napari_blinddeconv.solver.measures.comparing import Likeness, aligned
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.methods import BlindProblem
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics.least_squares import least_squares
from napari_blinddeconv.solver.search.smooth_form import for_photons

# The parameters: the six of `lens_family` in the middle; the tilt along X and Y; the curvature; and the growth of
# astigmatism and of coma. These hold each to its usual value, which is 0 but for the cut-off.
_FIRM, _LOOSE, _OF_GROWTH = 0.03, 0.003, 0.01
_HOLDS = np.array([_FIRM, _LOOSE, *[_FIRM] * 4, _LOOSE, _LOOSE, *[_OF_GROWTH] * 3])
_OF_LENS = 6
_STATED_HOLD = 0.3
# A fit starts with this defocus, tilt and curvature, and other aberrations a little off 0, where they have no slope.
_DEFOCUS, _TILT, _CURVATURE, _NUDGE = 0.5, 0.4, 0.1, 0.04
_LARGEST_CUTOFF = 0.5
# The weight of the network's PSF, times the error that it expects.
_GUIDANCE = 0.02
_SIDE = 25
_STEPS = 15


def lens_field(windows: Sequence["Window"], stated: float | None, shape: Shape) -> Array:
    """PSFs of this shape, by node along Y and X. `stated` is the cut-off of the optics, if they are known."""
    cutoff = stated or min(float(np.quantile([each.guess.cutoff for each in windows], 0.85)), _LARGEST_CUTOFF)
    usual = np.concatenate([math.log(cutoff) * np.eye(len(_HOLDS))[0], *(each.usual for each in windows)])
    holds = np.concatenate([_HOLDS * len(windows) ** 0.5, *(each.holds for each in windows)])
    holds[0] *= _STATED_HOLD / _HOLDS[0] if stated else 1
    # The unknowns are the field's parameters, and then each window's own. These rows pick them out.
    of_field, of_windows = np.split(np.eye(len(usual)), [len(_HOLDS)])
    rows = zip(windows, np.split(of_windows, len(windows)), strict=True)
    terms = [(each.misfits, np.vstack([_local(each.place) @ of_field, own])) for each, own in rows]
    fits = []
    for turn in np.array([1, 1j, -1, -1j]) * np.exp(1j * np.angle(_widening(windows))):
        start = usual.copy()
        start[1 : len(_HOLDS)] = (
            _DEFOCUS,
            _NUDGE,
            0,
            _NUDGE,
            0,
            _TILT * turn.real,
            _TILT * turn.imag,
            _CURVATURE,
            _NUDGE,
            _NUDGE,
        )
        fits.append(least_squares(terms, start, usual, holds, _STEPS))
    found = of_field @ min(fits, key=lambda fit: fit.cost).values
    lens, along = lens_family(shape, cutoff), np.linspace(-1, 1, NODES)
    return np.array([[lens.psf(_local(complex(x, y)) @ found) for x in along] for y in along])


def _widening(windows: Sequence["Window"]) -> complex:
    """The direction in which the network's PSFs grow."""
    widths = np.array([-math.log(np.square(each.guess.psf).sum()) for each in windows])
    return complex((widths - widths.mean()) @ np.array([each.place for each in windows]))


def _local(place: complex) -> Array:
    """The matrix from the field's parameters to those of the lens at `place`."""
    at_middle = np.eye(_OF_LENS)
    tilt_and_curvature = np.outer(at_middle[1], [place.real, place.imag, abs(place) ** 2])
    astigmatism, coma = (
        [growth.real, growth.imag] @ at_middle[first : first + 2] for growth, first in ((place**2, 2), (place, 4))
    )
    return np.column_stack([at_middle, tilt_and_curvature, astigmatism, coma])


class Window:
    """`place` is X + iY, each from -1 to 1. Its own unknowns are the specimen's spectrum and the PSF's shift."""

    def __init__(self, view: Observation, guess: Prediction, place: complex) -> None:
        self.guess, self.place = guess, place
        self._spectrum = SpectralFit(for_photons(BlindProblem(view, 0.0, 1.0)))
        side = _SIDE * guess.binning | 1
        self._lens = lens_family((side, side), guess.cutoff)
        self._likeness = Likeness(aligned(guess.psf, psfs.made_round(guess.psf), (side, side)))
        self.usual, self.holds = (
            np.pad(each, (0, 2)) for each in (self._spectrum.usual_scene, self._spectrum.scene_holds)
        )
        self._spectra = lru_cache(2 * _OF_LENS)(self._spectra_of)

    def misfits(self, values: Array) -> Array:
        """`values` are the lens's parameters here, and then the window's own."""
        squared_mtf, transfer = self._spectra(*values[:_OF_LENS])
        unlikeness = self._likeness.misfits(transfer, *values[-2:]) * (_GUIDANCE / self.guess.error)
        return np.concatenate([self._spectrum.misfits(squared_mtf, values[_OF_LENS:-2]), unlikeness])

    def _spectra_of(self, *lens: float) -> tuple[Array, Array]:
        psf = self._lens.psf(np.array(lens))
        return self._spectrum.squared_mtf(psf), fft.rfft2(psf)
