"""The modified inverse filter of Zon, Hanocka and Kiryati: `conj(H) / (|H|^2 + C)`, their equation 8."""

from collections.abc import Iterator
from dataclasses import dataclass

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.measures.noise import fine_noise_level
from napari_blinddeconv.solver.model.operator import MaskedBlur
from napari_blinddeconv.solver.model.parameters import parameter
from napari_blinddeconv.solver.model.problem import Problem, Restorer, State
from napari_blinddeconv.solver.numerics.spectra import inverse_filter
from napari_blinddeconv.solver.optimize.splittings import RELAXATION, DataSplitting


@dataclass(frozen=True, kw_only=True)
class Inverse(Restorer):
    """The modified inverse filter: linear and quick, but it passes noise and rings (Zon, Hanocka and Kiryati)."""

    name = "inverse"

    constant: float = parameter(0.005, "C for a noiseless image. The measured noise adds to it.", within=(1e-9, 1))
    iterations: int = parameter(12, "Iterations that settle the borders and other hidden pixels.", within=(1, 10_000))

    def restore(self, problem: Problem, psf: Array, strength: float) -> Iterator[State]:
        """Equation 9 with M in it, by ADMM. Far from hidden pixels its solution is the filter's output."""
        constant = strength * (self.constant + fine_noise_level(problem.sample) ** 1.5)
        blur, penalty = MaskedBlur(problem.view, psf.shape), min(1.0, 2 * constant**0.5)
        otf = blur.grid.otf(psf)
        gain = inverse_filter(otf, constant / penalty)
        splitting = DataSplitting(blur.grid, blur.observed, blur.seen, blur.clipped, penalty)
        spectrum = blur.grid.transform(blur.observed) * inverse_filter(otf, constant)
        count = problem.iterations(self.iterations)
        for index in range(count):
            target = splitting.advance(blur.grid.invert(spectrum * otf), RELAXATION)
            spectrum = blur.grid.transform(target) * gain
            # The filter dims everything by 1 + C. Undoing that keeps the light.
            yield State(blur.grid.invert(spectrum * (1 + constant))[blur.frame], (index + 1) / count)
