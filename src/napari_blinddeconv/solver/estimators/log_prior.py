"""Perrone, Diethelm and Favaro, "Blind deconvolution via lower-bounded logarithmic image priors", 2015.

Both solvers minimise `data_weight * |M (psf * image) - observed|^2 + sum(log(|gradient|^2 + epsilon^2))`,
the paper's equation 9 with p = 2. The PSF step lets the PSF's sum drift, and it is restored only
afterwards. That delay is what steers the alternation away from no blur.

The paper takes 3500 small steps on each level. The defaults take a dozen large ones, which needs two changes:
the PSF is fitted to gradients, which ignore slow shading, and the data's weight is lower. In units
of the image's deviation, the paper's values are about data_weight=1200, level_factor=2.1 and epsilon=0.005.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_blinddeconv.solver.arrays import TINY, Array, Shape
from napari_blinddeconv.solver.measures.noise import fine_noise_level
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.estimate import Estimate
from napari_blinddeconv.solver.model.methods import BlindProblem, Estimator
from napari_blinddeconv.solver.model.parameters import iteration_count, parameter, weight_parameter
from napari_blinddeconv.solver.model.recording import MaskedBlur
from napari_blinddeconv.solver.numerics.grid import length_of
from napari_blinddeconv.solver.optimize.image_step import DATA_PENALTY, PRIOR_PENALTY, ImageStep
from napari_blinddeconv.solver.optimize.priors import MOST_LIGHT, log_shrinkage
from napari_blinddeconv.solver.optimize.psf_fit import PsfFit
from napari_blinddeconv.solver.optimize.pyramid import Level, coarse_to_fine

# Faint parts of the PSF grow from nothing, so the floor waits for this share of a level's alternations.
_FLOOR_DELAY = 0.5
# On the finest level, the last alternations fit the PSF to the whole gradient, which thins it.
_POLISH = 2
# The epsilon of the first reweighting in `LogMM`.
_FIRST_EPSILON = 0.3

# For a PSF, the next image's gradient and its sparse part.
_ImageSolver = Callable[[Array], tuple[Array, Array]]


def least_epsilon(blur: MaskedBlur, data_weight: float) -> float:
    """Equation 15: under this epsilon, a constant image may cost less than the observation itself."""
    slopes = float(np.square(blur.observed_gradient * blur.seen_gradient).sum()) / np.count_nonzero(blur.seen)
    exponent = data_weight * float(blur.observed[blur.seen].var())
    return math.sqrt(slopes / math.expm1(min(max(exponent, TINY), 700)))


@dataclass(frozen=True, kw_only=True)
class _LogPrior(Estimator):
    data_weight: float = weight_parameter(200.0, "Weight of the data on the finest level; lambda.")
    level_factor: float = parameter(1.3, "Each coarser level divides the data's weight by this.", within=(1, 10))
    epsilon: float = parameter(0.015, "The prior's lower bound, raised if equation 15 asks.", within=(1e-6, 10))
    psf_floor: float = psfs.floor_parameter()
    alternations: int = iteration_count(16, "Image and PSF steps on each level; 3500 in the paper.")
    psf_iterations: int = iteration_count(20, "Gradient steps in a PSF step.")

    def estimate(self, problem: BlindProblem, support: Shape) -> Estimate:
        return Estimate(coarse_to_fine(problem.view, support, partial(self._refine, problem)))

    def _refine(self, problem: BlindProblem, level: Level, psf: Array) -> Array:
        """Equation 16."""
        blur = MaskedBlur(level.view, psf.shape)
        psf = psfs.widened(psf)
        weight = self.data_weight * level.scale ** (2 * math.log2(self.level_factor))
        weight = 1 / (1 / weight + (fine_noise_level(problem.view) * level.scale) ** 2)
        solve = self._image_solver(blur, weight, max(self.epsilon, least_epsilon(blur, weight)))
        count = problem.iterations(self.alternations)
        for index in range(count):
            gradient, edges = solve(psf)
            polishing = level.finest and index >= count - _POLISH
            fit = PsfFit.to_gradient(blur, gradient if polishing else edges, psf)
            psf = psfs.normalised(fit.solve(psf, most=MOST_LIGHT, steps=self.psf_iterations))
            if index + 1 >= _FLOOR_DELAY * count:
                psf = psfs.despeckled(psf, self.psf_floor)
        return psf

    @abstractmethod
    def _image_solver(self, blur: MaskedBlur, weight: float, epsilon: float) -> _ImageSolver: ...


@dataclass(frozen=True, kw_only=True)
class LogMM(_LogPrior):
    """A logarithmic gradient prior, by majorisation-minimisation (Perrone, Diethelm and Favaro)."""

    name = "log-mm"

    reweightings: int = iteration_count(6, "Majorisations in an image step; 1 in the paper.")
    image_iterations: int = iteration_count(2, "Iterations on each weighted least-squares problem.")

    def _image_solver(self, blur: MaskedBlur, weight: float, epsilon: float) -> _ImageSolver:
        """Table 2. Epsilon falls anew in each step, or a gradient that was once flattened would stay so."""
        latent = ImageStep(blur, DATA_PENALTY, PRIOR_PENALTY)
        bounds = np.geomspace(epsilon, max(epsilon, _FIRST_EPSILON), self.reweightings)[::-1].tolist()

        def solve(psf: Array) -> tuple[Array, Array]:
            latent.start(psf)
            for bound in bounds:
                weights = 1 / (weight * (np.square(latent.gradient).sum(0) + bound**2))  # eq. 31
                latent.iterate_quadratic(weights, self.image_iterations)
            return latent.gradient, latent.edges

        return solve


@dataclass(frozen=True, kw_only=True)
class LogPrimalDual(_LogPrior):
    """A logarithmic gradient prior, by primal-dual steps (Perrone, Diethelm and Favaro)."""

    name = "log-primal-dual"

    data_step: float = weight_parameter(0.15, "The step of the data's dual; sigma.")
    prior_step: float = weight_parameter(0.02, "The step of the prior's dual; also sigma in the paper.")
    image_iterations: int = iteration_count(10, "Primal-dual iterations in an image step; N_0.")

    def _image_solver(self, blur: MaskedBlur, weight: float, epsilon: float) -> _ImageSolver:
        """Table 1, with the longest stable tau. The prior's dual is kept divided by its step."""
        grid = blur.grid
        image = blur.observed.copy()
        tau = 1 / (self.data_step + self.prior_step * float(grid.laplacian.max()))
        kept_of = log_shrinkage(epsilon, 1 / (2 * weight * self.prior_step))  # eq. 26

        def solve(psf: Array) -> tuple[Array, Array]:
            blurring = blur.operator(psf)
            ahead = image
            data_dual, prior_dual = np.zeros_like(image), np.zeros_like(blur.observed_gradient)
            for _ in range(self.image_iterations):
                misfit = blurring.forward(ahead) - blur.observed
                data_dual = (data_dual + self.data_step * misfit) * blur.seen / (1 + self.data_step)  # eq. 21
                prior_dual += grid.gradient(ahead)
                edges = prior_dual * kept_of(length_of(prior_dual))
                prior_dual -= edges  # eq. 27
                step = tau * (blurring.adjoint(data_dual) + self.prior_step * grid.gradient_adjoint(prior_dual))
                np.subtract(image, step, out=image)
                ahead = image - step
            return grid.gradient(image), edges

        return solve
