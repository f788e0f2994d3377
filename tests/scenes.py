"""Scenes and blurs with a known truth."""

import math

import numpy as np
from scipy import ndimage, signal
from skimage import data

L_SHAPE = np.zeros((5, 5))
L_SHAPE[0:3, 2] = L_SHAPE[2, 2:5] = 0.2


def photo(side=160):
    sharp = data.camera().reshape(256, 2, 256, 2).mean((1, 3)) / 255
    return sharp[20 : 20 + side, 50 : 50 + side]


def shake(side=11):
    """A hook-shaped camera path, which differs from its mirror image."""
    t = np.linspace(0, 1, 400)
    path = np.array([np.sin(3.6 * t), 1.6 * t**1.5])
    path -= path.mean(1, keepdims=True)
    path *= (side // 2 - 1) / np.abs(path).max()
    edges = np.arange(side + 1) - side / 2
    psf = ndimage.gaussian_filter(np.histogram2d(*path, bins=[edges, edges])[0], 0.5)
    return psf / psf.sum()


def boxes(shape=(28, 56, 56), count=60):
    rng = np.random.default_rng(1)
    scene = np.zeros(shape)
    for _ in range(count):
        corner = rng.integers(0, shape)
        scene[tuple(slice(c, c + rng.integers(5, 16)) for c in corner)] = rng.random()
    return scene


def blurred(scene, psf, noise=0.003):
    """The observation and its truth. Light from outside the view leaks in, as in a camera."""
    observed = signal.fftconvolve(scene, psf, "valid")
    observed += np.random.default_rng(0).normal(0, noise, observed.shape)
    truth = scene[tuple(slice(k // 2, n - k // 2) for n, k in zip(scene.shape, psf.shape, strict=True))]
    return observed.astype(np.float32), truth


def similarity(a, b):
    """The normalised correlation at the best half-pixel shift: a blind method cannot know the shift."""
    match = signal.correlate(np.pad(a.astype(float), 2), b)
    for axis, n in enumerate(match.shape):
        match = signal.resample(match, 2 * n, axis=axis)
    return match.max() / (np.linalg.norm(a) * np.linalg.norm(b))


def rms(difference):
    return float(np.sqrt(np.mean(np.square(difference, dtype=float))))


def corrupted(observed):
    """A copy with a patch of sharp stripes and squares, and the patch."""
    broken, patch = observed.copy(), np.s_[40:100, 50:110]
    broken[patch] = np.random.default_rng(2).random((12, 12)).repeat(5, 0).repeat(5, 1) * 2 - 0.5
    broken[patch] += np.random.default_rng(2).normal(0, 0.003, (60, 60))  # flat squares would be found as empty areas
    return broken, patch


def counted(scene, psf, seed=0):
    """Photon counts with read noise, and their truth."""
    light, truth = blurred(scene, psf, noise=0)
    rng = np.random.default_rng(seed)
    return (rng.poisson(light.clip(0)) + rng.normal(0, 2, light.shape)).astype(np.float32), truth


def sky(side=220, stars=40):
    """Stars and two galaxies over 200 counts."""
    rng, scene = np.random.default_rng(3), np.full((side, side), 200.0)
    scene[tuple(rng.integers(20, side - 20, (2, stars)))] += np.geomspace(8e3, 2e5, stars)
    y, x = np.indices(scene.shape)
    return scene + sum(900 * np.exp(-np.hypot(y - at, 2 * (x - side + at)) / 5) for at in (60, 150))


def cells(side=190, peak=2000):
    """Textured blobs over a dim background."""
    rng = np.random.default_rng(4)
    blobs, grain = (ndimage.gaussian_filter(rng.normal(size=(side, side)), width) for width in (5, 1))
    return peak * (0.02 + (blobs > 0.02) * (0.6 + grain).clip(0))


def smooth_error(image, truth):
    """The error in what optics can pass."""
    return rms(ndimage.gaussian_filter(image - truth, 1.0))


def varied(scene, psf_field):
    """Each point of the scene spreads by the field's PSF at its place."""
    light = np.zeros(scene.shape)
    for node in np.ndindex(psf_field.nodes):
        hats = [
            np.interp(np.linspace(0, count - 1, n), np.arange(count), np.arange(count) == at)
            for at, count, n in zip(node, psf_field.nodes, scene.shape, strict=True)
        ]
        psf = psf_field.psfs[0][node]
        lit = np.pad(
            scene * math.prod(np.ix_(*hats)),
            [(n // 2,) * 2 for n in psf.shape],
            "edge" if scene.ndim == 2 else "constant",
        )
        light += signal.fftconvolve(lit, psf, "valid")
    return light.clip(0)


def scaled_to(image, truth):
    """A widefield result counts the light of a cone of fixed depth, and a simulation's cone has another."""
    return np.polyval(np.polyfit(image.ravel(), truth.ravel(), 1), image)
