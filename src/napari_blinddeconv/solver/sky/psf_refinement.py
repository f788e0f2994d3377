"""A sky's PSF, refined against the model of its stars, and with its full wings.

The core is the mean of the bright stars, each with all the other stars taken away. The wings are too faint for that,
and lie on nebulae and galaxies. They are a round sum of power laws, fitted to the medians of rings around the stars.
"""

import math
from itertools import pairwise

import numpy as np
from scipy import ndimage, optimize

from napari_blinddeconv.solver.arrays import TINY, Array, Shape
from napari_blinddeconv.solver.measures.noise import LEAST_VARIANCE, sky_noise_model
from napari_blinddeconv.solver.measures.star_average import robust_mean
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.sky import stamps
from napari_blinddeconv.solver.sky.catalogue import LANCZOS, Catalogue
from napari_blinddeconv.solver.sky.star_fit import StarFit

# The wings reach this many FWHMs, within these limits in pixels.
_REACH = 8
_RADII = 15, 56
# They begin where the PSF has fallen to this share of its peak, and fall with these powers of the radius.
_WINGS_BEGIN = 0.03
_POWERS = 3, 4.5, 7, 11
_RINGS = 12
# Stars count from this signal-to-noise ratio on, up to this many of them.
_CLEAR = 12
_MOST_STARS = 60
# Their variances exceed this quantile of so many of the clearest by at most this share.
_SHARPEST = 0.2
_JUDGES = 30
_ALIKE = 0.08
# What has this much less variance than the PSF is a part of something else, such as a satellite's trail.
_TOO_SHARP = -0.4
# The stars of one field differ by this share of their light in the wings.
_WING_SPREAD = 0.15
# This share of the scatter in a ring is extended light, which does not average out.
_STRUCTURE = 0.15
# The mean of the stars gives way to the round wings between these signal-to-noise ratios.
_TRUSTED = 3, 8
# It is smoothed below the first of these, and not at all above the second.
_UNSMOOTHED = 4, 12
# Between these shares of the radius, the mean of the stars gives way to the wings, and then those fade out.
_HANDOVER, _FADING = (0.6, 0.9), 0.8


def shape_with_wings(psf: Array, limit: Shape) -> Shape:
    radius = int(np.clip(_REACH * psfs.mean_fwhm(psf), *_RADII))
    return tuple(min(max(2 * radius + 1, side), most) for side, most in zip(psf.shape, limit, strict=True))


