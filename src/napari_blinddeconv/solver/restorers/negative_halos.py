"""Filling the negative halo that a PSF with too much haze digs round a bright object in a stack.

Such a halo is brighter than the stack's darkest places in the recording, but darker than them in the result.
"""

from dataclasses import dataclass

import numpy as np

from napari_blinddeconv.solver.arrays import TINY, Array, thinned
from napari_blinddeconv.solver.measures.background import smoothed
from napari_blinddeconv.solver.model.observation import Observation

_DARKEST = 0.15  # of the voxels


@dataclass(frozen=True)
class DarkLevels:
    """The darkest places are recorded at `typical` and up to `highest`. They are restored to `level`."""

    typical: float
    highest: float
    level: float


def dark_levels_in(view: Observation, image: Array) -> DarkLevels:
    recorded, restored = thinned(smoothed(view), view.seen), thinned(image, view.seen)
    typical, highest = np.quantile(recorded, [_DARKEST / 2, _DARKEST]).tolist()
    return DarkLevels(typical, highest, min(float(np.median(restored[recorded <= highest])), typical))


def negative_halos_in(view: Observation, image: Array, dark: DarkLevels) -> Array:
    """What `image` lacks. The darkest places lack nothing, so voids in a bright medium stay dark."""
    brighter = (smoothed(view) - dark.typical) / (dark.highest - dark.typical + TINY)
    return np.asarray(brighter.clip(0, 1) * (dark.level - image).clip(0))
