"""Total variation as a pilot, and then the texture that it flattened, brought back by a local Wiener filter."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.measures.noise import noise_model
from napari_blinddeconv.solver.model.operator import MaskedBlur
from napari_blinddeconv.solver.model.parameters import parameter
from napari_blinddeconv.solver.model.problem import Problem, Restorer, State
from napari_blinddeconv.solver.model.psf import extent
from napari_blinddeconv.solver.optimize.wiener_step import WienerStep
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
# Their errors differ, so some of the pilot in the result lowers it.
_PILOT_SHARE = 0.2
_PILOT_WORK = 0.8


@dataclass(frozen=True, kw_only=True)
class LocalWiener(Restorer):
    """Keeps edges and texture, and tolerates a slightly wrong PSF."""

    name = "local-wiener"
    takes_a_field = True

    iterations: int = parameter(30, "ADMM iterations for the pilot.", within=(1, 10_000))

    def restore(self, problem: Problem, psf: Array, strength: float) -> Iterator[State]:
        if problem.view.variation:  # the pilot below needs one PSF, and photon ends in the same filter
            yield from Photon().restore(problem, psf, strength)
            return
        blur, first = MaskedBlur(problem.view, psf.shape), TotalVariation(iterations=self.iterations)
        for state in first.on_grid(problem, blur, psf, strength):
            yield State(state.array[blur.frame], _PILOT_WORK * state.done)
        grid, otf, reach = blur.grid, blur.grid.otf(psf), [max(side, 3) for side in extent(psf)]
        pilot = image = state.array
        variance = problem.noise**2 + _LEAST_VARIANCE
        noise_power = noise_model(problem.sample).spectrum.at(grid.frequencies)
        # The model's error is white, whatever the noise is.
        power = (problem.noise**2 * noise_power + _LEAST_VARIANCE) / variance
        damping = _DAMPING + strength * variance * _ROUGHNESS * grid.laplacian
        step = WienerStep(blur, psf, damping, power, strength * _CAUTION)
        for index in range(_PASSES):
            residual = blur.residual(image, otf)
            error = _MISFIT_SHARE * np.square(residual) + _EDGE_SHARE * np.square(grid.gradient(image)).sum(0)
            local = variance + ndimage.uniform_filter(error, reach, mode="wrap").clip(0)
            image = step.refined(image, residual, local)
            yield State(image[blur.frame], _PILOT_WORK + (1 - _PILOT_WORK) * (index + 1) / (_PASSES + 1))
        yield State(blur.rebalanced(image + _PILOT_SHARE * (pilot - image), psf)[blur.frame], 1.0)
