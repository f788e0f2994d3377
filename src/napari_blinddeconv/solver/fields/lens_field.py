"""A lens whose aberrations change smoothly across the field, fitted to all the windows of an image at once.

The slide may be tilted and the field curved, and astigmatism and coma grow away from the middle. In each window the
lens must explain the power spectrum, and stay near the network's PSF. The fit is Levenberg and Marquardt's. It is
written out because each window depends on only six numbers, which makes it far quicker than SciPy's.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.fields.smoothing import NODES
from napari_blinddeconv.solver.instruments import families
from napari_blinddeconv.solver.instruments.lens_fit import Likeness
from napari_blinddeconv.solver.instruments.spectral_fit import SpectralFit
from napari_blinddeconv.solver.learned.forecast import Forecast
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.methods import BlindProblem
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.search.comparing import aligned
from napari_blinddeconv.solver.search.smooth_form import for_photons

# The parameters: the six of `families.lens` in the middle; the tilt along X and Y; the curvature; and the growth of
# astigmatism and of coma. These hold each to its usual value, which is 0 but for the cut-off.
_HOLDS = np.array([0.03, 0.003, 0.03, 0.03, 0.03, 0.03, 0.003, 0.003, 0.01, 0.01, 0.01])
_STATED_HOLD = 0.3
# A fit starts with this defocus, tilt and curvature, and other aberrations a little off 0, where they have no slope.
_DEFOCUS, _TILT, _CURVATURE, _NUDGE = 0.5, 0.4, 0.1, 0.04
_LARGEST_CUTOFF = 0.5
# The weight of the network's PSF, times the error that it expects.
_GUIDANCE = 0.02
_SIDE = 25
# The first steps fit only the specimen's spectra. A fit ends when its cost falls by less than this share.
_SETTLING_STEPS, _STEPS, _TRIES = 3, 12, 5
_PROGRESS = 1e-3
_DIFFERENCE = 4e-3


def lens_field(windows: Sequence["Window"], stated: float | None, shape: Shape) -> Array:
    """PSFs of this shape, by node along Y and X. `stated` is the cut-off of the optics, if they are known."""
    cutoff = stated or min(float(np.quantile([each.guess.cutoff for each in windows], 0.85)), _LARGEST_CUTOFF)
    usual, holds = np.zeros(len(_HOLDS)), _HOLDS.copy()
    usual[0], holds[0] = math.log(cutoff), _STATED_HOLD if stated else holds[0]
    fits = []
    for turn in np.array([1, 1j, -1, -1j]) * np.exp(1j * np.angle(_widening(windows))):
        start = [usual[0], _DEFOCUS, _NUDGE, 0, _NUDGE, 0, _TILT * turn.real, _TILT * turn.imag, _CURVATURE]
        fits.append(_Fit(windows, usual, holds).run(np.array([*start, _NUDGE, _NUDGE])))
    found = min(fits, key=lambda fit: fit[0])[1]
    lens, along = families.lens(shape, cutoff), np.linspace(-1, 1, NODES)
    return np.array([[lens.psf(_local(complex(x, y)) @ found) for x in along] for y in along])


def _widening(windows: Sequence["Window"]) -> complex:
    """The direction in which the network's PSFs grow."""
    widths = np.array([-math.log(np.square(each.guess.psf).sum()) for each in windows])
    return complex((widths - widths.mean()) @ np.array([each.place for each in windows]))


def _local(place: complex) -> Array:
    """The matrix from the field's parameters to those of the lens at `place`."""
    matrix = np.eye(6, len(_HOLDS))
    matrix[1, 6:9] = place.real, place.imag, abs(place) ** 2
    matrix[2:4, 9] = (place**2).real, (place**2).imag
    matrix[4:6, 10] = place.real, place.imag
    return matrix


