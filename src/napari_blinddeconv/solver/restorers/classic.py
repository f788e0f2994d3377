"""Richardson-Lucy, Wiener and the inverse filter, through M, for those who expect them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from napari_blinddeconv.solver.arrays import TINY, Array
from napari_blinddeconv.solver.measures.noise import fine_noise_level, noise_model
from napari_blinddeconv.solver.model.methods import Exposure, Restorer, Settings
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.parameters import MOST_ITERATIONS, iteration_count, parameter
from napari_blinddeconv.solver.model.recording import MaskedBlur, most_room
from napari_blinddeconv.solver.numerics.spectra import inverse_filter, squared
from napari_blinddeconv.solver.optimize.image_step import RELAXATION, ImageStep, data_increment, fill_in
from napari_blinddeconv.solver.optimize.richardson_lucy import richardson_lucy

# Pixels of which less than this share of the light is seen keep their first guess.
_LEAST_COVERAGE = 1e-3
_LEAST_LIGHT = 1e-6


@dataclass(frozen=True, kw_only=True)
class RichardsonLucy(Restorer):
    """Richardson-Lucy with Nesterov's momentum. Only stopping early holds the noise back."""

    name = "richardson-lucy"
    takes_a_field = takes_a_device = True

    iterations: int = iteration_count(15, "Accelerated iterations, divided by the strength.")

    def restore(self, exposures: Sequence[Exposure], settings: Settings) -> Array:
        (exposure,) = exposures
        xp, noise = settings.xp, noise_model(exposure.sample)
        blur = MaskedBlur(exposure.view, most_room(exposure.psf.shape), xp)
        # Counting from where the variance would be zero makes read noise Poisson too, and needs no pixel clipped.
        zero = min(noise.dark - noise.floor / noise.photon, float(exposure.sample.values.min()) - noise.floor**0.5)
        recording = replace(blur.recording(exposure.psf), data=(blur.observed - zero).clip(0))
        coverage = recording.operator.adjoint(recording.weights)
        share = (coverage > _LEAST_COVERAGE) / coverage.clip(_LEAST_COVERAGE)
        image, steps = recording.operator.forward(recording.data).clip(_LEAST_LIGHT), 0

        def with_momentum(ahead: Array, change: Array) -> Array:
            nonlocal image, steps
            previous, image, steps = image, (ahead * (1 + share * change)).clip(0), steps + 1
            return cast("Array", xp.maximum(image + (steps - 1) / (steps + 2) * (image - previous), 0.1 * image))

        count = min(settings.iterations(self.iterations / settings.strength), MOST_ITERATIONS)
        richardson_lucy(recording.operator, recording.misfit, image, count, _LEAST_LIGHT, with_momentum)
        return cast("Array", image[blur.frame] + zero)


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
        blur, weight = (
            MaskedBlur(exposure.view, most_room(psf.shape)),
            settings.strength * (self.least_weight + noise_weight),
        )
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


@dataclass(frozen=True, kw_only=True)
class Inverse(Restorer):
    """The modified inverse filter: linear and quick, but it passes noise and rings (Zon, Hanocka and Kiryati)."""

    name = "inverse"

    constant: float = parameter(0.005, "C for a noiseless image. The measured noise adds to it.", within=(1e-9, 1))
    iterations: int = iteration_count(12, "Iterations that settle the borders and other hidden pixels.")

    def restore(self, exposures: Sequence[Exposure], settings: Settings) -> Array:
        """Their equation 9 with M in it, by ADMM. Far from hidden pixels, that is the filter of equation 8."""
        (exposure,) = exposures
        constant = settings.strength * (self.constant + fine_noise_level(exposure.sample) ** 1.5)
        blur, penalty = MaskedBlur(exposure.view, most_room(exposure.psf.shape)), min(1.0, 2 * constant**0.5)
        grid, otf = blur.grid, blur.grid.otf(exposure.psf)
        gain = inverse_filter(otf, constant / penalty)
        spectrum = grid.transform(blur.observed) * inverse_filter(otf, constant)
        target = grid.invert(spectrum * otf)
        for _ in range(settings.iterations(self.iterations)):
            predicted = grid.invert(spectrum * otf)
            filled = 2 * predicted - target
            fill_in(grid, filled, blur.observed, blur.seen, blur.clipped)
            target += RELAXATION * data_increment(target, predicted, filled, penalty)
            spectrum = grid.transform(target) * gain
        # The filter dims everything by 1 + C. Undoing that keeps the light.
        return grid.invert(spectrum * (1 + constant))[blur.frame]
