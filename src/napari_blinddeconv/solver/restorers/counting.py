"""From exposures with photon noise to a problem for `photon_fit`, and to its solution."""

import math
import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeVar, cast

import numpy as np

from napari_blinddeconv.solver.arrays import TINY, Array
from napari_blinddeconv.solver.measures.background import smoothed
from napari_blinddeconv.solver.measures.noise import NoiseModel
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.leaning import Lean
from napari_blinddeconv.solver.model.methods import Exposure, Settings
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.operators import Blur, jointly
from napari_blinddeconv.solver.model.placing import Placed
from napari_blinddeconv.solver.model.recording import MaskedBlur, Recording, room_for
from napari_blinddeconv.solver.model.sampling import Sampling, to_spline
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.spectra import power_of
from napari_blinddeconv.solver.optimize.charbonnier import Charbonnier
from napari_blinddeconv.solver.optimize.photon_fit import Problem, solve

# No pixel counts for more photons than this, which keeps noiseless data well scaled.
_MOST_PHOTONS = 1e5
# The first guess has at least this share of the noise as its light, since a root near 0 grows slowly.
_FIRST_LIGHT = 0.3
# Of the inverse filter that gives several exposures their first guess, by the number of axes.
_START_DAMPING = {2: 0.002, 3: 0.02}
_FEW_ITERATIONS = 10
# Haze is slow to gather, so a stack gets the first times the iterations, or with a sharper back projector the second.
# That gains most in its first iterations, so their number goes with the square of a quick effort.
_FOR_STACKS, _IF_SHARPER = 1.35, 1.15
# Several stacks start from a linear filter, and need only this share.
_FOR_VIEWS = 0.75
# A flat image converges in a time that goes with its PSF's FWHM over the root of the prior's weight. It gets all the
# iterations from this time on, and at least half of them. That costs `specimens` and `deep` 0.03 dB.
_SLOWEST = 15
T = TypeVar("T")

# A sample with more pixels than this is cropped to these sides.
_MOST_PIXELS = 1_100_000
_SIDES = {2: 512, 3: 80}


@dataclass(frozen=True)
class Conditions:
    """Of one exposure. Its `offset` is what it has over the background of all."""

    noise: NoiseModel
    flux: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class Calibration:
    """Each exposure's conditions, the background of all, what one photon adds, and the prior's weight."""

    conditions: Sequence[Conditions]
    background: Array | float
    photon: float
    weight: float


def least_noise(conditions: Sequence[Conditions]) -> NoiseModel:
    return min((each.noise for each in conditions), key=lambda noise: noise.floor)


def photon_of(smooth: Array, noise: NoiseModel) -> float:
    return max(noise.photon, float(np.ptp(smooth)) / _MOST_PHOTONS)


def first_light(smooth: Array, background: Array | float, noise: NoiseModel) -> Array:
    return cast("Array", (smooth - background).clip(0) + _FIRST_LIGHT * noise.floor**0.5)


def iterations_for(exposures: Sequence[Exposure], known: Calibration, usual: int, settings: Settings) -> int:
    """How many it takes, if a flat image under a wide PSF takes the `usual` number."""
    first, *others = exposures
    if is_one_stack(exposures):
        share = _IF_SHARPER * min(settings.effort, 1)
    elif first.psf.ndim == 3:
        share = _FOR_VIEWS if others else _FOR_STACKS
    elif others or first.placed:
        share = 1
    else:
        share = float(np.clip(psfs.mean_fwhm(first.psf) / math.sqrt(known.weight + TINY) / _SLOWEST, 0.5, 1))
    return settings.iterations(usual * share)


