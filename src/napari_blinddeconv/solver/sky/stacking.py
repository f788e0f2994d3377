"""A sky's exposures on the pixels of one of them, and their weighted mean without what only one of them shows."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, spatial

from napari_blinddeconv.solver.arrays import TINY, Array, Mask, quantile
from napari_blinddeconv.solver.measures.noise import sky_noise_model
from napari_blinddeconv.solver.model.holes import fill_smoothly
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.sky import stamps
from napari_blinddeconv.solver.sky.matching import Motion, matched

# Exposures are placed by up to this many stars, which stand this many deviations high.
_MOST_STARS, _CLEAR = 300, 8
# Two share so many of them and this share, with fluxes that agree to this factor. Any three fit some motion.
_FEWEST_STARS, _LEAST_SHARE, _ALIKE = 3, 0.25, 1.5
# Fewer than this many only tell a shift and a turn, and none counts over so many times as much as the typical one.
_ENOUGH_TO_SHEAR, _MOST_WEIGHT = 30, 3
# A star's light is summed within this many FWHMs, and its sky is the ring around that.
_APERTURE = 3
# Quintic splines leave the noise nearly white.
_ORDER = 5
# A pixel disagrees if it is brighter than the rest by this many deviations, as it is or smoothed by so many pixels.
_OUTLYING, _TRAIL = 5, 1.2
# The seeing varies, so it must also exceed what a blur of this many FWHMs changes: by the first of these factors,
# or by the second where it joins a pixel that does.
_AROUND, _SEEING = 0.5, (6, 1.5)
_MARGIN = 5, 5


@dataclass(frozen=True)
class Landmarks:
    """An exposure's clearest stars, from bright to faint. The flux of a saturated one is NaN."""

    places: Array
    fluxes: Array
    peaks: Array


@dataclass(frozen=True)
class Placement:
    """The `motion` from another exposure's pixels to this one's. The two ratios are to that one."""

    motion: Motion
    transparency: float
    sharpness: float

    def against(self, other: "Placement") -> "Placement":
        """With `other` as the reference."""
        points = np.eye(3, 2)
        motion = Motion.between(other.motion(points), self.motion(points))
        return Placement(motion, self.transparency / other.transparency, self.sharpness / other.sharpness)


@dataclass(frozen=True)
class Placed:
    """An exposure on the reference's pixels and in its units. `weights` are inverse variances, and 0 where unseen."""

    values: Array
    weights: Array
    clipped: Mask


def landmarks_in(view: Observation, fwhm: float) -> Landmarks:
    known, radius = view.seen | view.clipped, int((_APERTURE + 1) * fwhm)
    if not view.seen.any():
        return Landmarks(np.empty((0, 2)), np.empty(0), np.empty(0))
    values = fill_smoothly(view.values, known) - np.float32(view.median)
    detail = filters.gaussian(values, fwhm / 3) - filters.gaussian(values, fwhm)
    noise = quantile(np.abs(detail), 0.5, view.seen)
    inside = np.zeros_like(known)
    inside[radius:-radius, radius:-radius] = True
    pixels = filters.peaks(detail, inside & known & (detail > _CLEAR * noise), int(2 * fwhm) | 1)[:_MOST_STARS]
    if not len(pixels):
        return Landmarks(np.empty((0, 2)), np.empty(0), np.empty(0))
    tops = stamps.cut_out(detail, pixels, 1)
    before, peaks, after = np.stack([tops[:, :, 1], tops[:, 1]], axis=2).swapaxes(0, 1)
    places = pixels + (after - before) / (2 * (2 * peaks - before - after) + TINY)
    squares, aperture = stamps.cut_out(values, pixels, radius), stamps.distances(radius) < _APERTURE * fwhm
    fluxes = (squares[:, aperture] - np.median(squares[:, ~aperture], axis=1, keepdims=True)).sum(1)
    is_whole = ~stamps.cut_out(view.clipped, pixels, 2).any((1, 2)) & (fluxes > 0)
    return Landmarks(places, np.where(is_whole, fluxes, np.nan), peaks[:, 0])


def placement_of(own: Landmarks, reference: Landmarks, fwhm: float) -> Placement | None:
    """None if the two share too few stars."""
    motion = matched(reference.places, own.places, fwhm / 2)
    if motion is None:
        return None
    tree = spatial.KDTree(own.places)
    for _ in range(3):
        distances, nearest = tree.query(motion(reference.places))
        if _FEWEST_STARS <= (close := distances < fwhm / 2).sum() < _ENOUGH_TO_SHEAR:
            weights = np.minimum(reference.peaks[close], np.median(reference.peaks[close]) * _MOST_WEIGHT)
            motion = motion.refitted_rigidly(reference.places[close], own.places[nearest[close]], weights)
    light = own.fluxes[nearest] / reference.fluxes
    shared = (distances < fwhm / 2) & np.isfinite(light)
    if shared.any():
        shared &= np.abs(np.log(light / np.median(light[shared]))) < np.log(_ALIKE)
    possible = min(np.isfinite(each.fluxes).sum() for each in (own, reference))
    if shared.sum() < max(_FEWEST_STARS, _LEAST_SHARE * possible):
        return None
    peaks, weights = (own.peaks[nearest] / reference.peaks)[shared], np.sqrt(reference.peaks[shared])
    transparency, height = (
        float(np.quantile(ratios, 0.5, weights=weights, method="inverted_cdf")) for ratios in (light[shared], peaks)
    )
    return Placement(motion, transparency, height / transparency)


