"""A colour camera's mosaic as smaller images, one for each place in its cell of 2 x 2 or 4 x 4 pixels."""

import math

import numpy as np

from napari_blinddeconv.solver.arrays import Array

# For mosaics whose colours are not known, by the side of their cell.
UNNAMED = {2: "2x2", 4: "4x4"}


def period_of(pattern: str | None) -> int:
    """The side of its cell, which is 1 for an image that is no mosaic."""
    return 1 if pattern is None else 4 if pattern == UNNAMED[4] else 2


def sites(period: int) -> list[tuple[int, ...]]:
    return list(np.ndindex(period, period))


def split(mosaic: Array, fill: float, period: int) -> Array:
    """The images along the first axis, which has a length of 1 in `mosaic`. Cut cells are completed by `fill`."""
    margins = [(0, 0)] * (mosaic.ndim - 3) + [(0, -n % period) for n in mosaic.shape[-2:]]
    whole = np.pad(mosaic[0], margins, constant_values=fill)
    return np.stack([whole[..., y::period, x::period] for y, x in sites(period)])


def merged(images: Array) -> Array:
    period = math.isqrt(len(images))
    mosaic = np.empty((1, *images.shape[1:-2], *(period * n for n in images.shape[-2:])), images.dtype)
    for image, (y, x) in zip(images, sites(period), strict=True):
        mosaic[0, ..., y::period, x::period] = image
    return mosaic


def brightest_site(pattern: str) -> int:
    """The first place of the colour that has two, for which cameras are most sensitive. Mostly that is the second."""
    return 1 if pattern in UNNAMED.values() else [pattern.count(colour) for colour in pattern].index(2)


def offsets_of(pattern: str | None, colours: int) -> Array:
    """How many cells each colour lies from the brightest site. Without a mosaic, all lie together."""
    if pattern is None:
        return np.zeros((colours, 2))
    places = np.divide(sites(period_of(pattern)), period_of(pattern))
    return np.asarray(places - places[brightest_site(pattern)])
