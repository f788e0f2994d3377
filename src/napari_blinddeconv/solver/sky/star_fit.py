"""Finding the stars and other compact sources under a known PSF, with their positions, fluxes and widths.

Sources are found in rounds, from bright to faint, in what those so far leave unexplained. All are then fitted at
once, each on a plane of its own, so that a nebula under them does no harm. A source that is much wider than the
PSF is left to the extended light. Only accepted sources are taken away from their neighbours, or a
galaxy would pass as a string of stars. Every step is local, so tiles agree with the whole.
"""

import copy
import math
from dataclasses import replace
from functools import reduce
from typing import cast

import numpy as np
from scipy import ndimage, spatial

from napari_blinddeconv.solver.arrays import TINY, Array, quantile
from napari_blinddeconv.solver.measures.background import smooth_light
from napari_blinddeconv.solver.measures.noise import NoiseModel
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.operators import Blur, jointly
from napari_blinddeconv.solver.model.recording import PSF_ERROR, MaskedBlur, room_for
from napari_blinddeconv.solver.numerics import cores, filters
from napari_blinddeconv.solver.numerics.spectra import squared
from napari_blinddeconv.solver.sky import neighbours, pairs, stamp_fit, stamps
from napari_blinddeconv.solver.sky.catalogue import Catalogue, batches, major_variance
from napari_blinddeconv.solver.sky.halos import Halos, halos_in, share_for_spikes
from napari_blinddeconv.solver.sky.shapes import USUAL, Population, Shapes, as_seen, population_of

# A source counts as a star from the first of these signal-to-noise ratios on, and wholly from the second.
_DETECTED = 5, 8
# Its share falls from 1 to 0 as its variance exceeds the PSF's by these parts, or as its signal-to-noise ratio times
# that part rises. The extended light then shows its shape better than a Gaussian does.
_WIDER = 1.2, 2.0
_RESOLVED = 40, 80
# It also falls as the variance lacks these parts. So sharp a source is a faint cosmic ray or a warm pixel.
_SHARPER = -0.9, -0.6
# The PSF's variance is this over the mean squared frequency of its fine structure, which leans towards extended light.
_FINENESS = 1.2
# In FWHMs: the radius in which a star is fitted, and the deviation of its local background.
_FIT_RADIUS = 1.15
_BACKGROUND = 0.7
# A nebula is what remains after smoothing by this many FWHMs.
_NEBULA = 1.5
# A peak waits for the next round if the PSF of one this many times as bright reaches it.
_OUTSHONE = 5
# Stars closer than this many FWHMs take this part of each step. Each would take up what the other is about to.
_CLOSE = 1.5
_DAMPING = 0.6
# A source may be a pair from this signal-to-noise ratio on, if it is longer than wide by this part of the variance.
_PAIRED, _OBLONG = 25, 0.1
# A source whose place is known follows its own light between these signal-to-noise ratios.
_FOLLOWED = 10, 25
# A knot in a spike has up to this share of its star's flux, over its squared distance in FWHMs.
_GLARE = 0.012
# A clipped blob is a star if it is round, has at most this radius in FWHMs, and is fitted to these shares of its light.
_LARGEST_CORE = 3.5
_CORE_MISFITS = 0.2, 0.35
_WIDEST_SPREAD = 1e3  # keeps that of a source without light finite


