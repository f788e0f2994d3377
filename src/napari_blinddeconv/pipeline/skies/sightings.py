"""The stars that each tile has measured, and the table of all of them, in which a star has one id throughout."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import spatial

from napari_blinddeconv.io import sky_coordinates
from napari_blinddeconv.lazy.blocks import Window
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.sky.matching import matched
from napari_blinddeconv.solver.sky_restoration import RestoredSky

# The columns of a tile's rows. The number is that of a position that the user gave, or -1.
_COLOUR, _Y, _X, _FLUX, _ERROR, _NUMBER = range(6)
_PLACE = slice(_Y, _X + 1)
NONE = np.empty((0, 6))
# Stars in two images are the same if they lie within this many FWHMs, or pixels.
_SAME, _LEAST_PIXELS = 0.5, 1.5

# By frame, channel and the tile's first row and column.
Sightings = Mapping[tuple[int, ...], Array]


def of(sky: RestoredSky, colour: int, places: Array) -> Array:
    """A row for each star, which has these places in the whole image."""
    return np.column_stack([np.full(len(places), colour), places, sky.stars.fluxes, sky.errors, sky.stars.numbers])


def within(rows: Array, tile: Window) -> Array:
    starts, stops = np.transpose([(span.start, span.stop) for span in tile])
    return rows.compress(((rows[:, _PLACE] >= starts - 0.5) & (rows[:, _PLACE] < stops - 0.5)).all(1), axis=0)


def scaled(rows: Array, factor: float) -> Array:
    """With this many times the light."""
    return np.asarray(rows * np.where(np.isin(range(rows.shape[1]), (_FLUX, _ERROR)), factor, 1))


def columns_of(
    sightings: Sightings, colours: int, given: int, fwhm: float, metadata: Mapping[str, Any]
) -> dict[str, Array]:
    """Of the table. The first ids are those of the `given` positions, and the others go from bright to faint."""
    images: dict[tuple[int, int], list[Array]] = {}
    for (frame, channel, *_), rows in sorted(sightings.items()):
        for colour in range(colours):
            images.setdefault((frame, channel * colours + colour), []).append(rows[rows[:, _COLOUR] == colour])
    register = _Register(given, max(_SAME * fwhm, _LEAST_PIXELS))
    parts = [np.empty((0, 3 + NONE.shape[1]))]
    for index, tiles in images.items():
        rows = np.concatenate(tiles)
        rows = rows[np.argsort(-rows[:, _FLUX], kind="stable")]
        parts.append(np.column_stack([register.ids_of(rows), np.broadcast_to(index, (len(rows), 2)), rows]))
    whole = np.concatenate(parts)
    whole = whole[np.lexsort(whole[:, 2::-1].T)]
    (ids, frames, channels), rows = whole[:, :3].astype(int).T, whole[:, 3:]
    measured = {"y": rows[:, _Y], "x": rows[:, _X], "flux": rows[:, _FLUX], "flux_error": rows[:, _ERROR]}
    on_the_sky = sky_coordinates.of_pixels(metadata, frames, rows[:, _PLACE])
    return {"id": ids, "frame": frames, "channel": channels, **measured, **on_the_sky}


class _Register:
    """The stars that were seen so far, where they lay in the first image."""

    def __init__(self, given: int, tolerance: float) -> None:
        self._tolerance, self._places = tolerance, np.empty((0, 2))
        self._ids, self._next = np.empty(0, int), given

    def ids_of(self, rows: Array) -> Array:
        """Of one image's stars, the brightest first. New ones are taken in."""
        places, ids = rows[:, _PLACE], rows[:, _NUMBER].astype(int)
        if motion := matched(places, self._places, self._tolerance):
            places = motion(places)
        if len(self._places) and len(places):
            distances, nearest = spatial.KDTree(self._places).query(places)
            is_mutual = spatial.KDTree(places).query(self._places[nearest])[1] == np.arange(len(places))
            is_known = is_mutual & (distances < self._tolerance) & (ids < 0) & ~np.isin(self._ids[nearest], ids)
            ids[is_known] = self._ids[nearest[is_known]]
        unknown = np.flatnonzero(ids < 0)
        ids[unknown], self._next = self._next + np.arange(len(unknown)), self._next + len(unknown)
        new = ~np.isin(ids, self._ids)
        self._places, self._ids = np.concatenate([self._places, places[new]]), np.concatenate([self._ids, ids[new]])
        return ids
