"""The sky without its stars.

Taking a bright star away leaves the error of the PSF behind, which sharpening would turn into rings. So wherever that
error outweighs the noise, the extended light is filled in from further out, and the star gets the difference.
"""

from dataclasses import dataclass, replace

import numpy as np

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.measures.background import smooth_light
from napari_blinddeconv.solver.measures.noise import NoiseModel
from napari_blinddeconv.solver.model.holes import topped_up
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.sky import stamps
from napari_blinddeconv.solver.sky.catalogue import Catalogue
from napari_blinddeconv.solver.sky.star_fit import StarFit

# A hollow around a star is an error of the wings wherever this share of its light, times the FWHM, outweighs the noise.
_HOLLOW = 0.2
# The nebula under the stars is smoothed by this many FWHMs.
_NEBULA = 2.5
# A star's flux changes by at most this share.
_MOST_CORRECTION = 0.5


@dataclass(frozen=True)
class Separation:
    """The `stars`, and `extended`, the blurred light that is left. `trust` is the share of that which was recorded."""

    stars: Catalogue
    extended: Array
    trust: Array
    remainder: Array  # the view less the stars' model, before anything was filled in
    variance: Array  # of the extended light's noise


def separated(view: Observation, fit: StarFit, noise: NoiseModel) -> Separation:
    frame = fit.blur.frame
    light = fit.light[frame]
    remainder = view.values - light
    with_stars = noise.variance(filters.gaussian(view.values, 1.0))
    variance = (with_stars - np.float32(noise.gain) * light.clip(0)).clip(noise.floor).astype(np.float32)

    clear = (
        variance / (variance + np.square(np.float32(_HOLLOW * fit.width) * filters.gaussian(light, 1.0))) * view.seen
    )
    # Filling in would flatten a nebula's crests and valleys, so only what departs from them is filled in.
    nebula = smooth_light(remainder, clear**4, _NEBULA * fit.width)
    detail = remainder - nebula
    depth = (topped_up(detail, clear) - detail) * view.seen
    hollows = filters.gaussian(depth, max(1, fit.width / 4)).clip(0) * (1 - clear)
    trust = (variance / (with_stars + fit.error_variance()[frame]) * view.seen).clip(0, 1).astype(np.float32)
    extended = nebula + topped_up(detail + hollows, trust)

    # The light that was set aside is shared among the stars, each by its part in the model there.
    gains = np.zeros(fit.light.shape, np.float32)
    gains[frame] = ((remainder - extended) / np.maximum(light, np.float32(0.05 * noise.floor**0.5))).clip(-3, 3)
    corrections = stamps.at(fit.operator.adjoint(gains * fit.blur.seen), fit.stars.places)
    fluxes = fit.stars.fluxes * (1 + corrections.clip(-_MOST_CORRECTION, _MOST_CORRECTION))
    return Separation(replace(fit.stars, fluxes=fluxes), extended, trust, remainder, variance)
