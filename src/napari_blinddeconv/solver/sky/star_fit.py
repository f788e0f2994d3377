"""Finding the stars under a known PSF, with their positions and fluxes.

Sources are found in rounds, from bright to faint, in what the stars so far leave unexplained. All are then fitted at
once, each on a plane of its own, so that a nebula under them does no harm. A source that is clearly wider than the
PSF is no star, and is left to the extended light. Only accepted stars are taken away from their neighbours, or a
galaxy would pass as a string of stars. Every step is local, so tiles agree with the whole.
"""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import ndimage, spatial

from napari_blinddeconv.solver.arrays import TINY, Array, quantile
from napari_blinddeconv.solver.measures.background import smooth_light
from napari_blinddeconv.solver.measures.noise import NoiseModel
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.recording import PSF_ERROR, MaskedBlur, room_for
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.spectra import squared
from napari_blinddeconv.solver.sky import stamps
from napari_blinddeconv.solver.sky.catalogue import Catalogue

# A source counts as a star from the first of these signal-to-noise ratios on, and wholly from the second.
_DETECTED = 5, 8
# Its share falls from 1 to 0 as its variance exceeds the PSF's by these parts, beyond its own error.
_WIDER = 0.2, 0.6
# It also falls as the variance lacks these parts. So sharp a source is a faint cosmic ray or a warm pixel.
_SHARPER = -0.9, -0.6
# The PSF's variance is this over the mean squared frequency of its fine structure, which leans towards extended light.
_FINENESS = 1.2
# In FWHMs: the radius in which a star is fitted, the deviation of its local background, and the closest pair.
_FIT_RADIUS = 1.15
_BACKGROUND = 0.7
_CLOSEST = 0.6
# A nebula is what remains after smoothing by this many FWHMs.
_NEBULA = 1.5
# A peak waits for the next round if the PSF of one this many times as bright reaches it.
_OUTSHONE = 5
# Stars closer than this many FWHMs take this part of each step. Each would take up what the other is about to.
_CLOSE = 1.5
_DAMPING = 0.6
# A clipped blob is a star if it is round, has at most this radius in FWHMs, and is fitted to these shares of its light.
_LARGEST_CORE = 3.5
_CORE_MISFITS = 0.2, 0.35


@dataclass(frozen=True)
class Shapes:
    """For each source: its signal-to-noise ratio, and by what part its variance exceeds the PSF's, with the error."""

    significance: Array
    excess: Array
    error: Array


