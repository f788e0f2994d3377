"""What a flat image shows of its blur, by direction and frequency.

A power spectrum alone cannot tell a soft specimen from blur, and is blind to phase. So the image is also compared with
skeletons of itself: its peaks, ridges and edges, thinned to one pixel. The cross-spectrum with a skeleton is the
spectrum of the mean peak, ridge or edge, which is the PSF's times that of the specimen's typical feature.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import fft, sparse

from napari_blinddeconv.solver.arrays import TINY, Array, Mask, Shape, exact_quantile, quantile, thinned
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.spectra import squared

DIRECTIONS = 16  # around the whole circle
# In cycles per pixel. They lie closer together where a PSF's spectrum changes fast.
FREQUENCIES = 0.012 + 0.488 * np.linspace(0, 1, 18) ** 1.45
# Deviations in pixels: of the background that is taken away, and of the neighbourhood that sets the local contrast.
_BACKGROUND = 8.0
_NEIGHBOURHOOD = 17
_TAPER = 9
# Power under this share of the strongest frequencies' counts as none.
_FAINTEST = 1e-7
VALLEYS = 12  # the last columns


def signatures(values: Array, seen: Mask) -> Array:
    """A row of numbers for each direction."""
    taper = (2 * filters.box(np.pad(seen, _TAPER).astype(np.float32), _TAPER, (0, 1)) - 1).clip(0)
    taper = filters.gaussian(np.square(taper[_TAPER:-_TAPER, _TAPER:-_TAPER]), 1.5)
    detail = (values - filters.gaussian(values, _BACKGROUND)) * taper
    shape = tuple(fft.next_fast_len(n, real=True) for n in values.shape)
    bins = _bins(shape)
    spectrum = fft.rfft2(detail, shape).ravel()
    power = bins @ squared(spectrum)
    even, odd = [_levels(power)], []
    for weights in _weightings(detail):
        even.append(_levels(bins @ squared(fft.rfft2(detail * weights, shape).ravel())))
    for skeleton in _skeletons(values):
        other = fft.rfft2(skeleton * taper, shape).ravel()
        own, cross = bins @ squared(other), spectrum * other.conj()
        scale = np.sqrt(power * own) + TINY
        even += [_levels(own), bins @ cross.real / scale]
        odd.append(bins @ cross.imag / scale)
    valleys = np.tile(_valleys(values), (DIRECTIONS, 1))
    return np.concatenate([_around(even, 1), _around(odd, -1), valleys], axis=1, dtype=np.float32)


def _valleys(values: Array) -> list[float]:
    """How much of the light around them the deepest valleys have. Haze fills them, which no spectrum shows."""
    around, found = filters.gaussian(values, _BACKGROUND), []
    for deviation in (1.2, 2.5):
        smooth = filters.gaussian(values, deviation)
        dark = quantile(smooth, 0.005)
        light, lit = thinned(smooth) - dark, thinned(around) - dark
        relative = light / (np.abs(lit) + TINY)
        for least in exact_quantile(lit, 0.5), exact_quantile(lit, 0.8), 0.1 * exact_quantile(lit, 0.99):
            shares = relative.compress(lit >= min(least, lit.max()))
            found += [min(max(exact_quantile(shares, low), -1), 1) for low in (0.01, 0.1)]
    return found


def _weightings(detail: Array) -> Iterator[Array]:
    """Weights under which all places count alike, the strongest count most, and the sharpest do."""
    fine, coarse = filters.gaussian(detail, 1.0), filters.gaussian(detail, 2.2)
    contrast, fine_contrast = (filters.box(np.square(each), _NEIGHBOURHOOD, (0, 1)) for each in (fine, fine - coarse))
    contrast, fine_contrast = filters.gaussian(contrast, 3.0), filters.gaussian(fine_contrast, 3.0)
    usual = contrast.mean() + TINY
    yield 1 / np.sqrt(contrast / usual + np.float32(0.03))
    yield np.sqrt(contrast.clip(0) / usual)
    yield np.square(fine_contrast / (contrast + usual)) * np.float32(100)


def _skeletons(values: Array) -> Iterator[Array]:
    fine, coarse = filters.gaussian(values, 1.2), filters.gaussian(values, 3.5)
    relief = fine - coarse
    for heights in (relief, -relief):
        down, across = _is_crest(heights, 0), _is_crest(heights, 1)
        raised = heights.clip(0)
        yield raised * raised * (down & across)
        yield raised * np.sqrt(raised) * (down | across)
    yield relief * relief * relief
    slope_y, slope_x = np.gradient(fine)
    steepness = slope_y * slope_y + slope_x * slope_x
    on_edge = np.where(np.abs(slope_y) > np.abs(slope_x), _is_crest(steepness, 0), _is_crest(steepness, 1))
    weights = np.sqrt(steepness) * on_edge
    yield -np.gradient(slope_y * weights, axis=0) - np.gradient(slope_x * weights, axis=1)


def _is_crest(heights: Array, axis: int) -> Mask:
    return np.asarray((heights > np.roll(heights, 1, axis)) & (heights >= np.roll(heights, -1, axis)))


def _levels(power: Array) -> Array:
    """Logarithms that do not depend on the image's contrast."""
    strongest = power.reshape(-1, len(FREQUENCIES))[:, 1:5].mean() + TINY
    return np.asarray(np.log(power / strongest + _FAINTEST) / 4)


def _around(halves: list[Array], sign: int) -> Array:
    """From half of the directions to all of them. In the opposite direction, a value is `sign` times as much."""
    half = np.concatenate([each.reshape(DIRECTIONS // 2, -1) for each in halves], axis=1)
    return np.concatenate([half, sign * half])


@lru_cache(2)
def _bins(shape: Shape) -> sparse.csr_array:
    """The matrix that averages a real transform's bins around each frequency in each direction of the half plane."""
    y, x = np.broadcast_arrays(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1]))
    radius = np.hypot(y, x).ravel()
    used = np.flatnonzero((radius > 0) & (radius < 0.55))
    ring = np.interp(radius[used], FREQUENCIES, np.arange(len(FREQUENCIES))).clip(0, len(FREQUENCIES) - 1.001)
    sector = sector_of(y, x).ravel()[used].clip(0, DIRECTIONS // 2 - 1.001)
    rows, weights = [], []
    for next_sector, next_ring in np.ndindex(2, 2):
        sectors, rings = sector.astype(int) + next_sector, ring.astype(int) + next_ring
        rows.append(sectors * len(FREQUENCIES) + rings)
        weights.append((1 - np.abs(sector - sectors)) * (1 - np.abs(ring - rings)))
    row, weight = np.concatenate(rows), np.concatenate(weights)
    size = DIRECTIONS // 2 * len(FREQUENCIES)
    weight /= np.bincount(row, weight, size)[row] + TINY
    return sparse.csr_array((weight.astype(np.float32), (row, np.tile(used, 4))), shape=(size, len(radius)))


def sector_of(y: Array, x: Array) -> Array:
    """The direction's fractional index. Directions lie half a step off the axes, so each stays within a half plane."""
    return np.asarray((np.arctan2(y, x) / (2 * np.pi) + 0.25) * DIRECTIONS - 0.5)