def placed(view: Observation, motion: Motion, transparency: float) -> Placed:
    if not (view.seen.any() and view.units[1]):
        nothing = np.zeros(view.shape, np.float32)
        return Placed(nothing, nothing, nothing > 0)
    known, (standard, zero, unit) = view.seen | view.clipped, view.standardised()
    variance = float(sky_noise_model(standard).variance(np.array((view.median - zero) / unit))) * unit**2

    def moved(image: Array, order: int) -> Array:
        matrix, offset = motion.matrix[:2].T, motion.matrix[2]
        edge = "nearest" if order > 1 else "grid-constant"
        return np.asarray(ndimage.affine_transform(image, matrix, offset, output=np.float32, order=order, mode=edge))

    weights = (moved(known, 1) > 0.75) * np.float32(transparency**2 / variance)
    if view.reliability is not None:
        weights *= moved(view.reliability, 1)
    values = moved(fill_smoothly(view.values, known), _ORDER) / np.float32(transparency)
    return Placed(values, weights, moved(view.clipped, 0) > 0 if view.clipped.any() else view.clipped)


def on_the_sky_of(exposure: Placed, reference: Placed) -> Placed:
    """Without the tilted plane by which their skies differ, as twilight and the Moon make them."""
    both = (exposure.weights > 0) & (reference.weights > 0)
    step = max(1, max(both.shape) // 200)
    y, x = (step * each for each in both[::step, ::step].nonzero())
    if not len(y):
        return exposure
    terms, differences = np.column_stack([np.ones(len(y)), y, x]), exposure.values[y, x] - reference.values[y, x]
    plane = np.array([np.median(differences), 0, 0])
    for _ in range(3):
        misfits = np.abs(differences - terms @ plane)
        usual = misfits <= 4 * np.median(misfits)
        plane = np.linalg.lstsq(terms[usual], differences[usual])[0]
    rows, columns = np.ogrid[: both.shape[0], : both.shape[1]]
    sky = (plane[0] + plane[1] * rows).astype(np.float32) + (plane[2] * columns).astype(np.float32)
    return Placed(exposure.values - sky, exposure.weights, exposure.clipped)


class Sums:
    """Of exposures that are added one at a time."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._light, self.weights, self._clipped, self._top_weights, self._spread = np.zeros((5, *shape), np.float32)
        self._top = np.full(shape, -np.inf, np.float32)

    def add(self, exposure: Placed, share: float = 1.0) -> None:
        """With this `share` of its weights."""
        weights = np.float32(share) * exposure.weights
        self._light += weights * exposure.values
        self.weights += weights
        self._spread += np.float32(share) * weights
        self._clipped += weights * exposure.clipped
        is_higher = (weights > 0) & (exposure.values > self._top)
        np.copyto(self._top, exposure.values, where=is_higher)
        np.copyto(self._top_weights, weights, where=is_higher)

    def mean(self) -> Array:
        """NaN where no exposure saw anything."""
        return self._over_weights(self._light)

    def variance(self) -> Array:
        return self._over_weights(self._over_weights(self._spread))

    def saturation(self) -> float | None:
        """The level of the mean from which many exposures were saturated."""
        levels = self.mean()[3 * self._clipped > self.weights]
        return float(np.quantile(levels, 0.1)) if levels.size else None

    def consensus(self) -> Placed:
        """The mean without each pixel's highest value, which may be a cosmic ray's or a satellite's."""
        weights = self.weights - self._top_weights
        has_others = weights > 1e-3 * self.weights
        light = self._light - self._top_weights * np.where(has_others, self._top, 0)
        values = fill_smoothly(light / np.maximum(weights, TINY * self.weights.max() + 1e-30), has_others)
        return Placed(values, weights * has_others, self._clipped > 0)

    def _over_weights(self, values: Array) -> Array:
        return np.asarray(np.divide(values, self.weights, out=np.full_like(values, np.nan), where=self.weights > 0))


def without_outliers(exposure: Placed, consensus: Placed, fwhm: float) -> Placed:
    both = (exposure.weights > 0) & (consensus.weights > 0)
    if not both.any():
        return exposure
    change = np.abs(consensus.values - filters.gaussian(consensus.values, _AROUND * fwhm))
    change = filters.gaussian(change, fwhm / 3)
    change = (change - np.float32(quantile(change, 0.5, both))).clip(0)
    # In units of the usual noise, which is higher where either has less weight.
    deviations = np.sqrt(1 / np.where(both, exposure.weights, 1) + 1 / np.where(both, consensus.weights, 1))
    excess = exposure.values - consensus.values
    excess = (excess - np.float32(quantile(excess, 0.5, both))) * both / deviations
    # Of two exposures, one is the consensus at each pixel. So the noise is taken as no less than the expected one.
    scales = (excess, 1.0), (filters.gaussian(excess, _TRAIL), 1 / (2 * math.sqrt(math.pi) * _TRAIL))
    surplus = deviations * np.maximum(
        *(each - _OUTLYING * max(1.48 * quantile(np.abs(each), 0.5, both), expected) for each, expected in scales)
    )
    outliers = ndimage.binary_propagation(surplus > _SEEING[0] * change, mask=surplus > _SEEING[1] * change)
    return Placed(exposure.values, exposure.weights * ~filters.dilated(outliers, _MARGIN), exposure.clipped)
