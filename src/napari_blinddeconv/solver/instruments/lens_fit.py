"""Fitting a lens's pupil to a flat image's power spectrum, near a PSF that is already roughly known.

A power spectrum has many minima in the aberrations, and cannot tell a PSF from its mirror image. So the fit starts from
the pupil that is most like the guess, and is held near it. The spectrum's zeros then make the aberrations exact.
"""

import math
from dataclasses import replace
from functools import lru_cache
from itertools import product

import numpy as np
from scipy import fft, optimize

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.instruments import families
from napari_blinddeconv.solver.instruments.spectral_fit import Family, spectrum_of
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.estimate import OpticalFit
from napari_blinddeconv.solver.model.methods import BlindProblem

# In radians RMS, where the fits start: the defocus of round PSFs, and the defocus and aberrations of lopsided ones.
_IN_FOCUS, _OUT_OF_FOCUS = 0.4, (0.9, 1.35, 2.2)
_NUDGE = 0.05, 0, 0.05, 0
_LOPSIDED = 0.5, 0.4
# This share of a lens's cut-off is visible, and far less when it is out of focus. A usual cut-off is then assumed.
_VISIBLE = 0.92
_USUAL_CUTOFF = 0.45
# How firmly the match to the guess holds a stated cut-off and a usual one, and the spectral fit each aberration.
_STATED_HOLD, _USUAL_HOLD, _ABERRATION_HOLD = 0.3, 0.01, 0.05
_MATCHING_STEPS, _TRIAL_STEPS, _STEPS = 6, 3, 10
# A pupil that is unlike the guess must explain the spectrum this much better, in nats for each pixel.
_WORTH_LEAVING = 0.003
# The match needs only a PSF's core, which is quicker to compute: this many pixels, or this many periods of the cut-off.
_CORE, _PERIODS = 25, 6
# Parameters are shifted by this, so that SciPy's relative difference step is an even one.
_SHIFT = 20.0


def fitted_lens(
    problem: BlindProblem, shape: Shape, stated: float | None, guess: Array, visible: float
) -> tuple[Array, OpticalFit]:
    """The PSF and what was fitted. The `stated` cut-off and the `visible` one are in cycles per pixel."""
    start = _most_like(guess, stated, visible / _VISIBLE).tolist()
    family = families.lens(shape, math.exp(start[0]))
    held = replace(family, usual=start, holds=[family.holds[0], *[_ABERRATION_HOLD] * (len(start) - 1)])
    spectrum = spectrum_of(problem)
    cost, found = spectrum.fit(held, start, _STEPS)
    # Far out of focus, a guess can take the first zero of the spectrum for the cut-off.
    unheld = families.lens(shape, stated or _USUAL_CUTOFF)
    starts = [(unheld.usual[0], defocus, *_NUDGE) for defocus in _OUT_OF_FOCUS[1:]]
    trial_cost, trial = min((spectrum.fit(unheld, start, _TRIAL_STEPS) for start in starts), key=lambda fit: fit[0])
    if trial_cost < cost:
        other_cost, other = spectrum.fit(unheld, trial.tolist(), _STEPS)
        found = other if other_cost < cost - _WORTH_LEAVING else found
    psf = family.psf(found)
    return psfs.normalised(psfs.resized(psf, shape, psfs.centre_of_mass(psf))), family.describe(found)


def _most_like(guess: Array, stated: float | None, in_focus: float) -> Array:
    """The parameters of a lens. The best start that is in focus and the best of the others are both followed."""
    side = min(max(_CORE, int(_PERIODS / (stated or in_focus)) | 1), len(guess))
    core = psfs.normalised(psfs.resized(guess, (side, side)))
    usual = stated or min(_USUAL_CUTOFF, 3 * in_focus)
    family = families.lens(core.shape, usual)
    others: list[tuple[float, ...]] = [(math.log(usual), defocus, *_NUDGE) for defocus in _OUT_OF_FOCUS]
    defocus, size = _LOPSIDED
    turns = [(size * math.cos(angle), size * math.sin(angle)) for angle in np.arange(8) * np.pi / 4]
    others += [(math.log(usual), defocus, *astigmatism, *coma) for astigmatism, coma in product(turns[::2], turns)]
    starts = (
        (math.log(stated or in_focus), _IN_FOCUS, *_NUDGE),
        max(others, key=lambda start: psfs.similarity(family.psf(np.array(start)), core)),
    )
    hold = _STATED_HOLD if stated else _USUAL_HOLD
    return min((_matched(family, np.array(start), core, hold) for start in starts), key=lambda fit: fit[0])[1]


def _matched(family: Family, start: Array, target: Array, hold: float) -> tuple[float, Array]:
    """The cost and the parameters at which the transfer function is nearest to the `target`'s, at the best shift."""
    likeness = Likeness(target)

    @lru_cache(8)
    def transfer(parameters: tuple[float, ...]) -> Array:
        return np.asarray(fft.rfft2(family.psf(np.array(parameters))))

    def residuals(shifted: Array) -> Array:
        *own, down, across = shifted - _SHIFT
        return np.append(likeness.misfits(transfer(tuple(own)), down, across), hold * (own[0] - family.usual[0]))

    first = np.concatenate([start, psfs.peak_centre(target) - psfs.peak_centre(family.psf(start))]) + _SHIFT
    found = optimize.least_squares(residuals, first, diff_step=2e-4, max_nfev=_MATCHING_STEPS, ftol=0.03)
    return float(found.cost), found.x[: len(start)] - _SHIFT


class Likeness:
    """How far a transfer function is from that of a square `target`, where a restoration depends on it."""

    def __init__(self, target: Array) -> None:
        self._y, self._x = 2 * np.pi * fft.fftfreq(len(target))[:, None], 2 * np.pi * fft.rfftfreq(len(target))
        waves = np.hypot(self._y, self._x)
        weights = np.sqrt(np.exp(-waves * waves / 2) / np.where(waves > 0, waves, np.inf))
        self._weights, self._wanted = weights / np.linalg.norm(weights), fft.rfft2(target)

    def misfits(self, transfer: Array, down: float, across: float) -> Array:
        misfit = (transfer * np.exp(-1j * (self._y * down + self._x * across)) - self._wanted) * self._weights
        return np.concatenate([misfit.real.ravel(), misfit.imag.ravel()])
