"""The PSF of a night photograph, from the streaks of its small lamps. Each is a picture of the PSF."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.measures.comparing import aligned
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.observation import Observation

# A streak is thinner than this many pixels, and at least this many long.
_THIN, _LONG = 7, 5
# Streaks are cut out at these shares of the highest one's height, and the brightest few of each cut are judged.
_CUTS = 0.4, 0.2, 0.1
_MOST = 40
# Of the best few, those that are this similar to the best one show the same path.
_BEST, _ALIKE = 8, 0.8


def lamp_psf(view: Observation, side: int, judge: Callable[[Array], float]) -> Array | None:
    """The mean of the streaks that agree with the one that `judge` rates highest. None unless two lamps agree."""
    ranked = sorted(_streaks(view, side), key=lambda pair: -judge(pair[1]))[:_BEST]
    alike = [(place, streak) for place, streak in ranked if psfs.similarity(streak, ranked[0][1]) > _ALIKE]
    if len({place for place, _ in alike}) < 2:
        return None
    mean = np.mean([aligned(streak, alike[0][1], (side, side)) for _, streak in alike], axis=0)
    # A camera's tone curve, near enough a square root, makes a streak look wider than it is.
    return psfs.centred(psfs.despeckled(psfs.normalised(mean * mean), 0.02))


def _streaks(view: Observation, side: int) -> list[tuple[int, Array]]:
    """Thin bright shapes up to `side` pixels across, each after the number of the light that it belongs to."""
    heights = ndimage.white_tophat(view.values, _THIN) * view.seen
    lights, _ = ndimage.label(heights > min(_CUTS) * heights.max(), np.ones((3, 3)))
    found = []
    for cut in _CUTS:
        labels, count = ndimage.label(heights > cut * heights.max(), np.ones((3, 3)))
        boxes, sums = ndimage.find_objects(labels), ndimage.sum_labels(heights, labels, range(1, count + 1))
        fitting = [index for index in np.argsort(-sums) if _LONG <= max(heights[boxes[index]].shape) <= side]
        for index in fitting[:_MOST]:
            box = boxes[index]
            inside = labels[box] == index + 1
            margins = [((side - n) // 2, (side - n + 1) // 2) for n in inside.shape]
            found.append((int(lights[box][inside][0]), np.pad(psfs.normalised(heights[box] * inside), margins)))
    return found
