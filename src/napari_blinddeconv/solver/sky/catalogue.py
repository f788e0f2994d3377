"""Compact sources at fractional positions, and drawing them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
from scipy import fft

from napari_blinddeconv.solver.arrays import ROUNDING, Array, Mask, Shape
from napari_blinddeconv.solver.compiled.compiling import compiled
from napari_blinddeconv.solver.model.psf import FWHM_PER_DEVIATION
from napari_blinddeconv.solver.numerics.spectra import small_inverse
from napari_blinddeconv.solver.sky import neighbours

# A PSF is shifted by Lanczos's interpolation, which reaches this many pixels.
LANCZOS = 4
# A Gaussian is drawn out to this many deviations, or to that many if it is blurred afterwards.
_REACH, _BLURRED_REACH = 5.5, 3
# Under this variance, the pixels could not show a Gaussian's position.
_LEAST_VARIANCE = 0.25
# A source counts as a star if it is a point with this probability.
_LIKELY = 0.3
_BATCH_PIXELS = 60_000


@dataclass(frozen=True)
class Catalogue:
    """One entry for each source. The `share` of its flux is a Gaussian, and the rest belongs to the extended light.

    A row of `spreads` is that Gaussian's covariance in squared pixels, which for a point is 0. It holds the mean of the
    variances along Y and X, half of their difference, and the covariance between the two.
    """

    places: Array  # rows of Y and X
    fluxes: Array
    shares: Array
    spreads: Array
    point_chances: Array  # the probability that it is a point
    cores: Array  # the radius of the clipped middle, or 0
    halos: Array  # the share of its halo that stays as it was recorded
    numbers: Array  # its row among the positions that the user gave, or -1

    @classmethod
    def of_points(cls, places: Array, **columns: Array) -> Catalogue:
        """Without light, unless the `columns` say otherwise."""
        count = len(places)
        none = np.zeros(count)
        points = cls(
            np.reshape(places, (-1, 2)) * 1.0, none, none, np.zeros((count, 3)), none + 1, none, none, none - 1
        )
        return replace(points, **columns)

    def __len__(self) -> int:
        return len(self.fluxes)

    def __getitem__(self, chosen: Mask | Array) -> Catalogue:
        return Catalogue(*(column[chosen] for column in vars(self).values()))

    @property
    def are_given(self) -> Mask:
        return np.asarray(self.numbers >= 0)

    @property
    def are_stars(self) -> Mask:
        return np.asarray((self.point_chances > _LIKELY) & (self.shares > 0))

    def joined(self, other: Catalogue) -> Catalogue:
        return Catalogue(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def scaled(self, factors: Array) -> Catalogue:
        """With this much of each source's light."""
        return replace(self, shares=self.shares * factors)

    def finer(self, factor: int) -> Catalogue:
        """On pixels that are this many times finer, and as bright as the old ones."""
        places = factor * self.places + (factor - 1) / 2
        return replace(self, places=places, fluxes=factor**2 * self.fluxes, spreads=factor**2 * self.spreads)

    def with_points(self, chosen: Mask) -> Catalogue:
        """With these sources wholly as points."""
        return replace(self, shares=np.where(chosen, 1, self.shares), spreads=self.spreads * ~chosen[:, None])

    def pixels(self, shape: Shape) -> tuple[Array, ...]:
        """The index of the pixel nearest to each source, in an image of this shape."""
        return tuple(np.rint(self.places).astype(int).clip(0, np.subtract(shape, 1)).T)

    def outshone(self, distance: float, factor: float) -> Mask:
        """The sources that have one more than `factor` times as bright within `distance`."""
        return neighbours.outshone(self.places, self.fluxes, distance, factor)

    def before_blur(self, shape: Shape) -> Array:
        """What gives the sources' light when it is convolved with the PSF, on a periodic grid."""
        more = 2 * np.ceil(_BLURRED_REACH / 2 * np.sqrt(major_variance(self.spreads)))
        return self._drawn(shape, LANCZOS + more, _spread_points)

    def at_resolution(self, shape: Shape, fwhm: float) -> Array:
        """Under a Gaussian PSF, on a periodic grid."""
        variance = (fwhm / FWHM_PER_DEVIATION) ** 2
        reaches = 2 * np.ceil(_REACH / 2 * np.sqrt(variance + major_variance(self.spreads)))
        return self._drawn(shape, reaches.clip(1), partial(_gaussians, variance))

    def _drawn(self, shape: Shape, reaches: Array, stamps: Callable[[Array, Array], Array]) -> Array:
        """`stamps` takes each source's distances to the rows and the columns around it, and the spreads."""
        drawn = np.zeros(shape, np.float32)
        for reach in np.unique(reaches).astype(int).tolist():
            for batch in batches(np.flatnonzero((reaches == reach) & (self.shares != 0)), (2 * reach) ** 2):
                places = self.places[batch]
                pixels = np.floor(places).astype(int)[:, :, None] + np.arange(1 - reach, reach + 1)
                light = stamps((pixels - places[:, :, None]).astype(np.float32), self.spreads[batch].astype(np.float32))
                light *= (self.fluxes[batch] * self.shares[batch] / light.sum((1, 2))).astype(np.float32)[:, None, None]
                pixels %= np.reshape(shape, (2, 1))
                _add_stamps(drawn, np.ascontiguousarray(light, np.float32), pixels.view(np.uintp))
        return drawn


