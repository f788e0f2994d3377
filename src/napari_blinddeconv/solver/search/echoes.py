"""The fringes that a camera's shake leaves in a flat image's spectrum, and how well a PSF matches it.

A shake repeats every edge along its path, so the autocorrelation of the image's gradient shows the path's own. In
the logarithm of the spectrum the two add up. What a scene or a lens could have made is then taken out: a level for
each direction, for each radius, and all that changes slowly. The match is the correlation of what is left. It sees
the whole length of a shake at once, whatever the scene, but cannot tell a PSF from its half turn.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from napari_blinddeconv.solver.arrays import TINY, Array
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import filters

# Gradients are divided by their neighbours' RMS, so that lamps do not outweigh the scene. This share of the mean
# power is added first, so that noise in flat parts does not either.
_FLAT = 0.3
# Noise and scatter fill a spectrum's zeros to this share of the PSF's mean power.
_FILLED = 0.3
# What is taken out: this many harmonics around the circle and along the radius, and lags up to this many pixels.
_DIRECTIONS, _RADII, _LAGS = 24, 8, 2
_HIGHEST = 0.6  # cycles per pixel
# Chance leaves echoes of about the first strength, and only a shake those of the second.
_BY_CHANCE, _PLAIN = 0.55, 0.8


class Echoes:
    """For shakes up to `side` pixels across."""

    def __init__(self, view: Observation, side: int) -> None:
        self.side = side
        self._length = int(fft.next_fast_len(2 * side + 2, real=True))
        self._weights, self._basis = _weights_and_basis(side, self._length)
        fringes = self._fringes(_log_spectrum(view, side, self._length)[None])[0]
        # Chance leaves 0.45 to 0.6, at any size. A long shake leaves 0.8 to 1.6.
        self.strength = float(np.linalg.norm(fringes) * np.sqrt(view.seen.sum()) / self._length**2)
        # The match that the true PSF would have, were chance the only error.
        self.ceiling = math.sqrt(1 - (_BY_CHANCE / max(self.strength, _BY_CHANCE)) ** 2)
        self.are_plain = self.strength > _PLAIN
        self._observed = fringes / (np.linalg.norm(fringes) + TINY)

    def match(self, psf: Array) -> float:
        """From -1 to 1. A true shake has 0.6 to 0.9, and a PSF that has nothing to do with the image about 0."""
        return float(self.matches(psf[None])[0])

    def matches(self, kernels: Array) -> Array:
        return np.asarray(self._modelled(kernels)[2] @ self._observed)

    def slopes(self, kernels: Array) -> Array:
        """For each PSF, the direction in which its match rises fastest."""
        spectra, power, fringes = self._modelled(kernels)
        lack = (self._observed - (fringes @ self._observed)[:, None] * fringes) * self._weights
        slopes = fft.irfft2(lack.reshape(power.shape) / power * spectra, (self._length,) * 2)
        return np.asarray(slopes[:, : kernels.shape[1], : kernels.shape[2]])

    def _modelled(self, kernels: Array) -> tuple[Array, Array, Array]:
        spectra = fft.rfft2(kernels, (self._length,) * 2)
        power = spectra.real**2 + spectra.imag**2 + _FILLED * np.square(kernels).sum((1, 2), keepdims=True)
        fringes = self._fringes(np.log(power + TINY))
        return spectra, power, fringes / (np.linalg.norm(fringes, axis=1, keepdims=True) + 1e-2)

    def _fringes(self, logarithms: Array) -> Array:
        weighted = logarithms.reshape(len(logarithms), -1) * self._weights
        return np.asarray(weighted - (weighted @ self._basis) @ self._basis.T)


def _log_spectrum(view: Observation, side: int, length: int) -> Array:
    """That of the evened gradient, on a square grid of this length."""
    inside = ndimage.binary_erosion(view.seen).astype(np.float32)
    taper = filters.gaussian(inside, 1.5) ** 2 * inside
    gradient = np.stack([np.roll(view.values, -1, axis) - view.values for axis in (0, 1)]) * taper
    nearby = filters.gaussian(np.square(gradient).sum(0), side / 4)
    gradient /= np.sqrt(nearby + _FLAT * nearby.mean() + TINY)
    shape = [fft.next_fast_len(max(n + side, length), real=True) for n in view.shape]
    power = np.square(np.abs(fft.rfft2(gradient, shape))).sum(0)
    power = ndimage.gaussian_filter(power, [n / length / 4 for n in shape], mode=["wrap", "mirror"])
    cepstrum = fft.irfft2(np.log(power / (power.mean() + TINY) + 1e-4), shape)
    lags = np.rint(fft.fftfreq(length, 1 / length)).astype(int)
    return np.asarray(fft.rfft2(cepstrum[np.ix_(lags, lags)]).real, np.float32)


@lru_cache(4)
def _weights_and_basis(side: int, length: int) -> tuple[Array, Array]:
    """Each frequency's weight, and orthonormal columns that span what is taken out."""
    down, across = np.meshgrid(fft.fftfreq(length), fft.rfftfreq(length), indexing="ij")
    radius, angle = np.hypot(down, across), np.arctan2(down, across)
    # The lowest frequencies are too few to measure, and the highest are mostly noise.
    weights = ((radius * side / 1.5).clip(0, 1) * (1 - radius / _HIGHEST).clip(0) / np.sqrt(radius + 0.08)).ravel()
    fall = np.log(radius + 0.01)
    around = [wave(2 * count * angle) for count in range(1, min(_DIRECTIONS, side) + 1) for wave in (np.cos, np.sin)]
    outward = [fall, *(np.cos(np.pi * count * radius / _HIGHEST) for count in range(_RADII))]
    lags = [(y, x) for y in range(-_LAGS, _LAGS + 1) for x in range(_LAGS + 1) if (x or y > 0)]
    slow = [np.cos(2 * np.pi * (y * down + x * across)) for y, x in lags if np.hypot(y, x) <= _LAGS]
    columns = np.array([*around, *(fall * wave for wave in around[:4]), *outward, *slow, down == 0, across == 0])
    basis, _ = np.linalg.qr((columns.reshape(len(columns), -1) * weights).T)
    return weights.astype(np.float32), basis.astype(np.float32)
