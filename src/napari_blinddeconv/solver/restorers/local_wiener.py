"""Total variation as a pilot, and then the texture that it flattened, brought back by a local Wiener filter."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.measures.noise import noise_colour, noise_level
from napari_blinddeconv.solver.model.methods import Exposure, Restorer, Settings
from napari_blinddeconv.solver.model.parameters import iteration_count
from napari_blinddeconv.solver.model.passband import band_limited
from napari_blinddeconv.solver.model.psf import extent
from napari_blinddeconv.solver.model.recording import MaskedBlur, most_room
from napari_blinddeconv.solver.optimize.flat_areas import without_echoes
from napari_blinddeconv.solver.optimize.rebalancing import rebalanced
from napari_blinddeconv.solver.optimize.wiener_step import PILOT_SHARE, WienerStep
from napari_blinddeconv.solver.restorers.photon import Photon
from napari_blinddeconv.solver.restorers.total_variation import TotalVariation

# The model's error has this variance beside the noise's, in standardised units. Locally it also grows with
# the pilot's misfit, and with its squared gradient, since a wrong PSF errs most beside strong edges.
_LEAST_VARIANCE = 0.02**2
_MISFIT_SHARE = 1.5
_EDGE_SHARE = 0.002
# The filter assumes this many times that variance.
_CAUTION = 1.5
# The inverse filter that brings detail back is `conj(H) / (|H|^2 + _DAMPING + variance * _ROUGHNESS * laplacian)`.
_DAMPING = 0.01
_ROUGHNESS = 0.4
_PASSES = 2


@dataclass(frozen=True, kw_only=True)
class LocalWiener(Restorer):
    """Keeps edges and texture, and tolerates a slightly wrong PSF."""

    name = "local-wiener"
    takes_a_field = takes_a_device = takes_cutoffs = True

    iterations: int = iteration_count(30, "ADMM iterations for the pilot.")

    def restore(self, exposures: Sequence[Exposure], settings: Settings) -> Array:
        (exposure,) = exposures
        if exposure.view.variation:  # the pilot below needs one PSF, and photon ends in the same filter
            return Photon().restore(exposures, settings)
        psf, strength, noise = exposure.psf, settings.strength, noise_level(exposure.sample) ** 2
        blur = MaskedBlur(exposure.view, most_room(psf.shape), settings.xp)
        pilot = image = TotalVariation(iterations=self.iterations).on_grid(exposure, blur, settings)
        xp, grid, recording = settings.xp, blur.grid, blur.recording(psf)
        boxes = (np.sinc(f * max(side, 3)) / np.sinc(f) for f, side in zip(grid.frequencies, extent(psf), strict=True))
        nearby = xp.asarray(np.asarray(math.prod(boxes), np.float32))  # the mean over a box as large as the PSF
        variance = noise + _LEAST_VARIANCE
        # The model's error is white, whatever the noise is.
        power = xp.asarray((noise * noise_colour(exposure.sample, grid) + _LEAST_VARIANCE) / variance)
        damping = _DAMPING + strength * variance * _ROUGHNESS * grid.laplacian
        step = WienerStep(recording.operator, damping, strength * _CAUTION * power)
        for _ in range(_PASSES):
            residual = recording.residual(image)
            error = _MISFIT_SHARE * residual**2 + _EDGE_SHARE * (grid.gradient(image) ** 2).sum(0)
            image = step.refined(image, residual, variance + grid.filtered(error, nearby).clip(0))
        image = band_limited(recording.operator, image + PILOT_SHARE * (pilot - image), settings.cutoffs)
        return rebalanced([recording], psf, without_echoes(recording, psf, image, noise))[blur.frame]