def fitted_scene(
    exposures: Sequence[Exposure], known: Calibration, count: int, xp: Any
) -> tuple[list[Recording], Array]:
    """The recordings, and the light above their background after `count` iterations, on their common grid."""
    room = tuple(np.max([room_for(each.psf, count < _FEW_ITERATIONS) for each in exposures], axis=0).tolist())
    blurs = [MaskedBlur(each.view, room, xp) for each in exposures]
    lean = Lean.of(exposures[0].psf, exposures[0].view.shape[0]) if is_one_stack(exposures) else Lean()
    smooth = reduce(operator.add, (blur.observed for blur in blurs)) / len(blurs)
    smooth = lean.as_recorded(filters.gaussian(lean.upright(smooth), 1.0))
    background = blurs[0].extended(known.background) if isinstance(known.background, np.ndarray) else known.background
    recordings = []
    for exposure, blur, own in zip(exposures, blurs, known.conditions, strict=True):
        variance = _variance(own.noise, known, smooth, blur.reliability)
        weights, level = (blur.seen | blur.clipped) / variance, background + own.offset if own.offset else background
        recordings.append(Recording(blur.observed, weights, blur.clipped, blur.operator(exposure.psf), level, own.flux))
    start = first_light(smooth, background, least_noise(known.conditions))
    if len(recordings) > 1:  # together they pass all frequencies, so a linear filter is a good start
        start = xp.maximum(_inverse_filtered(recordings), _FIRST_LIGHT * start)
    for number, (exposure, own) in enumerate(zip(exposures, known.conditions, strict=True)):
        if exposure.placed:
            recordings[number] = _on_its_own_pixels(recordings[number], exposure.placed, own.noise, known)
    prior = Charbonnier(blurs[0].grid, known.weight, known.photon)
    del blurs, smooth, variance
    problem = Problem(list(map(lean.upright_recording, recordings)), prior, is_one_stack(exposures))
    return recordings, lean.as_recorded(solve(problem, lean.upright(start), count))


def _variance(noise: NoiseModel, known: Calibration, smooth: Array, reliability: Array | None) -> Array:
    variance = replace(noise, gain=max(noise.gain, known.photon)).variance(smooth)
    return variance if reliability is None else variance / (reliability + TINY)


def _on_its_own_pixels(rough: Recording, placed: Placed, noise: NoiseModel, known: Calibration) -> Recording:
    view, grid, frame = placed.view, rough.operator.grid, rough.operator.frame
    inside, places = placed.within(frame)
    weights = 1 / _variance(noise, known, smoothed(view), view.reliability)
    data, weights, clipped = (grid.xp.asarray(each[inside]) for each in (view.values, weights, view.clipped))
    # The spline reaches a pixel beyond the frame.
    blur = Blur(grid, grid.shape, rough.operator.otf * to_spline(grid))
    return replace(rough, data=data, weights=weights, clipped=clipped, operator=blur, sampling=Sampling(grid, places))


def is_one_stack(exposures: Sequence[Exposure]) -> bool:
    """Its haze is slow to gather, so it is fitted through a sharper back projector. That needs one PSF."""
    return len(exposures) == 1 and exposures[0].psf.ndim == 3 and not exposures[0].view.variation


def _inverse_filtered(recordings: Sequence[Recording]) -> Array:
    grid = recordings[0].operator.grid
    damping = len(recordings) * _START_DAMPING[len(grid.shape)] * (grid.laplacian + (grid.laplacian > 0))
    spread = jointly([each.operator for each in recordings]).adjoint(
        [(each.data - each.background) / each.flux for each in recordings]
    )
    return grid.filtered(spread, 1 / (power_of(each.operator.otf for each in recordings) + damping))


def from_trial_run(exposures: Sequence[Exposure], key: Hashable, run: Callable[[list[Exposure]], T]) -> T:
    """What `run` returns for a small part of the samples, and so for every tile alike."""
    first = exposures[0]

    def rehearse() -> T:
        window = _brightest_window(first.sample)
        return run([replace(each, view=each.sample.cropped(window)) for each in exposures])

    return first.sample.remembered((key, first.psf.tobytes()), rehearse)


def trial_part(sample: Observation) -> Observation:
    """The sample itself if it is small."""
    return sample if math.prod(sample.shape) <= _MOST_PIXELS else sample.cropped(_brightest_window(sample))


def _brightest_window(sample: Observation) -> tuple[slice, ...]:
    if math.prod(sample.shape) <= _MOST_PIXELS:
        return tuple(map(slice, sample.shape))
    side, centre = _SIDES[len(sample.shape)], np.unravel_index(smoothed(sample).argmax(), sample.shape)
    corner = [max(0, min(int(at) - side // 2, n - side)) for at, n in zip(centre, sample.shape, strict=True)]
    return tuple(slice(at, at + side) for at in corner)
