"""Giving light back. Priors shave it off peaks and spread it far over the background."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from napari_blinddeconv.solver.arrays import TINY, Array, namespace
from napari_blinddeconv.solver.measures.noise import noise_model
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.recording import Recording

_LEAST_NEIGHBOURHOOD = 9  # pixels; a narrower one would bring the noise back too
_MOST_CHANGE = 0.9  # of a pixel's light, so that none turns negative
# With fewer photons than this in a typical pixel, the light is rebalanced this many times.
_FEW_PHOTONS = 5
_PASSES_IF_DIM = 5


def rebalanced(
    recordings: Sequence[Recording], psf: Array, scene: Array, light: Array | float = 1.0, passes: int = 1
) -> Array:
    """`scene` with the slow part of its residual added back, shared out in proportion to `light`, which is above 0.

    So bright features get their own light back, and the dark around them stays as it is. `psf` is the mean one.
    """
    xp, grid = namespace(scene), recordings[0].operator.grid
    side = max(*psfs.extent(psf), _LEAST_NEIGHBOURHOOD)
    nearby = xp.exp(-(side**2) / 8 * grid.laplacian)  # a Gaussian about as wide as the PSF
    spread = grid.otf(psf) * nearby
    present = light if isinstance(light, float) else xp.maximum(grid.filtered(light, spread), xp.min(light))
    for _ in range(passes):
        missing = grid.filtered(_mean_residual(recordings, scene), nearby)
        scene = scene + light * grid.filtered(xp.clip(missing / present, -_MOST_CHANGE, _MOST_CHANGE), xp.conj(spread))
    return scene


def _mean_residual(recordings: Sequence[Recording], scene: Array) -> Array:
    if len(recordings) == 1 and not recordings[0].sampling:
        return recordings[0].residual(scene)
    total_weight = sum(each.spread(each.weights) for each in recordings) + TINY
    return cast("Array", sum(each.spread(each.weights * each.residual(scene)) for each in recordings) / total_weight)


def passes_for(sample: Observation) -> int:
    """Under few photons, weights that follow the noisy counts lose more light than one pass returns."""
    noise = noise_model(sample)
    return _PASSES_IF_DIM if noise.variance(np.array([sample.median]))[0] < _FEW_PHOTONS * noise.gain**2 else 1
