"""Telling two close stars from one oblong source. Both are fitted to a stamp, and the better fit is taken."""

import math
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from scipy import fft

from napari_blinddeconv.solver.arrays import TINY, Array
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.numerics.spectra import small_inverse
from napari_blinddeconv.solver.sky import stamps
from napari_blinddeconv.solver.sky.catalogue import LANCZOS, Catalogue, spread_factors
from napari_blinddeconv.solver.sky.stamp_fit import least_squares

# In FWHMs: the radius of the fit, and how far apart the stars of a pair are at least.
_RADIUS = 1.7
CLOSEST = 0.55
_STEPS = 5
# A pair must fit better by this many variances of the noise, and leave at most this share of its light beyond that.
_BETTER = 4
_MISFIT = 0.04
# The fainter star has at least this share of the light. Less may be the PSF's error.
_LEAST_SHARE = 0.15

# From a row of parameters for each stamp: the half-spectrum of the scene, and its derivative by each of them.
Model = Callable[[Array], tuple[Array, Array]]


def split(
    rest: Array, weights: Array, sources: Catalogue, kernels: Array, variances: Array, width: float
) -> tuple[Array, Catalogue]:
    """Which `sources` are pairs, and their stars. `rest` is without any source, and each has its PSF and its noise."""
    radius = math.ceil(_RADIUS * width)
    side = 2 * (radius + LANCZOS) + 1
    otfs = fft.rfft2(psfs.resized(kernels, (len(kernels), side, side)))[:, None]
    within = stamps.cut_out(weights, sources.places, radius) * (stamps.distances(radius) < radius + 0.5)

    def blurred(spectra: Array) -> Array:
        return small_inverse(otfs * spectra)[..., LANCZOS:-LANCZOS, LANCZOS:-LANCZOS]

    def fitted(model: Model, parameters: Array, longest: Array) -> tuple[Array, Array]:
        for _ in range(_STEPS):
            scene, slopes = model(parameters)
            steps, _, misfits = least_squares(data - blurred(scene[:, None])[:, 0], within, blurred(slopes))
            parameters = parameters + steps.clip(-longest, longest)
        return parameters, misfits

    pixels, fluxes = np.rint(sources.places), sources.fluxes[:, None]
    oblong, start = partial(_oblong, side), np.hstack([fluxes, sources.places - pixels, sources.spreads])
    own = blurred(oblong(start)[0][:, None])[:, 0]
    data = stamps.cut_out(rest, sources.places, radius) + sources.shares[:, None, None] * own
    longest = np.hstack([fluxes, np.full((len(fluxes), 2), width)]) / 4
    one, one_misfit = fitted(oblong, start, np.hstack([longest, np.full((len(fluxes), 3), width / 4)]))
    # Two equal stars at these offsets have the same spread.
    turned = np.sqrt(2 * (one[:, 4] + 1j * one[:, 5]))
    away = np.column_stack([np.zeros(len(one)), turned.real, turned.imag])
    half = one[:, :3] * (0.5, 1, 1)
    two, two_misfit = fitted(partial(_pair, side), np.hstack([half + away, half - away]), np.tile(longest, 2))

    two = two.reshape(-1, 2, 3)
    allowed = 2 * variances * within.sum((1, 2)) + _MISFIT**2 * (np.square(own) * within).sum((1, 2))
    are_pairs = two_misfit < np.minimum(one_misfit - _BETTER * variances, allowed)
    are_pairs &= two[:, :, 0].min(1) > _LEAST_SHARE * np.abs(two[:, :, 0].sum(1)) + TINY
    are_pairs &= np.linalg.norm(two[:, 0, 1:] - two[:, 1, 1:], axis=1) > CLOSEST * width
    found = two[are_pairs].reshape(-1, 3)
    places = found[:, 1:] + pixels[are_pairs].repeat(2, 0)
    return are_pairs, Catalogue.of_points(places, fluxes=found[:, 0], shares=np.ones(len(found)))


@lru_cache
def _shift_factors(side: int) -> Array:
    y, x = np.ix_(fft.fftfreq(side), fft.rfftfreq(side))
    return np.asarray(-2j * np.pi * np.stack(np.broadcast_arrays(y, x)), np.complex64)


def _source(factors: Array, parameters: Array) -> tuple[Array, Array]:
    """The first parameter is the flux, and each of the others adds its factor to the spectrum's logarithm."""
    exponents = np.tensordot(parameters[:, 1:].astype(np.float32), factors, 1)[:, None]
    # A complex exponential is several times slower.
    unit = np.exp(exponents.real.clip(None, 1)) * (np.cos(exponents.imag) + 1j * np.sin(exponents.imag))
    scene = parameters[:, 0, None, None, None].astype(np.float32) * unit
    return scene[:, 0], np.concatenate([unit, scene * factors], 1)


def _oblong(side: int, parameters: Array) -> tuple[Array, Array]:
    """A flux, a place and a spread."""
    return _source(np.concatenate([_shift_factors(side), spread_factors(side)]), parameters)


def _pair(side: int, parameters: Array) -> tuple[Array, Array]:
    """A flux and a place, twice."""
    (first, of_first), (second, of_second) = (_source(_shift_factors(side), own) for own in np.hsplit(parameters, 2))
    return first + second, np.concatenate([of_first, of_second], 1)
