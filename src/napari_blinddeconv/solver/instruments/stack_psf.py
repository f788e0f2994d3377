"""The PSF of a stack from the physics of a microscope: from its optics if they are known, and else from its cone.

Stated optics are a strong prior. The stack only says how much of the aperture is used, how thick a light sheet is, and
whether a microscope that was taken for a widefield one is one. All its channels have a say in that.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.instruments import psf_models as models
from napari_blinddeconv.solver.instruments.aberration_fit import CORE, aberrations_in
from napari_blinddeconv.solver.instruments.cone_fit import Cone, ConeFit
from napari_blinddeconv.solver.measures.skew import was_deskewed
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.methods import BlindProblem
from napari_blinddeconv.solver.model.optics import NM_PER_UM, SCANNING, Optics, immersion_of, resolution_um

# Each prior is a usual value and the spread of its logarithm. No lens uses all of its stated aperture.
_USED_APERTURE = 0.92, 0.025
_SHEET_FWHM_UM = 1.6, 0.7
# Without optics: the tangent of the half angle, and the immersion's index over the wavelength in micrometres.
_TANGENT = 1.3, 0.5
_WAVES = 2.3, 0.15
# Without a spacing either: the pixel in micrometres, and the planes' distance in pixels.
_PIXEL_UM = 0.12, 0.4
_ASPECT = 2.5
# A microscope sections if a cone's misfit is this many times a sheet's. This much is added to both. The odds go with
# this power of that ratio, and the wrong kind harms this share of stacks.
_SECTIONS = 1.35
_CHANCE = 10
_SHARPNESS, _WRONG_KIND = 8, 0.5
# In the logarithm of a PSF's width: an error that does no harm, and the error of any model of a real lens.
_HARMLESS, _MODEL_ERROR = 0.4, 0.17
_LARGEST_SINE = 0.95
# The cone is followed up to this many pixels and planes from the focus. What lies further out is nearly even haze.
_WIDEST, _DEEPEST = 64, 48
# Any other PSF is this many FWHMs deep and wide.
_FWHMS = 9, 16


@dataclass(frozen=True)
class Microscope:
    """As it was fitted. Where the spacing or the optics were not given, they are ones that make the same PSF."""

    spacing: tuple[float, ...]
    optics: Optics
    aberrations: models.Aberrations = models.Aberrations()  # noqa: RUF009

    def psf(self, shape: Shape) -> Array:
        return models.microscope(shape, self.spacing, self.optics, self.aberrations)

    def cone(self) -> Cone:
        assert self.optics.na is not None
        assert self.optics.wavelength_nm is not None
        step, _, pixel = self.spacing
        sine = self.optics.na / immersion_of(self.optics)
        cutoff = 2 * NM_PER_UM * self.optics.na / self.optics.wavelength_nm * pixel
        sheet = self.optics.sheet_um / psfs.FWHM_PER_DEVIATION / step if self.optics.sheet_um else math.inf
        return Cone(cutoff, sine / math.sqrt(1 - sine**2) * step / pixel, sine, sheet)

    def shape_in(self, stack: Shape) -> Shape:
        """The sides that hold the PSF. Its depth is not the stack's, or the result's light would depend on that."""
        resolution = resolution_um(self.optics)
        assert resolution is not None
        axial, lateral = resolution
        depth, width = _FWHMS[0] * axial / self.spacing[0] / 2, _FWHMS[1] * lateral / self.spacing[-1] / 2
        if self.optics.kind not in SCANNING:
            depth = 1.3 * self.optics.sheet_um / self.spacing[0] if self.optics.sheet_um else max(depth, _DEEPEST)
            width = max(width, min(self.cone().slope * depth, _WIDEST))
        return 2 * math.ceil(depth) + 1, *(2 * min(math.ceil(width), n - 1) + 1 for n in stack[1:])


@dataclass(frozen=True)
class Candidate:
    """A microscope that was fitted: the cost in nats, and the standard error of the logarithm of its PSF's width."""

    microscope: Microscope
    cost: float
    error: float


@dataclass(frozen=True)
class StackFit:
    """What one channel says of its microscope. The first candidate is of the stated kind, and a second one sections."""

    candidates: tuple[Candidate, ...]
    has_optics: bool
    is_calibrated: bool
    aberrations: models.Aberrations = models.Aberrations()  # noqa: RUF009


