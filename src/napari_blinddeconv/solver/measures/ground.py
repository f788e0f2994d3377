"""The level under which a restored image may not fall."""

from dataclasses import replace

import numpy as np

from napari_blinddeconv.solver.arrays import Array, quantile, thinned
from napari_blinddeconv.solver.measures.noise import noise_model
from napari_blinddeconv.solver.measures.scenery import counts_photons, has_bare_ground, is_sky
from napari_blinddeconv.solver.model.observation import Observation, once
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.resampling import resample

# The darkest level is this quantile, since the minimum is noise.
_QUANTILE = 0.03
# Where the noise does not tell at which level there is no light, the ground lies this many deviations down.
_DEPTH = 3.0
# Under a sky it lies this many times the noise down, or noise that can only add light would raise the sky.
_SKY_MARGIN = 0.25
_SKY_SMOOTHING = 8
_SAMPLES = 5000
# The smooth light of a sky is measured in blocks of this side, which are larger than any star.
_BLOCK = 40


def ground_of(view: Observation, sample: Observation) -> Array:
    """One value, or for a sky one for each pixel of the standardised view. `sample` stands for the whole image."""
    if not is_sky(sample):
        return _level(sample)
    return sky_ground(view, sample)


def sky_ground(view: Observation, sample: Observation) -> Array:
    """A little under the plane through the sky, or under the sky itself where that is darker."""
    level, down, across = _sky_plane(sample)
    rows, columns = np.ogrid[: view.shape[0], : view.shape[1]]
    top = view.positions(np.column_stack([0 * columns[0], columns[0]]))
    plane = (down * rows).astype(np.float32) + (level + down * top[:, 0] + across * top[:, 1]).astype(np.float32)
    return np.asarray(np.minimum(plane, _local_sky(view)) - _SKY_MARGIN * noise_model(sample).floor ** 0.5, np.float32)


def without_background(view: Observation) -> Observation:
    """A flat view less its smooth light, which is interpolated between the medians of blocks."""
    counts = [max(n // _BLOCK, 1) for n in view.shape]
    sides = [n // count for n, count in zip(view.shape, counts, strict=True)]
    blocks = view.values[: counts[0] * sides[0], : counts[1] * sides[1]].reshape(counts[0], sides[0], -1, sides[1])
    medians = np.median(blocks[:, ::2, :, ::2], axis=(1, 3))
    background = resample(medians, view.shape, np.divide(view.shape, counts).tolist())
    return replace(view, values=view.values - background)


@once
def smoothed(view: Observation) -> Array:
    return np.asarray(filters.gaussian(view.values, 1.0))


@once
def _local_sky(view: Observation) -> Array:
    return np.asarray(filters.gaussian(view.values, _SKY_SMOOTHING))


def deep_level(view: Observation) -> Array:
    """A ground that no shadow reaches."""
    return np.asarray(_darkest(view) - _DEPTH, np.float32)


@once
def _darkest(view: Observation) -> float:
    return quantile(smoothed(view), _QUANTILE, view.seen)


@once
def _level(view: Observation) -> Array:
    darkest, noise = _darkest(view), noise_model(view)
    if not counts_photons(view):
        return deep_level(view)
    if len(view.shape) == 2 and has_bare_ground(view):
        return np.asarray(darkest, np.float32)
    return np.asarray(darkest - noise.floor / noise.photon, np.float32)  # the level of no light


@once
def _sky_plane(view: Observation) -> Array:
    """The level and the slopes of the plane through the sky, with whatever stands above it clipped away."""
    where = np.unravel_index(thinned(np.arange(view.seen.size).reshape(view.shape), view.seen, _SAMPLES), view.shape)
    places, values = view.positions(np.column_stack(where)).T, smoothed(view)[where]
    centre = places.mean(1)
    rows = np.stack([np.ones(len(values)), *(places - centre[:, None])])
    kept = values <= np.quantile(values, 0.7)
    for _ in range(8):
        counted = rows * kept
        found = np.linalg.lstsq(np.einsum("ik,jk", counted, rows), np.einsum("ik,k", counted, values), 1e-14)[0]
        excess = values - np.einsum("i,ik", found, rows)
        kept = excess <= 2.5 * np.sqrt(np.square(excess.clip(None, 0) * kept).sum() / kept.sum() * 2) + 1e-9
    return np.array([found[0] - found[1:] @ centre, *found[1:]])
