"""Whittle's likelihood: how well an expected power spectrum explains a measured one.

It is the marginal likelihood of a PSF under a Gaussian prior on the image, and so does not favour no blur. But it is
blind to phase.
"""

import numpy as np

from napari_blinddeconv.solver.arrays import TINY, Array
from napari_blinddeconv.solver.model.holes import faded
from napari_blinddeconv.solver.model.recording import MaskedBlur
from napari_blinddeconv.solver.numerics.grid import Grid, length_of
from napari_blinddeconv.solver.numerics.spectra import power_of

# Directions are told apart on a circle or sphere of this radius, in pixels.
_DIRECTION_RADIUS = {2: 12, 3: 2}
# Power laws level off under this frequency, in cycles per pixel.
_KNEE = 0.01
# A direction's mean is drawn to the overall one with this weight, which matters only where it has few samples.
_OVERALL_WEIGHT = 0.1


def surprise(power: Array, expected: Array) -> Array:
    """At each frequency, the negative logarithm of the likelihood, less that of a perfect fit."""
    ratio = power / expected
    return np.asarray(np.maximum(ratio - 1 - np.log(ratio), 0))


def deviances(power: Array, expected: Array, counts: Array) -> Array:
    """For least squares: half their squares sum to the `surprise`, with each bin counted so many times."""
    return np.asarray(np.sign(power - expected) * np.sqrt(2 * counts * surprise(power, expected))).ravel()


def gradient_power(blur: MaskedBlur) -> Array:
    """The power spectrum of the seen gradient, for each pixel."""
    window = faded(blur.seen)
    spectra = blur.grid.transform(blur.observed_gradient * blur.seen_gradient * window)
    return power_of(spectra) / np.float32(np.square(window).sum())


class FrequencyPlane:
    """A spectrum in polar terms. An image's power falls with the radius, at a level that depends on the direction."""

    def __init__(self, grid: Grid) -> None:
        scaled = (w * f for w, f in zip(grid.weights, grid.frequencies, strict=True))
        frequencies = np.stack(np.broadcast_arrays(*scaled)) * np.where(grid.multiplicity, 1, -1)
        self.radius = length_of(frequencies).astype(np.float32)
        reach = _DIRECTION_RADIUS[len(grid.shape)]
        on_sphere = np.rint(reach * frequencies / self.radius.clip(TINY)).astype(int) + reach
        cube = (2 * reach + 1,) * len(grid.shape)
        directions = np.ravel_multi_index(tuple(on_sphere), cube).ravel().astype(np.uint16)
        self._order = np.argsort(directions, kind="stable")
        counts = np.bincount(directions)
        self._counts = counts[counts > 0]
        self._starts = self._counts.cumsum() - self._counts

    def power_law(self, slope: float) -> Array:
        return np.asarray((self.radius + _KNEE) ** -slope)

    def by_direction(self, values: Array | float) -> Array:
        """A spectrum as one row, in which the frequencies of each direction lie together."""
        return np.broadcast_to(values, self.radius.shape).astype(np.float32).take(self._order)

    def mean_by_direction(self, values: Array, weights: Array) -> Array:
        """At each frequency, the weighted mean of the positive `values` that lie in its direction."""
        means = np.empty(self.radius.shape, np.float32)
        means.ravel()[self._order] = self.mean_in_row(self.by_direction(values), self.by_direction(weights))
        return means

    def mean_in_row(self, values: Array, weights: Array) -> Array:
        """`mean_by_direction` for spectra that are laid out `by_direction`."""
        totals, counts = (np.add.reduceat(each, self._starts) for each in (values * weights, weights))
        overall = max(float(totals.sum()) / max(float(counts.sum()), TINY), TINY)
        return np.repeat((totals + _OVERALL_WEIGHT * overall) / (counts + _OVERALL_WEIGHT), self._counts)
