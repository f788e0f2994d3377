"""Restoration under total variation: Kotera and Šroubek's final pass, their algorithm 2 with p = 1."""

from collections.abc import Iterator
from dataclasses import dataclass

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model.operator import MaskedBlur
from napari_blinddeconv.solver.model.parameters import parameter
from napari_blinddeconv.solver.model.problem import Problem, Restorer, State
from napari_blinddeconv.solver.optimize.image_step import ImageStep
from napari_blinddeconv.solver.optimize.splittings import RELAXATION

# The weight is `_LEAST_WEIGHT + _NOISE_WEIGHT * noise^1.5` in standardised units: a fit to the best
# weights for photographs with 0.1% to 4% noise. The least weight absorbs the errors that every PSF has.
_LEAST_WEIGHT = 0.0012
_NOISE_WEIGHT = 0.22
# This changes how fast ADMM converges, not what it converges to.
_THRESHOLD = 0.3


@dataclass(frozen=True, kw_only=True)
class TotalVariation(Restorer):
    """Keeps edges and flattens noise, with a weight that follows from the measured noise."""

    name = "total-variation"

    iterations: int = parameter(30, "ADMM iterations.", within=(1, 10_000))

    def restore(self, problem: Problem, psf: Array, strength: float) -> Iterator[State]:
        blur = MaskedBlur(problem.view, psf.shape)
        for state in self.on_grid(problem, blur, psf, strength):
            yield State(state.array[blur.frame], state.done)
        yield State(blur.rebalanced(state.array, psf)[blur.frame], 1.0)

    def on_grid(self, problem: Problem, blur: MaskedBlur, psf: Array, strength: float) -> Iterator[State]:
        """The iterates, with the margin that lies beyond the borders."""
        weight = strength * (_LEAST_WEIGHT + _NOISE_WEIGHT * problem.noise**1.5)
        height = problem.sample.height
        latent = ImageStep(blur, (2 * weight / height) ** 0.5, weight / (_THRESHOLD * height), RELAXATION)
        latent.start(psf)
        count = problem.iterations(self.iterations)
        for index in range(count):
            latent.iterate(1.0, weight)
            yield State(latent.image, index / count)
