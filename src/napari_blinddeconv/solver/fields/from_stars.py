"""The PSF across a field of stars or beads: each bright, lone source is a sample of it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_blinddeconv.solver.arrays import TINY, Array, Shape
from napari_blinddeconv.solver.fields.smoothing import (
    NODES,
    Samples,
    Smoothed,
    across_frame,
    parabola,
    smoothed_field,
    smoother,
)
from napari_blinddeconv.solver.measures.noise import sky_noise_model
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import cores, filters
from napari_blinddeconv.solver.sky import stamps
from napari_blinddeconv.solver.sky.catalogue import LANCZOS
from napari_blinddeconv.solver.sky.star_fit import StarFit

# The core that varies has this radius in FWHMs, within these limits in pixels. Beyond it, the wings are shared.
_CORE = 3.0
_RADII = 8, 24
_FADING = 0.7, 1.0
# A source counts from the first signal-to-noise ratio on, and by half at the second.
_CLEAR, _FULL = 12, 80
# It is lone if no peak within the core has this share of its height.
_RIVAL = 0.15
_FEWEST, _FEWEST_IF_FORCED, _MOST_SOURCES = 25, 10, 500
# A source counts half if it is wider than the stars near it by this share.
_WIDER = 0.09
_EDGE_ROUNDS, _EDGE_REACH = 5, 0.8
# A field pays if it leaves at most this share of what one PSF leaves unexplained, and takes away at least that share
# of a PSF's energy.
_PAYING, _NOTICEABLE = 0.5, 0.001
# A departure from the one PSF loses this many times its error's variance, and leaves at least that share of it.
_CAUTION, _LEAST_SHARE = 2.0, 0.2


def core_radius(psf: Array) -> int:
    return min(int(np.clip(_CORE * psfs.mean_fwhm(psf), *_RADII)), min(psf.shape) // 2)


def star_field(views: Sequence[Observation], frame: Shape, psf: Array, forced: bool) -> Array | None:
    """PSFs by node, from standardised windows of one frame. None if stars are too few, or if one PSF does as well."""
    found = cores.mapped(lambda view: _in_window(view, psf, _MOST_SOURCES // len(views)), views)
    shapes, pixels, weights = map(np.concatenate, zip(*found, strict=True))
    if len(shapes) < (_FEWEST_IF_FORCED if forced else _FEWEST):
        return None
    field = smoothed_field(_without_galaxies(Samples(shapes, across_frame(pixels, frame), weights)))
    pays = field.varying < _PAYING * field.uniform and field.uniform - field.varying > _NOTICEABLE
    return _with_wings(field, psf) if forced or pays else None


def _without_galaxies(samples: Samples) -> Samples:
    """Nothing is sharper than a star. So the widths' trend is drawn along their lower edge, and what is wider goes."""
    widths, weights = samples.log_widths(), samples.weights
    others = 1 - np.eye(len(widths))
    for index in range(2 * _EDGE_ROUNDS):
        if index < _EDGE_ROUNDS:
            trend = parabola(samples, widths, weights)
        else:
            trend = smoother(samples.places, samples.places, weights * others, _EDGE_REACH) @ widths
        excess = (widths - trend) / _WIDER
        weights = samples.weights / (1 + np.where(excess > 0, excess, excess / 3) ** 4)
    return replace(samples, weights=weights)


def _with_wings(field: Smoothed, psf: Array) -> Array:
    """Each core is set into the wings of `psf`, and departs from that PSF only as far as it surely does."""
    window = _window(core_radius(psf))
    usual = psfs.resized(psf, window.shape) * window
    departures = field.psfs * usual.sum() - usual
    power, noise = (filters.gaussian(np.square(each), 1.0, (2, 3)) for each in (departures, field.errors * usual.sum()))
    departures *= (1 - _CAUTION * noise / (power + TINY)).clip(0)
    whole = np.maximum(psf + psfs.resized(departures, (NODES, NODES, *psf.shape)), _LEAST_SHARE * psf)
    return np.asarray(whole / whole.sum((2, 3), keepdims=True), np.float32)


def _window(radius: int) -> Array:
    return np.interp(stamps.distances(radius) / radius, _FADING, (1, 0)).astype(np.float32)


def _in_window(view: Observation, psf: Array, most: int) -> tuple[Array, Array, Array]:
    """The cores of the `most` brightest lone sources, their places in the frame, and their weights."""
    radius, fit = core_radius(psf), StarFit(view, psf, sky_noise_model(view))
    significance, stars, reach = fit.locate(), fit.stars, radius + LANCZOS
    usable = (significance > _CLEAR) & ~stars.outshone(radius, _RIVAL)
    usable &= ((stars.places >= reach) & (stars.places < np.subtract(view.shape, reach + 1))).all(1)
    usable &= stamps.cut_out(view.seen, stars.places, math.ceil(fit.width)).all((1, 2))
    chosen = np.flatnonzero(usable)[np.argsort(-significance[usable], kind="stable")][:most]
    places, window = stars.places[chosen], _window(radius)
    squares, rim = stamps.cut_out(view.values, places, reach), np.pad(window, LANCZOS) == 0
    shapes = stamps.centred(squares - np.median(squares[:, rim], axis=1)[:, None, None], places)
    # The rim's level holds the PSF's own wings, which are put back.
    own = psfs.resized(psf, rim.shape)
    pedestal = float(np.median(own[rim]))
    fluxes = (shapes * window).sum((1, 2)) / ((psfs.resized(psf, window.shape) - pedestal) * window).sum()
    good = fluxes > 0
    shapes = (shapes[good] / fluxes[good, None, None] + pedestal) * window
    weights = 1 / (1 + np.square(_FULL / significance[chosen][good]))
    return shapes / shapes.sum((1, 2), keepdims=True), view.positions(np.rint(places[good]).astype(int)), weights
