"""Measuring the noise: its level, and its rise with the light.

It is measured by differences of a high order, which blur leaves nearly empty. Those see only the finest part of the
noise, so its spectrum then gives the level at the frequencies that a restoration works on.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import cast

import numpy as np
from scipy import optimize

from napari_blinddeconv.solver.arrays import TINY, Array, Mask, quantile, thinned, thinned_indices
from napari_blinddeconv.solver.measures.noise_spectrum import WHITE, NoiseSpectrum, measured_spectra
from napari_blinddeconv.solver.model.methods import Scenery
from napari_blinddeconv.solver.model.observation import Observation, once
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.grid import Grid

# Edges are in the largest responses, so only this share of the smallest is averaged. A median would
# do the same, but on integer data it moves in steps, and is often zero.
_SHARE = 0.8
_MEAN_OF_SHARE = 0.5586  # of the absolute value of a unit Gaussian
# The noise is measured between these quantiles of the brightness, wherever there are enough pixels.
_QUANTILES = 0, 0.2, 0.4, 0.6, 0.75, 0.86, 0.93, 0.97, 0.99, 0.997
# Whole counts give many equal brightnesses. Those that differ by less than this do so only by rounding.
_TIE = 1e-5
_LEAST_PIXELS = 100
_MOST_PIXELS = 8000
# Keeps the weights of noiseless data finite, in standardised units.
LEAST_VARIANCE = 1e-8
_DARK_PHOTONS = 3000
# Up to this variance, in squared counts or photons, noise is far from Gaussian.
_FEW_COUNTS = 0.5
# White noise measures about the same with differences of any order.
_WHITENESS = 0.8
# A stated gain holds if the variances that follow from it are within this factor of the measured ones.
_GAIN_TOLERANCE = 2.5
# Blotches are measured after smoothing by this deviation, by this quantile of the depths of pits up to this wide.
_STAR_SCALE, _DEEP, _PIT = 1.5, 0.7, 9
# Between these ratios to the noise, blotches come to count as noise. Fainter ones may be those of a nebula.
_BLOTCHY = 4, 10
# They stop counting as they rise these times as high as they fall, since a crowd of faint stars does that.
_SKEWED = 1.25, 1.7
_SIMULATED, _REACH = 96, 200  # pixels along each side of the simulated noise, and from the view's middle
# A video's compression errs by about this many deviations.
_CODEC_NOISE = 0.025


@dataclass(frozen=True)
class NoiseModel:
    """Photon noise plus read noise: `floor` is the variance at the level `dark`, and `gain` its rise above that.

    The camera's offset and read noise cannot be told apart in one image, and need not be: both are in `floor`.
    Variances are those of white noise with the same power where `spectrum` is 1.
    """

    gain: float
    floor: float
    dark: float
    spectrum: NoiseSpectrum = WHITE
    stated: bool = False  # whether the gain is the one that the file or the user stated

    @property
    def photon(self) -> float:
        """What one photon adds. Under even noise, a size at which the dark holds many of them."""
        return max(self.gain, (self.floor / _DARK_PHOTONS) ** 0.5)

    def variance(self, values: Array) -> Array:
        return cast("Array", self.floor + self.gain * (values - self.dark).clip(0))


@once
def fine_noise_level(view: Observation) -> float:
    """The deviation of white noise with the same second differences along Y and X. The papers' weights go by it."""
    response, valid = _response(view, 2)
    return _deviation(thinned(response, valid))


@once
def noise_level(view: Observation) -> float:
    """The typical deviation, which is higher where neighbours' noise is alike."""
    return fine_noise_level(view) / math.sqrt(_spectra(view)[0].seen_through(filters.differences(2)))


def noise_colour(view: Observation, grid: Grid) -> Array:
    """The noise's power at each frequency of `grid`, in units of the square of `noise_level`."""
    return _spectra(view)[0].at(grid.frequencies)


