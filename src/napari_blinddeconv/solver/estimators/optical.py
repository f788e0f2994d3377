"""A model of the instrument, fitted to the image's power spectrum and then refined freely."""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.instruments import families
from napari_blinddeconv.solver.instruments.spectral_fit import Family, SpectralFit
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.optics import resolution_um
from napari_blinddeconv.solver.model.parameters import choice, parameter
from napari_blinddeconv.solver.model.problem import Estimator, Problem, State, Verdict, within
from napari_blinddeconv.solver.search import smooth_form
from napari_blinddeconv.solver.search.evidence import Evidence, undershoot

# A model's wings carry the haze, so without a bound it is at least this large, or this many FWHMs wide.
_SIDES = {2: (31, 31), 3: (21, 33, 33)}
_FWHMS = 6, 14, 14
# A 3-D pupil's PSF is also tried this many times as large, and kept if it gains this much evidence.
_CONE = 2.4
_WORTH_WIDENING = 2e-4
_SEEING_BETA = 3.0
# The spectrum hardly shows how much haze a z-stack has. A PSF whose `undershoot` is over this has too much.
_NO_HAZE = 0.025
# Of many starts, each gets a few steps, and only the best are followed to their minimum.
_TRIAL_STEPS = 5
_FINALISTS = 2
# Confidence rises from 0 to 1 between these gains in evidence over no blur.
_GAINS = 0.0, 0.004


@dataclass(frozen=True, kw_only=True)
class Optical(Estimator):
    """A few-parameter PSF of a microscope or of seeing, refined freely where the data ask for it."""

    name = "optical"

    model: str = choice("auto", "pupil", "gaussian", "moffat", doc="auto: a pupil, but in 3-D only with optics.")
    least_gain: float = parameter(0.01, "Evidence that a free refinement must gain; 1 turns it off.", within=(0, 1))

    def estimate(self, problem: Problem, support: Shape) -> Iterator[State]:
        problem = smooth_form.for_photons(problem)
        psf, verdict = yield from self.fit(problem, support, 0.6)
        if self.least_gain < 1:
            evidence = Evidence(problem, verdict.support)
            free = yield from within(smooth_form.refine(problem, psf, verdict.support), 0.6, 1)
            mixed = smooth_form.mixed(psf, free)
            if evidence.gain(mixed) > evidence.gain(psf) + self.least_gain:
                psf = mixed
                verdict.values["refined"] = True
        yield State(psf, 1.0, verdict)

    def fit(self, problem: Problem, support: Shape, end: float) -> Generator[State, None, tuple[Array, Verdict]]:
        """The model alone, with progress up to `end`."""
        shape = support if problem.limit is None else _model_shape(problem)
        family = self._family(problem, shape)
        spectrum = SpectralFit(problem)
        fits = []
        starts = family.starts[: problem.iterations(len(family.starts))]
        if len(starts) > _FINALISTS:
            trials = sorted((spectrum.fit(family, start, _TRIAL_STEPS) for start in starts), key=lambda fit: fit[0])
            starts = [found.tolist() for _, found in trials[: problem.iterations(_FINALISTS)]]
        for start in starts:
            fits.append(spectrum.fit(family, start))
            yield State(family.psf(fits[-1][1]), end * len(fits) / (len(starts) + 1))
        found = min(fits, key=lambda fit: fit[0])[1]
        if family.name == "pupil" and len(shape) == 3 and problem.limit is not None:
            # The cone of haze may reach much further. The spectrum shows that best in the plane.
            pairs = zip(shape, problem.view.shape, strict=True)
            wide = tuple(min(int(_CONE * side), 2 * n - 1) | 1 for side, n in pairs)
            cost, other = spectrum.fit(self._family(problem, (shape[0], *wide[1:])), found.tolist())
            likelier = cost < min(fit[0] for fit in fits) - _WORTH_WIDENING
            if likelier and undershoot(problem, family.psf(found)) < _NO_HAZE:
                shape = wide
                family = self._family(problem, wide)
                found = other
        assumed_haze = self.model == "auto" and family.name == "moffat" and problem.optics is None
        if assumed_haze and undershoot(problem, family.psf(found)) > _NO_HAZE:
            family = families.spot(shape, None)
            found = spectrum.fit(family, family.starts[0])[1]
        psf = family.psf(found)
        evidence = Evidence(problem, (3, 3, 3) if len(shape) == 3 else shape)
        if family.name == "pupil" and len(shape) == 2:  # a power spectrum cannot tell mirror images apart
            psf = min(psf, np.flip(psf), key=evidence.cost)
        psf = psfs.resized(psf, shape, psfs.centre_of_mass(psf))
        values = {"model": family.name} | {name: float(value) for name, value in family.describe(found).items()}
        confidence = np.interp(evidence.gain(psf), _GAINS, (0, 1))
        return psfs.normalised(psf), Verdict("optical", float(confidence), shape, values)

    def _family(self, problem: Problem, shape: Shape) -> Family:
        optics = problem.optics
        spacing = problem.view.spacing
        if self.model in ("gaussian", "moffat"):
            beta = _SEEING_BETA if len(shape) == 2 else families.VOLUME_BETA
            return families.spot(shape, beta if self.model == "moffat" else None)
        resolution = resolution_um(optics)
        if len(shape) == 2:
            return families.lens(shape, None if resolution is None else 1.02 * spacing[-1] / resolution[1])
        if optics is not None and resolution is not None and (optics.kind != "light-sheet" or self.model == "pupil"):
            return families.microscope(shape, spacing, optics)
        if self.model == "pupil":
            raise InputError(
                "A 3-D pupil needs the spacing, and optics with na and wavelength_nm. Give them, or use model='auto'."
            )
        return families.spot(shape, families.VOLUME_BETA)


def _model_shape(problem: Problem) -> Shape:
    view = problem.view
    resolution = resolution_um(problem.optics)
    sides = _SIDES[len(view.shape)]
    if resolution is not None:
        widths = np.multiply(_FWHMS, (resolution[0], resolution[1], resolution[1]))[-len(sides) :] / view.spacing
        sides = tuple(max(side, math.floor(width)) for side, width in zip(sides, widths, strict=True))
    return tuple(min(side, n - 1) | 1 for side, n in zip(sides, view.shape, strict=True))
