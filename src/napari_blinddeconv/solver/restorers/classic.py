"""Richardson-Lucy and Wiener, through M, for those who expect them."""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from napari_blinddeconv.solver.arrays import Array, dot
from napari_blinddeconv.solver.measures.noise import noise_model
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.operator import MaskedBlur
from napari_blinddeconv.solver.model.parameters import parameter
from napari_blinddeconv.solver.model.problem import Problem, Restorer, State
from napari_blinddeconv.solver.optimize.image_step import ImageStep
from napari_blinddeconv.solver.optimize.splittings import RELAXATION
from napari_blinddeconv.solver.restorers.trial_run import from_trial_run

# Pixels of which less than this share of the light is seen keep their first guess.
_LEAST_COVERAGE = 1e-3


@dataclass(frozen=True, kw_only=True)
class RichardsonLucy(Restorer):
    """Richardson-Lucy with Biggs and Andrews' acceleration. Only stopping early holds the noise back."""

    name = "richardson-lucy"
    takes_a_field = True

    iterations: int = parameter(15, "Accelerated iterations, divided by the strength.", within=(1, 10_000))

    def restore(self, problem: Problem, psf: Array, strength: float) -> Iterator[State]:
        count = min(problem.iterations(self.iterations / strength), 10_000)
        momenta = from_trial_run(problem, psf, (self, count), lambda small: _accelerated(small, psf, count))
        yield from _accelerated(problem, psf, count, momenta or ())


def _accelerated(
    problem: Problem, psf: Array, count: int, given: Sequence[float] = ()
) -> Generator[State, None, Sequence[float]]:
    """The iterates, with the `given` momenta or with Biggs and Andrews'. It returns those that it used."""
    blur, noise, momenta = MaskedBlur(problem.view, psf.shape), noise_model(problem.sample), list(given)
    otf = blur.transfer(psf)
    # Counting from where the variance would be zero makes read noise Poisson too, and needs no pixel clipped.
    zero = min(noise.dark - noise.floor / noise.photon, float(problem.sample.values.min()) - noise.floor**0.5)
    counts, coverage = (blur.observed - zero).clip(0), blur.adjoint(np.ones_like(blur.observed), otf)
    share = np.where(coverage > _LEAST_COVERAGE, 1 / coverage.clip(_LEAST_COVERAGE), 0)
    image = ahead = blur.predict(counts, otf).clip(1e-6)
    step = np.zeros_like(image)
    for index in range(count):
        ratio = counts / blur.predict(ahead, otf).clip(1e-6) - 1
        previous, image = image, (ahead * (1 + share * blur.adjoint(ratio, otf))).clip(0)
        last_step, step = step, image - ahead
        if not given:
            momenta.append(min(max(dot(step, last_step) / (dot(last_step, last_step) + 1e-30), 0), 0.95))
        ahead = np.maximum(image + momenta[index] * (image - previous), 0.1 * image)
        yield State(image[blur.frame] + zero, (index + 1) / count)
    return momenta


@dataclass(frozen=True, kw_only=True)
class Wiener(Restorer):
    """The Wiener filter for a 1/f^2 image and the measured noise: linear, but it rings beside bright features."""

    name = "wiener"

    least_weight: float = parameter(0.002, "The prior's weight for a noiseless image.", within=(1e-9, 10))
    iterations: int = parameter(15, "Iterations that settle the borders and other hidden pixels.", within=(1, 10_000))

    def restore(self, problem: Problem, psf: Array, strength: float) -> Iterator[State]:
        sample = problem.sample
        noise_weight = sample.remembered((Wiener, psf.tobytes()), lambda: _noise_to_signal(sample, psf))
        blur, weight = MaskedBlur(problem.view, psf.shape), strength * (self.least_weight + noise_weight)
        latent = ImageStep(blur, min(1.0, 2 * weight**0.5), weight, RELAXATION)
        latent.start(psf)
        count = problem.iterations(self.iterations)
        for index in range(count):
            latent.iterate(2, weight / 2)
            yield State(latent.image[blur.frame], (index + 1) / count)


def _noise_to_signal(view: Observation, psf: Array) -> float:
    blur = MaskedBlur(view, psf.shape)
    otf, variance = blur.grid.otf(psf), float(noise_model(view).variance(view.values).mean())
    # Blurred once more, the gradient has shed its noise. Only `passed` of a white gradient's power is then left.
    power = float(np.square(blur.predict(blur.observed_gradient * blur.seen_gradient, otf)).sum(0)[blur.seen].mean())
    passed = float((np.abs(otf) ** 4).mean())
    return float(variance * passed**0.5 / (power + 1e-12))
