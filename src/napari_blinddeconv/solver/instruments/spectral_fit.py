"""Fitting a PSF of a few parameters to the observed power spectrum.

The cost is Whittle's likelihood. The scene's spectrum is a power law, whose level, slope and ellipticity are fitted.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import fft

from napari_blinddeconv.solver.arrays import TINY, Array, Shape
from napari_blinddeconv.solver.instruments import psf_models as models
from napari_blinddeconv.solver.measures.noise import noise_colour
from napari_blinddeconv.solver.measures.whittle import deviances, gradient_power
from napari_blinddeconv.solver.model.estimate import OpticalFit
from napari_blinddeconv.solver.model.methods import BlindProblem
from napari_blinddeconv.solver.model.recording import MaskedBlur
from napari_blinddeconv.solver.numerics.grid import places
from napari_blinddeconv.solver.numerics.least_squares import Fitted, fitted
from napari_blinddeconv.solver.numerics.spectra import squared

# The spectrum is averaged into this many bins along each axis.
_BINS = {2: (64, 64), 3: (24, 40, 40)}
# The usual slope of the gradient's power in fluorescence images, and how firmly the fit holds to it and to
# a round spectrum. Left free, the slope trades with the PSF's width.
_SLOPES = {2: 0.8, 3: 0.9}
_SLOPE_HOLDS = {2: 0.1, 3: 0.3}
_ROUND_HOLD = 0.03
_KNEE = 0.02
# A PSF's parameters, in radians or logarithms, are expected within about this of the usual. It decides only where
# pixels are few.
_SPREAD = 1.0
_STEPS = 15
_LARGEST = 60  # exponent, beyond which a trial step would overflow
# How firmly a fit holds the cut-off and each aberration to their usual values.
_CUTOFF_HOLD = 0.3
_ABERRATION_HOLD = 0.003
_CUTOFFS = 0.03, 2  # the lowest and the highest, in cycles per pixel
# Measured 3-D PSFs have far more light in their wings than a Gaussian has.
VOLUME_BETA = 2.0


@dataclass(frozen=True)
class Family:
    """PSFs by their parameters. Each parameter is held to its `usual` value with the weight in `holds`."""

    psf: Callable[[Array], Array]
    describe: Callable[[Array], OpticalFit]
    usual: Sequence[float]
    holds: Sequence[float]


class SpectralFit:
    def __init__(self, problem: BlindProblem) -> None:
        axes = len(problem.view.shape)
        blur = MaskedBlur(problem.view, (3,) * axes)
        grid = blur.grid
        self._bins = tuple(map(min, _BINS[axes], blur.grid.shape))
        stored = (*self._bins[:-1], self._bins[-1] // 2 + 1)
        nearest = [np.rint(f * n).astype(int) % n for f, n in zip(grid.frequencies, self._bins, strict=True)]
        index = np.ravel_multi_index(np.broadcast_arrays(*nearest), stored, mode="clip")
        index = (index * (grid.multiplicity > 0)).ravel()  # the first bin does not count
        counts = np.bincount(index, minlength=np.prod(stored)).astype(float)

        def binned(values: Array) -> Array:
            total = np.bincount(index, np.broadcast_to(values, grid.laplacian.shape).ravel(), len(counts))
            return np.asarray(total / counts.clip(1))

        self._power, pixels = binned(gradient_power(blur)) + TINY, np.count_nonzero(blur.seen)
        self._least_hold = math.sqrt(2 / pixels) / _SPREAD
        self._noise = binned(grid.laplacian * noise_colour(problem.view, grid)) * problem.noise**2 + TINY
        scaled = [w * f for w, f in zip(grid.weights, grid.frequencies, strict=True)]
        square = sum(f * f for f in scaled) + TINY
        self._radius = np.log(np.hypot(binned(np.sqrt(square)), _KNEE) / 0.1)
        self._response = binned(grid.laplacian / (4 * np.pi**2 * square))
        y, x = scaled[-2:]
        shapes = [x * x - y * y, 2 * x * y]
        if axes == 3:
            shapes.append(2 * scaled[0] ** 2 - x * x - y * y)
        self._ellipses = np.stack([binned(shape / square) for shape in shapes], 1)
        counts[0] = 0
        self._shares = counts / counts.sum()
        # The level and slope of the scene's spectrum, the logarithm of a factor on the noise, and its ellipticity.
        level = np.log(self._power[1:3].mean()) + _SLOPES[axes] * self._radius[1:3].mean()
        self.usual_scene = np.array([level, _SLOPES[axes], 0, *[0] * len(shapes)])
        self.scene_holds = np.array([0, _SLOPE_HOLDS[axes], *[_ROUND_HOLD] * (1 + len(shapes))])

    def fit(self, family: Family, start: Sequence[float], steps: int = _STEPS) -> Fitted:
        """The cost for each pixel and the PSF's parameters, at the minimum nearest to `start`."""
        count = len(start)
        squared_mtf = lru_cache(2 * count)(lambda *own: self.squared_mtf(family.psf(np.array(own))))
        found = fitted(
            lambda values: self.misfits(squared_mtf(*values[:count]), values[count:]),
            np.append(start, self.usual_scene),
            np.append(family.usual, self.usual_scene),
            np.append(np.maximum(family.holds, self._least_hold), self.scene_holds),
            steps,
        )
        return Fitted(found.cost, found.values[:count])

    def misfits(self, squared_mtf: Array, scene: Array) -> Array:
        level, slope, noise, *ellipticity = scene.clip(-_LARGEST, _LARGEST)
        sharp = np.exp((level - slope * self._radius + self._ellipses @ ellipticity).clip(-_LARGEST, _LARGEST))
        return deviances(self._power, sharp * self._response * squared_mtf + self._noise * np.exp(noise), self._shares)

    def squared_mtf(self, psf: Array) -> Array:
        """At the bins' centres."""
        folded = np.bincount(places(self._bins, psf.shape), psf.ravel(), math.prod(self._bins))
        return squared(fft.rfftn(folded.reshape(self._bins)).ravel())


