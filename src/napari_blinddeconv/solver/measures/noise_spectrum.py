"""How the noise's power varies with frequency. Registering, stacking and demosaicing make it far from white.

The spectrum is the median periodogram of small patches. It shows the noise alone in two places. One is beyond the
PSF's cut-off, along the edges of the frequency plane. Interpolation acts on rows and on columns apart, so the inside
of the plane is the product of its edges. The other is an image that is mostly empty, where the median patch holds
nothing but noise at any frequency. The median patch also stands for noise that was filtered away beyond the cut-off.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from napari_blinddeconv.solver.arrays import MEDIAN_SIZE, TINY, Array, exact_quantile, quantile
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.spectra import small_transform, squared

# Larger patches resolve more frequencies, but fewer of them are empty. With too few, the noise is taken for white.
_SIDE = 16
_FREQUENCIES = np.arange(_SIDE // 2 + 1) / _SIDE
_FEWEST_PATCHES = 30
_MOST_PATCHES = 600
# Multiples of the golden ratio cover a view without falling into step with its rows.
_GOLDEN = np.arange(2 * _MOST_PATCHES) * 0.618034 % 1
# The bins from this one on are taken to lie beyond the cut-off. Those before the second hold the patch's own slope.
_OUTER = 6
_FIRST_CLEAN = 2
# The logarithm of the power falls by at most this share as much over the lower half of the bins as over the upper.
_LOWER_FALL = 0.7
# Between these frequencies, in cycles per pixel, a restoration decides what is detail and what is noise.
_RADII = np.hypot(*np.ix_(_FREQUENCIES, _FREQUENCIES))
_IN_BAND = (_RADII >= 0.12) & (_RADII <= 0.23)
# Noise is white if the logarithm of its power varies by less than this, beyond what chance allows.
_WHITE = 0.2
# No detector's noise is this many times weaker than what fills the quietest patches, which are this share of all. That
# filling is then filtered noise, if it has this correlation with the light, as photon noise has.
_FILTERED, _QUIETEST, _RISING = 1500, 0.15, 0.3
# Interpolation dims the finest noise by about this factor at most.
_MOST_DIMMED = 20
# Along the edges it may vary by more, since camera shake has no cut-off and lets some of the picture through.
_WHITE_EDGE = 0.35
# Planes are compared up to this many voxels from the middle of a stack.
_REACH = 32


@dataclass(frozen=True, eq=False)
class NoiseSpectrum:
    """`table` is the power from 0 to 0.5 cycles per pixel along Y and X, with a mean of 1 in the band that matters.

    `between_planes` is the correlation of one plane's noise with the next one's.
    """

    table: Array
    between_planes: float = 0.0
    level: float = 0.0  # the power in that band in the median patch, as a variance of white noise; 0 if not measured
    is_filtered: bool = False  # whether it was cut off at about the optics' own limit, as in an Airyscan's result

    @property
    def is_white(self) -> bool:
        return bool(self.between_planes == 0 and (self.table == 1).all())

    def at(self, frequencies: Sequence[Array]) -> Array:
        """The power at the frequencies of a `Grid`. The result broadcasts to a spectrum's shape."""
        rows, columns = (_interpolation(np.abs(f).ravel()) for f in frequencies[-2:])
        power = np.exp(np.matmul(rows @ np.log(self.table), columns.T, dtype=np.float32))
        if len(frequencies) == 3:
            twice = 2 * self.between_planes
            power = power * (1 + twice * np.cos(2 * np.pi * frequencies[0])) / (1 + twice)
        return np.asarray(power, np.float32)

    def seen_through(self, taps: Array) -> float:
        """The variance after these taps along Y and X, over that of white noise with the band's power."""
        gains = np.abs(fft.rfft(taps, _SIDE)) ** 2
        gains[1:-1] *= 2  # the negative frequencies
        return float(gains @ self.table @ gains / gains.sum() ** 2) / (1 + 2 * self.between_planes)


WHITE = NoiseSpectrum(np.ones((len(_FREQUENCIES),) * 2))


def measured_spectra(view: Observation) -> tuple[NoiseSpectrum, NoiseSpectrum]:
    """The spectrum as it follows from beyond the cut-off, and as it is if most of the view is empty."""
    patches = _patches(view)
    if len(patches) < _FEWEST_PATCHES:
        return WHITE, WHITE
    means, periodograms = _periodograms(patches)
    power = _median_of(periodograms)
    corner = power[_OUTER:, _OUTER:].mean()
    if corner == 0:
        return WHITE, WHITE
    power = np.maximum(power / corner, 1e-3)
    along_y, along_x = _without_signal(power[:, _OUTER:].mean(1)), _without_signal(power[_OUTER:].mean(0))
    power[:_FIRST_CLEAN, :_FIRST_CLEAN] = (power[_FIRST_CLEAN, 0] + power[0, _FIRST_CLEAN]) / 2
    smooth = np.exp(ndimage.uniform_filter(np.log(power), 3, mode="mirror"))
    chance = 2 / math.sqrt(len(patches))
    if max(np.abs(np.log(along_y)).max(), np.abs(np.log(along_x)).max()) < _WHITE_EDGE + chance:
        extended = WHITE.table
    else:
        extended = np.minimum(np.outer(along_y, along_x), np.maximum(power, smooth))
    empty = WHITE.table if np.abs(np.log(smooth)).max() < _WHITE + chance else power
    between_planes = _correlation_between_planes(view)
    if _is_filtered(means, periodograms, corner * min(extended[_IN_BAND].mean(), _MOST_DIMMED)):
        filtered = replace(_normalised(power, between_planes, corner), is_filtered=True)
        return filtered, filtered
    return _normalised(extended, between_planes, corner), _normalised(empty, between_planes, corner)


