"""Richardson-Lucy and Wiener, through M, for those who expect them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from napari_blinddeconv.solver.arrays import TINY, Array, dot
from napari_blinddeconv.solver.measures.noise import noise_model
from napari_blinddeconv.solver.model.methods import Exposure, Restorer, Settings
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.parameters import MOST_ITERATIONS, iteration_count, parameter
from napari_blinddeconv.solver.model.recording import MaskedBlur, Recording
from napari_blinddeconv.solver.numerics.spectra import squared
from napari_blinddeconv.solver.optimize.image_step import ImageStep
from napari_blinddeconv.solver.optimize.richardson_lucy import richardson_lucy
from napari_blinddeconv.solver.optimize.splittings import RELAXATION
from napari_blinddeconv.solver.restorers.trial_run import from_trial_run, is_own_trial

# Pixels of which less than this share of the light is seen keep their first guess.
_LEAST_COVERAGE = 1e-3
_LEAST_LIGHT = 1e-6
_MOST_MOMENTUM = 0.95


@dataclass(frozen=True, kw_only=True)
class RichardsonLucy(Restorer):
    """Richardson-Lucy with Biggs and Andrews' acceleration. Only stopping early holds the noise back."""

    name = "richardson-lucy"
    takes_a_field = True

    iterations: int = iteration_count(15, "Accelerated iterations, divided by the strength.")

    def restore(self, exposures: Sequence[Exposure], settings: Settings) -> Array:
        (exposure,) = exposures
        count = min(settings.iterations(self.iterations / settings.strength), MOST_ITERATIONS)
        if is_own_trial(exposure):
            return _accelerated(exposure, count, [])[0]
        momenta = from_trial_run(exposures, (self, count), lambda small: _accelerated(small[0], count, [])[1])
        return _accelerated(exposure, count, momenta)[0]


def _accelerated(exposure: Exposure, count: int, given: Sequence[float]) -> tuple[Array, list[float]]:
    """The image, with the `given` momenta or else with Biggs and Andrews', and those that were used."""
    blur, noise = MaskedBlur(exposure.view, exposure.psf.shape), noise_model(exposure.sample)
    # Counting from where the variance would be zero makes read noise Poisson too, and needs no pixel clipped.
    zero = min(noise.dark - noise.floor / noise.photon, float(exposure.sample.values.min()) - noise.floor**0.5)
    counts, weights = (blur.observed - zero).clip(0), blur.seen.astype(np.float32)
    recording = Recording(counts, weights, blur.clipped, blur.operator(exposure.psf))
    coverage = recording.operator.adjoint(weights)
    share = np.where(coverage > _LEAST_COVERAGE, 1 / coverage.clip(_LEAST_COVERAGE), 0)
    image = recording.operator.forward(counts).clip(_LEAST_LIGHT)
    step = np.zeros_like(image)
    momenta: list[float] = []

    def with_momentum(ahead: Array, change: Array) -> Array:
        nonlocal image, step
        previous, image = image, (ahead * (1 + share * change)).clip(0)
        last_step, step = step, image - ahead
        own = min(max(dot(step, last_step) / (dot(last_step, last_step) + TINY), 0), _MOST_MOMENTUM)
        momenta.append(given[len(momenta)] if given else own)
        return cast("Array", np.maximum(image + momenta[-1] * (image - previous), 0.1 * image))

    richardson_lucy(recording.operator, recording.misfit, image, count, _LEAST_LIGHT, with_momentum)
    return image[blur.frame] + zero, momenta


@dataclass(frozen=True, kw_only=True)
class Wiener(Restorer):
    """The Wiener filter for a 1/f^2 image and the measured noise: linear, but it rings beside bright features."""

    name = "wiener"

    least_weight: float = parameter(0.002, "The prior's weight for a noiseless image.", within=(1e-9, 10))
    iterations: int = iteration_count(15, "Iterations that settle the borders and other hidden pixels.")

    def restore(self, exposures: Sequence[Exposure], settings: Settings) -> Array:
        (exposure,) = exposures
        sample, psf = exposure.sample, exposure.psf
        noise_weight = sample.remembered((Wiener, psf.tobytes()), lambda: _noise_to_signal(sample, psf))
        blur, weight = MaskedBlur(exposure.view, psf.shape), settings.strength * (self.least_weight + noise_weight)
        latent = ImageStep(blur, min(1.0, 2 * weight**0.5), weight, RELAXATION)
        latent.start(psf)
        latent.iterate(2, weight / 2, settings.iterations(self.iterations))
        return latent.image[blur.frame]


def _noise_to_signal(view: Observation, psf: Array) -> float:
    blur = MaskedBlur(view, psf.shape)
    otf, variance = blur.grid.otf(psf), float(noise_model(view).variance(view.values).mean())
    # Blurred once more, the gradient has shed its noise. Only the share `left` of a white gradient's power remains.
    slopes = blur.grid.filtered(blur.observed_gradient * blur.seen_gradient, otf)
    power, left = float(np.square(slopes).sum(0)[blur.seen].mean()), float(np.square(squared(otf)).mean())
    return float(variance * left**0.5 / (power + TINY))
