"""The one image that holds all that a sky's exposures say, fitted to their pixels as they were recorded.

    exposure = sample(relative_psf * image) + noise

Each relative PSF is the exposure's own over the root mean square of all. The image is then the sky under that common
PSF with white noise, and restoring it is restoring all of them (Kaiser, 2004; Zackay and Ofek, 2017). Where all
exposures are whole, one step of gradient descent reaches it. Further steps undo the aliasing of coarse pixels.
A pixel that is brighter than the fit can explain is left out. Exposures are visited in turn, and none is kept.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import MEDIAN_SIZE, Array, Mask, quantile
from napari_blinddeconv.solver.model.holes import fill_smoothly
from napari_blinddeconv.solver.model.placing import are_inside
from napari_blinddeconv.solver.model.psf import FWHM_PER_DEVIATION
from napari_blinddeconv.solver.model.sampling import Sampling, to_spline
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.grid import Grid

# The PSFs are taken as Moffat's with a beta of 3.5, whose radius is this many deviations of its Gaussian. Where they
# pass less than this, they are taken to be alike.
_RADIUS, _LEAST_MTF = 2.3, 1e-4
# Under stars of fewer pixels than this there is aliasing, and the fit takes so many steps.
_WELL_SAMPLED, _STEPS = 2.5, 3
# On finer pixels, it reaches up to this many cycles for each recorded pixel.
_PASSED = 0.7
# A pixel disagrees if it is brighter than the fit by this many deviations, as it is or smoothed by so many pixels.
_OUTLYING, _TRAIL = 5, 1.2
# The PSFs are not exact, so it must also exceed what a blur of half a FWHM changes: by the first of these factors,
# or by the second where it joins a pixel that does.
_SEEING = 6, 1.5
_MARGIN = 5  # the side of the square that drops out around it


@dataclass(frozen=True)
class Seeing:
    """Of one exposure, on the image's pixels: its stars' covariance, the side of its own pixels, and its weight."""

    spread: Array
    pitch: float
    weight: float

    @property
    def fwhm(self) -> float:
        return FWHM_PER_DEVIATION * float(np.linalg.det(self.spread) ** 0.25)

    def mtf(self, grid: Grid) -> Array:
        (y, x), ((yy, xy), (_, xx)) = (f.astype(np.float32) for f in grid.frequencies), self.spread.tolist()
        z = 2 * math.pi * _RADIUS * np.sqrt(yy * y * y + 2 * xy * y * x + xx * x * x)
        return np.asarray((1 + z + z * z / 3) * np.exp(-z) + _LEAST_MTF)

    def passband(self, grid: Grid) -> Array:
        """With its own aliases it adds up to 1 at most, so that a step along it never overshoots."""
        along = (np.cos(np.pi / 2 * (self.pitch * np.abs(f) / _PASSED).clip(0, 1)) ** 2 for f in grid.frequencies)
        return np.asarray(math.prod(along) if self.pitch > math.sqrt(2) else 1, np.float32)


def common_mtf(grid: Grid, seeings: Sequence[Seeing]) -> Array:
    total = sum(each.weight for each in seeings)
    return np.asarray(np.sqrt(sum(each.weight / total * each.mtf(grid) ** 2 for each in seeings)), np.float32)


@dataclass(frozen=True)
class Part:
    """Some of an exposure's pixels, in the image's units and above its sky. `places` are by axis, on the grid.

    `weights` are the inverse variances of the sky, and 0 where nothing is known. `gain` is the rise of a variance.
    """

    values: Array
    weights: Array
    clipped: Mask
    gain: float
    places: Array
    seeing: Seeing
    grid: Grid

    @cached_property
    def inside(self) -> Mask:
        return are_inside(self.places, self.grid.shape)

    @cached_property
    def _sampling(self) -> Sampling:
        return Sampling(self.grid, np.stack([along[self.inside] for along in self.places]))

    def sampled(self, coefficients: Array) -> Array:
        values = np.zeros(self.values.shape, np.float32)
        values[self.inside] = self._sampling.forward(coefficients)
        return values

    def spread(self, values: Array) -> Array:
        return np.asarray(self._sampling.adjoint(values[self.inside]))

    def smeared(self, values: Array) -> Array:
        """Spread without gaps between its pixels."""
        spread, deviation = self.spread(values), (self.seeing.pitch - 1) / 2
        return filters.gaussian(spread, deviation) if deviation > 0 else spread


@dataclass(frozen=True)
class Stack:
    """`image` is NaN where no exposure has a pixel. `weights` are inverse variances."""

    image: Array
    weights: Array
    clipped: Mask


def stack_of(parts: Callable[[], Iterable[Part]], grid: Grid, seeings: Sequence[Seeing]) -> Stack:
    """`seeings` are those of all exposures, whether they have a part here or not."""
    image, is_covered = _consensus(parts(), grid)
    if not is_covered.any():
        return Stack(np.full(grid.shape, np.nan, np.float32), image, is_covered)
    light, weights, clipped = np.zeros((3, *grid.shape), np.float32)
    for part in parts():
        kept = _agreeing(part, part.sampled(image))
        light += part.smeared(kept * part.values)
        weights += part.smeared(kept)
        clipped += part.smeared(kept * part.clipped) if part.clipped.any() else 0
    least = np.float32(1e-3 * min(each.weight for each in seeings))
    image = (light + least * image) / (weights + least)
    common, spline = common_mtf(grid, seeings), to_spline(grid)
    # Pixels that are missing count as if they fitted, which keeps the steps safe where few exposures are left.
    total = np.maximum(weights, sum(each.weight for each in seeings))
    for _ in range(_STEPS if any(each.fwhm < _WELL_SAMPLED * each.pitch for each in seeings) else 1):
        spectrum, gradient = grid.transform(image), np.zeros(grid.halved, np.complex64)
        for part in parts():
            relative = part.seeing.mtf(grid) / common * spline
            predicted = part.sampled(grid.invert(spectrum * relative))
            misfit = np.where(part.clipped & (predicted > part.values), 0, part.values - predicted)
            spread = part.spread(_agreeing(part, predicted) * misfit)
            gradient += grid.transform(spread) * (relative * part.seeing.passband(grid))
        image += grid.invert(gradient) / total
    return Stack(np.where(is_covered, image, np.nan), filters.gaussian(weights, 1.0) + least, 3 * clipped > weights)


def _consensus(parts: Iterable[Part], grid: Grid) -> tuple[Array, Mask]:
    """The mean without each pixel's highest value, which may be a cosmic ray's, and where there is any."""
    light, weights, top_light, top_weights = np.zeros((4, *grid.shape), np.float32)
    is_covered = np.zeros(grid.shape, bool)
    for part in parts:
        own_light, own_weights = part.smeared(part.weights * part.values), part.smeared(part.weights)
        is_covered |= part.smeared((part.weights > 0) * np.float32(part.seeing.pitch**2)) > 0.5
        is_higher = (own_light * top_weights >= top_light * own_weights) & (own_weights > 0)
        light += np.where(is_higher, top_light, own_light)
        weights += np.where(is_higher, top_weights, own_weights)
        top_light, top_weights = (
            np.where(is_higher, own_light, top_light),
            np.where(is_higher, own_weights, top_weights),
        )
    is_alone = weights < 1e-2 * top_weights
    light, weights = light + is_alone * top_light, weights + is_alone * top_weights
    mean = np.divide(light, weights, out=np.zeros_like(light), where=weights > 0)
    return fill_smoothly(mean, weights > 0) if is_covered.any() else mean, is_covered


def _agreeing(part: Part, predicted: Array) -> Array:
    """Its weights, which are 0 where it shows something that the others do not."""
    counted, fwhm = part.inside & (part.weights > 0), part.seeing.fwhm / part.seeing.pitch
    if not counted.any():
        return np.asarray(part.weights * counted)
    predicted = np.where(part.inside, predicted, part.values)
    change = filters.gaussian(np.abs(predicted - filters.gaussian(predicted, fwhm / 2)), fwhm / 3)
    change = (change - np.float32(quantile(change, 0.5, counted))).clip(0)
    deviations = np.sqrt(1 / np.where(counted, part.weights, 1) + np.float32(part.gain) * predicted.clip(0))
    excess = part.values - predicted
    excess = (excess - np.float32(quantile(excess, 0.5, counted))) * counted / deviations
    # The fit holds some of the exposure's own noise. So that is taken as no less than the expected one.
    scales = (excess, 1.0), (filters.gaussian(excess, _TRAIL), 1 / (2 * math.sqrt(math.pi) * _TRAIL))

    def beyond_chance(departures: Array, expected: float) -> Array:
        deviation = max(quantile(np.abs(departures), 0.5, counted) / MEDIAN_SIZE, expected)
        return departures - _OUTLYING * deviation

    surplus = deviations * np.maximum(*(beyond_chance(*scale) for scale in scales))
    outliers = ndimage.binary_propagation(surplus > _SEEING[0] * change, mask=surplus > _SEEING[1] * change)
    return np.asarray(part.weights * ~filters.dilated(outliers, (_MARGIN, _MARGIN)))