def fitted_stack(problem: BlindProblem) -> StackFit | None:
    """None for a scanning microscope whose optics are not known."""
    optics = problem.optics or Optics()
    fit, known = _Fit(problem), resolution_um(optics) is not None
    if known and optics.kind in SCANNING:
        candidates = [Candidate(fit.microscope([math.log(_USED_APERTURE[0])]), 0, _USED_APERTURE[1])]
    elif optics.kind == "light-sheet" or (optics.kind == "widefield" and was_deskewed(problem.view)):
        candidates = [fit.best(with_sheet=not (known and optics.sheet_um))]
    elif optics.kind == "widefield":
        candidates = [fit.best(with_sheet=False), fit.best(with_sheet=True)]
    else:
        return None
    found = StackFit(tuple(candidates), known, problem.calibrated)
    ((microscope, _),) = one_microscope([found])
    aberrations = aberrations_in(problem.view, lambda each: replace(microscope, aberrations=each).psf(CORE))
    return replace(found, aberrations=aberrations)


def one_microscope(channels: Sequence[StackFit]) -> list[tuple[Microscope, float]]:
    """That which all the channels bear out, at each one's own wavelength, and the confidence in it.

    The confidence is the chance that its kind is right, and that its PSF is not so far off in width as to harm.
    """
    costs = np.sum([[each.cost + _CHANCE for each in fit.candidates] for fit in channels], axis=0)
    odds = _SHARPNESS * math.log(costs[0] / costs[-1] / _SECTIONS)
    chosen = [fit.candidates[-1 if odds > 0 else 0] for fit in channels]
    of_kind = 1 - float(special.expit(-abs(odds))) * _WRONG_KIND if len(costs) > 1 else 1
    weights = [each.error**-2 for each in chosen]

    def mean(values: Sequence[float]) -> float:
        return float(np.exp(np.average(np.log(values), weights=weights)))

    sine = mean([each.microscope.cone().sine for each in chosen])
    sheets = [each.microscope.cone().sheet for each in chosen]
    _, *pairs, spherical = np.mean([fit.aberrations.coefficients for fit in channels], axis=0).tolist()
    aberrations = models.Aberrations(0, (pairs[0], pairs[1]), (pairs[2], pairs[3]), spherical)
    found = []
    for fit, each, sheet in zip(channels, chosen, sheets, strict=True):
        optics, wider = each.microscope.optics, sine / each.microscope.cone().sine
        assert optics.na is not None
        assert optics.wavelength_nm is not None
        if not fit.has_optics:  # its own cut-off stays
            optics = replace(optics, na=wider * optics.na, wavelength_nm=wider * optics.wavelength_nm)
        if optics.sheet_um:
            optics = replace(optics, sheet_um=optics.sheet_um * mean(sheets) / sheet)
        of_width = math.erf(_HARMLESS / math.hypot(each.error, _MODEL_ERROR) / math.sqrt(2))
        found.append((Microscope(each.microscope.spacing, optics, aberrations), of_kind * of_width))
    return found


class _Fit:
    """Its parameters are the logarithms of what `priors` describe, and then of a sheet's thickness."""

    def __init__(self, problem: BlindProblem) -> None:
        self._optics, self._spacing = problem.optics or Optics(), problem.view.spacing
        self._known = resolution_um(self._optics) is not None
        self._calibrated = problem.calibrated
        self.priors = [_USED_APERTURE] if self._known else [_TANGENT, _WAVES if problem.calibrated else _PIXEL_UM]
        self._cones = ConeFit(problem.view, self._spacing[0] / self._spacing[2] if problem.calibrated else _ASPECT)

    def best(self, with_sheet: bool) -> Candidate:
        priors = [*self.priors, _SHEET_FWHM_UM] if with_sheet else self.priors
        usual, spreads = np.log([value for value, _ in priors]), np.array([spread for _, spread in priors])
        starts = [usual] if self._known or with_sheet else [usual, usual - np.eye(len(usual))[0]]
        fits = [self._cones.fit(lambda logs: self.microscope(logs).cone(), usual, spreads, start) for start in starts]
        best = min(fits, key=lambda fit: fit.cost)
        return Candidate(self.microscope(best.values), best.cost, math.hypot(*best.errors[: len(self.priors)]))

    def microscope(self, logs: Sequence[float] | Array) -> Microscope:
        values, optics, spacing = np.exp(logs).tolist(), self._optics, self._spacing
        if self._known:
            assert optics.na is not None
            optics = replace(optics, na=optics.na * min(values[0], 1), immersion_index=immersion_of(optics))
        else:
            sine = _LARGEST_SINE * values[0] / math.hypot(1, values[0])
            waves = values[1] if self._calibrated else _WAVES[0]
            spacing = spacing if self._calibrated else (_ASPECT * values[1], values[1], values[1])
            optics = Optics(na=sine, immersion_index=1.0, wavelength_nm=NM_PER_UM / waves)
        if len(values) > len(self.priors):
            optics = replace(optics, kind="light-sheet", sheet_um=values[-1])
        return Microscope(spacing, optics)
