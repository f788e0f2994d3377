"""The first step for one observation: from raw pixels to a finished PSF, with any estimator."""

import math
from dataclasses import replace

import numpy as np

from napari_blinddeconv.solver.arrays import Shape
from napari_blinddeconv.solver.measures.noise import noise_level
from napari_blinddeconv.solver.measures.saturation import is_paper, without_glare
from napari_blinddeconv.solver.measures.scenery import scenery_of
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.estimate import Estimate
from napari_blinddeconv.solver.model.methods import BlindProblem, Estimator, Scenery
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import filters

# Without a bound from the user, the PSF is sought in a sixth of the shorter side, within these limits.
_DEFAULT_SHARE = 6
_DEFAULT_SIDES = {2: (15, 91), 3: (15, 31)}
_DEFAULT_PLANES = 15
_WIDENING = 2
# An estimate needs this many pixels that differ from their neighbours, and slopes that are not just noise.
_LEAST_STRUCTURE = 24
_NOISE_MARGIN = 1.05
# Empty background lowers the deviation but not the edges. Such views are scaled down to this height.
_TALLEST = 2.0
_GLARING = 15  # pixels across
# Under these kinds of blur a point has a true position. Under camera shake it has none.
_KEEP_POSITION = "stars", "optical", "smooth", "learned"
# A specimen's PSF whose peak lies this many pixels from its centre of mass is a drift's trail, and stays on the latter.
_TRAIL = 3.0


def support_for(shape: Shape, bound: Shape | None) -> Shape:
    """The odd sides within which a PSF is sought. A PSF wider than half the image cannot be told from the scene."""
    if bound is None:
        low, high = _DEFAULT_SIDES[len(shape)]
        side = min(max(min(shape[-2:]) // _DEFAULT_SHARE, low), high) | 1
        bound = (_DEFAULT_PLANES, side, side)[-len(shape) :]
    return tuple(min((side - 1) | 1, (n // 2) | 1) for side, n in zip(bound, shape, strict=True))


def pose(
    view: Observation, support: Shape, effort: float, scenery: Scenery | None = None, bounded: bool = True
) -> BlindProblem | None:
    """The problem for an estimator, or None if there is nothing to estimate from.

    Unless the user has `bounded` the support, it may be widened. Without a `scenery`, it is measured here.
    """
    widest = support_for(view.shape, tuple(_WIDENING * side for side in support))
    limit = None if bounded else tuple(map(max, support, widest))
    if view.clipped.any() and is_paper(view):
        view = replace(view, seen=view.seen | view.clipped, clipped=np.zeros_like(view.clipped))
    # Through a lens, clipped specks are the peaks of noise or of a specimen, and only large clipped areas glare.
    is_of_a_lens = scenery is not None and scenery.counts_photons and not (scenery.is_night or scenery.shows_points)
    may_glare = not is_of_a_lens or filters.eroded(view.clipped, (_GLARING,) * 2).any()
    for candidate in (without_glare(view, support), view) if may_glare else (view,):
        if not candidate.seen.any():
            continue
        standard, _, _ = replace(candidate, clipped=np.zeros_like(view.clipped)).standardised()
        noise = noise_level(standard)
        if _has_structure(standard, noise):
            shrink = min(1.0, _TALLEST / standard.height)
            scenery = scenery or scenery_of(standard)
            return BlindProblem(standard.scaled(0, 1 / shrink), noise * shrink, effort, limit, None, view, scenery)
    return None


def estimate(problem: BlindProblem, support: Shape, method: Estimator) -> Estimate:
    """The method's PSF, confined to `support` and centred."""
    return finished(method.estimate(problem, support), support)


def finished(found: Estimate, support: Shape) -> Estimate:
    verdict = found.verdict
    psf = psfs.confined(found.psf, verdict.support if verdict else support)
    if verdict and verdict.blur in _KEEP_POSITION and psf.size > 1:
        is_trail = math.dist(psfs.peak_centre(psf), psfs.centre_of_mass(psf)) > _TRAIL
        if verdict.blur in ("stars", "optical") or not is_trail:
            psf = psfs.on_its_peak(psf)
    return replace(found, psf=psf)


def _has_structure(view: Observation, noise: float) -> bool:
    changing = np.zeros(view.shape, bool)
    for axis in range(len(view.shape)):
        changing |= np.diff(view.values, axis=axis, prepend=view.values.take([0], axis)) != 0
    standing_out = np.count_nonzero(view.seen & (np.abs(view.values) > 5 * noise))
    above_noise = noise * _NOISE_MARGIN < 1 or standing_out >= _LEAST_STRUCTURE
    return bool(np.count_nonzero(changing & view.seen) >= _LEAST_STRUCTURE and above_noise)
