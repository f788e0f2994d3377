"""The restorer for star fields, after Magain, Courbin and Sohy (1998): it aims for a round PSF, never for a point.

The stars are fitted as points, and drawn again as Gaussians. What is left is restored as `photon` does, and smoothed
by the same Gaussian. Some of the finest noise is put back, so that empty sky keeps its grain. Around whatever the
model cannot explain, such as a bleed trail, the result blends back into the input.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import Array, Mask, on_host
from napari_blinddeconv.solver.measures.noise import NoiseModel, sky_noise_model
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.methods import Exposure, Restorer, Settings
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.parameters import iteration_count, parameter
from napari_blinddeconv.solver.model.recording import PSF_ERROR
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.grid import Grid
from napari_blinddeconv.solver.optimize.rebalancing import passes_for, rebalanced
from napari_blinddeconv.solver.restorers.counting import Calibration, Conditions, fitted_scene
from napari_blinddeconv.solver.restorers.photon import Photon
from napari_blinddeconv.solver.sky.catalogue import Catalogue
from napari_blinddeconv.solver.sky.extended_light import Separation, separated
from napari_blinddeconv.solver.sky.star_fit import StarFit

# A PSF that passes more than this of the finest detail cannot be shifted by part of a pixel, so photon restores.
_TOO_SHARP = 0.2
# In units of the sky's noise: how far under the sky the extended light may fall, and the unit that it is counted in.
_DEPTH = 0.2
_PHOTON = 0.05
_PRIOR_WEIGHT = 0.35
# Dark lanes are sought after smoothing by this deviation, and lower the background in a square of this side.
_LANE_SMOOTHING = 3
_LANE_SIDE = 17
# The model fails where its squared misfit is this many times the noise's variance, with the PSF's error added.
_MISFIT = 14
# In FWHMs from a clipped blob that is no star, and from any other failure: the input is kept, and then fades out.
_AROUND_CLIPPED = 2, 6
_AROUND_MISFITS = 1, 4
# The grain is finer than this many FWHMs, and at most this many times the noise.
_GRAIN_SIZE = 0.6
_LARGEST_GRAIN = 3


@dataclass(frozen=True, kw_only=True)
class Sky(Restorer):
    """For star fields: round stars without rings, and sharper nebulae and galaxies. In 3-D it is photon."""

    name = "sky"
    takes_a_field = takes_a_device = works_on_the_host = meets_resolution = True

    rounds: int = parameter(3, "Searches for stars, each for fainter or closer ones.", within=(1, 20))
    iterations: int = iteration_count(24, "For the extended light.")
    grain: float = parameter(0.5, "The share of the sky's finest noise that is kept.", within=(0, 1))

    def restore(self, exposures: Sequence[Exposure], settings: Settings) -> Array:
        (exposure,) = exposures
        view, psf = exposure.view, exposure.psf
        if psf.ndim == 3 or _finest_mtf(psf) > _TOO_SHARP:
            image = Photon(iterations=self.iterations).restore(exposures, settings)
            return psfs.at_resolution(image, settings.resolution, view.spacing)
        noise = sky_noise_model(exposure.sample)
        fit = StarFit(view, psf, noise)
        fit.run(settings.iterations(self.rounds))
        parts = separated(view, fit, noise)
        unexplained = _clipped_but_no_star(view, parts.stars)
        seen = view.seen | (view.clipped & ~unexplained)
        rest = replace(exposure, view=replace(view, values=parts.extended, seen=seen, clipped=unexplained))
        image, model, background = self._extended_light(rest, noise, settings)

        allowed = parts.variance + np.square(np.float32(PSF_ERROR) * (model - background))
        misfits = filters.gaussian(np.square(parts.extended - model) * view.seen / allowed, fit.width / 2) > _MISFIT
        misfits |= _beyond_saturated_stars(fit, parts, view)
        kept = np.maximum(_near(unexplained, fit.width, _AROUND_CLIPPED), _near(misfits, fit.width, _AROUND_MISFITS))
        image += _drawn(parts.stars, fit, kept, settings.resolution)
        image += np.float32(self.grain) * _grain(parts, model, fit.width)
        return cast("Array", image + kept * (view.values - image))

    def _extended_light(self, exposure: Exposure, noise: NoiseModel, settings: Settings) -> tuple[Array, Array, Array]:
        """That light at the settings' resolution, as it was blurred, and the background that it stands on."""
        view, deviation = exposure.view, noise.floor**0.5
        background = _under_the_sky(view.values, exposure.sample.median) - np.float32(_DEPTH * deviation)
        known = Calibration([Conditions(noise)], background, _PHOTON * deviation, settings.strength * _PRIOR_WEIGHT)
        (recording,), scene = fitted_scene([exposure], known, settings.iterations(self.iterations), settings.xp)
        whole, light = replace(recording, background=0.0), scene + deviation
        image = rebalanced([whole], exposure.psf, scene + recording.background, light, passes_for(exposure.sample))
        frame, model = tuple(map(slice, view.shape)), recording.operator.forward(image)
        image = psfs.at_resolution(image, settings.resolution, view.spacing)
        return on_host(image[frame]), on_host(model[frame]), background


