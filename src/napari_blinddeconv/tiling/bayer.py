"""A colour camera's mosaic as four images of half the size, one for each place in its 2 x 2 cell."""

import numpy as np

from napari_blinddeconv.solver.arrays import Array

_SITES = (0, 0), (0, 1), (1, 0), (1, 1)


def split(mosaic: Array, fill: float) -> Array:
    """The four images along the first axis, which has a length of 1 in `mosaic`. Odd sides are completed by `fill`."""
    even = np.pad(
        mosaic[0], [(0, 0)] * (mosaic.ndim - 3) + [(0, n % 2) for n in mosaic.shape[-2:]], constant_values=fill
    )
    return np.stack([even[..., y::2, x::2] for y, x in _SITES])


def merged(images: Array) -> Array:
    mosaic = np.empty((1, *images.shape[1:-2], *(2 * n for n in images.shape[-2:])), images.dtype)
    for image, (y, x) in zip(images, _SITES, strict=True):
        mosaic[0, ..., y::2, x::2] = image
    return mosaic


def brightest_site(pattern: str) -> int:
    """The first place of the colour that has two, for which cameras are most sensitive."""
    return next(site for site, colour in enumerate(pattern) if pattern.count(colour) == 2)
