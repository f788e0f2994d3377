"""How wide a source is before the blur: as much as its measured spread and the error of that say.

A source is a point, or a Gaussian of some size, shape and angle. How common each size is, is learnt from the sources of
the frame, so that a faint one counts as a star in a cluster and as a galaxy in a deep field. The estimate is the mean
over those hypotheses. Spreads are in units of the PSF's variance.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from napari_blinddeconv.solver.arrays import TINY, Array
from napari_blinddeconv.solver.sky.catalogue import batches

# The Gaussians' variances, and for each ellipticity how many angles are tried.
_SIZES = np.geomspace(0.15, 3, 9)
_ANGLES = {0: 1, 0.35: 6, 0.7: 10}
# What is assumed of a frame counts as this many sources: that half are points, and that stars differ by this spread.
_ASSUMED = 6
_USUAL_SCATTER = 0.04
# The clearest sources tell how much stars differ, and so many others how common each size is.
_CLEAR, _MOST_SOURCES = 40, 600
_STEPS = 20
# So many sources are tried as the typical star. Galaxies are oblong by this spread, and this share of all is narrower.
_MOST_TRIED, _GALAXIES_SCATTER, _NARROWER = 100, 0.15, 0.01
# Less of a spread than this counts as none, which saves drawing it.
_NEGLIGIBLE = 0.01


@dataclass(frozen=True)
class Shapes:
    """For each source: its signal-to-noise ratio, and its spread as the fit of a point sees it, with the errors."""

    significance: Array
    spreads: Array
    errors: Array

    def __getitem__(self, chosen: Array) -> "Shapes":
        return Shapes(*(column[chosen] for column in vars(self).values()))


def as_seen(spreads: Array) -> Array:
    """A fit that begins with a point sees less and less of a growing spread."""
    return np.asarray(spreads / (1 + spreads[:, :1]))


def _hypotheses() -> tuple[Array, Array]:
    """Their spreads as they are seen, and for the point and each size, the probability of each."""
    shapes = [(e * np.exp(2j * np.pi * k / count), 1 / count) for e, count in _ANGLES.items() for k in range(count)]
    spreads = [(0, 0, 0), *((size, size * turned.real, size * turned.imag) for size in _SIZES for turned, _ in shapes)]
    by_size = np.zeros((1 + len(_SIZES), len(spreads)))
    by_size[0, 0], by_size[1:, 1:] = 1, np.kron(np.eye(len(_SIZES)), [share / len(_ANGLES) for _, share in shapes])
    return as_seen(np.array(spreads)), by_size


_SPREADS, _BY_SIZE = _hypotheses()
_POWERS = np.vstack([_SPREADS.T, np.square(_SPREADS.T)], dtype=np.float32)
_USUAL_SHARES = np.array([len(_SIZES), *[1] * len(_SIZES)]) / (2 * len(_SIZES))


@dataclass(frozen=True)
class Population:
    """The `shares` of points and of each size among a frame's sources, and the `scatter` of its stars' spreads."""

    shares: Array
    scatter: float
    halo: float = 0.0  # the share of each star's halo that stays

    def likely_spreads(self, shapes: Shapes) -> tuple[Array, Array]:
        """Each source's spread, and the probability that it is a point."""
        seen, chances = np.zeros(shapes.spreads.shape), np.zeros(len(shapes.spreads))
        for batch in batches(np.arange(len(chances)), len(_SPREADS)):
            odds = (self.shares @ _BY_SIZE).astype(np.float32) * _likelihoods(shapes, batch, self.scatter)
            odds /= odds.sum(1, keepdims=True)
            seen[batch], chances[batch] = odds @ _POWERS[:3].T, odds[:, 0]
        sizes = seen[:, :1]
        return seen / (1 - sizes) * (1 - _NEGLIGIBLE / sizes.clip(_NEGLIGIBLE)), chances


USUAL = Population(_USUAL_SHARES, 2 * _USUAL_SCATTER)


def population_of(shapes: Shapes) -> Population:
    """By expectation and maximisation."""
    is_clear = shapes.significance > _CLEAR
    # Of the clear sources, the narrower half are stars.
    clear, errors = shapes.spreads[is_clear], shapes.errors[is_clear]
    stars = clear[:, 0] <= max(np.median(clear[:, 0]), 0) if len(clear) else np.zeros(0, bool)
    departures = (np.square(clear[stars]) - np.square(errors[stars])).mean(1)
    scatter = np.quantile([*departures, *[_USUAL_SCATTER**2] * (_ASSUMED // 2)], 0.75)
    scatter = max(float(scatter), _USUAL_SCATTER**2) ** 0.5
    others = np.flatnonzero(~is_clear)
    likelihoods = _likelihoods(shapes, others[:: 1 + len(others) // _MOST_SOURCES], scatter) @ _BY_SIZE.T
    shares = _USUAL_SHARES
    for _ in range(_STEPS):
        odds = shares * likelihoods
        counts = (odds / (odds.sum(1, keepdims=True) + TINY)).sum(0) + _ASSUMED * _USUAL_SHARES
        shares = counts / counts.sum()
    return Population(shares, scatter)


def on_the_locus(shapes: Shapes) -> Array:
    """Each source's probability of being a star, under a PSF that may be far off.

    Stars have one spread, galaxies are wider than that, and hardly anything is narrower. Each source is tried as the
    typical star, and the one is taken that explains all of them best.
    """
    away = shapes.spreads - shapes.spreads[:_MOST_TRIED, None]
    variances = np.square(shapes.errors) + np.square(shapes.errors[:_MOST_TRIED, None]) / 2 + _USUAL_SCATTER**2

    def bell(offsets: Array, variances: Array) -> Array:
        return np.asarray((np.exp(-np.square(offsets) / variances / 2) / np.sqrt(2 * np.pi * variances)).prod(-1))

    stars = bell(away, variances)
    wider = special.ndtr((away[..., 0] - _USUAL_SCATTER) / np.sqrt(variances[..., 0]))
    others = bell(away[..., 1:], variances[..., 1:] + _GALAXIES_SCATTER**2) * (wider + _NARROWER) + _NARROWER**2
    best = np.log(stars + others).sum(1).argmax()
    return np.asarray(stars[best] / (stars[best] + others[best]))


def _likelihoods(shapes: Shapes, chosen: Array, scatter: float) -> Array:
    """For each of these sources, of each hypothesis over that of the likeliest."""
    weights = 1 / (np.square(shapes.errors[chosen]) + scatter**2)
    logarithms = np.hstack([shapes.spreads[chosen] * weights, -weights / 2], dtype=np.float32) @ _POWERS
    return np.asarray(np.exp(np.maximum(logarithms - logarithms.max(1, keepdims=True), math.log(TINY))))