@once
def noise_model(view: Observation) -> NoiseModel:
    """The noise's variance against the brightness. A stated gain is used only if the pixels bear it out."""
    spectrum = _spectra(view)[0]
    means, robust, plain = _variances_by_brightness(view)
    rise, dark, seen_through = means - means[0], float(means[0]), spectrum.seen_through(filters.differences(4))
    # Where few pixels have a count at all, those few are the noise, and no outliers.
    steps = np.diff(np.unique(thinned(view.values, view.seen, _MOST_PIXELS)))
    count = float(steps.min()) if steps.size > 1 else 0.0
    quantum = max(count, _fitted_line(rise, robust + LEAST_VARIANCE)[1])
    variances = np.maximum(robust, np.minimum(plain, _FEW_COUNTS * quantum**2)) / seen_through + LEAST_VARIANCE
    if spectrum.is_filtered:  # it has too little left at the finest scale to go by
        variances *= max(spectrum.level / float(np.interp(view.median, means, variances)), 1)
    if view.gain is not None:
        ratios = (variances[0] + view.gain * rise) / variances
        if np.median(ratios[len(ratios) // 2 :]) > 1 / _GAIN_TOLERANCE and ratios.max() < _GAIN_TOLERANCE:
            return NoiseModel(view.gain, float(variances[0]), dark, spectrum, stated=True)
    floor, gain = _fitted_line(rise, variances)
    return NoiseModel(gain, max(floor, count**2 / 12, LEAST_VARIANCE), dark, spectrum)


def _fitted_line(rise: Array, variances: Array) -> list[float]:
    """Its start and its slope, with the least relative error."""
    rows = np.stack([np.ones_like(rise), rise], 1) / variances[:, None]
    return list(optimize.nnls(rows, np.ones_like(rise))[0].tolist())


def noises_of(frames: Sequence[Observation], scenery: Scenery) -> list[NoiseModel]:
    """Of frames that are averaged. What compression adds is alike in all, and so counts once for each other frame."""
    shared = 0 if scenery.counts_photons else (len(frames) - 1) * _CODEC_NOISE**2
    return [replace(noise, floor=noise.floor + shared) for noise in map(noise_model, frames)]


@once
def sky_noise_model(view: Observation) -> NoiseModel:
    """For a view that is mostly empty. If its noise is not white, all that fills the empty places counts as noise.

    Enlarging and demosaicing leave too little of the finest noise to go by, so the spectrum's level is a bound.
    """
    noise, spectrum = noise_model(view), _spectra(view)[1]
    if not noise.spectrum.is_white:
        taps = filters.differences(4)
        floor = noise.floor * noise.spectrum.seen_through(taps) / spectrum.seen_through(taps)
        factor = max(noise.spectrum.level / float(noise.variance(np.array(view.median))), 1.0)
        noise = replace(noise, floor=max(floor, factor * noise.floor), gain=factor * noise.gain, spectrum=spectrum)
    blotchiness = _blotchiness(view, noise)
    return replace(noise, floor=noise.floor * max(blotchiness * float(np.interp(blotchiness, _BLOTCHY, (0, 1))), 1.0))


def _blotchiness(view: Observation, noise: NoiseModel) -> float:
    """The variance at a star's scale, over the model's. Denoising leaves blotches of that size, and nothing finer.

    It is measured by the pits between the blotches, since stars make none.
    """
    view = view.cropped(tuple(slice(max(n // 2 - _REACH, 0), n // 2 + _REACH) for n in view.shape))
    if len(view.shape) > 2 or not view.seen.any():
        return 1.0
    grid = Grid((_SIMULATED,) * 2, (1.0, 1.0))
    white = np.random.default_rng(0).standard_normal(grid.shape, np.float32)
    simulated = grid.filtered(white, np.sqrt(noise.floor * noise.spectrum.at(grid.frequencies)))

    def depth(smooth: Array, seen: Mask) -> float:
        pits = thinned(filters.least(-filters.least(-smooth, _PIT), _PIT) - smooth, seen)
        return float(np.quantile(pits, _DEEP))

    smooth, level = filters.gaussian(view.values, _STAR_SCALE), filters.box(view.values, 2 * _PIT + 1, (0, 1))
    dark = view.seen & (level <= quantile(level, 1 - _DEEP, view.seen))
    low, middle, high = np.quantile(thinned(smooth, dark), (0.05, 0.5, 0.95))
    evenness = float(np.interp((high - middle) / (middle - low + TINY), _SKEWED, (1, 0)))
    return (
        evenness
        * (depth(smooth, dark) / depth(filters.gaussian(simulated, _STAR_SCALE), np.ones(grid.shape, bool))) ** 2
    )


@once
def is_white(view: Observation) -> bool:
    """Whether the noise in the darker half is roughly white, or absent. Demosaicing and compression smooth it."""
    dark = view.values <= view.median
    low, high = (
        _deviation(thinned(response, valid & dark)) for response, valid in (_response(view, 2), _response(view, 4))
    )
    return high >= _WHITENESS * low or low < LEAST_VARIANCE**0.5


_spectra = once(measured_spectra)


def _variances_by_brightness(view: Observation) -> tuple[Array, Array, Array]:
    """Of groups of pixels from dark to bright: the mean, and the fourth differences' robust and plain variance."""
    response, valid = _response(view, 4)  # of a higher order, since bright places are also the detailed ones
    if not valid.any():
        return np.zeros(1), np.zeros(1), np.zeros(1)
    local = filters.box(view.values, 3, (-2, -1))
    ranked = np.sort(thinned(local, valid))
    bounds = ranked[(np.array(_QUANTILES) * len(ranked)).astype(int)] + _TIE
    below = [np.zeros_like(valid), *(valid & (local <= bound) for bound in bounds[1:])]
    masks = [high & ~low for low, high in pairwise(below)]
    masks = [mask for mask in masks if np.count_nonzero(mask) >= _LEAST_PIXELS] or [valid]
    groups = [thinned_indices(mask, _MOST_PIXELS) for mask in masks]
    means, sizes = [local.take(group).mean(dtype=float) for group in groups], [*map(response.take, groups)]
    return np.array(means), np.square([*map(_deviation, sizes)]), np.array([each @ each / len(each) for each in sizes])


def _response(view: Observation, order: int) -> tuple[Array, Mask]:
    """The size of the differences of this order along Y and X, and where they are valid."""
    axes = [axis for axis in (-2, -1) if view.shape[axis] > order]
    valid = filters.eroded(view.seen, [order + 1 if axis in axes else 1 for axis in (-2, -1)])
    for axis in axes:
        along = valid.swapaxes(axis, 0)
        along[: order // 2] = along[-order // 2 :] = False
    return np.abs(filters.correlated(view.values, filters.differences(order), axes)), valid


def _deviation(sizes: Array) -> float:
    count = int(_SHARE * sizes.size)
    return float(np.partition(sizes, count)[:count].mean()) / _MEAN_OF_SHARE if count else 0.0
