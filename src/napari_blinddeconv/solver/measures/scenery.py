"""What kind of scene a standardised observation shows."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import Array, Mask, thinned
from napari_blinddeconv.solver.measures.noise import is_white, noise_model
from napari_blinddeconv.solver.model.holes import fill_smoothly
from napari_blinddeconv.solver.model.observation import Observation, once
from napari_blinddeconv.solver.numerics import filters

# Photons are counted if the variance at the brightest places is this many times that at the darkest.
_VARIANCE_RISE = 1.6
# Noise this low, in which this share of neighbours are equal, is only the rounding of a compressed picture.
_QUIET = 0.02
_MOST_REPEATS = 0.15
# Lights are sparse if features stand this many deviations high.
_SPARSE_HEIGHT = 5
# A hit stands this many times the noise above its neighbours, which along one axis have under this share of it.
_HIT_HEIGHT = 6
_HIT_NEIGHBOURS = 0.1
# More than this share of such pixels are undersampled stars.
_MOST_HITS = 0.003


@once
def counts_photons(view: Observation) -> bool:
    """Whether the noise is a detector's own: white, and rising with the light. A camera's processing undoes both."""
    if view.gain is not None:
        return True
    noise = noise_model(view)
    bright = noise.variance(np.quantile(thinned(view.values, view.seen), [0.995]))[0]
    dark = (view.seen & (view.values <= view.median))[..., 1:]
    repeats = np.count_nonzero((np.diff(view.values) == 0) & dark) / (np.count_nonzero(dark) + 1)
    rounded = repeats > _MOST_REPEATS and noise.floor < _QUIET**2
    return bool(bright > _VARIANCE_RISE * noise.floor and is_white(view) and not rounded)


@once
def has_bare_ground(view: Observation) -> bool:
    ground = replace(view, values=filters.gaussian(view.values, 1.5)).ground
    return ground.bare and ground.side > 0


@once
def is_sparse(view: Observation) -> bool:
    """Whether these are a few lights on an even ground, as stars and beads are."""
    deviation = float(view.values[view.seen].std())
    return view.height > _SPARSE_HEIGHT * deviation and view.ground.side > 0 and is_white(view)


def without_hits(view: Observation) -> Observation:
    """Leave out hot pixels and cosmic rays, which are sharper than anything that came through the optics."""
    height = view.values - np.float32(view.median)
    beside = np.minimum(*(ndimage.correlate1d(height, [0.5, 0, 0.5], axis, mode="mirror") for axis in (-2, -1)))
    noise = np.sqrt(noise_model(view).variance(view.values - height + beside))
    hits = _confirmed(height, (height - beside > _HIT_HEIGHT * noise) & (height > 1.5 * beside))
    seen = view.seen & ~hits
    if not 0 < hits.mean() < _MOST_HITS:
        return view
    return replace(view, values=fill_smoothly(view.values, seen), seen=seen)


def _confirmed(height: Array, suspects: Mask) -> Mask:
    """The suspects that fall to the level two pixels away within one pixel, along some axis."""
    abrupt = np.zeros_like(suspects)
    for axis in (-2, -1):
        near, far = (
            ndimage.correlate1d(height, taps, axis, mode="mirror") for taps in ([0.5, 0, 0.5], [0.5, 0, 0, 0, 0.5])
        )
        abrupt |= near - far < _HIT_NEIGHBOURS * (height - far)
    return suspects & abrupt
