"""Generated planets and close-ups of the Moon or the Sun, as they come from stacking a video."""

import numpy as np
from scipy import ndimage, signal

from napari_blinddeconv.solver.instruments import psf_models as models
from recordings import SHAPE, Recording
from specimens import Array, Random, Specimens, between


def _seeing(rng: Random) -> Array:
    width, stretch = between(rng, 2.5, 8), 1 + abs(rng.normal(0, 0.05))
    core = models.moffat(SHAPE, (width / stretch, width * stretch), rng.uniform(0, np.pi), between(rng, 1.8, 4))
    wings = rng.uniform(0, 0.15)
    return (1 - wings) * core + wings * models.moffat(SHAPE, (3 * width, 3 * width), 0, 1.5)


def _disc(rng: Random, side: int) -> Array:
    """The light of a flattened ball whose limb is darkened, on a black sky."""
    radius = side * between(rng, 0.22, 0.6)
    y, x = np.indices((side, side)) - side * rng.uniform(0.42, 0.58, (2, 1, 1))
    away = np.hypot(y * rng.uniform(1, 1.1), x)
    darkening = (1 - np.square(away / radius)).clip(0.01) ** rng.uniform(0, 0.7)
    return (radius + 0.5 - away).clip(0, 1) * darkening


def planet(specimens: Specimens, rng: Random, side: int) -> Recording:
    whole = side + SHAPE[0] - 1
    marks = specimens.drawn(rng)[:whole, :whole]
    bands = ndimage.gaussian_filter(rng.normal(size=(whole, whole)), (between(rng, 1.5, 6), between(rng, 6, 60)))
    surface = between(rng, 0.03, 0.25) * (marks - marks.mean()) / (marks.std() + 1e-9)
    surface += rng.uniform(0, 0.15) * bands / bands.std()
    scene = (1 + surface.clip(-0.9, 1.5)) * (_disc(rng, whole) if rng.random() < 0.7 else 1)
    scene, psf = between(rng, 3e3, 3e5) * (scene + between(rng, 0.005, 0.05)), _seeing(rng)
    light = signal.fftconvolve(scene, psf, "valid")
    noise = np.sqrt(light) * rng.standard_normal(light.shape)
    if rng.random() < 0.7:
        noise = ndimage.shift(noise, rng.uniform(0.1, 0.5, 2), order=1, mode="reflect")
    return Recording(light + noise, np.ones(light.shape, bool), scene[20:-20, 20:-20], noise, psf, None)