def refined(view: Observation, psf: Array, shape: Shape) -> Array:
    """A better PSF of this shape from the standardised `view`. Without a clear star, it is `psf`."""
    fit = StarFit(view, psf, sky_noise_model(view), room=max(shape) // 2 + LANCZOS + 1)
    fit.run(rounds=2)
    stars = _best_stars(fit, view.shape)
    whole = stars.cores == 0
    if not whole.any():
        return psf
    radius = max(shape) // 2
    distances = stamps.distances(radius)
    psf = psfs.resized(psf, distances.shape)
    alone = _each_alone(fit, stars, psf)
    # Light on one side alone may be a nebula behind the stars, so it counts only where it stands clear of the error.
    both_sides = np.minimum(psf, np.flip(psf))
    start = min(float(distances[both_sides >= _WINGS_BEGIN * both_sides.max()].max()), _HANDOVER[0] * radius)
    wings, skies, scatters = _wings(alone, stars.fluxes, distances, start, fit.width)
    fluxes = stars.fluxes[whole, None, None]
    mean, error = robust_mean(
        (alone[whole] - skies[whole, None, None]) / fluxes, scatters[whole, None, None] / fluxes, psf
    )
    smooth = ndimage.gaussian_filter(mean, 1.0)
    mean = smooth + np.interp(smooth / error, _UNSMOOTHED, (0, 1)) * (mean - smooth)
    trust = np.where(distances <= start, 1, np.interp(np.minimum(smooth, 3 * wings + psf) / error, _TRUSTED, (0, 1)))
    trust *= np.interp(distances / radius, _HANDOVER, (1, 0))
    new = wings + trust * (mean - wings)
    new *= np.interp(distances, (_FADING * radius, radius + 1), (1, 0))  # an edge would be drawn around bright stars
    return psfs.on_its_peak(psfs.normalised(psfs.resized(new.clip(0), shape)))


def _best_stars(fit: StarFit, shape: Shape) -> Catalogue:
    """The clearest sources that are as sharp as any. What is wider is a galaxy or a pair."""
    stars, shapes = fit.stars, fit.shapes
    inside = ((stars.places > fit.width) & (stars.places < np.subtract(shape, 1 + fit.width))).all(1)
    clipped = stars.cores > 0
    clear = inside & (stars.shares > 0.7) & (shapes.significance > _CLEAR) & (clipped | (shapes.excess > _TOO_SHARP))
    order = np.argsort(-shapes.significance, kind="stable")
    judges = order[(clear & ~clipped)[order]][:_JUDGES]
    if len(judges):
        sharpest = np.quantile((shapes.excess + shapes.error)[judges], _SHARPEST)
        clear &= clipped | (shapes.excess < sharpest + _ALIKE)
    return stars[order[clear[order]][:_MOST_STARS]]


def _each_alone(fit: StarFit, stars: Catalogue, psf: Array) -> Array:
    """Squares with each star on the middle pixel, without the other stars, and NaN where nothing is seen."""
    radius = len(psf) // 2
    rest = stamps.cut_out((fit.blur.observed - fit.light) * fit.blur.seen, stars.places, radius + LANCZOS)
    seen = stamps.cut_out(fit.blur.seen, stars.places, radius + LANCZOS)
    typical = np.nan_to_num(_quartiles(np.where(seen, rest, np.nan).reshape(len(rest), -1))[1])
    rest = np.where(seen, rest, typical[:, None, None])
    alone = stamps.centred(rest, stars.places) + (stars.fluxes * stars.shares)[:, None, None] * psf
    return np.where(seen[:, LANCZOS:-LANCZOS, LANCZOS:-LANCZOS], alone, np.nan).astype(np.float32)


def _wings(alone: Array, fluxes: Array, distances: Array, start: float, width: float) -> tuple[Array, Array, Array]:
    """The wings of a star of flux 1, and for each star the level and the scatter of the sky around it."""
    laws = np.stack([((distances**2 + width**2) / (start**2 + width**2)) ** (-power / 2) for power in _POWERS])
    edges = np.geomspace(start or 0.5, len(distances) / 2, _RINGS + 1)
    rings = [(distances > low) & (distances <= high) for low, high in pairwise(edges)]
    rings = [ring for ring in rings if ring.any()]
    # A pixel and the one opposite are averaged, which cancels the sky's slope.
    even = np.where(np.isnan(alone[:, ::-1, ::-1]), alone, (alone + alone[:, ::-1, ::-1]) / 2)
    quartiles = np.stack([_quartiles(even[:, ring]) for ring in rings], axis=2)
    levels, scatters = quartiles[1], (quartiles[2] - quartiles[0]) / 1.35 + LEAST_VARIANCE
    known = np.isfinite(levels)
    levels, scatters = np.nan_to_num(levels), np.nan_to_num(scatters, nan=1.0)
    sizes = np.array([ring.sum() for ring in rings])
    variances = np.square(scatters) * (3 / sizes + _STRUCTURE**2)
    columns = fluxes[:, None, None] * np.stack([np.median(laws[:, ring], axis=1) for ring in rings])
    model, misfits = (levels - levels[:, -1:]).clip(0), np.zeros_like(levels)
    for _ in range(4):
        weights = known / (variances + np.square(_WING_SPREAD * model))
        weights = weights / (1 + (weights * np.square(misfits)).mean(1, keepdims=True))  # a star on a galaxy
        shares = weights / (weights.sum(1, keepdims=True) + TINY)
        rows = (columns - (shares[..., None] * columns).sum(1, keepdims=True)) * np.sqrt(weights)[..., None]
        targets = (levels - (shares * levels).sum(1, keepdims=True)) * np.sqrt(weights)
        amounts = optimize.nnls(rows.reshape(-1, len(laws)), targets.ravel())[0]
        model = columns @ amounts
        skies = (shares * (levels - model)).sum(1)
        misfits = levels - model - skies[:, None]
    return np.tensordot(amounts, laws, 1), skies, math.sqrt(2) * np.median(scatters[:, len(rings) // 3 :], axis=1)


def _quartiles(rows: Array) -> Array:
    """Of the finite values in each row."""
    ranked, counts = np.sort(rows, axis=1), np.isfinite(rows).sum(1)
    return np.stack([ranked[np.arange(len(rows)), quarters * counts // 4] for quarters in (1, 2, 3)])
