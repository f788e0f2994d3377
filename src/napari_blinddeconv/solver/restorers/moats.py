"""Filling the moat that a PSF with too much haze digs round a bright object in a stack.

A moat is brighter than the stack's darkest places in the recording, but darker than them in the result.
"""

from dataclasses import dataclass

import numpy as np

from napari_blinddeconv.solver.arrays import Array, thinned
from napari_blinddeconv.solver.measures.ground import smoothed
from napari_blinddeconv.solver.model.observation import Observation

_DARKEST = 0.15  # of the voxels


@dataclass(frozen=True)
class Background:
    """The darkest places are recorded at `typical` and up to `highest`. They are restored to `level`."""

    typical: float
    highest: float
    level: float


def background_in(view: Observation, image: Array) -> Background:
    recorded, restored = thinned(smoothed(view), view.seen), thinned(image, view.seen)
    typical, highest = np.quantile(recorded, [_DARKEST / 2, _DARKEST]).tolist()
    return Background(typical, highest, min(float(np.median(restored[recorded <= highest])), typical))


def moats_in(view: Observation, image: Array, background: Background) -> Array:
    """What `image` lacks. The darkest places lack nothing, so voids in a bright medium stay dark."""
    brighter = (smoothed(view) - background.typical) / (background.highest - background.typical + 1e-9)
    return np.asarray(brighter.clip(0, 1) * (background.level - image).clip(0))
