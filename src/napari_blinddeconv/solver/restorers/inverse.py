"""The modified inverse filter of Zon, Hanocka and Kiryati: `conj(H) / (|H|^2 + C)`, their equation 8."""

from collections.abc import Sequence
from dataclasses import dataclass

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.measures.noise import fine_noise_level
from napari_blinddeconv.solver.model.methods import Exposure, Restorer, Settings
from napari_blinddeconv.solver.model.parameters import iteration_count, parameter
from napari_blinddeconv.solver.model.recording import MaskedBlur
from napari_blinddeconv.solver.numerics.spectra import inverse_filter
from napari_blinddeconv.solver.optimize.splittings import RELAXATION, data_increment, fill_in


@dataclass(frozen=True, kw_only=True)
class Inverse(Restorer):
    """The modified inverse filter: linear and quick, but it passes noise and rings (Zon, Hanocka and Kiryati)."""

    name = "inverse"

    constant: float = parameter(0.005, "C for a noiseless image. The measured noise adds to it.", within=(1e-9, 1))
    iterations: int = iteration_count(12, "Iterations that settle the borders and other hidden pixels.")

    def restore(self, exposures: Sequence[Exposure], settings: Settings) -> Array:
        """Equation 9 with M in it, by ADMM. Far from hidden pixels its solution is the filter's output."""
        (exposure,) = exposures
        constant = settings.strength * (self.constant + fine_noise_level(exposure.sample) ** 1.5)
        blur, penalty = MaskedBlur(exposure.view, exposure.psf.shape), min(1.0, 2 * constant**0.5)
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
