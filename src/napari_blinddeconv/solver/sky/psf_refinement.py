"""A sky's PSF, refined against the model of its stars, and with its full wings.

The core is the mean of the bright stars, each with all the other stars taken away. The wings are too faint for that,
and lie on nebulae and galaxies. They are a round sum of power laws, fitted to the medians of rings around the stars.
"""

import math
from itertools import pairwise

import numpy as np
from scipy import ndimage, optimize

from napari_blinddeconv.solver.arrays import MEDIAN_SIZE, TINY, Array, Mask, Shape
from napari_blinddeconv.solver.measures.noise import LEAST_VARIANCE, sky_noise_model
from napari_blinddeconv.solver.measures.star_average import robust_mean
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.sky import stamps
from napari_blinddeconv.solver.sky.catalogue import LANCZOS, Catalogue
from napari_blinddeconv.solver.sky.halos import spikes_of
from napari_blinddeconv.solver.sky.shapes import on_the_locus
from napari_blinddeconv.solver.sky.star_fit import StarFit

# The wings reach this many FWHMs, within these limits in pixels.
_REACH = 8
_RADII = 15, 56
_LEAST_SPIKES = 1.5e-3  # of the light
# They begin where the PSF has fallen to this share of its peak, and fall with these powers of the radius.
_WINGS_BEGIN = 0.03
_POWERS = 3, 4.5, 7, 11
# Where they begin, each power usually has this share of their height, give or take that much.
_USUAL_WINGS, _WINGS_SPREADS = (0.03, 0.2, 0.45, 0.32), (0.1, 0.4, 0.6, 0.6)
_RINGS = 12
# Stars count from this signal-to-noise ratio on, up to this many of them.
_CLEAR = 12
_MOST_STARS = 60
# So many of the clearest sources are compared, if their spreads lie between these. A sharper one is a hit or a trail.
_JUDGES, _SPREADS = 200, (-0.6, 0.7)
# A source is used if it is a star with the first of these probabilities, and vouches for the PSF with the second.
_LIKELY, _PLAIN = 0.7, 0.9
# Sources are left in the stamps unless they stand this many times higher than a spike might.
_CAUTION = 3
# The stars of one field differ by this share of their light in the wings.
_WING_SPREAD = 0.15
# This share of the scatter in a ring is extended light, which does not average out.
_STRUCTURE = 0.15
# Where the outer rings scatter more than noise does, this share of that variance is a nebula's, in every ring.
_NEBULA = 0.05
# The nebula's curvature has this many times that variance.
_CURVED = 1
# So many stars vote on a departure from the round wings. It is what those between these quantiles have in common.
_VOTERS, _MOST = 8, (0.35, 0.65)
# It is trusted between these signal-to-noise ratios, and the mean of the stars may depart this many times as far.
_TRUSTED = 1.5, 4
_CONFIRMED = 1.6
# It must also show at these shares of its radius, as far as those lie this many times as far out as the wings begin.
_INWARDS, _PAST_THE_CORE = (0.8, 0.65, 0.5, 0.35), 1.5
# That mean is smoothed below the first of these, and not at all above the second.
_UNSMOOTHED = 4, 12
# The core ends within the first of these shares of the radius, and the wings fade out from the second on.
_LARGEST_CORE, _FADING = 0.6, 0.8
_WIDEST_CORE = 1.7  # FWHMs
_AROUND = 1.7  # radii of the core
_DEEPEST = 0.7  # of a hollow in the wings


def shape_with_wings(psf: Array, limit: Shape) -> Shape:
    """Spikes reach further than round wings do."""
    reach = _REACH * (2 if spikes_of(psf).sum() > _LEAST_SPIKES else 1)
    radius = int(np.clip(reach * psfs.mean_fwhm(psf), *_RADII))
    return tuple(min(max(2 * radius + 1, side), most) for side, most in zip(psf.shape, limit, strict=True))


