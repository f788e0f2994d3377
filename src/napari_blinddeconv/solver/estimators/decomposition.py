"""Xu, Hu, Wang and Peng, "Single image blind deblurring with image decomposition", 2012.

The paper only cites its separation, which takes the cartoon to lie in the null space of an operator.
Here that operator is the gradient, which may be broken sparsely: the cartoon is the minimiser of
`|cartoon - image|^2 / 2 + weight * sum(|gradient|^0.5)`, a non-convex form of Rudin, Osher and Fatemi's model.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_blinddeconv.solver.arrays import TINY, Array, Shape
from napari_blinddeconv.solver.measures.noise import fine_noise_level
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.estimate import Estimate
from napari_blinddeconv.solver.model.methods import BlindProblem, Estimator
from napari_blinddeconv.solver.model.parameters import iteration_count, parameter, share_parameter, weight_parameter
from napari_blinddeconv.solver.model.recording import MaskedBlur
from napari_blinddeconv.solver.numerics.grid import Grid, length_of
from napari_blinddeconv.solver.numerics.spectra import squared
from napari_blinddeconv.solver.optimize.image_step import split_gradient
from napari_blinddeconv.solver.optimize.priors import lp_shrinkage
from napari_blinddeconv.solver.optimize.psf_fit import PsfFit
from napari_blinddeconv.solver.optimize.pyramid import Level, coarse_to_fine

# Of the cartoon's prior on its gradient. Under 1, it keeps the contrast of edges.
_CARTOON_EXPONENT = 0.5
# The separation is ADMM, stopped early: its penalty and its iterations.
_CARTOON_PENALTY = 1.0
_CARTOON_ITERATIONS = 3
# The kept edges hold only part of the contrast. The PSF's sum may rise to this to make up for that.
_MOST_CARTOON_LIGHT = 1.3


@dataclass(frozen=True, kw_only=True)
class Decomposition(Estimator):
    """The PSF from the strong edges of the image's cartoon, without its texture (Xu, Hu, Wang and Peng)."""

    name = "decomposition"

    cartoon_weight: float = parameter(0.1, "How much detail counts as texture.", within=(0, 100))
    first_share: float = share_parameter(0.08, "Share of the pixels kept as edges at first.")
    last_share: float = share_parameter(0.3, "Share of the pixels kept as edges at last.")
    edge_weight: float = weight_parameter(0.02, "Pull of the edges on the image; lambda_1.")
    psf_sparsity: float = parameter(0.0005, "The PSF's L1 weight, over the edges' energy; lambda_2.", within=(0, 1))
    psf_floor: float = psfs.floor_parameter()
    alternations: int = iteration_count(25, "Image and PSF steps on each level.")

    def estimate(self, problem: BlindProblem, support: Shape) -> Estimate:
        return Estimate(coarse_to_fine(problem.view, support, partial(self._refine, problem)))

    def _refine(self, problem: BlindProblem, level: Level, psf: Array) -> Array:
        """Algorithm 1."""
        blur = MaskedBlur(level.view, psf.shape)
        image = blur.observed
        edges = np.zeros_like(blur.observed_gradient)
        shares = np.geomspace(self.first_share, self.last_share, problem.iterations(self.alternations))
        weight = self.edge_weight + (fine_noise_level(problem.view) * level.scale) ** 2
        for share in shares:
            image = _image_step(blur, psf, edges, image, weight)
            edges = _strongest(_cartoon_gradient(blur.grid, image, self.cartoon_weight), blur, share)
            psf = PsfFit.to_gradient(blur, edges, psf).solve(psf, self.psf_sparsity, _MOST_CARTOON_LIGHT)  # eq. 8
            psf = psfs.despeckled(psf, self.psf_floor)
        return psf


def _image_step(blur: MaskedBlur, psf: Array, edges: Array, image: Array, weight: float) -> Array:
    """Equation 7 in the Fourier domain, with the pixels outside M taken from the last image."""
    grid = blur.grid
    otf = grid.otf(psf)
    filled = np.where(blur.seen, blur.observed, grid.filtered(image, otf))
    pull = otf.conj() * grid.transform(filled) + weight * grid.transform(grid.gradient_adjoint(edges))
    return grid.invert(pull / (squared(otf) + weight * grid.laplacian))


def _cartoon_gradient(grid: Grid, image: Array, weight: float) -> Array:
    target, edges = grid.gradient(image), grid.gradient(image)
    shrinkage = lp_shrinkage(_CARTOON_EXPONENT, weight / _CARTOON_PENALTY)
    spectrum = grid.transform(image)
    gain = 1 / (1 + _CARTOON_PENALTY * grid.laplacian)
    cartoon = image
    for _ in range(_CARTOON_ITERATIONS):
        split_gradient(grid, target, edges, cartoon, shrinkage, 1.0)
        cartoon = grid.invert((spectrum + _CARTOON_PENALTY * grid.transform(grid.gradient_adjoint(target))) * gain)
    return grid.gradient(cartoon)


def _strongest(gradient: Array, blur: MaskedBlur, share: float) -> Array:
    """The gradient where it is among the steepest `share`. The cut is a ramp, since a jump amplifies rounding."""
    length = length_of(gradient)
    threshold = max(float(np.quantile(length[blur.seen], 1 - share)), TINY)
    return np.asarray(gradient * (2 * length / threshold - 1.5).clip(0, 1))
