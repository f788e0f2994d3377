"""Fitting a microscope's cone of light to a stack's power, by lateral and axial frequency.

A widefield microscope passes nothing inside a double cone around the axis of the spectrum. No specimen imitates that
sharp edge, so its slope gives the aperture, and its absence shows that the microscope sections. The cost is Whittle's
likelihood, with a power law for the specimen, and with the leakage of a stack of few planes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from napari_blinddeconv.solver.arrays import TINY, Array, Mask
from napari_blinddeconv.solver.measures.whittle import deviances
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.least_squares import fitted
from napari_blinddeconv.solver.numerics.spectra import squared, taper

# The spectrum is of so many planes, and is modelled in so many axial bins and rings, up to this many cycles per pixel.
_MOST_PLANES = 64
_AXIAL_BINS = 128
_RINGS = 22
_HIGHEST = 0.45
# The pupil's overlap with itself is sampled on this many points along and across the shift.
_ALONG, _ACROSS = 48, 10
# The model is never exact, so no bin counts for more than this many independent values.
_MOST_COUNT = 6
# Real widefield stacks have this share of a ring's mean power inside the cone.
_LEAK = 1e-4
# The usual slope of a specimen's power, and the spreads of that and of the logarithm of its extent along Z.
_SLOPE, _SLOPE_SPREAD = 3.5, 0.5
_STRETCH_SPREAD = 0.25
_PIVOT = 0.05  # the frequency at which its level is stated
_STEPS = 14
_LARGEST = 30  # exponent, beyond which a trial step would overflow
# A column of voxels counts by its seen share to this power, since a hole in it leaks into the cone. That share is
# smoothed by this deviation first, or the window itself would leak.
_WHOLENESS, _FADING = 16, 4


@dataclass(frozen=True)
class Cone:
    """In voxels: a lateral `cutoff` in cycles per pixel, and the pixels by which the light widens from plane to plane.

    `sine` is that of the half angle. `sheet` is the deviation in planes of a Gaussian along Z that confines the light.
    """

    cutoff: float
    slope: float
    sine: float
    sheet: float = math.inf


@dataclass(frozen=True)
class ConeFound:
    """The cost in nats, the parameters, and their standard errors."""

    cost: float
    values: Array
    errors: Array


class ConeFit:
    """`aspect` is the planes' distance in pixels."""

    def __init__(self, view: Observation, aspect: float) -> None:
        first = max(len(view.values) - _MOST_PLANES, 0) // 2
        values, seen = view.values[first : first + _MOST_PLANES], view.seen[first : first + _MOST_PLANES]
        planes, height, width = values.shape
        along_z, across = _window(seen)
        means = np.einsum("zyx,yx", values, across) / across.sum()
        window = along_z.astype(np.float32)[:, None, None] * across
        power = squared(fft.rfftn((values - means[:, None, None]) * window)) / np.square(window).sum()

        radius = np.hypot(fft.fftfreq(height)[:, None], fft.rfftfreq(width)).ravel()
        ring = np.digitize(radius, np.geomspace(max(2.4 / min(height, width), 0.01), _HIGHEST, _RINGS + 1))
        members = np.array([ring == index for index in range(1, _RINGS + 1) if (ring == index).any()], np.float32)
        counts = members.sum(1)
        by_ring = members @ power.reshape(planes, -1).T / counts[:, None]
        kept = np.arange(planes // 2 + 1)
        self._power = (by_ring[:, kept] + by_ring[:, -kept]) / 2 + TINY
        self._counts = np.minimum(counts / 2, _MOST_COUNT)[:, None]
        self._lateral = (members @ radius / counts)[:, None]
        self._axial = fft.fftfreq(_AXIAL_BINS)
        self._aspect = aspect
        waves = np.exp(2j * np.pi * (kept / planes - self._axial[:, None])[..., None] * np.arange(planes))
        leakage = squared(waves @ along_z)
        self._leakage = leakage / leakage.sum(0)

    def fit(self, cone_for: Callable[[Array], Cone], usual: Array, spreads: Array, start: Array) -> ConeFound:
        """Each parameter has a Gaussian prior."""

        @lru_cache(2 * len(start))
        def squared_mtf(*own: float) -> Array:
            return self._squared_mtf(cone_for(np.clip(own, usual - 4 * spreads, usual + 4 * spreads)))

        def expected(values: Array) -> Array:
            level, slope, stretch, noise = values[-4:].clip(-_LARGEST, _LARGEST)
            radius = np.hypot(self._lateral, self._axial * math.exp(stretch) / self._aspect) / _PIVOT
            signal = (squared_mtf(*values[:-4]) * np.exp(level - slope * np.log(radius))) @ self._leakage
            return np.asarray(signal + _LEAK * signal.mean(1, keepdims=True) + math.exp(noise))

        specimen = np.array([0, _SLOPE, 0, math.log(np.median(self._power[-3:]))])
        specimen[0] = math.log(self._power[:4].sum() / expected(np.append(start, [*specimen[:3], -np.inf]))[:4].sum())
        holds = np.append(1 / spreads, [0, 1 / _SLOPE_SPREAD, 1 / _STRETCH_SPREAD, 0])
        first, usual_values = np.append(start, specimen), np.append(usual, specimen)
        found = fitted(
            lambda values: deviances(self._power, expected(values), self._counts), first, usual_values, holds, _STEPS
        )
        assert found.curvature is not None
        misfit = max(2 * found.cost / self._power.size, 1)  # a model that fits badly is that much less sure
        errors = np.sqrt(np.abs(np.linalg.pinv(found.curvature).diagonal()) * misfit)[:-4]
        return ConeFound(found.cost, found.values[:-4].clip(usual - 4 * spreads, usual + 4 * spreads), errors)

    def _squared_mtf(self, cone: Cone) -> Array:
        """For each ring, how the pupil's overlap spreads over the axial bins."""
        shift = (self._lateral / cone.cutoff).clip(0, 1)[..., None]  # half the distance between the two pupils
        along = (1 - shift) * ((np.arange(_ALONG) + 0.5) / _ALONG)[:, None]
        half_chord = np.sqrt(1 - np.square(along + shift))
        across = half_chord * (np.arange(_ACROSS) + 0.5) / _ACROSS
        near, far = (np.sqrt(1 - cone.sine**2 * ((along + side * shift) ** 2 + across**2)) for side in (-1, 1))
        bins = _AXIAL_BINS * (near - far) * cone.slope * cone.cutoff / 2 * math.sqrt(1 - cone.sine**2) / cone.sine**2
        areas = np.broadcast_to(half_chord * (1 - shift), bins.shape).ravel() / (_ALONG * _ACROSS)
        rows = np.broadcast_to(np.arange(len(bins))[:, None, None] * _AXIAL_BINS, bins.shape).ravel()
        lower, part = np.divmod(bins.ravel(), 1)
        size = len(bins) * _AXIAL_BINS
        spread = sum(
            np.bincount(rows + (lower.astype(int) + step) % _AXIAL_BINS, areas * share, size)
            for step, share in ((0, 1 - part), (1, part))
        )
        by_height = fft.rfft(np.reshape(spread, (len(bins), -1))).real
        heights = np.arange(by_height.shape[1])
        by_height *= np.exp(-0.5 * np.square(heights / min(cone.sheet, _AXIAL_BINS / 5)))
        return np.asarray(np.square(fft.irfft(by_height) * _AXIAL_BINS) + TINY)


def _window(seen: Mask) -> tuple[Array, Array]:
    """Along Z and across the planes. Their product hides what is not seen, and its leakage along Z is known."""
    shares = seen.mean((1, 2))
    is_recorded = shares >= shares.max() / 2
    shares = filters.gaussian(seen[is_recorded].mean(0), _FADING)
    whole = (shares / shares.max()) ** _WHOLENESS
    across = np.outer(*(taper(n, 0.5) for n in whole.shape)) * whole
    return taper(len(seen), 1) * is_recorded, across.astype(np.float32)
