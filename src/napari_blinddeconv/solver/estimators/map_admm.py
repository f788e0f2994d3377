"""Kotera and Šroubek, "Blind deconvolution of images with model discrepancies using maximum a
posteriori estimation with heavy-tailed priors", Proc. SPIE 9404, 2015.

The image step, the schedule and the pyramid are the paper's. Its PSF step runs here on the sparse
gradients v instead of the intensities: slow shading is then ignored, and with few iterations large
PSFs no longer collapse to a point. Weights are for an image with a deviation of 1, not one from 0 to 1,
so that they hold at any contrast. The schedule is narrower and slower than the paper's (gamma from 2
to 8192, kappa 1.25), and levels are 1.41 times apart, not 2: lower weights erase every edge, higher
ones favour no blur, and small steps keep thin PSFs whole. alpha_h is 0, since the limit on the PSF's
sum acts as an L1 weight that sets itself, and a floor removes what noise remains.

The paper's final non-blind pass, algorithm 2 with p = 1, is the `total-variation` restorer.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.measures.noise import LEAST_VARIANCE, fine_noise_level
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.estimate import Estimate
from napari_blinddeconv.solver.model.methods import BlindProblem, Estimator
from napari_blinddeconv.solver.model.parameters import iteration_count, parameter, weight_parameter
from napari_blinddeconv.solver.model.recording import MaskedBlur
from napari_blinddeconv.solver.numerics.spectra import power_of
from napari_blinddeconv.solver.optimize.image_step import DATA_PENALTY, PRIOR_PENALTY, ImageStep, data_increment
from napari_blinddeconv.solver.optimize.priors import MOST_LIGHT, sparse_positive
from napari_blinddeconv.solver.optimize.pyramid import Level, coarse_to_fine, rising_weight

# The data's weight while polishing, over `last_weight`.
_POLISH_WEIGHT = 2.5
# In the PSF step, beta_w over gamma. Lower lets hidden pixels follow the PSF sooner; higher is steadier.
_PSF_DATA_PENALTY = 0.3
# beta_h over beta_w, in units of the edges' energy, which makes it independent of size and contrast.
_PSF_PRIOR_PENALTY = 3.0


@dataclass(frozen=True, kw_only=True)
class MapAdmm(Estimator):
    """Alternating MAP under a heavy-tailed gradient prior (Kotera and Šroubek)."""

    name = "map-admm"

    exponent: float = parameter(0.5, "Sparsity of the image's gradients; p in the paper.", within=(0, 1))
    first_weight: float = weight_parameter(18.0, "Weight of the data at first; gamma_min / alpha_u.")
    last_weight: float = weight_parameter(120.0, "Weight that the data tends to; gamma_max / alpha_u.")
    growth: float = parameter(0.5, "How fast the data's weight rises; kappa.", within=(0, 10))
    psf_sparsity: float = parameter(0.0, "Weight of the PSF's L1 prior; alpha_h.", within=(0, 1))
    psf_floor: float = psfs.floor_parameter()
    alternations: int = iteration_count(8, "Image and PSF steps on each level.")
    polish: int = iteration_count(3, "Further alternations on the full image's gradients.", least=0)
    image_iterations: int = iteration_count(4, "ADMM iterations in an image step.")
    psf_iterations: int = iteration_count(5, "ADMM iterations in a PSF step.")
    pyramid_step: float = parameter(1.41, "Ratio between the sizes of levels.", within=(1.05, 4))

    def estimate(self, problem: BlindProblem, support: Shape) -> Estimate:
        return Estimate(coarse_to_fine(problem.view, support, partial(self._refine, problem), self.pyramid_step))

    def _refine(self, problem: BlindProblem, level: Level, psf: Array) -> Array:
        """Algorithm 1."""
        blur = MaskedBlur(level.view, psf.shape)
        latent = ImageStep(blur, DATA_PENALTY, PRIOR_PENALTY)
        times = (self.growth * (j / problem.effort) for j in range(problem.iterations(self.alternations)))
        weights = [rising_weight(self.first_weight, self.last_weight, time) for time in times]
        polish = [_POLISH_WEIGHT * self.last_weight] * (self.polish if level.finest else 0)
        for index, data_weight in enumerate(weights + polish):
            # Coarse levels have steeper slopes and less noise. As in the paper, the noise bounds the data's weight.
            variance = 1 / (data_weight * level.scale**0.5) + (fine_noise_level(problem.view) * level.scale) ** 2
            latent.start(psf)
            latent.iterate(self.exponent, variance, self.image_iterations)
            # Sparse edges find the PSF's shape but thicken it; the full gradient then thins it.
            edges = latent.edges if index < len(weights) else latent.gradient
            psf = _update_psf(blur, edges, psf, self.psf_sparsity, MOST_LIGHT, self.psf_iterations)
            psf = psfs.despeckled(psf, self.psf_floor)
        return psf


def _update_psf(blur: MaskedBlur, edges: Array, psf: Array, sparsity: float, most: float, iterations: int) -> Array:
    """Algorithm 3: minimise `|M (psf * edges) - observed gradient|^2 / 2 + sparsity * |edges|^2 * sum(psf)`.

    The PSF stays non-negative and inside its support, and sums to at most `most`; it is not normalised.
    The splittings are `w = psf * edges` and `v = psf`.
    """
    grid = blur.grid
    energy = float(np.square(edges).sum())
    if energy < LEAST_VARIANCE:
        return psf
    threshold = sparsity / (_PSF_DATA_PENALTY * _PSF_PRIOR_PENALTY)
    spectra = grid.transform(edges)
    solved = grid.place(psf)
    predicted = spectra * grid.transform(solved)
    prior_target, data_target = solved.copy(), grid.invert(predicted.copy())
    balance, mirrored = np.float32(_PSF_PRIOR_PENALTY * energy), spectra.conj()
    gain = 1 / (power_of(spectra) + balance)
    for _ in range(iterations):
        slopes = grid.invert(predicted)
        filled = np.where(blur.seen_gradient, blur.observed_gradient, 2 * slopes - data_target)
        data_target += data_increment(data_target, slopes, filled, _PSF_DATA_PENALTY)  # lines 3, 7
        psf = sparse_positive(grid.cut(2 * solved - prior_target, psf.shape), threshold, most)  # line 4
        prior_target += grid.place(psf) - solved  # line 6
        otf = ((mirrored * grid.transform(data_target)).sum(0) + balance * grid.transform(prior_target)) * gain
        predicted, solved = spectra * otf, grid.invert(otf)  # line 5
    return sparse_positive(grid.cut(2 * solved - prior_target, psf.shape), threshold, most)
