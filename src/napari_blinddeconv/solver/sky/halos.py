"""What a bright star has around it beyond the PSF, and how much of its halo therefore stays.

Spikes, ghosts and the errors of the wings lie on both sides of a star, while nebulae and neighbours lie on one. So what
is the same on both sides is the star's own light. Taking the PSF's wings away from under it would leave it standing as
rings and beads. The more of it there is to be seen, the more of the whole halo stays as it was recorded.

That share is the same for all the stars of a frame, so that an aperture holds the same part of each. Only a star that
is plainly unlike the others, as a saturated one often is, keeps more.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import TINY, Array, Mask, Shape, holed
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.numerics import filters, heartbeat
from napari_blinddeconv.solver.sky import stamps
from napari_blinddeconv.solver.sky.catalogue import Catalogue

# The halo fades in between these radii in FWHMs. A star has one if the PSF stands above the noise at the second.
_BEGINS = 1.0, 1.6
# It is sought out to where the PSF has fallen to this share of the noise, in stamps of a few sizes.
_FAINTEST = 0.02
_RINGS = 12
# A star whose wings stand above the noise nearly to the PSF's rim has a stamp this many times as wide.
_FURTHEST = 2.5
# Its round part must exceed this share of the scatter in its ring, and the rest this many times the stamp's scatter.
_ROUND_ERROR, _ERROR = 1, 4
# Chance makes an inner ring up to this many times as uneven as the outer ones.
_UNEVEN = 1.3
# More than these shares of the star's light is a galaxy around its nucleus.
_GALAXY = 0.25, 0.5
# Light is seen in proportion to itself up to this many times the noise, and by its logarithm from there on.
_VISIBLE = 3
# The share of a halo that stays rises from 0 to 1 between these ratios of its visible excess to the visible wings.
# The first pair is for the typical star of a frame, and the second for a single one.
_USUAL_EXCESS, _OWN_EXCESS = (0.07, 0.3), (0.3, 0.8)
# No halo has more weight than this, and as much is assumed of one without misfit. So a single star decides nothing.
_PLAIN = 15
# Neighbours only add to a misfit, so the typical one is this quantile.
_TYPICAL = 0.4
# The mean of several colours hides their misfits, as it would up to so many that are unrelated.
_MOST_COLOURS = 3
# Beyond this many FWHMs, spikes are what the PSF has over this many times its rings' medians. The halos stay as those
# of the brightest star rise between these multiples of the noise.
_SPIKES_BEGIN, _SPIKY = 3, 3
_PLAIN_SPIKES = 1, 4


@dataclass(frozen=True)
class Halos:
    """For some of the sources, by their `indices`, a stamp of their light beyond the PSF.

    By source, `ratios` are of that excess to the wings, as both are seen. `misfits` also count what is uneven around
    it, which may be a neighbour's doing. `weights` say how plain its wings are.
    """

    indices: list[int]
    excesses: list[Array]
    ratios: Array
    misfits: Array
    weights: Array

    def usual_share(self, colours: int) -> float:
        """The share of the halos that stays for the typical one's sake, in each of the colours whose mean this is."""
        misfits, weights = np.append(self.misfits, 0), np.append(self.weights.clip(0, _PLAIN), _PLAIN)
        typical = np.quantile(misfits, _TYPICAL, weights=weights, method="inverted_cdf")
        return float(np.interp(typical * math.sqrt(min(colours, _MOST_COLOURS)), _USUAL_EXCESS, (0, 1)))

    def shares(self, usual: float) -> Array:
        return np.maximum(usual, np.interp(self.ratios, _OWN_EXCESS, (0, 1)))

    def light(self, stars: Catalogue, factors: Array, shape: Shape) -> Array:
        """So much of each source's excess, in an image of this shape."""
        image = np.zeros(shape, np.float32)
        for index, excess in zip(self.indices, self.excesses, strict=True):
            corner = np.rint(stars.places[index]).astype(int) - len(excess) // 2
            first, last = np.maximum(corner, 0), np.minimum(corner + len(excess), shape)
            image[*map(slice, first, last)] += (
                np.float32(factors[index]) * excess[*map(slice, first - corner, last - corner)]
            )
        return image

    def fluxes(self) -> Array:
        fluxes = np.zeros(len(self.ratios))
        fluxes[self.indices] = [excess.sum() for excess in self.excesses]
        return fluxes


