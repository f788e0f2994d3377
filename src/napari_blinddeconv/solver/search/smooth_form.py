"""A free-form PSF for images that came through optics: it has no detail as fine as a pixel."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.measures.noise import noise_model
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.methods import BlindProblem
from napari_blinddeconv.solver.search.contest import EDGES
from napari_blinddeconv.solver.search.searches import POLISH, polished

# The search and the polish for a shake, with the PSF's fine detail damped far more.
_SEARCH = replace(EDGES, refit=replace(EDGES.refit, smoothing=3))
_POLISH = replace(POLISH, whitening=math.inf, smoothing=3)
# A prior on edges leaves out the lens's own softness, which this Gaussian deviation puts back.
_SOFTNESS = 0.8


def for_photons(problem: BlindProblem) -> BlindProblem:
    """With the mean noise: the typical noise is the background's, too low for edges."""
    view = problem.view
    variances = noise_model(view).variance(view.values[view.seen])
    return replace(problem, noise=float(variances.mean()) ** 0.5)


def search(problem: BlindProblem, support: Shape) -> Array:
    return refine(problem, _SEARCH.run(problem, support), support)


def refine(problem: BlindProblem, psf: Array, support: Shape) -> Array:
    psf = polished(problem, psf, support, _POLISH)
    return psfs.confined(ndimage.gaussian_filter(np.pad(psf, 3), _SOFTNESS), support)


def mixed(model: Array, free: Array) -> Array:
    """Half of each, since a `free` PSF lacks the faint wings, and a `model` whatever it has no parameter for."""
    return psfs.normalised(model + psfs.resized(free, model.shape, psfs.centre_of_mass(free)))
