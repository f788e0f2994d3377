"""Fitting a lens's pupil to a flat image's power spectrum, near a PSF that is already roughly known.

A power spectrum has many minima in the aberrations, and cannot tell a PSF from its mirror image. So the fit starts from
the pupil that is most like the guess, and is held near it. The spectrum's zeros then make the aberrations exact.
"""

import math
from dataclasses import replace
from functools import lru_cache
from itertools import product

import numpy as np
from scipy import fft

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.instruments.spectral_fit import Family, lens_family, spectrum_of
from napari_blinddeconv.solver.measures.comparing import Likeness
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.estimate import OpticalFit
from napari_blinddeconv.solver.model.methods import BlindProblem
from napari_blinddeconv.solver.numerics.least_squares import Fitted, fitted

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
# A trial has not yet converged, so it is followed if its cost is under this many times the best.
_PROMISING = 1.06
# The match needs only a PSF's core, which is quicker to compute: this many pixels, or this many periods of the cut-off.
_CORE, _PERIODS = 25, 6


def fitted_lens(
    problem: BlindProblem, shape: Shape, stated: float | None, guess: Array, visible: float
) -> tuple[Array, OpticalFit]:
    """The PSF and what was fitted. The `stated` cut-off and the `visible` one are in cycles per pixel."""
    start = _most_like(guess, stated, visible / _VISIBLE).tolist()
    family = lens_family(shape, math.exp(start[0]))
    held = replace(family, usual=start, holds=[family.holds[0], *[_ABERRATION_HOLD] * (len(start) - 1)])
    spectrum = spectrum_of(problem)
    found = spectrum.fit(held, start, _STEPS)
    # Far out of focus, a guess can take the first zero of the spectrum for the cut-off.
    unheld = lens_family(shape, stated or _USUAL_CUTOFF)
    starts = [(unheld.usual[0], defocus, *_NUDGE) for defocus in _OUT_OF_FOCUS[1:]]
    trial = min((spectrum.fit(unheld, start, _TRIAL_STEPS) for start in starts), key=lambda fit: fit.cost)
    if trial.cost < _PROMISING * found.cost:
        other = spectrum.fit(unheld, trial.values.tolist(), _STEPS)
        found = other if other.cost < found.cost - _WORTH_LEAVING else found
    psf = family.psf(found.values)
    return psfs.normalised(psfs.resized(psf, shape, psfs.centre_of_mass(psf))), family.describe(found.values)


def _most_like(guess: Array, stated: float | None, in_focus: float) -> Array:
    """The parameters of a lens. The best start that is in focus and the best of the others are both followed."""
    side = min(max(_CORE, int(_PERIODS / (stated or in_focus)) | 1), len(guess))
    core = psfs.normalised(psfs.resized(guess, (side, side)))
    usual = stated or min(_USUAL_CUTOFF, 3 * in_focus)
    family = lens_family(core.shape, usual)
    others: list[tuple[float, ...]] = [(math.log(usual), defocus, *_NUDGE) for defocus in _OUT_OF_FOCUS]
    defocus, size = _LOPSIDED
    turns = [(size * math.cos(angle), size * math.sin(angle)) for angle in np.arange(8) * np.pi / 4]
    others += [(math.log(usual), defocus, *astigmatism, *coma) for astigmatism, coma in product(turns[::2], turns)]
    starts = (
        (math.log(stated or in_focus), _IN_FOCUS, *_NUDGE),
        max(others, key=lambda start: psfs.similarity(family.psf(np.array(start)), core)),
    )
    hold = _STATED_HOLD if stated else _USUAL_HOLD
    return min((_matched(family, np.array(start), core, hold) for start in starts), key=lambda fit: fit.cost).values[
        :-2
    ]


def _matched(family: Family, start: Array, target: Array, hold: float) -> Fitted:
    """The parameters, and then the shift, at which the transfer function is nearest to the `target`'s."""
    likeness, transfer = Likeness(target), lru_cache(2 * len(start))(lambda *own: fft.rfft2(family.psf(np.array(own))))
    first = np.append(start, psfs.peak_centre(target) - psfs.peak_centre(family.psf(start)))
    usual, holds = np.outer((family.usual[0], hold), np.eye(len(first))[0])  # only the cut-off is held
    return fitted(
        lambda values: likeness.misfits(transfer(*values[:-2]), *values[-2:]), first, usual, holds, _MATCHING_STEPS
    )
