"""A blur that may vary from place to place: the sum of `psf * (weight * scene)` over a grid of PSFs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from simulate import Array


@dataclass(frozen=True)
class Blur:
    """`layout` counts the `psfs` along each axis. They are evenly spaced from edge to edge, in row-major order."""

    psfs: Sequence[Array]
    layout: tuple[int, ...]

    @classmethod
    def uniform(cls, psf: Array) -> Blur:
        return cls([psf], (1,) * psf.ndim)

    @property
    def central_psf(self) -> Array:
        return self.psfs[len(self.psfs) // 2]

    def apply(self, scene: Array) -> Array:
        """The blurred `scene`, which is dark beyond its borders."""
        sides = zip(scene.shape, self.central_psf.shape, strict=True)
        grid = [fft.next_fast_len(max(n + k // 2, k), real=True) for n, k in sides]
        spectrum = 0
        for psf, node in zip(self.psfs, np.ndindex(self.layout), strict=True):
            part = self._weight(node, scene.shape) * scene
            # NumPy reuses an unnamed operand and rounds differently, and the last bit changes the photons drawn.
            otf = _otf(psf, grid)
            spectrum += otf * fft.rfftn(part.astype(np.float32), grid)
        return fft.irfftn(spectrum, grid)[tuple(slice(n) for n in scene.shape)]

    def _weight(self, node: tuple[int, ...], shape: tuple[int, ...]) -> Array:
        """It is 1 at this node, and falls linearly to 0 at its neighbours."""
        ramps = []
        for index, count, n in zip(node, self.layout, shape, strict=True):
            distance = np.abs(np.linspace(0, count - 1, n) - index)
            ramps.append((1 - distance).clip(0).astype(np.float32))
        return math.prod(np.ix_(*ramps))


def field_positions(layout: tuple[int, int]) -> list[complex]:
    """Where the PSFs of a flat `layout` lie, as x + iy with both from -1 to 1."""
    rows, columns = (np.linspace(-1, 1, count) for count in layout)
    return [complex(x, y) for y in rows for x in columns]


def _otf(psf: Array, grid: Sequence[int]) -> Array:
    padded = np.pad(psf.astype(np.float32), [(0, n - k) for n, k in zip(grid, psf.shape, strict=True)])
    return fft.rfftn(np.roll(padded, [-(k // 2) for k in psf.shape], range(psf.ndim)))
