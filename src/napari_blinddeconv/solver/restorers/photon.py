"""The restorer for fluorescence, and for the frames of a burst: weighted least squares under a Charbonnier prior."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from napari_blinddeconv.solver.arrays import TINY, Array, dot, quantile
from napari_blinddeconv.solver.measures.background import background_level, darkest_level, smoothed, void_depth
from napari_blinddeconv.solver.measures.noise import NoiseModel, noises_of
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.methods import Exposure, Restorer, Settings
from napari_blinddeconv.solver.model.observation import Observation, mean_of
from napari_blinddeconv.solver.model.parameters import iteration_count
from napari_blinddeconv.solver.model.passband import band_limited
from napari_blinddeconv.solver.model.recording import Recording
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.resampling import binned, resample
from napari_blinddeconv.solver.optimize.flat_areas import without_echoes
from napari_blinddeconv.solver.optimize.rebalancing import passes_for, rebalanced
from napari_blinddeconv.solver.optimize.wiener_step import PILOT_SHARE, WienerStep
from napari_blinddeconv.solver.restorers.counting import (
    Calibration,
    Conditions,
    first_light,
    fitted_scene,
    from_trial_run,
    is_one_stack,
    iterations_for,
    least_noise,
    photon_of,
)

# The Wiener filter's inverse is damped by the first, plus the second times the noise's variance and the roughness. It
# assumes the third times that variance.
_DAMPING = 0.002
_ROUGHNESS = 0.15
_CAUTION = 1.3
# Even noiseless dark takes some of the residual, in standardised units.
_LEAST_LIGHT = 1e-3
# Finer pixels hold no more than an interpolation does, unless the signal reaches this many cycles per pixel.
_ALIASED = 0.35
# So many iterations show how well each of several exposures fits the rest. More are slower, and gain little.
_TRIAL_ITERATIONS = 8
# A frame with less than this share of the light is no dimmer view of the scene, and counts as a misfit.
_THICKEST_CLOUD = 0.2
# A stack's background is sought on voxels this many times as wide, in this share of them.
_COARSER, _DARKEST = 4, 0.15


@dataclass(frozen=True, kw_only=True)
class Photon(Restorer):
    """For photon noise: smooth specimens without staircases, and points without dark rings."""

    name = "photon"
    takes_a_field = takes_a_device = takes_cutoffs = True

    iterations: int = iteration_count(24, "For a flat image. A narrow PSF takes fewer, and a stack more.")

    def restore(self, exposures: Sequence[Exposure], settings: Settings) -> Array:
        exposures, share = _within_reach(exposures)
        known, cutoffs = (
            from_trial_run(exposures, settings, lambda small: _calibrated(small, settings)),
            settings.cutoffs,
        )
        is_aliased = cutoffs is None or cutoffs[-1] > _ALIASED
        if (factor := settings.upsample) > 1 and is_aliased and not exposures[0].view.variation:
            exposures, known = (
                [each.finer(factor) for each in exposures],
                replace(known, weight=known.weight / factor),
            )
            cutoffs = cutoffs and (*cutoffs[:-2], cutoffs[-2] / factor, cutoffs[-1] / factor)
        first, psf = exposures[0], psfs.stacked([each.psf for each in exposures]).mean(0)
        count = iterations_for(exposures, known, self.iterations, settings)
        recordings, scene = fitted_scene(exposures, known, count, settings.xp)
        frame = tuple(map(slice, first.view.shape))
        noise = known.conditions[0].noise
        # Many frames leave the prior little texture to flatten.
        if psf.ndim == 2 and len(recordings) == 1 and not first.placed:
            scene = _with_texture(recordings[0], first.view.reliability, noise, scene, settings.strength)
            scene = without_echoes(recordings[0], psf, scene, noise.floor).clip(0)
        scene = band_limited(recordings[0].operator, scene, cutoffs)
        light = scene + (noise.floor**0.5 + _LEAST_LIGHT)
        return rebalanced(recordings, psf, scene, light, passes_for(first.sample))[frame] / share + known.background


def _within_reach(exposures: Sequence[Exposure]) -> tuple[Sequence[Exposure], float]:
    """A stack with its PSF cut to the planes that it can show, and the share of the light that those hold.

    The rest falls outside the stack. To model it would only slow the iterations down.
    """
    first, *others = exposures
    view, psf = first.view, first.psf
    if others or psf.ndim == 2 or (cut := (len(psf) + 1) // 2 - view.shape[0]) <= 0:
        return exposures, 1.0
    share, variation = float(psf[cut:-cut].sum()), view.variation
    if not share:
        return exposures, 1.0
    if variation:
        view = replace(view, variation=replace(variation, modes=variation.modes[:, cut:-cut] / share))
    return [replace(first, view=view, psf=psf[cut:-cut] / share)], share


def _calibrated(exposures: Sequence[Exposure], settings: Settings) -> Calibration:
    samples = [each.sample for each in exposures]
    in_register = samples[:1] if any(each.placed for each in exposures) else samples
    smooth, seen = smoothed(mean_of(in_register)), np.logical_or.reduce([sample.seen for sample in in_register])
    background = background_level(samples[0], settings.scenery)

    def under(conditions: Sequence[Conditions]) -> Calibration:
        least = least_noise(conditions)
        photon = photon_of(smooth, least)
        weight = _prior_weight(np.sqrt(first_light(smooth, background, least)[seen] / photon), smooth.ndim)
        return Calibration(conditions, background, photon, settings.strength * weight)

    noises = noises_of(samples, settings.scenery)
    known = under([Conditions(noise) for noise in noises])
    if is_one_stack(exposures) and background < darkest_level(samples[0]) and not void_depth(samples[0]):
        background = _medium_of(exposures[0], known, settings)
        return under(known.conditions)
    if len(in_register) == 1:
        return known
    return under(_against_each_other(*fitted_scene(exposures, known, _TRIAL_ITERATIONS, settings.xp), noises))


def _medium_of(exposure: Exposure, known: Calibration, settings: Settings) -> float:
    """The background of a stack whose haze hides it: what is left in its darkest places once a coarse copy is restored.

    On any lower one, a PSF with a little too much haze would dig a dark halo around a bright object.
    """
    sample, sides = exposure.sample, [min(_COARSER, n) for n in exposure.sample.shape[1:]]
    seen, spacing = binned(sample.seen, sides) == 1, (sample.spacing[0], *np.multiply(sample.spacing[1:], sides))
    coarse = Observation(binned(sample.values, sides), seen, np.zeros_like(seen), spacing)
    if not seen.any():
        return float(known.background)
    zoom = 1 / np.array([1, *sides])
    psf = resample(exposure.psf, [int(n) | 1 for n in exposure.psf.shape * zoom], zoom.tolist(), zero_outside=True)
    scene = fitted_scene([Exposure(coarse, psfs.normalised(psf), coarse)], known, 2 * _TRIAL_ITERATIONS, np)[1]
    darkest = seen & (coarse.values <= quantile(coarse.values, _DARKEST, seen))
    return min(quantile(scene[*map(slice, seen.shape)], 0.5, darkest) + float(known.background), darkest_level(sample))


def _prior_weight(roots: Array, ndim: int) -> float:
    """It falls as the features stand higher in root photons. A voxel has more neighbours to go by than a pixel."""
    heights = np.square(roots - quantile(roots, 0.1), dtype=np.float64)
    height = max(math.sqrt(dot(heights, heights) / (heights.sum() + TINY)), 0.5)
    return 0.35 / height if ndim == 3 else float(1.2 / max(height, 4) ** 0.7)


def _against_each_other(
    recordings: Sequence[Recording], scene: Array, noises: Sequence[NoiseModel]
) -> list[Conditions]:
    """Against the median recording's. One that the common scene explains badly counts for less."""
    fluxes, offsets, misfits = np.transpose([_regressed(each, each.operator.forward(scene)) for each in recordings])
    fluxes /= np.median(fluxes)
    offsets -= fluxes * np.median(offsets)
    typical = max(float(np.median(misfits)), 1.0)
    # Squared, since what sets a frame apart from the rest is no white noise, and does not average out.
    factors = typical * (misfits / typical).clip(1) ** 2
    return [
        Conditions(replace(noise, gain=noise.gain * factor, floor=noise.floor * factor), flux, offset)
        for noise, factor, flux, offset in zip(noises, factors.tolist(), fluxes.tolist(), offsets.tolist(), strict=True)
    ]


