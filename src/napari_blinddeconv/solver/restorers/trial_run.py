"""What a restorer learns only by running, such as its momentum, made the same for every tile of an image."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from napari_blinddeconv.solver.measures.ground import smoothed
from napari_blinddeconv.solver.model.methods import Exposure
from napari_blinddeconv.solver.model.observation import Observation

T = TypeVar("T")

# A sample with more pixels than this is cropped to these sides.
_MOST_PIXELS = 1_100_000
_SIDES = {2: 512, 3: 80}


def is_own_trial(exposure: Exposure) -> bool:
    """Whether a trial would only repeat the run itself."""
    return exposure.view is exposure.sample and math.prod(exposure.view.shape) <= _MOST_PIXELS


def from_trial_run(exposures: Sequence[Exposure], key: Hashable, run: Callable[[list[Exposure]], T]) -> T:
    """What `run` returns for a small part of the samples."""
    first = exposures[0]

    def rehearse() -> T:
        window = _brightest_window(first.sample)
        return run([replace(each, view=each.sample.cropped(window)) for each in exposures])

    return first.sample.remembered((key, first.psf.tobytes()), rehearse)


def _brightest_window(sample: Observation) -> tuple[slice, ...]:
    if math.prod(sample.shape) <= _MOST_PIXELS:
        return tuple(map(slice, sample.shape))
    side, centre = _SIDES[len(sample.shape)], np.unravel_index(smoothed(sample).argmax(), sample.shape)
    corner = [max(0, min(int(at) - side // 2, n - side)) for at, n in zip(centre, sample.shape, strict=True)]
    return tuple(slice(at, at + side) for at in corner)