def halos_in(rest: Array, seen: Mask, stars: Catalogue, psf: Array, width: float, deviation: float) -> Halos:
    """`rest` is without the sources' light, and `deviation` is the sky's noise."""
    widest = max(psf.shape) // 2 - 1
    indices: list[int] = []
    excesses: list[Array] = []
    (ratios, misfits, weights), light = np.zeros((3, len(stars))), stars.fluxes * stars.shares * stars.are_stars
    if widest < 2 * _BEGINS[1] * width:
        return Halos(indices, excesses, ratios, misfits, weights)
    rings = np.rint(stamps.distances(widest)).astype(int).ravel()
    profile = np.bincount(rings, psfs.resized(psf, (2 * widest + 1,) * 2).ravel()) / np.bincount(rings)
    radii = np.append(np.geomspace(min(3 * _BEGINS[1] * width, widest), widest, 3), _FURTHEST * widest).astype(int)
    limits = (*_FAINTEST / profile[radii[:2]].clip(TINY), 1 / max(profile[widest * 2 // 3], TINY))
    sizes = (light[:, None] > deviation * np.array(limits)).sum(1)
    has_halo = light * profile[math.ceil(_BEGINS[1] * width)] > deviation
    if not has_halo.any():
        return Halos(indices, excesses, ratios, misfits, weights)
    margin = radii[sizes[has_halo].max()] + math.ceil(width) + 1
    rest = holed(filters.gaussian(rest * seen, max(width / 4, 0.7)), seen)
    rest = np.pad(rest, [(0, margin)] * 2, constant_values=np.nan)
    for size, radius in enumerate(radii.tolist()):
        chosen = np.flatnonzero(has_halo & (sizes == size))
        for batch in np.array_split(chosen, -(-len(chosen) * radius**2 // 100_000)) if len(chosen) else ():
            heartbeat.beat()
            wings = light[batch, None, None].astype(np.float32) * psfs.resized(psf, (2 * radius + 1,) * 2)
            window = np.interp(
                stamps.distances(radius), (*np.multiply(_BEGINS, width), 0.8 * radius, radius), (0, 1, 1, 0)
            )
            excess, unevenness = _excess(stamps.cut_out(rest, stars.places[batch], radius), width, widest)
            excess = np.maximum(excess * window.astype(np.float32), -wings)
            excess *= np.interp(excess.clip(0).sum((1, 2)) / light[batch], _GALAXY, (1, 0))[:, None, None]
            visible = (wings > 0) / (wings + np.float32(_VISIBLE * deviation))
            unexplained = excess.clip(0) + np.minimum(unevenness, wings) * window
            parts = excess.clip(0), unexplained, wings * window
            own, whole, weights[batch] = (np.sqrt(np.square(each * visible).sum((1, 2))) for each in parts)
            ratios[batch], misfits[batch] = own / (weights[batch] + TINY), whole / (weights[batch] + TINY)
            weights[batch] *= radius <= widest  # what lies beyond the PSF's rim is no misfit of the others
            indices += batch.tolist()
            excesses += list(excess)
    return Halos(indices, excesses, ratios, misfits, weights)


def spikes_of(psf: Array) -> Array:
    distances = np.hypot(*np.ix_(*(np.arange(n) - n // 2 for n in psf.shape)))
    rings, outside = np.rint(distances).astype(int), distances > _SPIKES_BEGIN * max(psfs.fwhm(psf))
    medians = ndimage.median(psf, rings, np.arange(rings.max() + 1))
    return np.asarray(stamps.on_both_sides(psf - _SPIKY * medians[rings]).clip(0) * outside)


def share_for_spikes(psf: Array, brightest: float) -> float:
    """The share of the halos that stays so that spikes stay on their stars. The flux is in units of the noise."""
    return float(np.interp(brightest * spikes_of(psf).max(), _PLAIN_SPIKES, (0, 1)))


def _excess(squares: Array, width: float, rim: int) -> tuple[Array, Array]:
    """What stands on both sides of each square's middle, and how much more uneven each ring is than the outer ones.

    Unseen pixels are NaN. Beyond the `rim` of the PSF, what is round cannot be told from a nebula.
    """
    radius = squares.shape[1] // 2
    distances, edges = stamps.distances(radius), np.geomspace(_BEGINS[0] * width, radius, _RINGS + 1)
    rings = [ring for low, high in pairwise(edges) if (ring := (distances > low) & (distances <= high)).any()]
    low, levels, high = np.stack([stamps.quartiles(squares[:, ring]) for ring in rings], axis=2)
    outer = slice(-len(rings) // 3, None)
    middles, sky = [distances[ring].mean() for ring in rings], np.nan_to_num(levels[:, -1:])
    # The level under a ring is no surer than any ring further out is even.
    errors = _ROUND_ERROR * np.fmax.accumulate((high - low)[:, ::-1], axis=1)[:, ::-1]
    # A nebula's crest is no halo, so only what also stands on the curve through the outer rings counts.
    bowl = np.vander(np.square(middles), 2)
    over_the_curve = levels - np.nan_to_num(levels[:, outer]) @ (bowl @ np.linalg.pinv(bowl[outer])).T
    levels = np.nan_to_num(_beyond(np.minimum(levels - sky, over_the_curve.clip(0)), errors))
    round_levels = np.where(np.less(middles, rim), levels, 0)
    shares = np.stack([np.interp(distances, middles, row) for row in np.eye(len(rings))], dtype=np.float32)
    others = squares - sky[:, :, None] - np.tensordot(levels, shares, 1)
    one_sided = np.abs(others - np.flip(others, (1, 2)))[:, distances <= radius]
    scatter = stamps.quartiles(one_sided[:, ::3])[1, :, None, None]
    unevenness = np.nan_to_num(high - low - _UNEVEN * np.median((high - low)[:, outer], axis=1, keepdims=True))
    excess = np.tensordot(round_levels, shares, 1) + np.nan_to_num(
        _beyond(stamps.on_both_sides(others), _ERROR * scatter)
    )
    return excess, np.tensordot(unevenness.clip(0), shares, 1)


def _beyond(values: Array, errors: Array) -> Array:
    """Nothing within the errors, and from twice the errors on all."""
    return np.asarray(values * (np.abs(values) / (errors + TINY) - 1).clip(0, 1))