class StarFit:
    """The stars of one standardised view. Images are on the grid of `blur`, whose margin is at least `room` wide."""

    def __init__(self, view: Observation, psf: Array, noise: NoiseModel, room: int = 0) -> None:
        self.width = psfs.mean_fwhm(psf)
        self._radius = math.ceil(_FIT_RADIUS * (self.width + max(psfs.fwhm(psf))) / 2)
        self.blur = MaskedBlur(view, tuple(max(side, 2 * self._radius + 8, room) for side in room_for(psf)))
        grid = self.blur.grid
        blur, self._variation = self.blur.operator(psf), view.variation
        self._blurring = jointly([Blur(grid, grid.shape, blur.otf, blur.modes)])
        self.psf, self.noise = psf, noise
        self._shape, self._peak, self._reach = view.shape, float(psf.max()), max(psfs.extent(psf, 0.8))
        self._derivatives = stamp_fit.derivatives(psf, view.variation.modes if view.variation else ())
        self.variance = noise.variance(filters.gaussian(self.blur.observed, 1.0)).astype(np.float32)
        self.weights = self.blur.seen * (np.float32(1) if self.blur.reliability is None else self.blur.reliability)

        # Stars are found by the matched filter, after the local background is taken away.
        self._smoothing = np.exp(-np.float32((_BACKGROUND * self.width) ** 2 / 2) * grid.laplacian)
        self._coverage = grid.filtered(self.blur.seen.astype(np.float32), self._smoothing).clip(1e-3)
        signal = squared(grid.otf(psf)) * (1 - self._smoothing) * grid.multiplicity / grid.size
        white = signal * (1 - self._smoothing)
        self._response = float(signal.sum()) + TINY  # to a star of flux 1
        coloured = float((white * noise.spectrum.at(grid.frequencies)).sum())
        self._noise_power = coloured / (float(white.sum()) + TINY)  # where stars have their power
        self._flux_error = math.sqrt(coloured) / self._response + TINY  # under noise of deviation 1
        # For a round peak this is its variance. A ring or a trail shows widening by its finer structure.
        self._fineness = _FINENESS * self._response / (float((signal * grid.laplacian).sum()) + TINY)

        self._population = USUAL
        self.stars = self._clipped_stars(view)
        self._deviation = math.sqrt(noise.variance(np.array(view.median)))  # of the sky
        self.light = np.zeros(grid.shape, np.float32)
        self._of_sources = self.blur.observed  # without the nebula and the halos' excess
        self._excess: Array | float = 0.0  # of the halos over the PSF
        self._halos: Halos | None = None  # of the stars that were last taken

    def begin(self, given: Catalogue | None = None) -> None:
        """The first round."""
        if given:
            self.stars = self._on_clipped_stars(given).joined(
                self.stars[self._are_new(self.stars, given, self.stars.cores)]
            )
        if len(self.stars):
            self._fit()
        self._search()

    def population(self) -> Population:
        """What the first round tells of the sources' shapes."""
        shapes = self.measured_shapes()
        return population_of(shapes[(self.stars.cores == 0) & (shapes.significance > _DETECTED[1])])

    def population_with_halos(self, colours: int) -> Population:
        """The view is the mean of so many `colours`."""
        population, usual = self.population(), self.halos().usual_share(colours)
        if usual:  # neighbours that still wait for their round pass as halos, so a copy goes one round further
            ahead = copy.copy(self)
            ahead.go_on(1, replace(population, halo=1))
            usual = ahead.halos().usual_share(colours)
        brightest = (self.stars.fluxes * self.stars.are_stars).max(initial=0) / self._deviation
        return replace(population, halo=max(usual, share_for_spikes(self.psf, brightest)))

    def set_halos_aside(self) -> None:
        """No further source is sought in them."""
        self._excess = self.halos().light(self.stars, np.ones(len(self.stars)), self.light.shape)
        self._of_sources = self._of_sources - self._excess

    def go_on(self, rounds: int, population: Population, seeks_pairs: bool = True) -> None:
        """So many further rounds."""
        self._population = population
        for _ in range(rounds):
            if seeks_pairs:
                self._split_pairs()
            self._set_nebula_aside()
            self._search()

    def follow(self, stars: Catalogue) -> None:
        """Fit the fluxes of sources that were found in another colour. Only clear ones may lie a little elsewhere."""
        self.take(stars)
        for _ in range(2):
            self._set_nebula_aside()
            for _ in range(2):
                self.take(self._stepped(np.ones(len(stars), bool)))

    def take(self, stars: Catalogue) -> None:
        before, self.stars, self._halos = self.stars, stars, None
        if before.shares.any() or stars.shares.any():
            self.light = self.blurred(stars)

    def halos(self) -> Halos:
        if self._halos is None:
            rest = self.blur.observed - self.light
            self._halos = halos_in(rest, self.blur.seen, self.stars, self.psf, self.width, self._deviation)
        return self._halos

    def clear_of_glare(self, stars: Catalogue, caution: float) -> Array:
        """From 0 for a source that might be a knot in a far brighter star's spikes, to 1 for one that stands out."""
        light = caution * _GLARE * stars.fluxes * stars.shares
        light[light <= self._flux_error * self._deviation * _DETECTED[0]] = 0
        glare = neighbours.glare(stars.places / self.width, light, max(self.psf.shape) / self.width)
        return np.asarray((stars.fluxes / (glare + TINY) - 1).clip(0, 1))

    def as_points(self) -> tuple[Array, Array]:
        """Each source's flux and its error, if the stars among them are points. The fit then holds those."""
        self.take(self.stars.with_points(self.stars.are_stars))
        fits = self._solved(self.stars, 1)
        errors = fits.errors[:, 0] * np.sqrt(self._noise_power * stamps.at(self.variance, self.stars.places))
        return fits.coefficients[:, 0], errors

    def locate(self) -> Array:
        """Only find the unsaturated sources and their places. It returns their fluxes over the scatter of the sky."""
        fluxes = self._matched()
        self.stars = self._detected(fluxes, self._least_flux())
        for _ in range(3):
            self.stars = self._move()
        middle, low = (quantile(fluxes, share, self.blur.seen) for share in (0.5, 0.16))
        return np.asarray(self.stars.fluxes / (middle - low + TINY))

    def blurred(self, stars: Catalogue) -> Array:
        return cast("Array", self._blurring.forward(stars.before_blur(self.blur.grid.shape))[0])

    def error_variance(self) -> Array:
        """What the PSF's error adds to the noise's variance."""
        return np.square(PSF_ERROR * filters.gaussian(self.light, max(self.width / 4, 0.7)))

    def _set_nebula_aside(self) -> None:
        """A plane under each source does not follow a bright nebula's crest, which would pass as a cluster of stars."""
        frame, rest = self.blur.frame, self.blur.observed - self.light - self._excess
        trust = self.variance / (self.variance + np.square(PSF_ERROR * self.light)) * self.weights.clip(0, 1)
        self._of_sources = self.blur.observed - self._excess
        self._of_sources[frame] -= smooth_light(rest[frame], trust[frame], _NEBULA * self.width)

    def _search(self) -> None:
        fluxes, least = cores.both_if_large(self.light.size, self._matched, self._least_flux)
        self.stars = self.stars.joined(self._detected(fluxes, least))
        self._fit()

    def _on_clipped_stars(self, given: Catalogue) -> Catalogue:
        if not len(self.stars):
            return given
        distances, nearest = spatial.KDTree(self.stars.places).query(given.places)
        radii = self.stars.cores[nearest]
        return replace(given, cores=radii * (distances <= radii + self._closest))

    def _fit(self) -> None:
        """With one classification fewer, galaxies pass for stars, and trailed stars come apart."""
        for step in (self._move, self._classify, self._move, self._classify, self._move):
            self.take(step())

    def _rest(self) -> Array:
        return np.asarray(self._of_sources - self.light)

    def _clipped_stars(self, view: Observation) -> Catalogue:
        if not view.clipped.any():
            return Catalogue.of_points(np.empty((0, 2)))
        places, radii = [], []
        labels, _ = ndimage.label(view.clipped, np.ones((3, 3)))
        for label, box in enumerate(ndimage.find_objects(labels), 1):
            blob = labels[box] == label
            radius = math.sqrt(blob.sum() / math.pi)
            if radius < _LARGEST_CORE * self.width and max(blob.shape) < 3 * radius + 2 * self.width:
                places.append(np.argwhere(blob).mean(0) + [part.start for part in box])
                radii.append(radius)
        return Catalogue.of_points(np.array(places), shares=np.ones(len(radii)), cores=np.array(radii))

    def _matched(self) -> Array:
        """At each pixel, the flux of a further star that would best explain what is left."""
        blur = self.blur
        rest = self._rest() * blur.seen
        rest -= blur.grid.filtered(rest, self._smoothing) / self._coverage
        return np.asarray(self._blurring.adjoint([rest * blur.seen]) / np.float32(self._response))

    def _least_flux(self) -> Array:
        """At each pixel, that of a source which stands above the noise and the PSF's error."""
        variance = self.variance * np.float32(self._flux_error**2) + self.error_variance() / np.float32(self._peak**2)
        if self.blur.reliability is not None:
            variance /= filters.gaussian(self.weights, self.width / 2) + TINY
        return np.asarray(_DETECTED[0] * np.sqrt(variance))

    def _detected(self, fluxes: Array, least: Array) -> Catalogue:
        """New sources: the peaks of the matched filter."""
        places = filters.peaks(fluxes, (fluxes > least) & filters.dilated(self.blur.seen, (3, 3)))
        found = Catalogue.of_points(places, fluxes=fluxes[tuple(places.T)].astype(float))
        found = found[~found.outshone(self._reach, _OUTSHONE)]
        return found[self._are_new(found, self.stars)]

    def _are_new(self, found: Catalogue, known: Catalogue, margins: Array | float = 0) -> Array:
        if not (len(known) and len(found)):
            return np.ones(len(found), bool)
        return np.asarray(spatial.KDTree(known.places).query(found.places)[0] > margins + self._closest)

    @property
    def _closest(self) -> float:
        return max(pairs.CLOSEST * self.width, 1.5)

    def _solved(self, stars: Catalogue, terms: int) -> stamp_fit.Fits:
        """Each source by the first `terms` of the PSF's derivatives, with the other stars taken away."""
        radii = self._radius + 2 * np.ceil(stars.cores / 2).astype(int)
        images, mixtures = self._derivatives[:, :terms], self._mixtures(stars)
        return stamp_fit.fit_all(self._rest(), self.weights, stars, radii, images, mixtures)

    def _mixtures(self, stars: Catalogue) -> Array:
        """Each source's amounts of the PSF and its modes."""
        mixtures = np.ones((len(stars), len(self._derivatives)), np.float32)
        if self._variation:
            mixtures[:, 1:] = self._variation.amounts_at(stars.places)
        return mixtures

    def _significance(self, stars: Catalogue) -> tuple[Array, Array]:
        """Each source's signal-to-noise ratio, and the deviation of the pixels under it."""
        neighbours = stamps.at(self.light, stars.places) - stars.fluxes * stars.shares * self._peak
        deviation = np.sqrt(stamps.at(self.variance, stars.places) + np.square(PSF_ERROR * neighbours.clip(0)))
        significance = stars.fluxes / (self._flux_error * deviation)
        if self.blur.reliability is not None:
            significance *= np.sqrt(stamps.cut_out(self.blur.reliability, stars.places, 1).mean((1, 2)))
        return significance, deviation

    def _stepped(self, are_known: Array) -> Catalogue:
        """One Gauss-Newton step for all sources. Those whose places `are_known` move only if they are clear."""
        stars = self.stars
        found = self._solved(stars, 3).coefficients
        steps = (found[:, 1:] / np.maximum(found[:, 0], TINY)[:, None]).clip(-self.width / 4, self.width / 4)
        if are_known.any():
            significance = self._significance(replace(stars, fluxes=found[:, 0]))[0]
            steps *= np.where(are_known, np.interp(significance, _FOLLOWED, (0, 1)), 1)[:, None]
        damping = np.where(stars.outshone(_CLOSE * self.width, 0.1) & (stars.shares > 0), _DAMPING, 1.0)
        damping[stars.fluxes == 0] = 1
        fluxes = stars.fluxes + damping * (found[:, 0] - stars.fluxes)
        return replace(stars, places=stars.places + damping[:, None] * steps, fluxes=fluxes)

    def _move(self) -> Catalogue:
        """One step, after which those go that have no light, have left the view or have run into another."""
        stars = self._stepped(self.stars.are_given)
        inside = ((stars.places > -self.width) & (stars.places < np.add(self._shape, self.width - 1))).all(1)
        stars = stars[((stars.fluxes > 0) & inside) | stars.are_given]
        ranked = replace(stars, fluxes=np.where(stars.are_given, np.inf, stars.fluxes))
        return stars[~ranked.outshone(0.9 * pairs.CLOSEST * self.width, 1)]

    def measured_shapes(self) -> Shapes:
        stars = self.stars
        fits, (significance, deviation) = self._solved(stars, 6), self._significance(stars)
        unit = np.maximum(stars.fluxes[:, None], TINY) * self._fineness
        # The fit shows only what the sources have beyond the spread that they are drawn with.
        drawn = (stars.fluxes * stars.shares * self._fineness)[:, None] * as_seen(stars.spreads / self._fineness)
        spreads = (fits.coefficients[:, 3:] + drawn) / unit
        errors = fits.errors[:, 3:] * math.sqrt(self._noise_power) * deviation[:, None] / unit
        return Shapes(significance, spreads.clip(-_WIDEST_SPREAD, _WIDEST_SPREAD), errors.clip(0, _WIDEST_SPREAD))

    def _classify(self) -> Catalogue:
        """Give each source its spread, and the share by which it is drawn so."""
        stars, shapes = self.stars, self.measured_shapes()
        spreads, chances = self._population.likely_spreads(shapes)
        shares = np.interp(shapes.significance, _DETECTED, (0, 1))
        shares *= np.interp(major_variance(spreads), _WIDER, (1, 0))
        shares *= np.interp(major_variance(spreads) * shapes.significance, _RESOLVED, (1, 0)).clip(chances)
        shares *= np.interp(shapes.spreads[:, 0] + shapes.errors[:, 0], _SHARPER, (0, 1))
        if self._population.halo:
            shares *= self.clear_of_glare(stars, self._population.halo)
        clipped = (stars.cores > 0) & ~stars.are_given
        shares[clipped] = np.interp(self._solved(stars[clipped], 3).misfits, _CORE_MISFITS, (1, 0))
        are_points = clipped | stars.are_given
        spreads[are_points], chances[are_points], shares[stars.are_given] = 0, 1, 1
        return replace(stars, shares=shares, spreads=spreads * self._fineness, point_chances=chances)

    def _split_pairs(self) -> None:
        stars = self.stars
        significance, deviation = self._significance(stars)
        chosen = np.flatnonzero(
            (significance > _PAIRED) & (np.hypot(*stars.spreads[:, 1:].T) > _OBLONG * self._fineness)
        )
        if not len(chosen):
            return
        rest, kept, found = self._rest(), np.ones(len(stars), bool), []
        for batch in batches(chosen, (4 * self._radius) ** 2):
            kernels = np.tensordot(self._mixtures(stars[batch]), self._derivatives[:, 0], 1)
            variances = self._noise_power * np.square(deviation[batch])
            are_pairs, own = pairs.split(rest, self.weights, stars[batch], kernels, variances, self.width)
            kept[batch[are_pairs]] = False
            found.append(own)
        if not kept.all():
            self.take(reduce(Catalogue.joined, found, stars[kept]))