class StarFit:
    """The stars of one standardised view. Images are on the grid of `blur`, whose margin is at least `room` wide."""

    def __init__(self, view: Observation, psf: Array, noise: NoiseModel, room: int = 0) -> None:
        self.width = psfs.mean_fwhm(psf)
        self._radius = math.ceil(_FIT_RADIUS * (self.width + max(psfs.fwhm(psf))) / 2)
        self.blur = MaskedBlur(view, tuple(max(side, 2 * self._radius + 8, room) for side in room_for(psf)))
        grid = self.blur.grid
        self.operator, self._variation = self.blur.operator(psf), view.variation
        self._shape, self._peak, self._reach = view.shape, float(psf.max()), max(psfs.extent(psf, 0.8))
        self._derivatives = stamps.derivatives(psf, view.variation.modes if view.variation else ())
        self._variance = noise.variance(filters.gaussian(self.blur.observed, 1.0)).astype(np.float32)

        # Stars are found by the matched filter, after the local background is taken away.
        self._smoothing = np.exp(-np.float32((_BACKGROUND * self.width) ** 2 / 2) * grid.laplacian)
        signal = squared(grid.otf(psf)) * (1 - self._smoothing) * grid.multiplicity / grid.size
        white = signal * (1 - self._smoothing)
        self._response = float(signal.sum()) + TINY  # to a star of flux 1
        coloured = float((white * noise.spectrum.at(grid.frequencies)).sum())
        self._noise_power = coloured / (float(white.sum()) + TINY)  # where stars have their power
        self._flux_error = math.sqrt(coloured) / self._response + TINY  # under noise of deviation 1
        # For a round peak this is its variance. A ring or a trail shows widening by its finer structure.
        self._fineness = _FINENESS * self._response / (float((signal * grid.laplacian).sum()) + TINY)

        self.stars = self._clipped_stars(view)
        self.shapes = Shapes(*np.zeros((3, 0)))
        self.light = np.zeros(grid.shape, np.float32)
        self._nebula = np.zeros(grid.shape, np.float32)

    def run(self, rounds: int) -> None:
        """Find and fit the stars."""
        if len(self.stars):
            self._fit()
        for index in range(rounds):
            if index:
                self._nebula[self.blur.frame] = self._smooth_rest()
            self.stars = self.stars.joined(self._detected(self._matched()))
            self._fit()

    def locate(self) -> Array:
        """Only find the unsaturated sources and their places. It returns their fluxes over the scatter of the sky."""
        fluxes = self._matched()
        self.stars = self._detected(fluxes)
        for _ in range(3):
            self.stars = self._move()
        middle, low = (quantile(fluxes, share, self.blur.seen) for share in (0.5, 0.16))
        return np.asarray(self.stars.fluxes / (middle - low + TINY))

    def blurred(self, stars: Catalogue) -> Array:
        return cast("Array", self.operator.forward(stars.as_points(self.blur.grid.shape)))

    def error_variance(self) -> Array:
        """What the PSF's error adds to the noise's variance."""
        return np.square(PSF_ERROR * filters.gaussian(self.light, max(self.width / 4, 0.7)))

    def _smooth_rest(self) -> Array:
        """A plane under each source does not follow a bright nebula's crest, which would pass as a cluster of stars."""
        frame = self.blur.frame
        trust = (self._variance / (self._variance + np.square(PSF_ERROR * self.light)) * self.blur.seen)[frame]
        return smooth_light((self.blur.observed - self.light)[frame], trust, _NEBULA * self.width)

    def _fit(self) -> None:
        for step in (self._move, self._move, self._classify, self._move, self._classify):
            before, self.stars = self.stars, step()
            if before.shares.any() or self.stars.shares.any():
                self.light = self.blurred(self.stars)

    def _clipped_stars(self, view: Observation) -> Catalogue:
        places, cores = [], []
        labels, _ = ndimage.label(view.clipped, np.ones((3, 3)))
        for label, box in enumerate(ndimage.find_objects(labels), 1):
            blob = labels[box] == label
            radius = math.sqrt(blob.sum() / math.pi)
            if radius < _LARGEST_CORE * self.width and max(blob.shape) < 3 * radius + 2 * self.width:
                places.append(np.argwhere(blob).mean(0) + [part.start for part in box])
                cores.append(radius)
        return Catalogue(np.reshape(places, (-1, 2)), np.zeros(len(cores)), np.ones(len(cores)), np.array(cores))

    def _matched(self) -> Array:
        """At each pixel, the flux of a further star that would best explain what is left."""
        blur = self.blur
        rest = (blur.observed - self.light - self._nebula) * blur.seen
        coverage = blur.grid.filtered(blur.seen.astype(np.float32), self._smoothing).clip(1e-3)
        rest -= blur.grid.filtered(rest, self._smoothing) / coverage
        return np.asarray(self.operator.adjoint(rest * blur.seen) / np.float32(self._response))

    def _detected(self, fluxes: Array) -> Catalogue:
        """New sources: the peaks of the matched filter that stand above the noise and the PSF's error."""
        variance = self._variance * np.float32(self._flux_error**2) + self.error_variance() / np.float32(self._peak**2)
        places = filters.peaks(
            fluxes, (fluxes > _DETECTED[0] * np.sqrt(variance)) & filters.dilated(self.blur.seen, (3, 3))
        )
        found = Catalogue(places.astype(float), fluxes[tuple(places.T)].astype(float), *np.zeros((2, len(places))))
        found = found[~found.outshone(self._reach, _OUTSHONE)]
        if len(self.stars) and len(found):
            distances, _ = spatial.KDTree(self.stars.places).query(found.places)
            found = found[distances > max(_CLOSEST * self.width, 1.5)]
        return found

    def _solved(self, stars: Catalogue, terms: int) -> stamps.Fits:
        """Each source by the first `terms` of the PSF's derivatives, with the other stars taken away."""
        radii = self._radius + 2 * np.ceil(stars.cores / 2).astype(int)
        rest = self.blur.observed - self.light - self._nebula
        mixtures = np.ones((len(stars), len(self._derivatives)), np.float32)
        if self._variation:
            mixtures[:, 1:] = self._variation.amounts_at(stars.places)
        return stamps.fit_all(rest, self.blur.seen, stars, radii, self._derivatives[:, :terms], mixtures)

    def _move(self) -> Catalogue:
        """One Gauss-Newton step for all the sources."""
        stars = self.stars
        found = self._solved(stars, 3).coefficients
        fluxes = found[:, 0]
        steps = (found[:, 1:] / np.maximum(fluxes, TINY)[:, None]).clip(-self.width / 4, self.width / 4)
        damping = np.where(stars.outshone(_CLOSE * self.width, 0.1) & (stars.shares > 0), _DAMPING, 1.0)
        places = stars.places + damping[:, None] * steps
        stars = replace(stars, places=places, fluxes=stars.fluxes + damping * (fluxes - stars.fluxes))
        inside = ((places > -self.width) & (places < np.add(self._shape, self.width - 1))).all(1)
        stars = stars[(fluxes > 0) & inside]
        return stars[~stars.outshone(_CLOSEST * self.width, 1)]

    def _classify(self) -> Catalogue:
        """Give each source the share by which it is a star."""
        stars = self.stars
        fits = self._solved(stars, 6)
        neighbours = stamps.at(self.light, stars.places) - stars.fluxes * stars.shares * self._peak
        deviation = np.sqrt(stamps.at(self._variance, stars.places) + np.square(PSF_ERROR * neighbours.clip(0)))
        unit = np.maximum(fits.coefficients[:, 0], TINY) * self._fineness
        along_y, along_x, slanted = fits.coefficients[:, 3:].T / unit
        self.shapes = Shapes(
            significance=stars.fluxes / (self._flux_error * deviation),
            excess=(along_y + along_x) / 2,
            error=fits.errors[:, 3:5].mean(1) * math.sqrt(self._noise_power) * deviation / unit,
        )
        widest = self.shapes.excess + np.hypot((along_y - along_x) / 2, slanted)
        shares = np.interp(self.shapes.significance, _DETECTED, (0, 1))
        shares *= np.interp(widest - self.shapes.error, _WIDER, (1, 0))
        shares *= np.interp(self.shapes.excess + self.shapes.error, _SHARPER, (0, 1))
        clipped = stars.cores > 0
        shares[clipped] = np.interp(self._solved(stars[clipped], 3).misfits, _CORE_MISFITS, (1, 0))
        return replace(stars, shares=shares)
