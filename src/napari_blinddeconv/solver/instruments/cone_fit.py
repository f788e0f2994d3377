"""Fitting a microscope's cone of light to a stack's power, by lateral and axial frequency.

A widefield microscope passes nothing inside a double cone around the axis of the spectrum. No specimen imitates that
sharp edge, so its slope gives the aperture, and its absence shows that the microscope sections. The cost is Whittle's
likelihood, with a power law for the specimen, and with the leakage of a stack of few planes.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, optimize

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics.spectra import taper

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
_STEPS = 14


@dataclass(frozen=True)
class Cone:
    """In voxels: a lateral `cutoff` in cycles per pixel, and the pixels by which the light widens from plane to plane.

    `sine` is that of the half angle. `sheet` is the deviation in planes of a Gaussian along Z that confines the light.
    """

    cutoff: float
    slope: float
    sine: float
    sheet: float = math.inf


class ConeFit:
    """`aspect` is the planes' distance in pixels."""

    def __init__(self, view: Observation, aspect: float) -> None:
        first = max(len(view.values) - _MOST_PLANES, 0) // 2
        values = view.values[first : first + _MOST_PLANES]
        planes, height, width = values.shape
        along_z = taper(planes, 1)
        across = np.outer(*(taper(n, 0.5) for n in (height, width))).astype(np.float32)
        means = np.einsum("zyx,yx", values, across) / across.sum()
        window = along_z.astype(np.float32)[:, None, None] * across
        power = np.square(np.abs(fft.rfftn((values - means[:, None, None]) * window))) / np.square(window).sum()

        radius = np.hypot(fft.fftfreq(height)[:, None], fft.rfftfreq(width)).ravel()
        ring = np.digitize(radius, np.geomspace(max(2.4 / min(height, width), 0.01), _HIGHEST, _RINGS + 1))
        members = np.array([ring == index for index in range(1, _RINGS + 1) if (ring == index).any()], np.float32)
        counts = members.sum(1)
        by_ring = members @ power.reshape(planes, -1).T / counts[:, None]
        kept = np.arange(planes // 2 + 1)
        self._power = (by_ring[:, kept] + by_ring[:, -kept]) / 2 + 1e-9
        self._weights = np.sqrt(np.minimum(counts / 2, _MOST_COUNT))[:, None]
        self._lateral = (members @ radius / counts)[:, None]
        self._axial = fft.fftfreq(_AXIAL_BINS)
        self._aspect = aspect
        waves = np.exp(2j * np.pi * (kept / planes - self._axial[:, None])[..., None] * np.arange(planes))
        leakage = np.square(np.abs(waves @ along_z))
        self._leakage = leakage / leakage.sum(0)

    def fit(
        self,
        cone_for: Callable[[Array], Cone],
        usual: Sequence[float],
        spreads: Sequence[float],
        start: Sequence[float],
    ) -> tuple[float, Array]:
        """The cost in nats and the parameters, each of which has a Gaussian prior."""
        known: dict[bytes, Array] = {}

        def modelled(values: Array) -> Array:
            own, (level, slope, stretch, _) = values[:-4], values[-4:]
            if own.tobytes() not in known:
                known[own.tobytes()] = self._passed(cone_for(own))
            radius = np.hypot(self._lateral, self._axial * math.exp(stretch) / self._aspect) / 0.05
            expected = (known[own.tobytes()] * np.exp(level - slope * np.log(radius))) @ self._leakage
            return np.asarray(expected + _LEAK * expected.mean(1, keepdims=True))

        def residuals(values: Array) -> Array:
            ratio = self._power / (modelled(values) + math.exp(values[-1]))
            deviance = np.sign(ratio - 1) * np.sqrt(2 * (ratio - 1 - np.log(ratio)).clip(0)) * self._weights
            specimen = (values[-3] - _SLOPE) / _SLOPE_SPREAD, values[-2] / _STRETCH_SPREAD
            return np.concatenate([deviance.ravel(), specimen, (values[:-4] - usual) / spreads])

        first = np.array([*start, 0, _SLOPE, 0, math.log(np.median(self._power[-3:]))])
        first[-4] = math.log(self._power[:5].sum() / modelled(first)[:5].sum())
        steps = 0.01 * np.eye(len(first))

        def slopes(values: Array) -> Array:
            here = residuals(values)
            return np.stack([(residuals(values + step) - here) / step.sum() for step in steps], axis=1)

        reach = np.array([*(4 * spread for spread in spreads), 30, 3, 2, 30])
        middle = np.array([*usual, *first[-4:]])
        bounds = middle - reach, middle + reach
        found = optimize.least_squares(residuals, first, slopes, bounds, max_nfev=_STEPS, ftol=3e-3)
        return float(found.cost), found.x[:-4]

    def _passed(self, cone: Cone) -> Array:
        """The power of the transfer function: for each ring, how the pupil's overlap spreads over the axial bins."""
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
        return np.asarray(np.square(fft.irfft(by_height) * _AXIAL_BINS) + 1e-12)
