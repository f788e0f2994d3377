"""A specimen that can be repeated to any size. It needs only NumPy and SciPy."""

import numpy as np
from scipy import ndimage, signal

SIDES = {2: (1024, 1024), 3: (64, 256, 256)}


def pattern(psf: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Photon counts of textured blobs under `psf`, and the blobs themselves. Both are periodic."""
    rng, sides = np.random.default_rng(0), SIDES[psf.ndim]
    blobs, grain = (ndimage.gaussian_filter(rng.normal(size=sides), width, mode="wrap") for width in (5, 1))
    scene = 1000 * (0.02 + (blobs > blobs.std() / 2) * (0.6 + grain).clip(0))
    light = signal.fftconvolve(np.pad(scene, [(n // 2, n // 2) for n in psf.shape], "wrap"), psf, "valid")
    return rng.poisson(light).astype(np.uint16), scene
