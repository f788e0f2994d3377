"""An exposure's clearest stars, and from them where it lies on another, how clear its sky was, and its seeing."""

from dataclasses import dataclass

import numpy as np
from scipy import spatial

from napari_blinddeconv.solver.arrays import TINY, Array, Mask, quantile
from napari_blinddeconv.solver.model.holes import fill_smoothly
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.psf import FWHM_PER_DEVIATION
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.sky import stamps
from napari_blinddeconv.solver.sky.distortion import MOST_DEGREE, Distortion
from napari_blinddeconv.solver.sky.matching import Motion, matched

# Exposures are placed by up to this many stars, which stand this many deviations high.
_MOST_STARS, _CLEAR = 300, 8
# Two share so many of them and this share, with fluxes that agree to this factor. Any three fit some motion.
FEWEST_STARS, _LEAST_SHARE, _ALIKE = 3, 0.25, 1.5
# A polynomial needs so many stars for each of its terms, and none counts over so many times the typical one.
_STARS_FOR_A_TERM, _MOST_WEIGHT = 25, 3
# The seeing is measured on up to so many.
_MEASURED = 16
# A star's light is summed within this many FWHMs, and its sky is the ring around that.
_APERTURE, _RIM = 3, 2
# Its Gaussian is fitted in so many steps, under a weight that is wider by this variance, so that it spans some pixels.
_STEPS, _WIDER = 10, 0.3


