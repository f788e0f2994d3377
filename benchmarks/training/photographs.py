"""Shaken, defocused and sharp photographs, from the samples that come with scikit-image."""

from functools import cache

import numpy as np
from scipy import ndimage, signal
from skimage import data

from napari_blinddeconv.solver.model import psf as psfs
from recordings import SHAPE, Recording, lens
from specimens import Array, Random, between

_PICTURES = "camera astronaut coffee chelsea rocket coins brick gravel page text"


@cache
def _picture(name: str, factor: int) -> Array:
    image = getattr(data, name)() / 255
    image = image.mean(-1) if image.ndim == 3 else image
    factor = factor if min(image.shape) > 390 else 1
    rows, columns = (n // factor for n in image.shape)
    image = image[: rows * factor, : columns * factor].reshape(rows, factor, columns, factor).mean((1, 3))
    return np.pad(image, [(0, max(300 - n, 0)) for n in image.shape], "reflect")


def _shake(rng: Random) -> Array:
    velocity = ndimage.gaussian_filter1d(rng.normal(size=(2, 600)), between(rng, 15, 90), axis=1)
    path = velocity.cumsum(1)
    path -= path.mean(1, keepdims=True)
    path *= min(between(rng, 5, 36) / np.ptp(path, axis=1).max(), 18 / np.abs(path).max())
    edges = np.arange(SHAPE[0] + 1) - SHAPE[0] / 2
    trace = np.histogram2d(*path, bins=[edges, edges])[0]
    return psfs.normalised(ndimage.gaussian_filter(trace, rng.uniform(0.4, 0.7)))


def _with_highlights(scene: Array, rng: Random) -> Array:
    """Small lamps, or bright areas such as a window or the sky."""
    if rng.random() < 0.5:
        return np.where(rng.random(scene.shape) < between(rng, 5e-5, 2e-3), between(rng, 10, 100), scene)
    heights = ndimage.gaussian_filter(rng.normal(size=scene.shape), between(rng, 15, 70))
    return np.where(heights > np.quantile(heights, rng.uniform(0.35, 0.95)), scene + between(rng, 1, 4), scene)


def photograph(rng: Random, side: int) -> Recording:
    picture = _picture(str(rng.choice(_PICTURES.split())), int(rng.integers(1, 3)))
    scene = picture[tuple(slice(at := rng.integers(n - side - 39), at + side + 40) for n in picture.shape)]
    kind, ceiling = rng.random(), 1.0 if rng.random() < 0.3 else np.inf
    if ceiling == 1:
        scene = _with_highlights(0.9 * scene, rng)
    psf = _shake(rng) if kind < 0.68 else psfs.identity(SHAPE) if kind < 0.88 else lens(rng)[0]
    if kind < 0.25:  # through a slightly soft lens
        psf = ndimage.gaussian_filter(psf, rng.uniform(0.3, 0.7))
    light = signal.fftconvolve(scene, psf, "valid")
    noise = rng.normal(0, between(rng, 0.002, 0.015), light.shape)
    if rng.random() < 0.5:  # a camera's tone curve evens its noise out only in part
        noise *= np.sqrt((light.clip(0) + between(rng, 0.05, 1)) / (light.mean() + 0.3))
    observed = np.minimum(light + noise, ceiling)
    return Recording(observed, observed < ceiling, scene[20:-20, 20:-20], noise, psf, None, ceiling)
