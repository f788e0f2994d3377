"""The PSF of a stack from the physics of a microscope: from its optics if they are known, and else from its cone.

Stated optics are a strong prior. The stack only says how much of the aperture is used, how thick a light sheet is, and
whether a microscope that was taken for a widefield one is one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.instruments import psf_models as models
from napari_blinddeconv.solver.instruments.aberration_fit import CORE, aberrations_in
from napari_blinddeconv.solver.instruments.cone_fit import Cone, ConeFit
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.methods import BlindProblem
from napari_blinddeconv.solver.model.optics import Optics, immersion_of, resolution_um

# Each prior is a usual value and the spread of its logarithm. No lens uses all of its stated aperture.
_USED_APERTURE = 0.92, 0.025
_SHEET_FWHM_UM = 1.6, 0.7
# Without optics: the tangent of the half angle, and the immersion's index over the wavelength in micrometres.
_TANGENT = 1.3, 0.5
_WAVES = 2.3, 0.15
# Without a spacing either: the pixel in micrometres, and the planes' distance in pixels.
_PIXEL_UM = 0.12, 0.4
_ASPECT = 2.5
# A microscope may section, or surely does, if a cone's misfit is this many times a sheet's. This much is added to both.
_MAY_SECTION, _SECTIONS = 1.25, 1.6
_CHANCE = 10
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
        cutoff = 2000 * self.optics.na / self.optics.wavelength_nm * pixel
        sheet = self.optics.sheet_um / psfs.FWHM_PER_DEVIATION / step if self.optics.sheet_um else math.inf
        return Cone(cutoff, sine / math.sqrt(1 - sine**2) * step / pixel, sine, sheet)

    def shape_in(self, stack: Shape) -> Shape:
        """The sides that hold the PSF, as far as it can act on a stack of this shape."""
        resolution = resolution_um(self.optics)
        assert resolution is not None
        axial, lateral = resolution
        depth, width = _FWHMS[0] * axial / self.spacing[0] / 2, _FWHMS[1] * lateral / self.spacing[-1] / 2
        if self.optics.kind != "confocal":
            depth = 1.3 * self.optics.sheet_um / self.spacing[0] if self.optics.sheet_um else max(depth, _DEEPEST)
            depth = min(depth, stack[0] - 1)
            width = max(width, min(self.cone().slope * depth, _WIDEST))
        radii = zip((depth, width, width), stack, strict=True)
        return tuple(2 * min(math.ceil(radius), n - 1) + 1 for radius, n in radii)


def fitted_microscope(problem: BlindProblem) -> Microscope | None:
    """None if the optics are not known, and the stack shows no cone."""
    optics = problem.optics or Optics()
    fit = _Fit(problem)
    known = resolution_um(optics) is not None
    if known and optics.kind == "confocal":
        found = fit.microscope([math.log(usual) for usual, _ in fit.priors])
    elif known and optics.kind == "light-sheet":
        found = fit.best(with_sheet=optics.sheet_um is None)[1]
    elif optics.kind == "widefield":
        (cost, found), (sheet_cost, sheet) = fit.best(with_sheet=False), fit.best(with_sheet=True)
        excess = (cost + _CHANCE) / (sheet_cost + _CHANCE)
        if excess > _SECTIONS and not known:
            return None
        if excess > (_SECTIONS if known else _MAY_SECTION):
            found = sheet
    else:
        return None
    aberrations = aberrations_in(problem.view, lambda each: replace(found, aberrations=each).psf(CORE))
    return replace(found, aberrations=aberrations)


class _Fit:
    """Its parameters are the logarithms of what `priors` describe, and then of a sheet's thickness."""

    def __init__(self, problem: BlindProblem) -> None:
        self._optics, self._spacing = problem.optics or Optics(), problem.view.spacing
        self._known = resolution_um(self._optics) is not None
        self._calibrated = problem.calibrated
        self.priors = [_USED_APERTURE] if self._known else [_TANGENT, _WAVES if problem.calibrated else _PIXEL_UM]
        self._cones = ConeFit(problem.view, self._spacing[0] / self._spacing[2] if problem.calibrated else _ASPECT)

    def best(self, with_sheet: bool) -> tuple[float, Microscope]:
        priors = [*self.priors, _SHEET_FWHM_UM] if with_sheet else self.priors
        usual, spreads = np.log([value for value, _ in priors]), np.array([spread for _, spread in priors])
        starts = [usual] if self._known or with_sheet else [usual, usual - np.eye(len(usual))[0]]
        fits = [self._cones.fit(lambda logs: self.microscope(logs).cone(), usual, spreads, start) for start in starts]
        best = min(fits, key=lambda fit: fit.cost)
        return best.cost, self.microscope(best.values)

    def microscope(self, logs: Sequence[float] | Array) -> Microscope:
        values, optics, spacing = np.exp(logs).tolist(), self._optics, self._spacing
        if self._known:
            assert optics.na is not None
            optics = replace(optics, na=optics.na * min(values[0], 1), immersion_index=immersion_of(optics))
        else:
            sine = _LARGEST_SINE * values[0] / math.hypot(1, values[0])
            waves = values[1] if self._calibrated else _WAVES[0]
            spacing = spacing if self._calibrated else (_ASPECT * values[1], values[1], values[1])
            optics = Optics(na=sine, immersion_index=1.0, wavelength_nm=1000 / waves)
        if len(values) > len(self.priors):
            optics = replace(optics, kind="light-sheet", sheet_um=values[-1])
        return Microscope(spacing, optics)
