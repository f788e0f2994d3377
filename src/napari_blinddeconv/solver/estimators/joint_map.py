"""Joint MAP over the image and the PSF, as Levin, Weiss, Durand and Freeman test it (section 4.2 and appendix B).

Both methods are coordinate descent on equation 33, with reweighted least squares for the image.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import TINY, Array, Shape
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.estimate import Estimate
from napari_blinddeconv.solver.model.methods import BlindProblem, Estimator
from napari_blinddeconv.solver.model.parameters import iteration_count, parameter, share_parameter, weight_parameter
from napari_blinddeconv.solver.model.recording import MaskedBlur
from napari_blinddeconv.solver.numerics import heartbeat
from napari_blinddeconv.solver.numerics.grid import length_of
from napari_blinddeconv.solver.optimize.image_step import DATA_PENALTY, ImageStep
from napari_blinddeconv.solver.optimize.priors import MOST_LIGHT
from napari_blinddeconv.solver.optimize.psf_fit import PsfFit
from napari_blinddeconv.solver.optimize.pyramid import Level, coarse_to_fine

# The lower bound on gradients in each reweighting. It starts high, so that flattened gradients can grow again.
_LEAST_SLOPES = 0.3, 0.1, 0.03, 0.01
_ITERATIONS = 2
_PENALTIES = DATA_PENALTY, 0.1


def _exponent_parameter() -> float:
    return parameter(0.8, "Sparsity of the image's gradients; alpha.", within=(0.1, 2))


@dataclass(frozen=True, kw_only=True)
class NaiveMap(Estimator):
    """A baseline that fails: plain joint MAP, whose optimum is no blur (Levin et al.)."""

    name = "naive-map"
    caveat = "naive-map is a baseline that collapses to no blur. Use it for comparison, and another method for results."

    exponent: float = _exponent_parameter()
    data_weight: float = weight_parameter(100.0, "Weight of the data; lambda.")
    alternations: int = iteration_count(40, "Image and PSF steps.")

    def estimate(self, problem: BlindProblem, support: Shape) -> Estimate:
        blur = MaskedBlur(problem.view, support)
        psf = psfs.widened(psfs.identity(support))
        latent = ImageStep(blur, *_PENALTIES)
        for _ in range(problem.iterations(self.alternations)):
            _reweight(latent, psf, self.exponent, 1 / self.data_weight)
            psf = PsfFit.to_gradient(blur, latent.gradient, psf).solve_normalised(psf)
            heartbeat.show(psf)
        return Estimate(psf)


@dataclass(frozen=True, kw_only=True)
class EdgeReweighted(Estimator):
    """Joint MAP with a lighter prior at edges and a rising weight of the data (Levin et al., after Shan et al.)."""

    name = "edge-reweighted"

    exponent: float = _exponent_parameter()
    first_weight: float = weight_parameter(3.0, "Weight of the data at first; lambda.")
    last_weight: float = weight_parameter(15.0, "Weight of the data at last.")
    edge_relief: float = share_parameter(0.2, "The prior's weight at edges, over that elsewhere; w.")
    edge_share: float = share_parameter(0.05, "Share of the pixels that count as edges.")
    psf_floor: float = psfs.floor_parameter()
    alternations: int = iteration_count(16, "Image and PSF steps on each level.")

    def estimate(self, problem: BlindProblem, support: Shape) -> Estimate:
        return Estimate(coarse_to_fine(problem.view, support, partial(self._refine, problem)))

    def _refine(self, problem: BlindProblem, level: Level, psf: Array) -> Array:
        blur = MaskedBlur(level.view, psf.shape)
        psf = psfs.widened(psf)
        latent = ImageStep(blur, *_PENALTIES)
        weights = np.geomspace(self.first_weight, self.last_weight, problem.iterations(self.alternations))
        for data_weight in weights.tolist():
            prior = 1 - (1 - self.edge_relief) * _edges(blur, latent.image, self.edge_share)
            _reweight(latent, psf, self.exponent, prior / data_weight)
            psf = psfs.normalised(PsfFit.to_gradient(blur, latent.edges, psf).solve(psf, most=MOST_LIGHT))
        return psfs.despeckled(psf, self.psf_floor)


def _reweight(latent: ImageStep, psf: Array, exponent: float, prior: Array | float) -> None:
    """The image step, for `|M (psf * image) - observed|^2 + sum(prior * |difference|^exponent)`."""
    latent.start(psf)
    for least in _LEAST_SLOPES:
        slopes = np.maximum(np.abs(latent.gradient), least)
        latent.iterate_quadratic(prior * exponent / 2 * slopes ** (exponent - 2), _ITERATIONS)


def _edges(blur: MaskedBlur, image: Array, share: float) -> Array:
    """From 0 to 1: steep slopes that are also steeper than those around them."""
    length = length_of(blur.grid.gradient(ndimage.gaussian_filter(image, 0.7, mode="wrap")))
    ridge = (length - ndimage.uniform_filter(length, 5, mode="wrap")).clip(0)
    return np.asarray((ridge / max(float(np.quantile(ridge[blur.seen], 1 - share)), TINY)).clip(0, 1))
