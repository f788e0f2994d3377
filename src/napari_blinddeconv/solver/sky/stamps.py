"""Small squares around sources, for many sources at once: cutting them out, and moving them by parts of a pixel."""

from functools import lru_cache

import numpy as np

from napari_blinddeconv.solver.arrays import Array, flat
from napari_blinddeconv.solver.compiled.compiling import compiled
from napari_blinddeconv.solver.sky.catalogue import LANCZOS, lanczos


def at(image: Array, places: Array) -> Array:
    """The pixels nearest to `places`, in a periodic image."""
    return np.asarray(image[*(np.rint(places).astype(int) % image.shape).T])


def cut_out(image: Array, places: Array, radius: int) -> Array:
    """The squares around the pixels nearest to `places`, from a periodic image."""
    corners, side = (np.rint(places).astype(int) - radius) % image.shape, 2 * radius + 1
    squares = np.empty((len(places), side, side), np.float32)
    _cut(squares, flat(image, np.float32).reshape(image.shape), np.ascontiguousarray(corners))
    return squares.astype(image.dtype, copy=False)


@compiled
def _cut(squares: Array, image: Array, corners: Array) -> None:
    (height, width), side = image.shape, squares.shape[1]
    for index in range(len(squares)):
        top, left = corners[index, 0], corners[index, 1]
        for y in range(side):
            row, out = image[top + y if top + y < height else (top + y) % height], squares[index, y]
            if left + side <= width:
                for x in range(side):
                    out[x] = row[np.uintp(left + x)]
            else:
                for x in range(side):
                    out[x] = row[(left + x) % width]


def centred(squares: Array, places: Array) -> Array:
    """Those of `cut_out`, each moved onto its place. They lose `LANCZOS` pixels on each side."""
    radius, fractions = squares.shape[1] // 2 - LANCZOS, np.rint(places) - places
    return np.asarray(_shifting(fractions[:, 0], radius) @ squares @ _shifting(fractions[:, 1], radius).swapaxes(1, 2))


@lru_cache(16)
def distances(radius: int) -> Array:
    """Of each pixel in a square from its middle. Callers must not change it."""
    return np.asarray(np.hypot(*np.ogrid[-radius : radius + 1, -radius : radius + 1]))


def taps_for(offsets: Array) -> Array:
    """For each offset, the weights that move a line by it."""
    taps = lanczos(np.arange(-LANCZOS, LANCZOS + 1) + offsets[:, None])
    return np.asarray(taps / taps.sum(1, keepdims=True))


def _shifting(offsets: Array, radius: int) -> Array:
    """For each offset, the matrix that moves a line by it. The line has `LANCZOS` more pixels at each end."""
    side = 2 * radius + 1
    wide = side + 2 * LANCZOS
    # Rows that are one longer than the matrix's lay the taps along its diagonal.
    staggered = np.zeros((len(offsets), side, wide + 1), np.float32)
    staggered[:, :, : 2 * LANCZOS + 1] = taps_for(offsets)[:, None, :]
    return staggered.reshape(len(offsets), side * (wide + 1))[:, : side * wide].reshape(len(offsets), side, wide)


def quartiles(rows: Array) -> Array:
    """Of the finite values in each row."""
    ranked, counts = np.sort(rows, axis=1), np.isfinite(rows).sum(1)
    return np.stack([ranked[np.arange(len(rows)), quarters * counts // 4] for quarters in (1, 2, 3)])


def on_both_sides(squares: Array) -> Array:
    """What each pixel has in common with the one opposite: the lesser of the two if they have one sign, or else 0."""
    opposite = np.flip(squares, (-2, -1))
    return np.asarray(np.minimum(squares, opposite).clip(0) + np.maximum(squares, opposite).clip(None, 0))
