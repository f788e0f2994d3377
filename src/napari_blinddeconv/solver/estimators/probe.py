"""Zon, Hanocka and Kiryati, "Fast and easy blind deblurring using an inverse filter and PROBE", 2017.

The paper gives no stopping rule. Here a round is kept only if the accumulated PSF makes the original image's
power spectrum about as likely or more, and the loop ends once the residual blur is nearly a point.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from napari_blinddeconv.solver.arrays import Shape
from napari_blinddeconv.solver.estimators.map_admm import MapAdmm
from napari_blinddeconv.solver.measures.noise import noise_level
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.estimate import Estimate
from napari_blinddeconv.solver.model.methods import BlindProblem, Estimator, Exposure, Settings
from napari_blinddeconv.solver.model.parameters import chosen, iteration_count, parameter
from napari_blinddeconv.solver.restorers.classic import Inverse
from napari_blinddeconv.solver.search.evidence import Evidence

# A residual PSF with this share of its light in one pixel is no blur.
_POINT = 0.9
_ROUNDING = 1e-4


@dataclass(frozen=True, kw_only=True)
class Probe(Estimator):
    """Estimates the blur, removes it, and feeds the result back until none is left (Zon, Hanocka and Kiryati)."""

    name = "probe"

    estimator: Estimator = field(default=MapAdmm(), metadata={"doc": "The method that finds each round's blur."})
    rounds: int = iteration_count(4, "The most rounds of feedback.")
    least_gain: float = parameter(-0.002, "Nats for each pixel that a round must gain to be kept.", within=(-1, 1))

    def __post_init__(self) -> None:
        from napari_blinddeconv.solver.estimators import ESTIMATORS  # which imports this module

        super().__post_init__()
        object.__setattr__(self, "estimator", chosen("estimator", self.estimator, ESTIMATORS))

    def estimate(self, problem: BlindProblem, support: Shape) -> Estimate:
        total = psfs.identity((1,) * len(support))
        best = np.inf
        evidence = Evidence(problem, support)
        for index in range(self.rounds):
            residual = psfs.confined(self.estimator.estimate(problem, support).psf, support)
            combined = psfs.confined(psfs.despeckled(psfs.convolved(total, residual), _ROUNDING, 0), support)
            previous = best
            best = -evidence.gain(combined)
            if index and (residual.max() > _POINT or best > previous - self.least_gain):
                break
            total = combined
            if index + 1 < self.rounds:
                image = Inverse().restore(
                    [Exposure(problem.view, residual, problem.view)], Settings(effort=problem.effort)
                )
                restored = replace(problem.view, values=image)
                problem = replace(problem, view=restored, noise=noise_level(restored))  # eq. 6
        return Estimate(total)
