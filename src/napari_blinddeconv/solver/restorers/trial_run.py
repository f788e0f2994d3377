"""What a restorer learns only by running, such as its momentum, made the same for every tile of an image."""

import math
from collections.abc import Callable, Generator, Hashable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.measures.ground import smoothed
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.problem import Problem, State, finished
from napari_blinddeconv.solver.numerics import heartbeat

T = TypeVar("T")

# A sample with more pixels than this is cropped to these sides.
_MOST_PIXELS = 1_100_000
_SIDES = {2: 512, 3: 80}


def from_trial_run(
    problem: Problem, psf: Array, key: Hashable, run: Callable[[Problem], Generator[State, None, T]]
) -> T | None:
    """What `run` returns for a small part of the image, or None if the problem's own view is that part."""
    sample = problem.sample
    if problem.shared is None and math.prod(sample.shape) <= _MOST_PIXELS:
        return None

    def rehearse() -> T:
        small = replace(problem, view=_brightest_part(sample), shared=sample)
        return finished(run(small), lambda _: heartbeat.pulse())

    return sample.remembered((key, psf.tobytes()), rehearse)


def _brightest_part(sample: Observation) -> Observation:
    if math.prod(sample.shape) <= _MOST_PIXELS:
        return sample
    side, centre = _SIDES[len(sample.shape)], np.unravel_index(smoothed(sample).argmax(), sample.shape)
    corner = [max(0, min(int(at) - side // 2, n - side)) for at, n in zip(centre, sample.shape, strict=True)]
    part = sample.cropped(tuple(slice(at, at + side) for at in corner))
    return replace(part, corners=sample.positions(np.array([corner])))
