"""A model of the instrument, fitted to the image's power spectrum and then refined freely."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.instruments.lens_fit import fitted_lens
from napari_blinddeconv.solver.instruments.spectral_fit import VOLUME_BETA, spectrum_of, spot_family
from napari_blinddeconv.solver.instruments.stack_psf import StackFit, fitted_stack, one_microscope
from napari_blinddeconv.solver.learned.network import Prediction, predicted
from napari_blinddeconv.solver.model.estimate import Judged, OpticalFit, Verdict
from napari_blinddeconv.solver.model.methods import BlindProblem, Estimator
from napari_blinddeconv.solver.model.optics import cutoff_of, resolution_um
from napari_blinddeconv.solver.model.parameters import choice, parameter
from napari_blinddeconv.solver.search import smooth_form
from napari_blinddeconv.solver.search.evidence import Evidence, undershoot

# A model's wings carry the haze, so without a bound it is at least this large, or this many FWHMs wide.
_SIDES = {2: (31, 31), 3: (21, 33, 33)}
_FWHMS = 6, 14, 14
_SEEING_BETA = 3.0
# The spectrum hardly shows how much haze a z-stack has. A PSF whose `undershoot` is over this has too much.
_NO_HAZE = 0.025
# A spot's fit starts this far from round, where it has no direction to go by.
_NUDGE = 0.02
# Confidence rises from 0 to 1 between these gains in evidence over no blur.
_GAINS = 0.0, 0.004


@dataclass(frozen=True, kw_only=True)
class Optical(Estimator):
    """A few-parameter PSF of a microscope or of seeing, refined freely where the data ask for it."""

    name = "optical"

    model: str = choice(
        "auto", "pupil", "gaussian", "moffat", doc="auto: a pupil, but in 3-D only with optics or a cone."
    )
    least_gain: float = parameter(0.01, "Evidence that a free refinement must gain; 1 turns it off.", within=(0, 1))

    def estimate(self, problem: BlindProblem, support: Shape) -> Judged:
        problem = smooth_form.for_photons(problem)
        found = self.fit(problem, support)
        psf, verdict = found.psf, found.verdict
        # A free PSF cannot hold a microscope's cone.
        if self.least_gain < 1 and verdict.optics and not verdict.optics.kind:
            evidence = Evidence(problem, verdict.support)
            mixed = smooth_form.mixed(psf, smooth_form.refine(problem, psf, verdict.support))
            if evidence.gain(mixed) > evidence.gain(psf) + self.least_gain:
                return Judged(mixed, replace(verdict, optics=replace(verdict.optics, refined=True)))
        return found

    def fit(self, problem: BlindProblem, support: Shape) -> Judged:
        """The model alone."""
        if len(support) == 3 and self.model in ("auto", "pupil"):
            if self.model == "pupil" and resolution_um(problem.optics) is None:
                raise InputError(
                    "A 3-D pupil needs the spacing, and optics with na and wavelength_nm. "
                    "Give them, or use model='auto'."
                )
            if fit := fitted_stack(problem):
                return of_microscope([fit], problem.view.shape, support if problem.limit is None else None)[0]
        psf, fitted = self.of_few_parameters(problem, support)
        shape = model_shape(problem, support)
        evidence = Evidence(problem, (3, 3, 3) if len(shape) == 3 else shape)
        confidence = np.interp(evidence.gain(psf), _GAINS, (0, 1))
        return Judged(psf, Verdict("optical", float(confidence), shape, fitted))

    def of_few_parameters(self, problem: BlindProblem, support: Shape) -> tuple[Array, OpticalFit]:
        """A flat pupil or a spot, and what was fitted."""
        shape = model_shape(problem, support)
        if len(shape) == 2 and min(problem.view.shape) > 1 and self.model in ("auto", "pupil"):
            guess, stated = prediction_for(problem), cutoff_of(problem.optics, problem.view.spacing[-1])
            return fitted_lens(problem, shape, stated, guess.psf, guess.cutoff)
        spectrum = spectrum_of(problem)
        beta = _SEEING_BETA if len(shape) == 2 else VOLUME_BETA
        for family in (spot_family(shape, None if self.model == "gaussian" else beta), spot_family(shape, None)):
            found = spectrum.fit(family, np.add(family.usual, _NUDGE).tolist()).values
            assumed_haze = self.model == "auto" and family.describe(found).beta and problem.optics is None
            if not assumed_haze or undershoot(problem, family.psf(found)) <= _NO_HAZE:
                break
        return family.psf(found), family.describe(found)


def prediction_for(problem: BlindProblem) -> Prediction:
    """It is made once for each view."""
    return problem.view.remembered(
        predicted, lambda: predicted(problem.view, cutoff_of(problem.optics, problem.view.spacing[-1]))
    )


@dataclass(frozen=True)
class OfMicroscope(Judged):
    """With what is needed to pool it with other channels' PSFs."""

    fit: StackFit
    stack: Shape
    bound: Shape | None


def of_microscope(fits: Sequence[StackFit], stack: Shape, bound: Shape | None) -> list[OfMicroscope]:
    """The channels' PSFs have one shape, and so hold the same share of their haze."""
    microscopes, found = one_microscope(fits), []
    shape = tuple(np.max([microscope.shape_in(stack) for microscope, _ in microscopes], axis=0).tolist())
    shape = tuple(map(min, shape, bound or shape))
    for fit, (microscope, confidence) in zip(fits, microscopes, strict=True):
        optics, aberrations = microscope.optics, microscope.aberrations
        sizes = math.hypot(*aberrations.astigmatism), math.hypot(*aberrations.coma), aberrations.spherical
        fitted = OpticalFit("pupil", None, None, *sizes, kind=optics.kind)
        if fit.has_optics:
            fitted = replace(fitted, na=optics.na, sheet_um=optics.sheet_um)
        elif fit.is_calibrated:
            fitted = replace(fitted, half_angle_deg=math.degrees(math.asin(microscope.cone().sine)))
        verdict = Verdict("optical", confidence, shape, fitted)
        found.append(OfMicroscope(microscope.psf(shape), verdict, fit, stack, bound))
    return found


def model_shape(problem: BlindProblem, support: Shape) -> Shape:
    if problem.limit is None:
        return support
    view = problem.view
    resolution = resolution_um(problem.optics)
    sides = _SIDES[len(view.shape)]
    if resolution is not None:
        widths = np.multiply(_FWHMS, (resolution[0], resolution[1], resolution[1]))[-len(sides) :] / view.spacing
        sides = tuple(max(side, math.floor(width)) for side, width in zip(sides, widths, strict=True))
    return tuple(min(side, n - 1) | 1 for side, n in zip(sides, view.shape, strict=True))