@dataclass(frozen=True)
class Landmarks:
    """From bright to faint. The flux of a saturated star is NaN. `spreads` are the covariances of their Gaussians."""

    places: Array
    fluxes: Array
    peaks: Array
    spreads: Array

    def __getitem__(self, chosen: Mask | Array) -> "Landmarks":
        return Landmarks(*(column[chosen] for column in vars(self).values()))

    def joined(self, other: "Landmarks") -> "Landmarks":
        both = Landmarks(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))
        return both[np.argsort(-both.peaks, kind="stable")[:_MOST_STARS]]

    def most_like_points(self) -> Array:
        """The indices of the narrower half of the brightest, which leaves out galaxies and knots."""
        brightest = np.flatnonzero(np.isfinite(self.fluxes))[:_MEASURED]
        return np.asarray(brightest[np.argsort(np.linalg.det(self.spreads[brightest]))[: (len(brightest) + 1) // 2]])


NO_LANDMARKS = Landmarks(np.empty((0, 2)), np.empty(0), np.empty(0), np.empty((0, 2, 2)))


@dataclass(frozen=True)
class Placement:
    """Of an exposure on the reference: its light over the reference's, and how much more its stars spread."""

    distortion: Distortion
    transparency: float
    spread: Array

    @classmethod
    def alike(cls, distortion: Distortion) -> "Placement":
        return cls(distortion, 1.0, np.zeros((2, 2)))


def reach_of(fwhm: float) -> int:
    """Stars are found no nearer than this to the border."""
    return int((_APERTURE + 1) * fwhm)


def landmarks_in(view: Observation, fwhm: float) -> Landmarks:
    if not view.seen.any():
        return NO_LANDMARKS
    known, radius = view.seen | view.clipped, reach_of(fwhm)
    values = fill_smoothly(view.values, known) - np.float32(view.median)
    detail = filters.gaussian(values, fwhm / 3) - filters.gaussian(values, fwhm)
    noise = quantile(np.abs(detail), 0.5, view.seen)
    inside = np.zeros_like(known)
    inside[radius:-radius, radius:-radius] = True
    pixels = filters.peaks(detail, inside & known & (detail > _CLEAR * noise), int(2 * fwhm) | 1)[:_MOST_STARS]
    if not len(pixels):
        return NO_LANDMARKS
    squares, aperture = stamps.cut_out(values, pixels, radius), stamps.distances(radius) < _APERTURE * fwhm
    squares -= np.median(squares[:, ~aperture], axis=1)[:, None, None]
    fluxes, rim = squares[:, aperture].sum(1), np.abs(stamps.distances(radius) - _RIM * fwhm) < 1
    offsets, spreads = _gaussians_in(squares - np.median(squares[:, rim], axis=1)[:, None, None], fwhm)
    is_whole = ~stamps.cut_out(view.clipped, pixels, 2).any((1, 2)) & (fluxes > 0)
    found = Landmarks(pixels + offsets, np.where(is_whole, fluxes, np.nan), detail[*pixels.T], spreads)
    return found[np.hypot(*offsets.T) < fwhm]


def _gaussians_in(squares: Array, fwhm: float) -> tuple[Array, Array]:
    """The centres and the covariances of those that fit best, by adaptive moments (Bernstein and Jarvis, 2002)."""
    count, side, _ = squares.shape
    pixels, light = np.indices((side, side)).reshape(2, -1) - side // 2, squares.reshape(count, -1)
    centres, spreads = np.zeros((count, 2)), np.tile((fwhm / FWHM_PER_DEVIATION) ** 2 * np.eye(2), (count, 1, 1))
    for _ in range(_STEPS):
        away, window = pixels - centres[:, :, None], np.linalg.inv(spreads + _WIDER * np.eye(2))
        weights = (light * np.exp(-0.5 * (away * (window @ away)).sum(1))).clip(0) + TINY
        weights /= weights.sum(1, keepdims=True)
        step = (away * weights[:, None]).sum(2)
        moments = (away * weights[:, None]) @ away.swapaxes(1, 2) - step[:, :, None] * step[:, None]
        # A Gaussian under its own weight has half of its covariance. Nothing wider than this is taken for a star.
        sizes, axes = np.linalg.eigh(2 * moments)
        centres, spreads = centres + step, axes * sizes.clip(_WIDER / 4, fwhm**2)[:, None] @ axes.swapaxes(1, 2)
    return centres, spreads


def placement_of(
    own: Landmarks, reference: Landmarks, fwhm: float, known: Distortion, lattice: Array, fewest: int
) -> Placement | None:
    """None unless they share the `fewest` stars. What is `known` is a first guess, and `lattice` spans the exposure."""
    guessed = known(own.places)
    if (motion := matched(guessed, reference.places, fwhm / 2)) is None:
        return None
    tree = spatial.KDTree(reference.places)
    correction: Motion | Distortion = motion
    for _ in range(4):
        distances, nearest = tree.query(correction(guessed))
        if (close := distances < fwhm / 2).sum() >= FEWEST_STARS:
            weights = np.minimum(own.peaks[close], np.median(own.peaks[close]) * _MOST_WEIGHT)
            correction = _fitted(motion, guessed[close], reference.places[nearest[close]], weights)
    light = own.fluxes / reference.fluxes[nearest]
    shared = close & np.isfinite(light)
    if shared.any():
        shared &= np.abs(np.log(light / np.median(light[shared]))) < np.log(_ALIKE)
    possible = min(np.isfinite(each.fluxes).sum() for each in (own, reference))
    if shared.sum() < max(fewest, _LEAST_SHARE * possible):
        return None
    distortion = Distortion.between(lattice, correction(known(lattice)), MOST_DEGREE)
    ratio = float(np.quantile(light[shared], 0.5, weights=np.sqrt(own.peaks[shared]), method="inverted_cdf"))
    # A star's own size cancels in the difference of its two spreads.
    pairs, linear = reference[nearest[shared]], distortion.linear
    excess = (linear @ own.spreads[shared] @ linear.T - pairs.spreads)[pairs.most_like_points()]
    return Placement(distortion, ratio * abs(np.linalg.det(linear)), np.median(excess, axis=0))


def _fitted(motion: Motion, before: Array, after: Array, weights: Array) -> Motion | Distortion:
    """A few stars only tell a shift and a turn. Many also tell a lens's distortion."""
    fit: Motion | Distortion = motion.refitted_rigidly(before, after, weights)
    for degree, terms in ((1, 3), (3, 10)):
        if len(before) >= _STARS_FOR_A_TERM * terms:
            fit = Distortion.between(before, after, degree, weights)
    return fit
