"""The level under which a restored image may not fall."""

from dataclasses import replace

from napari_blinddeconv.solver.arrays import Array, quantile
from napari_blinddeconv.solver.measures.noise import noise_model
from napari_blinddeconv.solver.model.methods import Scenery
from napari_blinddeconv.solver.model.observation import Observation, once
from napari_blinddeconv.solver.numerics import filters

# The darkest level is this quantile, since the minimum is noise.
_QUANTILE = 0.03
# Where the noise does not tell at which level there is no light, the background lies this many deviations down.
_DEPTH = 3.0


def background_level(view: Observation, scenery: Scenery) -> float:
    """Of a standardised view."""
    darkest, noise, is_flat = quantile(smoothed(view), _QUANTILE, view.seen), noise_model(view), len(view.shape) == 2
    if is_flat and (scenery.shows_points or (scenery.counts_photons and _has_bare_ground(view))):
        return darkest
    return darkest - (noise.floor / noise.photon if scenery.counts_photons else _DEPTH)


def _has_bare_ground(view: Observation) -> bool:
    ground = replace(view, values=filters.gaussian(view.values, 1.5)).ground
    return ground.bare and ground.side > 0


@once
def smoothed(view: Observation) -> Array:
    return filters.gaussian(view.values, 1.0)