def _is_filtered(means: Array, periodograms: Array, noise: float) -> bool:
    in_band = periodograms[:, : len(_FREQUENCIES)][:, _IN_BAND].mean(1)
    if exact_quantile(in_band, _QUIETEST) < _FILTERED * noise or not np.ptp(means):
        return False
    return bool(np.corrcoef(means, np.log(in_band + TINY))[0, 1] > _RISING)


def _without_signal(edge: Array) -> Array:
    """The power along an edge of the frequency plane, less what straight edges in the picture leak into its start.

    Interpolation dims the upper half of the frequencies more than the lower half, which bounds the latter.
    """
    middle = len(edge) // 2
    upper_fall = max(edge[middle] / edge[_OUTER + 1 :].mean(), 1)
    bound = edge[middle] * upper_fall ** (_LOWER_FALL * (1 - (np.arange(middle) / middle) ** 2))
    clean = np.concatenate([np.minimum(edge[:middle], bound), edge[middle:]])
    clean[:_FIRST_CLEAN] = clean[_FIRST_CLEAN]
    return clean


def _patches(view: Observation) -> Array:
    """Evenly spread squares of seen pixels, from any of the planes."""
    if min(view.shape[-2:]) < _SIDE:
        return np.empty((0, _SIDE, _SIDE), np.float32)
    step = _SIDE // 2
    values, seen = (
        sliding_window_view(array, (_SIDE, _SIDE), (-2, -1))[..., ::step, ::step, :, :]
        for array in (view.values, view.seen)
    )
    count = math.prod(seen.shape[:-2])
    chosen = np.flatnonzero(np.bincount((_GOLDEN * count).astype(int)))
    places = np.unravel_index(chosen, seen.shape[:-2])
    whole = np.arange(len(chosen)) if view.seen.all() else np.flatnonzero(seen[places].all((1, 2)))
    whole = whole[np.linspace(0, len(whole) - 1, min(len(whole), _MOST_PATCHES)).astype(int)]
    return np.asarray(values[tuple(index[whole] for index in places)])


def _periodograms(patches: Array) -> tuple[Array, Array]:
    """Each patch's mean, and its power as a variance of white noise."""
    hann = np.sin(np.pi * (np.arange(_SIDE, dtype=np.float32) + 0.5) / _SIDE) ** 2
    window = np.outer(hann, hann)
    means = np.tensordot(patches, window / window.sum())
    return means, squared(small_transform((patches - means[:, None, None]) * (window / np.linalg.norm(window))))


def _median_of(power: Array) -> Array:
    """Of periodograms, scaled to their mean if they hold only noise."""
    median = np.sort(power.reshape(len(power), -1).T, axis=1)[:, len(power) // 2].reshape(power.shape[1:])
    median = median.astype(float)
    median[:: _SIDE // 2, :: _SIDE // 2] *= math.log(2) / MEDIAN_SIZE**2  # real bins have a lower median for their mean
    bins = np.arange(len(_FREQUENCIES))
    return np.asarray((median[bins] + median[-bins]) / (2 * math.log(2)))


def _correlation_between_planes(view: Observation) -> float:
    """From the finest detail within the planes, which is noise alone."""
    if len(view.shape) < 3 or view.shape[0] < 2:
        return 0.0
    middle = tuple(slice(max(n // 2 - _REACH, 0), n // 2 + _REACH) for n in view.shape)
    taps = filters.differences(4)
    fine = filters.correlated(view.values[middle], taps, (-2, -1))
    valid = filters.eroded(view.seen[middle], (len(taps),) * 2)
    pairs = valid[1:] & valid[:-1]
    if not pairs.any():
        return 0.0
    alike, unlike = (quantile(np.abs(fine[1:] + sign * fine[:-1]), 0.5, pairs) ** 2 for sign in (1, -1))
    correlation = float((alike - unlike) / (alike + unlike + TINY))
    return min(correlation, 0.49) if correlation > _WHITE / 2 else 0.0


def _normalised(table: Array, between_planes: float, unit: float) -> NoiseSpectrum:
    in_band = float(table[_IN_BAND].mean())
    return NoiseSpectrum(table / in_band, between_planes, in_band * float(unit))


def _interpolation(frequencies: Array) -> Array:
    """The matrix that interpolates the table's bins linearly."""
    return np.asarray((1 - np.abs(frequencies[:, None] - _FREQUENCIES) * _SIDE).clip(0))
