"""Levin, Weiss, Durand and Freeman, "Understanding and evaluating blind deconvolution algorithms", section 3.2.2.

The image's posterior is approximated by independent Gaussians, and the PSF minimises the expected misfit
under it. The sparse prior is a scale mixture of Gaussians with the scale-free density 1/variance, so each
gradient's prior variance is its own expected square. Equation 21 puts the Gaussians on the differences;
here they are on the pixels, as in the authors' paper of 2011. Free differences let long edges streak the PSF.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.measures.noise import fine_noise_level
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.estimate import Estimate
from napari_blinddeconv.solver.model.methods import BlindProblem, Estimator
from napari_blinddeconv.solver.model.parameters import iteration_count, parameter
from napari_blinddeconv.solver.model.recording import MaskedBlur
from napari_blinddeconv.solver.optimize.image_step import DATA_PENALTY, PRIOR_PENALTY, ImageStep
from napari_blinddeconv.solver.optimize.psf_fit import PsfFit
from napari_blinddeconv.solver.optimize.pyramid import Level, coarse_to_fine

# Each expectation starts from a posterior this broad, or a gradient that was once flattened would stay so.
_FIRST_VARIANCE = 0.02
# The variance of the mixture's narrowest Gaussian.
_LEAST_VARIANCE = 1e-4
_ITERATIONS = 2


@dataclass(frozen=True, kw_only=True)
class MarginalSparse(Estimator):
    """The PSF alone, with the image integrated out variationally under a sparse prior (Levin et al.)."""

    name = "marginal-sparse"

    least_noise: float = parameter(0.06, "Added to the measured noise, or no blur would win.", within=(1e-4, 10))
    psf_floor: float = psfs.floor_parameter()
    alternations: int = iteration_count(16, "Expectation and maximisation steps on each level.")
    updates: int = iteration_count(6, "Updates of the posterior's mean and variance in an expectation.")

    def estimate(self, problem: BlindProblem, support: Shape) -> Estimate:
        return Estimate(coarse_to_fine(problem.view, support, partial(self._refine, problem)))

    def _refine(self, problem: BlindProblem, level: Level, psf: Array) -> Array:
        blur = MaskedBlur(level.view, psf.shape)
        psf = psfs.widened(psf)
        mean = ImageStep(blur, DATA_PENALTY, PRIOR_PENALTY)
        noise = self.least_noise**2 / level.scale**0.75 + (fine_noise_level(problem.view) * level.scale) ** 2
        for _ in range(problem.iterations(self.alternations)):
            variance = self._expect(blur, mean, psf, noise)
            fit = PsfFit.to_gradient(blur, mean.edges, psf, variance * blur.grid.laplacian)
            psf = psfs.normalised(fit.solve(psf))
        return psfs.despeckled(psf, self.psf_floor)

    def _expect(self, blur: MaskedBlur, mean: ImageStep, psf: Array, noise: float) -> float:
        """Update the posterior's mean, and return its average variance."""
        scales = np.square(blur.grid.weights).tolist()
        variance = np.full(blur.grid.shape, _FIRST_VARIANCE, np.float32)
        mean.start(psf)
        for _ in range(self.updates):
            uncertain = sum(scale * (variance + np.roll(variance, -1, axis)) for axis, scale in enumerate(scales))
            weights = noise / ((np.square(mean.gradient).sum(0) + uncertain) / len(scales) + _LEAST_VARIANCE)
            mean.iterate_quadratic(weights, _ITERATIONS)
            held = sum(scale * (weights + np.roll(weights, 1, axis)) for axis, scale in enumerate(scales))
            variance = noise / (held + np.square(psf).sum())
        return float(variance[blur.seen].mean())