@compiled
def _add_stamps(image: Array, stamps: Array, pixels: Array) -> None:
    """`pixels` has each stamp's rows and columns in the image. `np.add.at` takes several times as long."""
    for index, stamp in enumerate(stamps):
        for y in range(len(stamp)):
            for x in range(len(stamp)):
                image[pixels[index, 0, y], pixels[index, 1, x]] += stamp[y, x]


def major_variance(spreads: Array) -> Array:
    return np.asarray(spreads[:, 0] + np.hypot(spreads[:, 1], spreads[:, 2]))


@lru_cache
def spread_factors(side: int) -> Array:
    """For each part of a spread, what it adds to the logarithm of a square stamp's half-spectrum."""
    y, x = np.ix_(2 * np.pi * fft.fftfreq(side), 2 * np.pi * fft.rfftfreq(side))
    return -np.stack([(y * y + x * x) / 2, (y * y - x * x) / 2, y * x], dtype=np.float32)


def _spread_points(distances: Array, spreads: Array) -> Array:
    weights, side = lanczos(distances), distances.shape[2]
    if not spreads.any():
        return np.asarray(weights[:, 0, :, None] * weights[:, 1, None, :])
    spectra = fft.fft(weights[:, 0])[:, :, None] * fft.rfft(weights[:, 1])[:, None, :]
    return small_inverse(spectra * np.exp(np.tensordot(spreads, spread_factors(side), 1)))


def _gaussians(variance: float, distances: Array, spreads: Array) -> Array:
    """The narrowest are shared between the four nearest pixels."""
    y, x = distances[:, 0, :, None], distances[:, 1, None, :]
    mean, difference, slant = spreads.T[:, :, None, None]
    is_narrow = mean + variance < _LEAST_VARIANCE
    mean = np.maximum(mean + variance, np.hypot(difference, slant) + _LEAST_VARIANCE)
    squares = (mean - difference) * y * y + (mean + difference) * x * x - 2 * slant * y * x
    bells = np.exp(-0.5 * np.minimum(squares / (mean**2 - difference**2 - slant**2), 2 * _REACH**2))
    return np.asarray(np.where(is_narrow, (1 - np.abs(y)).clip(0) * (1 - np.abs(x)).clip(0), bells))


def batches(indices: Array, pixels_each: int) -> list[Array]:
    """Few enough sources at a time that their squares take little memory."""
    size = max(_BATCH_PIXELS // pixels_each, 1)
    return [indices[start : start + size] for start in range(0, len(indices), size)]


def lanczos(distances: Array) -> Array:
    distances = np.abs(distances, dtype=np.float32)
    angles = np.maximum(np.pi * distances, ROUNDING)
    return np.asarray(np.sin(angles) * np.sin(angles / LANCZOS) * LANCZOS / angles**2 * (distances < LANCZOS))
