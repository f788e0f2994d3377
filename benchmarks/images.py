"""Reading the images of the data folder, and cutting them to size."""

from pathlib import Path

import imageio.v3 as iio
import numpy as np
import tifffile

from simulate import Array, Random


def files_in(folder: Path) -> list[Path]:
    return sorted(folder.iterdir())


def read(path: Path) -> Array:
    return (tifffile.imread(path) if path.suffix == ".tif" else iio.imread(path)).astype(float)


def photo(path: Path) -> Array:
    return iio.imread(path, mode="RGB").astype(np.float32) / 255


def grey(image: Array) -> Array:
    return image.mean(-1) if image.ndim == 3 else image


def binned(image: Array, factor: int) -> Array:
    """The sums over squares of `factor` pixels. Rows and columns that are left over are dropped."""
    rows, columns = (n // factor for n in image.shape)
    return image[: factor * rows, : factor * columns].reshape(rows, factor, columns, factor).sum((1, 3))


def varied_window(image: Array, side: int, rng: Random) -> Array:
    """At most `side` pixels along Y and X: the most varied of four random windows."""
    windows = []
    for _ in range(4):
        y, x = (rng.integers(max(n - side, 0) + 1) for n in image.shape[-2:])
        windows.append(image[..., y : y + side, x : x + side])
    return max(windows, key=np.std)
