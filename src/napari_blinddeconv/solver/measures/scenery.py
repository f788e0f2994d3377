"""What kind of scene a standardised observation shows."""

import math

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import TINY, Array, dot, picked, quantile, squares
from napari_blinddeconv.solver.measures.noise import is_white, noise_model
from napari_blinddeconv.solver.model.methods import Scenery
from napari_blinddeconv.solver.model.observation import Observation, once
from napari_blinddeconv.solver.numerics import filters

# Photons are counted if the variance at the brightest places is this many times that at the darkest.
_VARIANCE_RISE = 1.6
# Noise this low, in which this share of neighbours are equal, is only the rounding of a compressed picture.
_QUIET = 0.02
_MOST_REPEATS = 0.15
# Unless one photon stands this many deviations high, and the equal neighbours are a counter's zeros.
_SINGLE_PHOTON = 0.05
# Lights are sparse if features stand this many deviations high.
_SPARSE_HEIGHT = 5
# In a sky, the fine detail stands this many of its deviations high. In specimens it stands 2 to 6.
_SKY_HEIGHT = 14
# And this share of so many peaks are islands: within this radius, they fall under this share of their height.
_ISLANDS = 0.45
_PEAKS = 30
_ISLAND_RADIUS = 14
_SHORE = 0.2
# A background on which this share of neighbours are equal is all but free of noise.
_BARE_REPEATS = 0.8
# At night, the typical pixel has under this share of the range.
_DARK = 0.3


def scenery_of(
    view: Observation, is_colour: bool = False, is_stacked: bool = False, is_of_the_sky: bool = False
) -> Scenery:
    """Frames that were averaged, and so are `is_stacked`, no longer have a detector's own noise.

    A view whose file says that it `is_of_the_sky` needs fewer stars to count as one.
    """
    is_flat, is_sparse = len(view.shape) == 2, _is_sparse(view)
    shows_points = _shows_points(view, is_sparse or is_of_the_sky) if is_flat else is_sparse
    # A drawing has no noise on its background, and a photon counter has only a few single counts there.
    has_even_noise = is_flat and _repeats(view) < _BARE_REPEATS
    return Scenery(
        counts_photons=not is_stacked and _counts_photons(view),
        is_sparse=is_sparse,
        shows_points=shows_points,
        is_sky=shows_points and has_even_noise,
        is_stack=not is_flat,
        is_night=is_colour and has_even_noise and _is_night(view),
    )


def _counts_photons(view: Observation) -> bool:
    """Whether the noise is a detector's own: white, and rising with the light. A camera's processing undoes both."""
    noise = noise_model(view)
    if noise.stated or noise.spectrum.is_filtered:
        return True
    bright = noise.variance(np.array([quantile(view.values, 0.995, view.seen)]))[0]
    rounded = _repeats(view) > _MOST_REPEATS and noise.floor < _QUIET**2 and noise.gain < _SINGLE_PHOTON
    return bool(bright > _VARIANCE_RISE * noise.floor and is_white(view) and not rounded)


def _is_sparse(view: Observation) -> bool:
    deviation = float(picked(view.values, view.seen).std())
    return view.height > _SPARSE_HEIGHT * deviation and view.background.side > 0 and not _is_compressed(view)


def _shows_points(view: Observation, is_sparse: bool) -> bool:
    """Whether a flat view's fine detail is nearly all in small lights, whatever smooth light they lie on."""
    if _is_compressed(view):
        return False
    detail = filters.gaussian(view.values, 1.2) - filters.gaussian(view.values, 4)
    known = picked(detail, view.seen | view.clipped)
    power = np.square(known.clip(0))
    height = math.sqrt(dot(power, power) / (float(power.sum()) * float(known.var()) + TINY))
    is_tall = height > _SKY_HEIGHT or (height > _SKY_HEIGHT / 2 and is_sparse)
    return is_tall and _share_of_islands(detail) > _ISLANDS


def _is_night(view: Observation) -> bool:
    """Whether this is a dark scene with saturated lights, and with the smooth shadows of a finished picture."""
    if not view.clipped.any():
        return False
    black, white = float(view.values[view.seen].min()), float(view.values[view.clipped].max())
    return view.median < black + _DARK * (white - black) and _repeats(view) > _MOST_REPEATS


def _share_of_islands(detail: Array) -> float:
    """Of the highest peaks, the share from which the light falls off in every direction. On a filament it does not."""
    side = 2 * _ISLAND_RADIUS + 1
    rows, columns = (n // side for n in detail.shape)
    if not rows * columns:
        return 1.0
    blocks = squares(detail, side)
    highest = np.argsort(-blocks.max(1), kind="stable")[: min(_PEAKS, len(blocks) // 3 + 1)]
    corners = side * np.column_stack(np.divmod(highest, columns))
    islands = []
    for y, x in corners + np.column_stack(np.divmod(blocks[highest].argmax(1), side)):
        top, left = max(y - _ISLAND_RADIUS, 0), max(x - _ISLAND_RADIUS, 0)
        around = detail[top : y + _ISLAND_RADIUS + 1, left : x + _ISLAND_RADIUS + 1]
        labels, _ = ndimage.label(around >= _SHORE * detail[y, x], np.ones((3, 3)))
        places = np.argwhere(labels == labels[y - top, x - left]) + np.array([top - y, left - x])
        islands.append(np.abs(places).max() < _ISLAND_RADIUS)
    return float(np.mean(islands))


def _is_compressed(view: Observation) -> bool:
    return _repeats(view) > _MOST_REPEATS and not is_white(view)


@once
def _repeats(view: Observation) -> float:
    """The share of the darker half of the pixels that equal their neighbour."""
    dark = (view.seen & (view.values <= view.median))[..., 1:]
    return np.count_nonzero((np.diff(view.values) == 0) & dark) / (np.count_nonzero(dark) + 1)
