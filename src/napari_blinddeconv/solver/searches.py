"""The ways in which `auto` looks for a free-form PSF, and polishes one."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_blinddeconv.solver import psf as psfs
from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.image_step import ImageStep, InkStep
from napari_blinddeconv.solver.operator import MaskedBlur
from napari_blinddeconv.solver.problem import Problem, State
from napari_blinddeconv.solver.pyramid import Level, coarse_to_fine, rising_weight
from napari_blinddeconv.solver.refit import Refit

_DATA_PENALTY = 0.7
_EXPONENT = 0.5
_ITERATIONS = 4
_ALTERNATIONS = 8
# On levels finer than this the shape is settled, and only the later half of the weights is run.
_SETTLED = 0.6
# Beside the ink's prior, that on the gradient has this share of its usual weight.
_INK_GRADIENT_SHARE = 0.3
_INK_PENALTY = 0.5

_ROOM = 4
TRIM = 9
TR = 3
PA = 8
PI = 4
POLISH = Refit(whitening=0.1, smoothing=0.1, pruning=2, floor=0.025)
_POLISH_WEIGHT = 600
_POLISH_EXPONENT = 0.2
_POLISH_PENALTY = 0.06


@dataclass(frozen=True)
class Search:
    """Coarse-to-fine alternating MAP, with the data's weight rising on each level as in `map-admm`.

    A lower `penalty` keeps fewer edges. With an `ink` threshold the image is also held to a flat ground,
    which finds the PSF in text and other thin lines, where a prior on edges alone shrinks it.
    `patience` gives the coarse levels more alternations, in which long paths can unfold.
    """

    first_weight: float
    last_weight: float
    penalty: float
    refit: Refit
    ink: float = 0.0
    patience: float = 0.0

    def run(self, problem: Problem, support: Shape) -> Iterator[State]:
        return coarse_to_fine(problem.view, support, partial(self.refine, problem))

    def refine(self, problem: Problem, level: Level, psf: Array) -> Iterator[State]:
        shape0 = psf.shape
        if level.scale > TRIM:
            psf = psfs.centred(psf)
            psf = psfs.resized(psf, [min(n + 2 * TR, o) for n, o in zip(psf.shape, shape0, strict=True)])
        blur, noise = MaskedBlur(level.view, psf.shape), problem.noise * level.scale
        latent: ImageStep
        if self.ink:
            latent = InkStep(blur, _DATA_PENALTY, self.penalty, _INK_PENALTY, problem.view.ground)
        else:
            latent = ImageStep(blur, _DATA_PENALTY, self.penalty)
        steps = np.linspace(
            0, 4, problem.iterations(_ALTERNATIONS / level.scale**self.patience), endpoint=False
        ).tolist()
        if level.scale > _SETTLED and not self.ink and max(psf.shape) > 15:
            steps = steps[len(steps) // 2 :]
        for index, step in enumerate(steps):
            weight = rising_weight(self.first_weight, self.last_weight, step)
            variance = 1 / (weight * level.scale**0.5) + noise**2
            latent.start(psf)
            if isinstance(latent, InkStep):
                latent.threshold = self.ink * (self.last_weight / weight) ** 0.5
                latent.iterate(_EXPONENT, _INK_GRADIENT_SHARE * variance, _ITERATIONS)
                edges = blur.grid.gradient(latent.ink)
            else:
                latent.iterate(_EXPONENT, variance, _ITERATIONS)
                edges = latent.edges
            psf = self.refit(blur, edges, psf, noise)
            yield State(psf, (index + 1) / len(steps))


def polished(problem: Problem, psf: Array, support: Shape, refit: Refit = POLISH) -> Iterator[State]:
    """Sparse edges find a PSF's shape but thicken it. More of the image's detail then thins it."""
    psf = psfs.confined(psf, support)
    psf = psfs.resized(psf, [n + 2 * min(_ROOM, side // 2) for n, side in zip(psf.shape, support, strict=True)])
    blur = MaskedBlur(problem.view, psf.shape)
    latent, variance = ImageStep(blur, _DATA_PENALTY, _POLISH_PENALTY), 1 / _POLISH_WEIGHT + problem.noise**2
    count = problem.iterations(PA)
    for index in range(-2, count):  # the first two only settle the image
        latent.start(psf)
        latent.iterate(_POLISH_EXPONENT, variance, PI)
        if index >= 0:
            psf = refit(blur, (latent.edges + latent.gradient) / 2, psf, problem.noise)
        yield State(psf, (index + 2) / (count + 2))
    yield State(psfs.confined(psf, support), 1.0)