def spectrum_of(problem: BlindProblem) -> SpectralFit:
    """It is measured once for each view."""
    return problem.view.remembered((SpectralFit, problem.noise), lambda: SpectralFit(problem))


def lens_family(shape: Shape, cutoff: float) -> Family:
    """A round pupil in 2-D, with defocus, astigmatism and coma."""

    def aberrations(p: Array) -> models.Aberrations:
        return models.Aberrations(p[1], (p[2], p[3]), (p[4], p[5]))

    def describe(p: Array) -> OpticalFit:
        return OpticalFit("pupil", _bounded(p[0], *_CUTOFFS), float(abs(p[1])), math.hypot(*p[2:4]), math.hypot(*p[4:]))

    return Family(
        lambda p: models.lens(shape, _bounded(p[0], *_CUTOFFS), aberrations(p)),
        describe,
        usual=[math.log(cutoff), *[0] * 5],
        holds=[_CUTOFF_HOLD, *[_ABERRATION_HOLD] * 5],
    )


def spot_family(shape: Shape, beta: float | None) -> Family:
    """An elliptical Moffat profile, or without `beta` a Gaussian. In 3-D it is round in the plane."""
    flat = len(shape) == 2

    def widths(p: Array) -> list[float]:
        if flat:
            stretch = math.hypot(p[1], p[2])
            logs = [p[0] - stretch, p[0] + stretch]
        else:
            logs = [p[1], p[0], p[0]]
        return [_bounded(log, 0.3, 200) for log in logs]

    def angle(p: Array) -> float:
        return math.atan2(p[2], p[1]) / 2 if flat else 0.0

    def psf(p: Array) -> Array:
        return models.moffat(shape, widths(p), angle(p), beta) if beta else models.gaussian(shape, widths(p), angle(p))

    def describe(p: Array) -> OpticalFit:
        fitted = OpticalFit("moffat" if beta else "gaussian", beta=beta)
        return (
            replace(fitted, axis_ratio=widths(p)[1] / widths(p)[0], angle_deg=math.degrees(angle(p)))
            if flat
            else fitted
        )

    usual = [1.0, 0, 0] if flat else [1.0, 1.5]
    return Family(psf, describe, usual, holds=[0.01] * len(usual))


def _bounded(log: float, low: float, high: float) -> float:
    return math.exp(min(max(log, math.log(low)), math.log(high)))
