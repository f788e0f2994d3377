"""The restorer for fluorescence and for the sky. `photon_fit` holds its model."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_blinddeconv.solver.arrays import Array, quantile
from napari_blinddeconv.solver.measures.ground import ground_of
from napari_blinddeconv.solver.measures.noise import NoiseModel, noise_model
from napari_blinddeconv.solver.measures.scenery import is_sky
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.operator import MaskedBlur, room_for
from napari_blinddeconv.solver.model.parameters import parameter
from napari_blinddeconv.solver.model.problem import Problem, Restorer, State
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.grid import Grid
from napari_blinddeconv.solver.optimize.photon_fit import DELAY, DELAY_FOR_POINTS, photon_image, scale_of
from napari_blinddeconv.solver.optimize.wiener_step import WienerStep
from napari_blinddeconv.solver.restorers.moats import Background, background_in, moats_in
from napari_blinddeconv.solver.restorers.trial_run import from_trial_run

# A PSF that passes less than this of the finest detail is band-limited.
_BAND_LIMITED = 0.02
# Between these typical offsets of points from their pixels, the spots' Gaussian deviation rises between these.
_OFFSETS = 0.06, 0.16
_SPOTS = 0.3, 0.7
# They are measured on this many points, from among this share of the pixels.
_POINTS = 30
_BRIGHT_SHARE = 0.02
# The Wiener filter's inverse is damped by the first, plus the second times the noise's variance and the roughness. It
# assumes the third times that variance, and this share of its pilot stays in the result.
_DAMPING = 0.002
_ROUGHNESS = 0.15
_CAUTION = 1.3
_PILOT_SHARE = 0.2
# Even noiseless dark takes some of the residual, in standardised units.
_LEAST_LIGHT = 1e-3
# With fewer photons than this in a typical pixel, the light is rebalanced this many times.
_FEW_PHOTONS = 5
_PASSES_IF_DIM = 5
# Points and haze are slow to gather, and get this many times the iterations.
_FOR_STARS = 1.2
_FOR_VOLUMES = 1.35
# Stars that spread over more than this many pixels get up to this many times more again, or rings stay around them.
_USUAL_AREA = 120
_FOR_WIDE_STARS = 2


@dataclass(frozen=True, kw_only=True)
class Photon(Restorer):
    """For photon noise: smooth specimens without staircases, and points without dark rings."""

    name = "photon"
    takes_a_field = True

    iterations: int = parameter(24, "For a 2-D specimen. Stars and volumes get more.", within=(1, 10_000))

    def restore(self, problem: Problem, psf: Array, strength: float) -> Iterator[State]:
        sparse = is_sky(problem.sample)
        spread = min(max(1 / float(np.square(psf).sum()) / _USUAL_AREA, 1), _FOR_WIDE_STARS)
        more = _FOR_STARS * spread if sparse else _FOR_VOLUMES if psf.ndim == 3 else 1
        count = problem.iterations(self.iterations * more)
        if not (sparse and finest_passed(psf) < _BAND_LIMITED):
            yield State((yield from _fitted(problem, psf, strength, count)), 1.0)
            return

        def width_in(small: Problem) -> Generator[State, None, float]:
            return _spot_width((yield from _fitted(small, psf, strength, count)))

        width = from_trial_run(problem, psf, (self, strength, count), width_in)
        image = yield from _fitted(problem, psf, strength, count)
        yield State(filters.gaussian(image, width or _spot_width(image)), 1.0)


def _fitted(problem: Problem, psf: Array, strength: float, count: int) -> Generator[State, None, Array]:
    def measured(small: Problem) -> Generator[State, None, Background]:
        blur, image, _ = yield from _solved(small, psf, strength, count)
        return background_in(small.view, image[blur.frame])

    is_tile_of_stack = psf.ndim == 3 and problem.shared is not None
    shared = from_trial_run(problem, psf, (background_in, strength, count), measured) if is_tile_of_stack else None
    blur, image, light = yield from _solved(problem, psf, strength, count)
    if psf.ndim == 3:
        inside = image[blur.frame]
        inside += moats_in(problem.view, inside, shared or background_in(problem.view, inside))
    return with_all_light(blur, psf, image, light, problem.sample)[blur.frame]


def _solved(
    problem: Problem, psf: Array, strength: float, count: int
) -> Generator[State, None, tuple[MaskedBlur, Array, Array]]:
    """The model, the image on its grid, and the light by which the residual is shared out."""
    blur = MaskedBlur(problem.view, room_for(psf))
    ground = ground_of(problem.view, problem.sample)
    noise, scale = noise_model(problem.sample), scale_of(problem.sample)
    is_specimen = not ground.ndim
    weight = strength * scale.prior_weight(psf.ndim, is_specimen)
    delay = DELAY if is_specimen else DELAY_FOR_POINTS
    image = yield from photon_image([blur], [psf], [noise], weight, ground, scale.photon, count, delay)
    ground = blur.on_grid(ground)
    if is_specimen and psf.ndim == 2:
        image = np.maximum(_with_texture(blur, psf, image, noise, strength), ground)
    light = (image - ground).clip(0) + np.float32(noise.floor**0.5 + _LEAST_LIGHT)
    return blur, image, light


def with_all_light(blur: MaskedBlur, psf: Array, image: Array, light: Array, sample: Observation) -> Array:
    """Under few photons, weights that follow the noisy counts lose more light than one rebalancing returns."""
    noise = noise_model(sample)
    is_dim = noise.variance(np.array([sample.median]))[0] < _FEW_PHOTONS * noise.gain**2
    for _ in range(_PASSES_IF_DIM if is_dim else 1):
        image = blur.rebalanced_in_proportion(image, psf, light)
    return image


def _with_texture(blur: MaskedBlur, psf: Array, pilot: Array, noise: NoiseModel, strength: float) -> Array:
    """A local Wiener filter, which weighs each frequency by the noise's own power there."""
    grid = blur.grid
    power = noise.spectrum.at(grid.frequencies)
    typical = float(noise.variance(np.zeros(1))[0])
    damping = (_DAMPING + strength * typical * _ROUGHNESS * grid.laplacian) * power
    step = WienerStep(blur, psf, damping, power, strength * _CAUTION)
    variance = noise.variance(filters.gaussian(blur.observed, 1.5)).astype(np.float32)
    refined = step.refined(pilot, blur.residual(pilot, blur.transfer(psf)), variance)
    return np.asarray(refined + np.float32(_PILOT_SHARE) * (pilot - refined))


def finest_passed(psf: Array) -> float:
    """The share of the finest detail that a flat PSF lets through."""
    grid = Grid([max(side, 128) for side in psf.shape], (1.0, 1.0))
    return float(np.abs(grid.otf(psf))[grid.laplacian > 0.5 * grid.laplacian.max()].mean())


def _spot_width(image: Array) -> float:
    """A point between pixels is restored as a lopsided block of them. Smoothing this much makes it round."""
    light = np.pad(image - quantile(image, 0.5), 2, "symmetric")
    boxes = sliding_window_view(light, (5, 5))
    bright = boxes[boxes[..., 2, 2] >= quantile(boxes[..., 2, 2], 1 - _BRIGHT_SHARE)]
    peaks = bright[bright[:, 2, 2] == bright.max((1, 2))]
    cores = peaks[np.argsort(peaks[:, 2, 2])[-_POINTS:], 1:4, 1:4]
    moments = ((cores * taps).sum((1, 2)) for taps in np.indices((3, 3)) - 1)
    offset = np.median(np.hypot(*moments) / (cores.sum((1, 2)) + 1e-12))
    return float(np.interp(offset, _OFFSETS, _SPOTS))
