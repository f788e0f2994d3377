"""Registered frames of one scene, brought onto one scale and fused."""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.bursts.multiframe import frame_psfs
from napari_blinddeconv.solver.measures.ground import deep_level, ground_of
from napari_blinddeconv.solver.measures.noise import NoiseModel, noise_model
from napari_blinddeconv.solver.measures.scenery import is_sky
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.operator import MaskedBlur
from napari_blinddeconv.solver.model.problem import State
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.optimize.photon_fit import Scale, photon_image, scale_in

# For the image by which the frames are weighted, and for the fused one. More are slower, and gain little.
_FIRST_ITERATIONS = 8
_ITERATIONS = 24
# A video's compression errs by about this many deviations, alike in all frames, so that it does not average out.
_CODEC_ERROR = 0.025


@dataclass(frozen=True)
class Weighting:
    """How much each frame counts, and the scale of their light."""

    noises: list[NoiseModel]
    scale: Scale


class Burst:
    """Registered frames in the standardised units of the median one. Those with nothing seen are left out.

    `raw` frames have a detector's own noise.
    A tile takes its units and all that is measured from `sample`, a burst of the same frames, so that tiles agree.
    """

    def __init__(self, views: Sequence[Observation], raw: bool, sample: "Burst | None" = None) -> None:
        self.kept: list[int] = sample.kept if sample else [i for i, view in enumerate(views) if view.seen.any()]
        self.units: tuple[float, float] = sample.units if sample else _median_units([views[i] for i in self.kept])
        self.views = [views[index].scaled(*self.units) for index in self.kept]
        self._first: Observation = sample.views[0] if sample else self.views[0]
        self.raw = raw

    def psfs(self, support: Shape, effort: float, seem_warped: bool, diverse: bool) -> Iterator[State]:
        variances = [noise.variance(view.values).mean() for noise, view in zip(self._noises(), self.views, strict=True)]
        frames = [MaskedBlur(view, support) for view in self.views]
        return frame_psfs(frames, support, float(np.median(variances)), effort, diverse, seem_warped)

    def mean(self) -> Observation:
        """The mean of the frames, which is seen where all of them are."""
        seen = np.logical_and.reduce([view.seen for view in self.views])
        values = np.mean([view.values for view in self.views], axis=0)
        return Observation(values, seen, np.zeros_like(seen), self.views[0].spacing)

    def weighting(self, psfs: Array, strength: float) -> Generator[State, None, Weighting]:
        """A frame counts for less by how badly a first image explains it."""
        frames, first = [MaskedBlur(view, psfs.shape[1:]) for view in self.views], self._weighted(self._noises())
        image = yield from self._fit(frames, psfs, strength, first, _FIRST_ITERATIONS)
        return self._weighted(_reweighted(frames, psfs, first.noises, image))

    def images(self, psfs: Array, strength: float, effort: float, weighting: Weighting) -> Iterator[State]:
        """The last state is the standardised image."""
        frames, count = [MaskedBlur(view, psfs.shape[1:]) for view in self.views], max(1, round(_ITERATIONS * effort))
        yield State((yield from self._fit(frames, psfs, strength, weighting, count))[frames[0].frame], 1.0)

    def _fit(
        self, frames: list[MaskedBlur], psfs: Array, strength: float, weighting: Weighting, count: int
    ) -> Generator[State, None, Array]:
        ground = self._ground_of(self.views[0])
        weight = strength * weighting.scale.prior_weight(psfs.ndim - 1, is_specimen=False)
        return photon_image(frames, list(psfs), weighting.noises, weight, ground, weighting.scale.photon, count)

    def _ground_of(self, view: Observation) -> Array:
        return ground_of(view, self._first) if self.raw or is_sky(self._first) else deep_level(self._first)

    def _noises(self) -> list[NoiseModel]:
        shared = 0 if self.raw else len(self.views) * _CODEC_ERROR**2
        return [replace(noise, floor=noise.floor + shared) for noise in map(noise_model, self.views)]

    def _weighted(self, noises: list[NoiseModel]) -> Weighting:
        smooth = filters.gaussian(np.mean([view.values for view in self.views], axis=0), 1.0)
        seen, least = np.logical_or.reduce([view.seen for view in self.views]), min(noises, key=lambda n: n.floor)
        return Weighting(noises, scale_in(smooth, seen, least, self._ground_of(self._first)))


def _median_units(views: Sequence[Observation]) -> tuple[float, float]:
    mean, deviation = np.median([view.units for view in views], axis=0).tolist()
    return mean, deviation or 1.0


def _reweighted(
    frames: Sequence[MaskedBlur], psfs: Array, noises: Sequence[NoiseModel], image: Array
) -> list[NoiseModel]:
    misfits = np.empty(len(frames))
    for index, (frame, psf, noise) in enumerate(zip(frames, psfs, noises, strict=True)):
        residual = frame.residual(image, frame.grid.otf(psf))
        misfits[index] = (np.square(residual) / noise.variance(frame.observed))[frame.seen].mean()
    typical = max(float(np.median(misfits)), 1.0)
    # Squared, since what sets a frame apart from the rest is no white noise, and does not average out.
    factors = (typical * (misfits / typical).clip(1) ** 2).tolist()
    return [
        replace(noise, gain=noise.gain * f, floor=noise.floor * f) for noise, f in zip(noises, factors, strict=True)
    ]