def refined(
    view: Observation, psf: Array, shape: Shape, has_wings: bool = False, is_rough: bool = False
) -> tuple[Array, Array]:
    """A better PSF of this shape from the standardised `view`, and the fluxes of the stars that plainly agree with it.

    Without a clear star, it is `psf`. If that `has_wings` from more stars than this view holds, they change only
    where the stars plainly depart from them. A refinement that `is_rough` leaves the fainter neighbours in place.
    """
    fit = StarFit(view, psf, sky_noise_model(view), room=max(shape) // 2 + LANCZOS + 1)
    fit.begin()
    if not is_rough:
        fit.go_on(1, fit.population(), seeks_pairs=False)
    best, plain = _best_stars(fit, view.shape)
    # What is faint beside a bright star may be a part of its spikes. If it is not, the other stars outvote it.
    fit.take(fit.stars.scaled(fit.clear_of_glare(fit.stars, _CAUTION)).with_points(best))
    stars = fit.stars[best]
    whole = stars.cores == 0
    if not whole.any():
        return psf, plain
    radius = max(shape) // 2
    distances = stamps.distances(radius)
    psf = psfs.resized(psf, distances.shape)
    alone = _each_alone(fit, stars, psf)
    # Light on one side alone may be a nebula behind the stars, so it counts only where it stands clear of the error.
    both_sides = np.minimum(psf, np.flip(psf))
    start = float(distances[both_sides >= _WINGS_BEGIN * both_sides.max()].max())
    start = min(start, _LARGEST_CORE * radius, _WIDEST_CORE * max(psfs.fwhm(psf)))
    wings, skies, pedestals, scatters = _wings(alone, stars.fluxes, psf, start, fit.width, fit.noise.floor)
    fading = np.interp(distances, (_FADING * radius, radius + 1), (1, 0))  # an edge would show around bright stars
    wings = psf if has_wings else wings * fading
    # Under its core, a star has the sky of its nearest rings, which may be a galaxy's light.
    nearness = np.interp(distances, (start, 2 * start), (0 if has_wings else 1, 0)).astype(np.float32)
    alone -= (skies + pedestals[:, None, None] * nearness).astype(np.float32)
    alone -= _slopes(alone, start) * np.interp(distances, (2 * start, 3 * start), (1, 0)).astype(np.float32)
    alone /= stars.fluxes[:, None, None].astype(np.float32)
    mean, error = robust_mean(alone[whole], (scatters / stars.fluxes)[whole, None, None], psf)
    smooth = ndimage.gaussian_filter(mean, 1.0)
    mean = smooth + np.interp(smooth / error, _UNSMOOTHED, (0, 1)) * (mean - smooth)
    # The stars that count most must agree on any departure from the round wings, such as a spike or a comet's tail.
    confirmed = _CONFIRMED * _agreed_departure(alone - wings.astype(np.float32))
    departure = (mean - wings).clip(confirmed.clip(None, 0), confirmed.clip(0))
    highest = _WINGS_BEGIN * psf.max() * np.square(start / distances.clip(max(start, 1)))
    departure = np.minimum(departure, np.maximum(np.minimum(_connected(departure, start), highest), wings))
    new = np.where(distances <= start, mean, wings + fading * departure.clip(-_DEEPEST * wings))
    return psfs.on_its_peak(psfs.normalised(psfs.resized(new.clip(0), shape))), plain


def _slopes(squares: Array, start: float) -> Array:
    """For each star, the tilt of the sky just outside its core."""
    radius = squares.shape[1] // 2
    ring = np.abs(stamps.distances(radius) - _AROUND * start) < start / 2
    offsets = (np.indices(ring.shape) - radius).astype(np.float32)
    odd = np.nan_to_num(squares - np.flip(squares, (1, 2)))[:, ring] / 2
    return np.tensordot(odd @ offsets[:, ring].T / (np.square(offsets[0, ring]).sum() + TINY), offsets, 1)


def _connected(departure: Array, start: float) -> Array:
    """As far as it is also there nearer to the middle. A spike or a tail begins at the core, unlike a neighbour."""
    radius = len(departure) // 2
    offsets, widened = np.indices(departure.shape) - radius, -filters.least(-departure, 3)
    for share in _INWARDS:
        inner = ndimage.map_coordinates(widened, radius + share * offsets, order=1)
        departure = np.where(
            share * stamps.distances(radius) > _PAST_THE_CORE * start, np.minimum(departure, inner), departure
        )
    return departure


def _agreed_departure(departures: Array) -> Array:
    """What most stars have on both sides, or what several have on one. Each has a flux of 1, and NaN where unseen."""
    known = np.isfinite(departures)
    if len(known) == 1:
        return np.zeros(known.shape[1:])
    smooth = filters.gaussian(np.nan_to_num(departures), 1.0, (1, 2)) / (filters.gaussian(known, 1.0, (1, 2)) + TINY)
    one_sided = np.where(known & np.flip(known, (1, 2)), np.abs(smooth - np.flip(smooth, (1, 2))), np.nan)
    errors = np.nan_to_num(stamps.quartiles(one_sided.reshape(len(smooth), -1)[:, ::3])[1], nan=np.inf) + TINY
    best = np.argsort(errors, kind="stable")[:_VOTERS]
    smooth, known, errors = smooth[best], known[best], errors[best]

    def agreed(values: Array, weights: Array) -> Array:
        order = np.argsort(values, axis=0)
        ranked, total = np.take_along_axis(values, order, 0), np.take_along_axis(weights, order, 0).cumsum(0)
        low, high = (np.take_along_axis(ranked, (total >= share * total[-1]).argmax(0)[None], 0)[0] for share in _MOST)
        common = low.clip(0) + high.clip(None, 0)
        return np.asarray(common * np.interp(np.abs(common) * np.sqrt(total[-1]), _TRUSTED, (0, 1)))

    # The best star alone may lie on a galaxy, so it counts no more than the next.
    weights = known / np.square(errors.clip(errors[1]))[:, None, None]
    even, odd = (
        agreed(*(np.concatenate([each, np.flip(each, (1, 2))]) for each in (smooth, weights))),
        agreed(smooth, weights),
    )
    return np.where(np.abs(odd) > np.abs(even), odd, even)


def _best_stars(fit: StarFit, shape: Shape) -> tuple[Mask, Array]:
    """The clearest sources that are like the typical star, and the fluxes of those among them that plainly are."""
    stars, shapes = fit.stars, fit.measured_shapes()
    inside = ((stars.places > fit.width) & (stars.places < np.subtract(shape, 1 + fit.width))).all(1)
    clear, clipped = inside & (shapes.significance > _CLEAR), stars.cores > 0
    order = np.argsort(-shapes.significance, kind="stable")
    is_plausible = (shapes.spreads[:, 0] > _SPREADS[0]) & (shapes.spreads[:, 0] < _SPREADS[1])
    judges, chances = order[(clear & ~clipped & is_plausible)[order]][:_JUDGES], np.zeros(len(stars))
    if len(judges):
        chances[judges] = on_the_locus(shapes[judges])
    best = (chances > _LIKELY) | (clear & clipped & (stars.shares > _LIKELY))
    best[order[best[order]][_MOST_STARS:]] = False
    return best, stars.fluxes[chances > _PLAIN]


def _each_alone(fit: StarFit, stars: Catalogue, psf: Array) -> Array:
    """Squares with each star on the middle pixel, without the other stars, and NaN where nothing is seen."""
    radius = len(psf) // 2
    rest = stamps.cut_out((fit.blur.observed - fit.light) * fit.blur.seen, stars.places, radius + LANCZOS)
    seen = stamps.cut_out(fit.blur.seen, stars.places, radius + LANCZOS)
    typical = np.nan_to_num(stamps.quartiles(np.where(seen, rest, np.nan).reshape(len(rest), -1))[1])
    rest = np.where(seen, rest, typical[:, None, None])
    alone = stamps.centred(rest, stars.places) + (stars.fluxes * stars.shares)[:, None, None] * psf
    return np.where(seen[:, LANCZOS:-LANCZOS, LANCZOS:-LANCZOS], alone, np.nan).astype(np.float32)


def _wings(alone: Array, fluxes: Array, psf: Array, start: float, width: float, noise: float) -> tuple[Array, ...]:
    """The wings of a star of flux 1, and for each star its sky, how much higher its core stands, and its scatter."""
    distances = stamps.distances(len(psf) // 2)
    height = min(float(np.median(psf[np.abs(distances - start) < 0.6])), _WINGS_BEGIN * float(psf.max()))
    laws = np.stack([((distances**2 + width**2) / (start**2 + width**2)) ** (-power / 2) for power in _POWERS])
    edges = np.geomspace(start or 0.5, len(distances) / 2, _RINGS + 1)
    rings = [(distances > low) & (distances <= high) for low, high in pairwise(edges)]
    rings = [ring for ring in rings if ring.any()]
    # A pixel and the one opposite are averaged, which cancels the sky's slope.
    even = np.where(np.isnan(alone[:, ::-1, ::-1]), alone, (alone + alone[:, ::-1, ::-1]) / 2)
    quartiles = np.stack([stamps.quartiles(even[:, ring]) for ring in rings], axis=2)
    levels, scatters = quartiles[1], (quartiles[2] - quartiles[0]) / (2 * MEDIAN_SIZE) + LEAST_VARIANCE
    known = np.isfinite(levels)
    levels, scatters = np.nan_to_num(levels), np.nan_to_num(scatters, nan=1.0)
    sizes = np.array([ring.sum() for ring in rings])
    structure = (np.square(scatters[:, len(rings) // 2 :]).mean(1, keepdims=True) - noise).clip(0)
    variances = np.square(scatters) * (3 / sizes + _STRUCTURE**2) + _NEBULA * structure
    bowl = np.square(distances / edges[-1])
    sky_terms = np.array([(1, bowl[ring].mean()) for ring in rings])
    stiffness = np.diag((0, 1)) / (_CURVED * structure[:, None] + LEAST_VARIANCE) + TINY * np.eye(2)
    columns = fluxes[:, None, None] * np.stack([np.median(laws[:, ring], axis=1) for ring in rings])
    usual, spreads = height * np.array(_USUAL_WINGS), height * np.array(_WINGS_SPREADS) + TINY
    model, misfits = (levels - levels[:, -1:]).clip(0), np.zeros_like(levels)
    for _ in range(4):
        weights = known / (variances + np.square(_WING_SPREAD * model))
        weights = weights / (1 + (weights * np.square(misfits)).mean(1, keepdims=True))  # a star on a galaxy
        # Each star has a sky of its own, with a level and a curvature.
        weighted = sky_terms.T * weights[:, None]
        to_sky = np.linalg.solve(weighted @ sky_terms + stiffness, weighted)
        left = np.sqrt(weights)[..., None] * (np.eye(len(rings)) - sky_terms @ to_sky)
        left = np.concatenate([left, np.sqrt(stiffness) @ to_sky], 1)
        rows, targets = (left @ columns).reshape(-1, len(laws)), (left @ levels[..., None]).ravel()
        amounts = optimize.nnls(np.vstack([rows, np.diag(1 / spreads)]), np.append(targets, usual / spreads))[0]
        model = columns @ amounts
        skies = (to_sky @ (levels - model)[..., None])[..., 0]
        misfits = levels - model - skies @ sky_terms.T
    near = (misfits * known)[:, :2].mean(1)
    scatter = np.hypot(math.sqrt(2) * np.median(scatters[:, len(rings) // 3 :], axis=1), near)
    return np.tensordot(amounts, laws, 1), skies[:, :1, None] + skies[:, 1:, None] * bowl, near, scatter
