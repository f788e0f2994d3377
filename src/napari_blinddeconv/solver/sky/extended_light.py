"""The sky without its compact sources.

Taking a bright star away leaves the error of the PSF behind, which sharpening would turn into rings. So wherever that
error outweighs the noise, the extended light is filled in from further out. What that sets aside is the star's own
light as far as the PSF's error goes. Any more is not explained, and stays where it was recorded.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from napari_blinddeconv.solver.arrays import TINY, Array, Mask
from napari_blinddeconv.solver.measures.background import smooth_light
from napari_blinddeconv.solver.model.holes import topped_up
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.sky import stamps
from napari_blinddeconv.solver.sky.catalogue import Catalogue
from napari_blinddeconv.solver.sky.halos import Halos
from napari_blinddeconv.solver.sky.star_fit import StarFit

# A hollow around a star is an error of the wings wherever this share of its light, times the FWHM, outweighs the noise.
_HOLLOW = 0.14
# The nebula under the stars is smoothed by this many FWHMs.
_NEBULA = 2.5
# The sky stops being even between these ratios of its structure's variance to the noise's.
_EVEN = 1, 5
# Wings are what the PSF has up to this share of its peak, and may be off by this share. The rest is its core.
_WINGS, _LEVELLING = 0.05, 0.7
_WINGS_ERROR = 0.25
# Light under this share of the noise belongs to no star.
_FAINTEST = 0.05
_LOUDEST = 1.5  # deviations
_UNSURE = 3


@dataclass(frozen=True)
class Separation:
    """A view is the sum of the blurred `sources`, the blurred `extended` light, and what `stays` as it is.

    `measured` holds the sources with all of their light, whether it is drawn or stays, and `errors` are their fluxes'.
    """

    sources: Catalogue
    extended: Array
    noise: Array  # that filling in has taken out of the extended light
    clearness: Array  # the noise's share in its variance, beside what the stars' wings may be off by
    stays: Array
    measured: Catalogue
    errors: Array


def separated(view: Observation, fit: StarFit, halos: Halos) -> Separation:
    """The catalogue says how much of each halo stays, so that all colours can agree on it."""
    stars, grid, frame = fit.stars, fit.blur.grid, fit.blur.frame
    light = fit.light[frame].clip(0)
    remainder = view.values - fit.light[frame] - halos.light(stars, np.ones(len(stars)), grid.shape)[frame]
    extended, trust, clearness = _filled_in(remainder, view, fit)

    kernel = _wings_of(fit.psf)
    wings, halo = (
        grid.filtered(each.before_blur(grid.shape), grid.otf(kernel))[frame] if each.shares.any() else np.float32(0)
        for each in (stars, stars.scaled(stars.halos))
    )
    faintest, loudest = (each * math.sqrt(fit.noise.floor) for each in (_FAINTEST, _LOUDEST))
    set_aside = (remainder - extended) * view.seen
    own = np.minimum(set_aside, (light - wings).clip(0) + np.float32(_WINGS_ERROR) * light)
    gathered = own * (1 - (halo / np.maximum(light, faintest)).clip(0, 1))
    stays = halo + set_aside - gathered + halos.light(stars, stars.halos, grid.shape)[frame]

    share_out = _Sharing(fit, faintest)
    modelled = stars.fluxes * stars.shares
    drawn = modelled * (1 - stars.halos * kernel.sum()) + (1 - stars.halos) * halos.fluxes() + share_out(gathered)
    sources = replace(stars, fluxes=drawn, shares=(stars.shares > 0) * 1.0)

    # A faint star is measured by the fit, and a bright one by all the light within its core, whatever its shape.
    in_core = (1 - trust) * view.seen * (1 - wings / np.maximum(light, faintest)).clip(0, 1)
    summed = (share_out(in_core * light) / np.maximum(modelled, faintest) / (1 - kernel.sum())).clip(0, 1)
    surplus = share_out(set_aside * (1 - wings / np.maximum(light, faintest)).clip(0, 1)) / (1 - kernel.sum())
    summed_variance = share_out(np.square(in_core) * fit.variance[frame]) / (1 - kernel.sum()) ** 2
    fitted, errors = fit.as_points()
    measured = replace(stars, fluxes=(1 - summed) * fitted + summed * stars.fluxes + surplus)
    return Separation(
        sources,
        extended,
        set_aside.clip(-loudest, loudest),
        clearness,
        stays,
        measured,
        (1 - summed) * errors + np.sqrt(summed_variance.clip(0)),
    )


def _wings_of(psf: Array) -> Array:
    """They rise ever less towards the middle. A flat top would show as a disc around each star."""
    return np.asarray(psf / np.hypot(1, psf / (_WINGS * psf.max())) ** _LEVELLING, np.float32)


def _filled_in(remainder: Array, view: Observation, fit: StarFit) -> tuple[Array, Array, Array]:
    """The extended light, the share of it that was recorded, and how clear of the stars it is."""
    frame, noise = fit.blur.frame, fit.noise
    light, with_stars = fit.light[frame], fit.variance[frame]
    variance = (with_stars - np.float32(noise.gain) * light.clip(0)).clip(noise.floor)
    hollow_error = np.float32(_HOLLOW * fit.width) * filters.gaussian(light, 1.0)
    clear = variance / (variance + np.square(hollow_error)) * view.seen
    # Where halos stay, the PSF is less sure.
    doubt = 1 + _UNSURE * float(np.median(fit.stars.halos)) if len(fit.stars) else 1
    trust = (variance / (with_stars + doubt**2 * fit.error_variance()[frame]) * view.seen).clip(0, 1).astype(np.float32)
    # Filling in would flatten a nebula's crests and valleys, so only what departs from them is filled in.
    nebula = smooth_light(remainder, clear**4, _NEBULA * fit.width)
    detail = remainder - nebula
    hollows = np.minimum(_hollows(detail, view.seen, clear, variance, fit.width), light).clip(0)
    # Beside something far brighter the nebula overshoots, so what is filled in is no darker than all around it.
    darkest = filters.least(topped_up(remainder, clear), int(_NEBULA * fit.width) | 1)
    return np.maximum(nebula + topped_up(detail + hollows, trust), darkest), trust, clear + TINY


def _hollows(detail: Array, seen: Mask, clear: Array, variance: Array, width: float) -> Array:
    """How far the `detail` near stars lies under that which is `clear` of them."""
    smoothing = max(1, width / 4)
    # On an even sky the faintest hollow shows, so it is filled in from further out. Elsewhere it may be a valley.
    structure = smooth_light(np.square(filters.gaussian(detail, smoothing)), clear**4, _NEBULA * width)
    outside = clear ** np.interp(structure / variance, _EVEN, (4, 1)).astype(np.float32)
    depth = (topped_up(detail, outside) - detail) * seen
    # Smoothing spreads the core's misfit outwards, so no pixel is raised by much more than its own depth.
    return np.asarray(np.minimum(filters.gaussian(depth, smoothing), depth.clip(0) + np.sqrt(variance)) * (1 - outside))


class _Sharing:
    """Shares out an image's light among the sources, each by its part in the model there."""

    def __init__(self, fit: StarFit, faintest: float) -> None:
        self._blur, stars, grid = fit.blur, fit.stars, fit.blur.grid
        self._places, self._fluxes = stars.places, (stars.fluxes * stars.shares).clip(0)
        self._otf = grid.otf(filters.gaussian(fit.psf, 1.0))
        points = np.zeros(grid.shape, np.float32)
        np.add.at(points, tuple(np.rint(stars.places).astype(int).T % np.reshape(grid.shape, (2, 1))), self._fluxes)
        self._model = np.maximum(grid.filtered(points, self._otf)[fit.blur.frame], faintest)

    def __call__(self, image: Array) -> Array:
        ratios = self._blur.on_grid((image / self._model).astype(np.float32))
        return np.asarray(self._fluxes * stamps.at(self._blur.grid.filtered(ratios, self._otf.conj()), self._places))
