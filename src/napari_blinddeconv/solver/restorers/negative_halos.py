"""Filling the negative halo that a PSF with too much haze digs round a bright object in a stack.

Such a halo is brighter than the stack's darkest places in the recording, but darker than them in the result.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from napari_blinddeconv.solver.arrays import TINY, Array, Mask, thinned

_DARKEST = 0.15  # of the voxels


@dataclass(frozen=True)
class DarkLevels:
    """The darkest places are recorded at `typical` and up to `highest`. They are restored to `level`."""

    typical: float
    highest: float
    level: float


def dark_levels_in(smooth: Array, image: Array, seen: Mask) -> DarkLevels:
    """From the smoothed recording and the restored image."""
    recorded, restored = thinned(smooth, seen), thinned(image, seen)
    typical, highest = np.quantile(recorded, [_DARKEST / 2, _DARKEST]).tolist()
    return DarkLevels(typical, highest, min(float(np.median(restored[recorded <= highest])), typical))


def negative_halos_in(smooth: Array, image: Array, dark: DarkLevels) -> Array:
    """What `image` lacks. The darkest places lack nothing, so voids in a bright medium stay dark."""
    brighter = (smooth - dark.typical) / (dark.highest - dark.typical + TINY)
    return cast("Array", brighter.clip(0, 1) * (dark.level - image).clip(0))
