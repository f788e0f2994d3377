"""A free-form PSF for images that came through optics: it has no detail as fine as a pixel."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.measures.noise import noise_model
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.problem import Problem, State, within
from napari_blinddeconv.solver.search.contest import EDGES
from napari_blinddeconv.solver.search.searches import POLISH, polished

# The search and the polish for a shake, with the PSF's fine detail damped far more.
_SEARCH = replace(EDGES, refit=replace(EDGES.refit, smoothing=3))
_POLISH = replace(POLISH, whitening=math.inf, smoothing=3)
# A prior on edges leaves out the lens's own softness, which this Gaussian deviation puts back.
_SOFTNESS = 0.8


def for_photons(problem: Problem) -> Problem:
    """With the mean noise: the typical noise is the background's, too low for edges."""
    view = problem.view
    variances = noise_model(view).variance(view.values[view.seen])
    return replace(problem, noise=float(variances.mean()) ** 0.5)


def search(problem: Problem, support: Shape) -> Iterator[State]:
    psf = yield from within(_SEARCH.run(problem, support), 0, 0.65)
    yield from within(refine(problem, psf, support), 0.65, 1)


def refine(problem: Problem, psf: Array, support: Shape) -> Iterator[State]:
    psf = yield from within(polished(problem, psf, support, _POLISH), 0, 1)
    yield State(psfs.confined(ndimage.gaussian_filter(np.pad(psf, 3), _SOFTNESS), support), 1.0)


def mixed(model: Array, free: Array) -> Array:
    """Half of each, since a `free` PSF lacks the faint wings, and a `model` whatever it has no parameter for."""
    return psfs.normalised(model + psfs.resized(free, model.shape, psfs.centre_of_mass(free)))
