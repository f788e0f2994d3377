"""Fitting a PSF of a few parameters to the observed power spectrum.

The cost is the marginal likelihood under a Gaussian prior on the image (Whittle's form), whose spectrum is a
power law with a level, a slope and an ellipticity that are fitted too.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, optimize

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.measures.noise import noise_colour
from napari_blinddeconv.solver.model.estimate import OpticalFit
from napari_blinddeconv.solver.model.methods import BlindProblem
from napari_blinddeconv.solver.model.recording import MaskedBlur
from napari_blinddeconv.solver.numerics.grid import places
from napari_blinddeconv.solver.numerics.spectra import power_of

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
# SciPy's first step is as long as the parameters' distance from 0, so they are shifted by this.
_SHIFT = 20.0
_DIFFERENCE = 4e-3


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

        power = power_of(grid.transform(blur.observed_gradient * blur.seen_gradient))
        pixels = np.count_nonzero(blur.seen)
        self._power = binned(power) / pixels + 1e-9
        self._least_hold = math.sqrt(2 / pixels) / _SPREAD
        self._noise = binned(grid.laplacian * noise_colour(problem.view, grid)) * problem.noise**2 + 1e-9
        scaled = [w * f for w, f in zip(grid.weights, grid.frequencies, strict=True)]
        square = sum(f * f for f in scaled) + 1e-12
        self._radius = np.log(np.hypot(binned(np.sqrt(square)), _KNEE) / 0.1)
        self._response = binned(grid.laplacian / (4 * np.pi**2 * square))
        y, x = scaled[-2:]
        shapes = [x * x - y * y, 2 * x * y]
        if axes == 3:
            shapes.append(2 * scaled[0] ** 2 - x * x - y * y)
        self._ellipses = np.stack([binned(shape / square) for shape in shapes], 1)
        counts[0] = 0
        self._shares = counts / counts.sum()
        self._slope = _SLOPES[axes]
        self._scene_holds = np.diag([0, _SLOPE_HOLDS[axes], *[_ROUND_HOLD] * (1 + len(shapes))])[1:]

    def fit(self, family: Family, start: Sequence[float], steps: int = _STEPS) -> tuple[float, Array]:
        """The cost for each pixel and the parameters, at the minimum nearest to `start`."""
        count = len(start)
        holds = np.maximum(family.holds, self._least_hold)

        @lru_cache(2)
        def passed_at(own: tuple[float, ...]) -> Array:
            return self.passed(family.psf(np.array(own)))

        def residuals(shifted: Array) -> Array:
            own, scene = np.split(shifted - _SHIFT, [count])
            return np.concatenate([self.misfits(passed_at(tuple(own)), scene), holds * (own - family.usual)])

        def slopes(shifted: Array) -> Array:
            own, scene = np.split(shifted - _SHIFT, [count])
            passed = passed_at(tuple(own))
            changes = [self.passed(family.psf(own + step)) - passed for step in _DIFFERENCE * np.eye(count)]
            by_misfit = self._slopes(passed, np.transpose(changes) / _DIFFERENCE, scene)
            return np.vstack([by_misfit, np.eye(count, len(shifted)) * holds[:, None]])

        first = np.array([*start, *self.usual_scene()]) + _SHIFT
        found = optimize.least_squares(residuals, first, slopes, max_nfev=steps, ftol=2e-3, x_scale=0.02)
        return float(found.cost), found.x[:count] - _SHIFT

    def usual_scene(self) -> Array:
        """The level and slope of its spectrum, the logarithm of a factor on the noise, and its ellipticity."""
        level = np.log(self._power[1:3].mean()) + self._slope * self._radius[1:3].mean()
        return np.array([level, self._slope, 0, *[0] * self._ellipses.shape[1]])

    def misfits(self, passed: Array, scene: Array) -> Array:
        """Half the sum of their squares is the cost for each pixel."""
        sharp, noise = self._modelled(scene)
        priors = self._scene_holds @ scene
        priors[0] -= self._scene_holds[0, 1] * self._slope
        return np.concatenate([self._deviance(self._power / (sharp * passed + noise)), priors])

    def _modelled(self, scene: Array) -> tuple[Array, Array]:
        """The power of the scene before the blur, and that of the noise."""
        level, slope, noise, *ellipticity = scene
        sharp = np.exp((level - slope * self._radius + self._ellipses @ ellipticity).clip(-60, 60))
        return sharp * self._response, self._noise * np.exp(min(noise, 60))

    def _deviance(self, ratio: Array) -> Array:
        return np.asarray(np.sign(ratio - 1) * np.sqrt(2 * self._shares * (ratio - 1 - np.log(ratio)).clip(0)))

    def _slopes(self, passed: Array, changes: Array, scene: Array) -> Array:
        """Of the `misfits`, by the PSF's parameters, for which `passed` has these `changes`, and by the scene's."""
        sharp, noise = self._modelled(scene)
        signal = sharp * passed
        ratio = self._power / (signal + noise)
        deviance = self._deviance(ratio)
        steepness = np.divide(self._shares * (ratio - 1), deviance, np.sqrt(self._shares), where=abs(deviance) > 1e-7)
        of_scene = signal, -signal * self._radius, noise, signal[:, None] * self._ellipses
        of_model = np.column_stack([sharp[:, None] * changes, *of_scene])
        priors = np.hstack([np.zeros((len(self._scene_holds), changes.shape[1])), self._scene_holds])
        return np.vstack([of_model * (-steepness / (signal + noise))[:, None], priors])

    def passed(self, psf: Array) -> Array:
        """The PSF's power at the bins' centres."""
        folded = np.bincount(places(self._bins, psf.shape), psf.ravel(), math.prod(self._bins))
        spectrum = fft.rfftn(folded.reshape(self._bins)).ravel()
        return np.asarray(spectrum.real**2 + spectrum.imag**2)


def spectrum_of(problem: BlindProblem) -> SpectralFit:
    """It is measured once for each view."""
    return problem.view.remembered((SpectralFit, problem.noise), lambda: SpectralFit(problem))