class Window:
    """`place` is X + iY, each from -1 to 1. Its own unknowns are the specimen's spectrum and the PSF's shift."""

    def __init__(self, view: Observation, guess: Forecast, place: complex) -> None:
        self.guess, self.place = guess, place
        self._spectrum = SpectralFit(for_photons(BlindProblem(view, 0.0, 1.0)))
        side = _SIDE * guess.binning | 1
        self._lens = families.lens((side, side), guess.cutoff)
        self._likeness = Likeness(aligned(guess.psf, psfs.made_round(guess.psf), (side, side)))
        self.usual = np.array([*self._spectrum.usual_scene(), 0, 0])

    def blur(self, lens: Array) -> tuple[Array, Array]:
        psf = self._lens.psf(lens)
        return self._spectrum.passed(psf), fft.rfft2(psf)

    def misfits(self, blur: tuple[Array, Array], own: Array) -> Array:
        unlikeness = self._likeness.misfits(blur[1], *own[-2:]) * (_GUIDANCE / self.guess.error)
        return np.concatenate([self._spectrum.misfits(blur[0], own[:-2]), unlikeness])


class _Fit:
    """Its unknowns are the field's parameters, and then each window's own."""

    def __init__(self, windows: Sequence[Window], usual: Array, holds: Array) -> None:
        self._windows, self._usual, self._stiffness = windows, usual, len(windows) * np.square(holds)
        self._shared = np.arange(len(usual))
        self._own = len(usual) + np.arange(len(windows) * len(windows[0].usual)).reshape(len(windows), -1)

    def run(self, start: Array) -> tuple[float, Array]:
        unknowns = np.concatenate([start, *(window.usual for window in self._windows)])
        cost, damping = self._cost(unknowns), 1e-3
        for index in range(_SETTLING_STEPS + _STEPS):
            settled = index >= _SETTLING_STEPS
            normal, gradient = self._linearised(unknowns, settled)
            free = slice(0 if settled else len(start), None)
            before = cost
            for _ in range(_TRIES):
                damped, moved = normal + damping * np.diag(normal.diagonal() + 1e-3), unknowns.copy()
                moved[free] -= np.linalg.solve(damped[free, free], gradient[free])
                if (lower := self._cost(moved)) < cost:
                    unknowns, cost, damping = moved, lower, damping / 3
                    break
                damping *= 10
            if index > _SETTLING_STEPS and cost > (1 - _PROGRESS) * before:
                break
        return cost, unknowns[self._shared]

    def _cost(self, unknowns: Array) -> float:
        field = unknowns[self._shared]
        total = self._stiffness @ np.square(field - self._usual)
        for window, own in zip(self._windows, unknowns[self._own], strict=True):
            total += np.square(window.misfits(window.blur(_local(window.place) @ field), own)).sum()
        return float(total)

    def _linearised(self, unknowns: Array, with_lens: bool) -> tuple[Array, Array]:
        field = unknowns[self._shared]
        normal, gradient = np.zeros((len(unknowns),) * 2), np.zeros(len(unknowns))
        normal[self._shared, self._shared] = self._stiffness
        gradient[self._shared] = self._stiffness * (field - self._usual)
        for window, indices in zip(self._windows, self._own, strict=True):
            local, own = _local(window.place), unknowns[indices]
            blur = window.blur(local @ field)
            misfits = window.misfits(blur, own)
            by_own = [window.misfits(blur, own + step) - misfits for step in _DIFFERENCE * np.eye(len(own))]
            by_lens = np.zeros((len(local), len(misfits)))
            for row, step in enumerate(_DIFFERENCE * np.eye(len(local)) if with_lens else ()):
                by_lens[row] = window.misfits(window.blur(local @ field + step), own) - misfits
            slopes, used = np.vstack([local.T @ by_lens, by_own]) / _DIFFERENCE, np.r_[self._shared, indices]
            normal[np.ix_(used, used)] += slopes @ slopes.T
            gradient[used] += slopes @ misfits
        return normal, gradient