def _regressed(recording: Recording, blurred: Array) -> tuple[float, float, float]:
    """The flux and the offset that take a blurred scene nearest to the data, and the mean misfit that is left."""
    weights, residual = recording.weights, recording.misfit(blurred)
    total = float(weights.sum()) + TINY
    level, surplus = dot(weights, blurred) / total, dot(weights, residual) / total
    contrast = blurred - level
    weighted = weights * contrast
    change = max(dot(weighted, residual) / (dot(weighted, contrast) + TINY), _THICKEST_CLOUD - 1)
    left = dot(weights, (residual - surplus - change * contrast) ** 2)
    return 1 + change, surplus - change * level, left / max(int((weights > 0).sum()), 1)


def _with_texture(
    recording: Recording, reliability: Array | None, noise: NoiseModel, pilot: Array, strength: float
) -> Array:
    """A local Wiener filter, which weighs each frequency by the noise's own power there."""
    grid = recording.operator.grid
    power, typical = grid.xp.asarray(noise.spectrum.at(grid.frequencies)), float(noise.variance(np.zeros(())))
    damping = (_DAMPING + strength * typical * _ROUGHNESS * grid.laplacian) * power
    step = WienerStep(recording.operator, damping, strength * _CAUTION * power)
    variance = noise.variance(filters.gaussian(recording.data, 1.5))
    if reliability is not None:
        variance[*map(slice, reliability.shape)] /= grid.xp.asarray(reliability.clip(1))
    refined = step.refined(pilot, recording.residual(pilot), variance)
    return cast("Array", refined + PILOT_SHARE * (pilot - refined))
