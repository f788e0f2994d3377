"""Restoration under total variation: Kotera and Šroubek's final pass, their algorithm 2 with p = 1."""

from collections.abc import Sequence
from dataclasses import dataclass

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.measures.noise import noise_level
from napari_blinddeconv.solver.model.methods import Exposure, Restorer, Settings
from napari_blinddeconv.solver.model.parameters import iteration_count
from napari_blinddeconv.solver.model.recording import MaskedBlur, most_room
from napari_blinddeconv.solver.optimize.image_step import RELAXATION, ImageStep
from napari_blinddeconv.solver.optimize.rebalancing import rebalanced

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
    takes_a_device = True

    iterations: int = iteration_count(30, "ADMM iterations.")

    def restore(self, exposures: Sequence[Exposure], settings: Settings) -> Array:
        (exposure,) = exposures
        blur, psf = MaskedBlur(exposure.view, most_room(exposure.psf.shape), settings.xp), exposure.psf
        image = self.on_grid(exposure, blur, settings)
        return rebalanced([blur.recording(psf)], psf, image)[blur.frame]

    def on_grid(self, exposure: Exposure, blur: MaskedBlur, settings: Settings) -> Array:
        """The image with the margin that lies beyond the borders."""
        weight = settings.strength * (_LEAST_WEIGHT + _NOISE_WEIGHT * noise_level(exposure.sample) ** 1.5)
        height = exposure.sample.height
        latent = ImageStep(blur, (2 * weight / height) ** 0.5, weight / (_THRESHOLD * height), RELAXATION)
        latent.start(exposure.psf)
        latent.iterate(1.0, weight, settings.iterations(self.iterations))
        return latent.image
