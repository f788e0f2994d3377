"""The restorer for star fields, after Magain, Courbin and Sohy (1998): it aims for a round PSF, never for a point.

`sky_restoration` takes the stars out first, and draws them again afterwards. What is left is restored here as `photon`
does, and smoothed by the stars' Gaussian. Some of the finest noise is put back, so that empty sky keeps its grain.
Around whatever the model cannot explain, such as a bleed trail, the result blends back into the input.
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
from napari_blinddeconv.solver.optimize.rebalancing import passes_for, rebalanced
from napari_blinddeconv.solver.restorers.counting import Calibration, Conditions, fitted_scene, iterations_for
from napari_blinddeconv.solver.restorers.photon import Photon

# In units of the sky's noise: how far under the sky the extended light may fall, and the unit that it is counted in.
_DEPTH = 0.2
_PHOTON = 0.05
_PRIOR_WEIGHT = 0.2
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
    takes_a_field = takes_a_device = meets_resolution = True

    rounds: int = parameter(3, "Searches for stars, each for fainter or closer ones.", within=(1, 20))
    iterations: int = iteration_count(24, "For the extended light. A narrow PSF takes fewer.")
    grain: float = parameter(0.5, "The share of the sky's finest noise that is kept.", within=(0, 1))

    def restore(self, exposures: Sequence[Exposure], settings: Settings) -> Array:
        (exposure,) = exposures
        view = exposure.view
        if exposure.psf.ndim == 3:
            image = Photon(iterations=self.iterations).restore(exposures, settings)
            return psfs.at_resolution(image, settings.resolution, view.spacing)
        noise, width = sky_noise_model(exposure.sample), psfs.mean_fwhm(exposure.psf)
        image, model, background = self._sharpened(exposure, noise, settings)
        residual, variance = (view.values - model) * view.seen, noise.variance(model)
        if view.reliability is not None:
            variance /= view.reliability
        allowed = variance + np.square(np.float32(PSF_ERROR) * (model - background))
        misfits = filters.gaussian(np.square(residual) / allowed, width / 2) > _MISFIT
        kept = np.maximum(near_clipped(view, width), _near(misfits, width, _AROUND_MISFITS))
        largest = _LARGEST_GRAIN * np.sqrt(variance)
        residual = residual.clip(-largest, largest)
        pitch = settings.scenery.pitch  # no grain is finer than the pixels that were recorded
        finest = residual if pitch == 1 else filters.gaussian(residual, _GRAIN_SIZE * pitch)
        image += np.float32(self.grain) * (finest - filters.gaussian(residual, max(1.5, _GRAIN_SIZE * width)))
        return cast("Array", image + kept * (view.values - image))

    def _sharpened(self, exposure: Exposure, noise: NoiseModel, settings: Settings) -> tuple[Array, Array, Array]:
        """The light at the settings' resolution, as it was blurred, and the background that it stands on."""
        view, deviation = exposure.view, noise.floor**0.5
        background = _under_the_sky(view.values, exposure.sample.median) - np.float32(_DEPTH * deviation)
        known = Calibration([Conditions(noise)], background, _PHOTON * deviation, settings.strength * _PRIOR_WEIGHT)
        count = iterations_for([exposure], known, self.iterations, settings)
        (recording,), scene = fitted_scene([exposure], known, count, settings.xp)
        whole, light = replace(recording, background=0.0), scene + deviation
        image = rebalanced([whole], exposure.psf, scene + recording.background, light, passes_for(exposure.sample))
        frame, model = tuple(map(slice, view.shape)), recording.operator.forward(image)
        image = psfs.at_resolution(image, settings.resolution, view.spacing)
        return on_host(image[frame]), on_host(model[frame]), background


def near_clipped(view: Observation, width: float) -> Array:
    """The share of the input that is kept around the view's clipped pixels, under a PSF with this FWHM."""
    return _near(view.clipped, width, _AROUND_CLIPPED)


def _under_the_sky(values: Array, typical: float) -> Array:
    """A smooth level under the `typical` one and under all dark lanes. It has no crease to leave in the image."""
    lowest = filters.least(np.minimum(filters.gaussian(values, _LANE_SMOOTHING), typical), _LANE_SIDE)
    return filters.gaussian(lowest, _LANE_SIDE / 4)


def _near(failed: Mask, width: float, reach: tuple[float, float]) -> Array:
    """1 up to the first of `reach` FWHMs from what has `failed`, falling smoothly to 0 at the second."""
    near = np.zeros(failed.shape, np.float32)
    side = 2 * int(reach[1] * width) + 3
    if failed.any():
        for box in ndimage.find_objects(ndimage.label(filters.dilated(failed, (side, side)))[0]):
            share = np.interp(ndimage.distance_transform_edt(~failed[box]) / width, reach, (1, 0))
            np.maximum(near[box], share * share * (3 - 2 * share), out=near[box], casting="same_kind")
    return near