def _finest_mtf(psf: Array) -> float:
    """The share of the finest detail that a flat PSF lets through."""
    grid = Grid([max(side, 128) for side in psf.shape], (1.0, 1.0))
    return float(np.abs(grid.otf(psf))[grid.laplacian > 0.5 * grid.laplacian.max()].mean())


def _under_the_sky(values: Array, typical: float) -> Array:
    """A smooth level under the `typical` one and under all dark lanes. It has no crease to leave in the image."""
    lowest = filters.least(np.minimum(filters.gaussian(values, _LANE_SMOOTHING), typical), _LANE_SIDE)
    return filters.gaussian(lowest, _LANE_SIDE / 4)


def _beyond_saturated_stars(fit: StarFit, parts: Separation, view: Observation) -> Mask:
    """Where the glare of a saturated star is not that of the PSF, as on its spikes."""
    saturated = parts.stars[(parts.stars.cores > 0) & (parts.stars.shares > 0)]
    if not len(saturated):
        return np.zeros(view.shape, bool)
    glare = fit.blurred(saturated)[fit.blur.frame]
    allowed = parts.variance + fit.error_variance()[fit.blur.frame]
    misfit = filters.gaussian(np.square(parts.remainder - parts.extended) * view.seen / allowed, fit.width / 2)
    return np.asarray((misfit > _MISFIT) & (2 * glare > fit.light[fit.blur.frame]) & (glare**2 > parts.variance))


def _clipped_but_no_star(view: Observation, stars: Catalogue) -> Mask:
    if not view.clipped.any():
        return view.clipped
    labels, _ = ndimage.label(view.clipped, np.ones((3, 3)))
    modelled = stars[(stars.cores > 0) & (stars.shares > 0.5)]
    return np.asarray(view.clipped & ~np.isin(labels, labels[modelled.pixels(view.shape)]))


def _near(failed: Mask, width: float, reach: tuple[float, float]) -> Array:
    """1 up to the first of `reach` FWHMs from what has `failed`, falling smoothly to 0 at the second."""
    near = np.zeros(failed.shape, np.float32)
    side = 2 * int(reach[1] * width) + 3
    if failed.any():
        for box in ndimage.find_objects(ndimage.label(filters.dilated(failed, (side, side)))[0]):
            share = np.interp(ndimage.distance_transform_edt(~failed[box]) / width, reach, (1, 0))
            np.maximum(near[box], share * share * (3 - 2 * share), out=near[box], casting="same_kind")
    return near


def _drawn(stars: Catalogue, fit: StarFit, kept: Array, resolution: float) -> Array:
    """The round stars. Where the input is `kept`, they stay blurred, so that their wings are not lost."""
    blurred = kept[stars.pixels(kept.shape)]
    drawn = replace(stars, shares=stars.shares * (1 - blurred)).as_round_stars(fit.light.shape, resolution)
    if blurred.any():
        drawn += fit.blurred(replace(stars, shares=stars.shares * blurred))
    return np.asarray(drawn[fit.blur.frame])


def _grain(parts: Separation, model: Array, width: float) -> Array:
    """The finest part of the residual. Under a star it is scaled down to the noise of the sky."""
    largest = _LARGEST_GRAIN * np.sqrt(parts.variance)
    residual = ((parts.remainder - model) * np.sqrt(parts.trust)).clip(-largest, largest)
    return np.asarray(residual - filters.gaussian(residual, max(1.5, _GRAIN_SIZE * width)))
