"""Point sources at fractional positions, and drawing them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import spatial

from napari_blinddeconv.solver.arrays import Array, Mask, Shape
from napari_blinddeconv.solver.model.psf import FWHM_PER_DEVIATION

# A PSF is shifted by Lanczos's interpolation, which reaches this many pixels.
LANCZOS = 4
# A round star is drawn out to this many deviations. Under the least deviation, the pixels could not show its position.
_ROUND_REACH = 5.5
_LEAST_DEVIATION = 0.5
_BATCH_PIXELS = 60_000


@dataclass(frozen=True)
class Catalogue:
    """One entry for each source. The `share` of its flux is a point, and the rest belongs to the extended light."""

    places: Array  # rows of Y and X
    fluxes: Array
    shares: Array
    cores: Array  # the radius of the clipped middle, or 0

    def __len__(self) -> int:
        return len(self.fluxes)

    def __getitem__(self, chosen: Mask | Array) -> Catalogue:
        return Catalogue(*(column[chosen] for column in vars(self).values()))

    def joined(self, other: Catalogue) -> Catalogue:
        return Catalogue(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def pixels(self, shape: Shape) -> tuple[Array, ...]:
        """The index of the pixel nearest to each source, in an image of this shape."""
        return tuple(np.rint(self.places).astype(int).clip(0, np.subtract(shape, 1)).T)

    def outshone(self, distance: float, factor: float) -> Mask:
        """The sources that have one more than `factor` times as bright within `distance`."""
        pairs = spatial.KDTree(self.places).query_pairs(distance, output_type="ndarray")
        one, other = np.concatenate([pairs, pairs[:, ::-1]]).T
        outshone = np.zeros(len(self), bool)
        outshone[one[self.fluxes[other] > factor * self.fluxes[one]]] = True
        return outshone

    def as_points(self, shape: Shape) -> Array:
        """What gives the stars' light when it is convolved with the PSF, on a periodic grid."""
        return self._drawn(shape, LANCZOS, lanczos)

    def as_round_stars(self, shape: Shape, fwhm: float) -> Array:
        """Gaussians on a periodic grid. The narrowest are shared between the four nearest pixels."""
        deviation = fwhm / FWHM_PER_DEVIATION
        if deviation < _LEAST_DEVIATION:
            return self._drawn(shape, 1, lambda distances: (1 - np.abs(distances)).clip(0))
        reach = math.ceil(_ROUND_REACH * deviation)
        return self._drawn(shape, reach, lambda distances: np.exp(-0.5 * np.square(distances / deviation)))

    def _drawn(self, shape: Shape, reach: int, profile: Callable[[Array], Array]) -> Array:
        drawn = np.zeros(math.prod(shape), np.float32)
        for batch in batches(np.flatnonzero(self.shares), (2 * reach) ** 2):
            stars = self[batch]
            pixels = np.floor(stars.places).astype(int)[:, :, None] + np.arange(1 - reach, reach + 1)
            weights = profile(pixels - stars.places[:, :, None])
            weights /= weights.sum(2, keepdims=True)
            light = (stars.fluxes * stars.shares)[:, None, None] * weights[:, 0, :, None] * weights[:, 1, None, :]
            indices = pixels[:, 0, :, None] % shape[0] * shape[1] + pixels[:, 1, None, :] % shape[1]
            np.add.at(drawn, indices.ravel(), light.astype(np.float32).ravel())
        return drawn.reshape(shape)


def batches(indices: Array, pixels_each: int) -> list[Array]:
    """Few enough sources at a time that their squares take little memory."""
    size = max(_BATCH_PIXELS // pixels_each, 1)
    return [indices[start : start + size] for start in range(0, len(indices), size)]


def lanczos(distances: Array) -> Array:
    angles = np.maximum(np.pi * np.abs(distances), 1e-6).astype(np.float32)
    return np.asarray(np.sin(angles) * np.sin(angles / LANCZOS) * LANCZOS / angles**2 * (np.abs(distances) < LANCZOS))
