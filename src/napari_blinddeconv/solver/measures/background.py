"""What lies under the features: the level below which a restored image may not fall, and a sky's smooth light."""

import math
from dataclasses import replace

import numpy as np

from napari_blinddeconv.solver.arrays import TINY, Array, quantile
from napari_blinddeconv.solver.measures.noise import noise_model
from napari_blinddeconv.solver.model.holes import topped_up
from napari_blinddeconv.solver.model.methods import Scenery
from napari_blinddeconv.solver.model.observation import Observation, once
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.resampling import binned, resample

# The darkest level is this quantile, since the minimum is noise.
_QUANTILE = 0.03
# A void counts if it takes up this share of the pixels. Restoring may make it this many times as deep.
_FEW, _DEEPENING = 2e-4, 2
# Where the noise does not tell at which level there is no light, the background lies this many deviations down.
_DEPTH = 3.0
# Smooth light is found on blocks with one of these sides, at which tiles begin too. Its deviation spans so many.
_BLOCKS = 8, 4, 2, 1
_LEAST_DEVIATION = 1.4


def background_level(view: Observation, scenery: Scenery) -> float:
    """Of a standardised view. If it is lower than a background that is in plain sight, a PSF's errors dig halos."""
    darkest, noise = darkest_level(view), noise_model(view)
    is_bare = (scenery.counts_photons or scenery.is_stack) and _has_bare_background(view)
    if (scenery.shows_points or is_bare) and not (scenery.is_stack and void_depth(view)):
        return darkest
    if scenery.counts_photons:
        return darkest - noise.floor / noise.photon
    return darkest - max(_DEPTH, _DEEPENING * void_depth(view))


@once
def darkest_level(view: Observation) -> float:
    return quantile(smoothed(view), _QUANTILE, view.seen)


@once
def void_depth(view: Observation) -> float:
    """How far a few places lie under the darkest level, beyond the noise. That level is then a bright medium's."""
    darkest = darkest_level(view)
    noise = math.sqrt(noise_model(view).variance(np.array(darkest)))
    return max(darkest - noise - quantile(smoothed(view), _FEW, view.seen), 0.0)


def _has_bare_background(view: Observation) -> bool:
    background = replace(view, values=filters.gaussian(view.values, 1.5)).background
    return background.bare and background.side > 0


@once
def smoothed(view: Observation) -> Array:
    return filters.gaussian(view.values, 1.0)


def smooth_light(values: Array, trust: Array, deviation: float) -> Array:
    """A Gaussian mean by Tukey's twicing, which keeps a nebula's curvature, and at the borders its slope."""
    side = next(side for side in _BLOCKS if side == 1 or side <= deviation / _LEAST_DEVIATION)
    weight = _block_means(trust, side)
    coarse = topped_up(_block_means(values * trust, side) / weight.clip(TINY), weight)
    reach = int(2 * deviation / side) + 1
    once = filters.gaussian(np.pad(coarse, reach, "reflect", reflect_type="odd"), deviation / side)
    twice = 2 * once - filters.gaussian(once, deviation / side)
    fine = resample(twice, [side * n for n in twice.shape], [float(side)] * 2)
    return fine[side * reach :, side * reach :][: values.shape[0], : values.shape[1]]


def _block_means(values: Array, side: int) -> Array:
    return binned(np.pad(values, [(0, -n % side) for n in values.shape], "edge"), (side, side))
