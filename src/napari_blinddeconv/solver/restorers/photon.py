"""The restorer for fluorescence and for the sky. `photon_fit` holds its model."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_blinddeconv.solver.arrays import Array, thinned
from napari_blinddeconv.solver.measures.ground import ground_of
from napari_blinddeconv.solver.measures.noise import noise_model
from napari_blinddeconv.solver.measures.scenery import is_sparse
from napari_blinddeconv.solver.model.operator import MaskedBlur, room_for
from napari_blinddeconv.solver.model.parameters import parameter
from napari_blinddeconv.solver.model.problem import Problem, Restorer, State
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.grid import Grid
from napari_blinddeconv.solver.optimize.photon_fit import DELAY, DELAY_FOR_POINTS, photon_image, scale_of
from napari_blinddeconv.solver.restorers.trial_run import from_trial_run

# A PSF that passes less than this of the finest detail is band-limited.
_BAND_LIMITED = 0.02
# Between these typical offsets of points from their pixels, the spots' Gaussian deviation rises between these.
_OFFSETS = 0.06, 0.16
_SPOTS = 0.3, 0.7
# They are measured on this many points, from among this share of the pixels.
_POINTS = 30
_BRIGHT_SHARE = 0.02
# Residuals count towards the sky up to this many times the noise, and are averaged over this deviation in pixels.
_SKY_NOISES = 3
_SKY_SMOOTHING = 6
# More than this share of the noise is the error of the PSF, and would make dark halos.
_MOST_LIFT = 0.25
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

    iterations: int = parameter(24, "For a 2-D specimen. Stars and volumes get more.", within=(1, 10_000))

    def restore(self, problem: Problem, psf: Array, strength: float) -> Iterator[State]:
        sparse = psf.ndim == 2 and is_sparse(problem.sample)
        spread = min(max(1 / float(np.square(psf).sum()) / _USUAL_AREA, 1), _FOR_WIDE_STARS)
        more = _FOR_STARS * spread if sparse else _FOR_VOLUMES if psf.ndim == 3 else 1
        count = problem.iterations(self.iterations * more)
        if not (sparse and _is_band_limited(psf)):
            yield State((yield from _fitted(problem, psf, strength, count)), 1.0)
            return

        def width_in(small: Problem) -> Generator[State, None, float]:
            return _spot_width((yield from _fitted(small, psf, strength, count)))

        width = from_trial_run(problem, psf, (self, strength, count), width_in)
        image = yield from _fitted(problem, psf, strength, count)
        yield State(filters.gaussian(image, width or _spot_width(image)), 1.0)


def _fitted(problem: Problem, psf: Array, strength: float, count: int) -> Generator[State, None, Array]:
    blur, sample = MaskedBlur(problem.view, room_for(psf, problem.view.shape)), problem.sample
    ground = ground_of(problem.view, sample)
    noises, delay = [noise_model(sample)], DELAY_FOR_POINTS if ground.ndim else DELAY
    image = yield from photon_image([blur], [psf], noises, strength, ground, scale_of(sample), count, delay)
    if not ground.ndim:
        return image[blur.frame]
    # Noise that can only add light still lifts a sky by a tenth of itself. The slow part of the residual undoes that.
    noise = noise_model(sample).floor ** 0.5
    residual = (blur.residual(image, blur.grid.otf(psf)) * blur.seen)[blur.frame] / np.float32(noise)
    slow = filters.gaussian(residual.clip(-_SKY_NOISES, _SKY_NOISES), _SKY_SMOOTHING)
    return np.asarray(image[blur.frame] + np.float32(noise) * slow.clip(-_MOST_LIFT, _MOST_LIFT))


def _is_band_limited(psf: Array) -> bool:
    grid = Grid([max(side, 128) for side in psf.shape], (1.0, 1.0))
    return bool(np.abs(grid.otf(psf))[grid.laplacian > 0.5 * grid.laplacian.max()].mean() < _BAND_LIMITED)


def _spot_width(image: Array) -> float:
    """A point between pixels is restored as a lopsided block of them. Smoothing this much makes it round."""
    light = np.pad(image - np.median(thinned(image)), 2, "symmetric")
    boxes = sliding_window_view(light, (5, 5))
    bright = boxes[boxes[..., 2, 2] >= np.quantile(thinned(boxes[..., 2, 2]), 1 - _BRIGHT_SHARE)]
    peaks = bright[bright[:, 2, 2] == bright.max((1, 2))]
    cores = peaks[np.argsort(peaks[:, 2, 2])[-_POINTS:], 1:4, 1:4]
    moments = ((cores * taps).sum((1, 2)) for taps in np.indices((3, 3)) - 1)
    offset = np.median(np.hypot(*moments) / (cores.sum((1, 2)) + 1e-12))
    return float(np.interp(offset, _OFFSETS, _SPOTS))
