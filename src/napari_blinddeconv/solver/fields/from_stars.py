"""The PSF across a field of stars or beads: each bright, lone source is a sample of it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage, spatial

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.fields.smoothing import (
    NODES,
    Samples,
    Smoothed,
    across_frame,
    parabola,
    smoothed_field,
    smoother,
)
from napari_blinddeconv.solver.measures.ground import without_background
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.sky import stamps
from napari_blinddeconv.solver.sky.catalogue import LANCZOS

# The core that varies has this radius in FWHMs, within these limits in pixels. Beyond it, the wings are shared.
_CORE = 3.0
_RADII = 8, 24
_FADING = 0.7, 1.0
# A source stands this many times the scatter of the sky high. From that height on, it counts fully.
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
_CENTRING_STEPS = 10


def core_radius(psf: Array) -> int:
    return min(int(np.clip(_CORE * psfs.mean_fwhm(psf), *_RADII)), min(psf.shape) // 2)


def star_field(views: Sequence[Observation], frame: Shape, psf: Array, forced: bool) -> Array | None:
    """PSFs by node, from standardised windows of one frame. None if stars are too few, or if one PSF does as well."""
    found = [_in_window(view, psf, _MOST_SOURCES // len(views)) for view in views]
    cores, pixels, weights = map(np.concatenate, zip(*found, strict=True))
    if len(cores) < (_FEWEST_IF_FORCED if forced else _FEWEST):
        return None
    field = smoothed_field(_without_galaxies(Samples(cores, across_frame(pixels, frame), weights)))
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
    departures *= (1 - _CAUTION * noise / (power + 1e-20)).clip(0)
    whole = np.maximum(psf + psfs.resized(departures, (NODES, NODES, *psf.shape)), _LEAST_SHARE * psf)
    return np.asarray(whole / whole.sum((2, 3), keepdims=True), np.float32)


def _window(radius: int) -> Array:
    distances = np.hypot(*np.ogrid[-radius : radius + 1, -radius : radius + 1])
    return np.interp(distances / radius, _FADING, (1, 0)).astype(np.float32)


def _in_window(view: Observation, psf: Array, most: int) -> tuple[Array, Array, Array]:
    radius, width = core_radius(psf), psfs.mean_fwhm(psf)
    values = without_background(view).values
    places, heights = _lone_peaks(view, values, radius, width)
    places, heights = places[:most], heights[:most]
    squares = stamps.cut_out(values, places, radius + LANCZOS)
    window = _window(radius)
    rim = np.pad(window, LANCZOS) == 0
    squares = squares - np.median(squares[:, rim], axis=1)[:, None, None]
    offsets = _centres(squares, width).clip(-1.5, 1.5)
    cores = stamps.shifting(-offsets[:, 0], radius) @ squares @ stamps.shifting(-offsets[:, 1], radius).swapaxes(1, 2)
    # The rim's level holds the PSF's own wings, which are put back.
    own = psfs.resized(psf, rim.shape)
    pedestal = float(np.median(own[rim]))
    fluxes = (cores * window).sum((1, 2)) / ((psfs.resized(psf, window.shape) - pedestal) * window).sum()
    good = fluxes > 0
    cores = (cores[good] / fluxes[good, None, None] + pedestal) * window
    weights = 1 / (1 + np.square(_FULL / heights[good]))
    return cores / cores.sum((1, 2), keepdims=True), view.positions(places[good]), weights


def _lone_peaks(view: Observation, values: Array, radius: int, width: float) -> tuple[Array, Array]:
    """From the highest down, with their heights over the scatter of the sky."""
    contrast = filters.gaussian(values, width / 2.5) - filters.gaussian(values, 1.5 * width)
    middle, low = np.quantile(contrast[::3, ::3], [0.5, 0.16])
    heights = contrast / np.float32(middle - low + 1e-12)
    peaks = np.argwhere(heights > _CLEAR * _RIVAL * 2)
    peaks = peaks[stamps.cut_out(heights, peaks, 1).max((1, 2)) == heights[tuple(peaks.T)]]
    tops = heights[tuple(peaks.T)]
    pairs = spatial.KDTree(peaks).query_pairs(radius, output_type="ndarray")
    one, other = np.concatenate([pairs, pairs[:, ::-1]]).T
    lone = tops > _CLEAR
    lone[one[tops[other] > _RIVAL * tops[one]]] = False
    reach = radius + LANCZOS
    lone &= ((peaks >= reach) & (peaks < np.subtract(view.shape, reach))).all(1)
    lone &= ~ndimage.maximum_filter(~view.seen, int(2 * width) | 1)[tuple(peaks.T)] if not view.seen.all() else True
    order = np.flatnonzero(lone)[np.argsort(-tops[lone], kind="stable")]
    return peaks[order], tops[order]


def _centres(squares: Array, width: float) -> Array:
    """Under a Gaussian weight, from the middle of each square."""
    pixels = np.arange(squares.shape[1]) - squares.shape[1] // 2
    centres = np.zeros((len(squares), 2))
    for _ in range(_CENTRING_STEPS):
        down, across = np.exp(-0.5 * np.square((pixels - centres.T[..., None]) / (0.6 * width)))
        light = (squares * down[:, :, None] * across[:, None]).clip(0) + 1e-20
        centres = np.column_stack([light.sum(2) @ pixels, light.sum(1) @ pixels]) / light.sum((1, 2))[:, None]
    return centres
