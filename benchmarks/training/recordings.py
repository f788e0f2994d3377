"""Generated lenses and cameras, and what they record of a flat specimen."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, signal

from napari_blinddeconv.solver.instruments import psf_models as models
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.numerics.filters import correlated, gaussian
from specimens import SIDE, Array, Random, Specimens, between

SHAPE = 41, 41


@dataclass(frozen=True)
class Recording:
    observed: Array
    seen: Array
    truth: Array
    noise: Array
    psf: Array
    cutoff: float | None  # as the user would state it through the optics, in cycles per pixel
    ceiling: float = np.inf  # at which `observed` was clipped


def lens(rng: Random) -> tuple[Array, float]:
    """A PSF, and the cut-off that its optics promise. No lens quite meets its label."""
    kind = rng.choice(["pupil", "spot", "disc", "sharp"], p=[0.68, 0.21, 0.06, 0.05])
    if kind == "sharp":
        cutoff = between(rng, 0.7, 2)
        psf = models.gaussian(SHAPE, [1.02 / cutoff] * 2)
    elif kind == "spot":  # as in confocal scans
        width, stretch = between(rng, 2, 9), 1 + abs(rng.normal(0, 0.07))
        widths, angle = (width / stretch, width * stretch), rng.uniform(0, np.pi)
        psf, cutoff = models.moffat(SHAPE, widths, angle, between(rng, 1.8, 12)), rng.uniform(0.8, 1.5) / width
    elif kind == "disc":  # far out of focus
        radius, cutoff = between(rng, 2.5, 9), between(rng, 0.25, 0.8)
        disc = (radius + 0.5 - np.hypot(*np.ogrid[-20:21, -20:21])).clip(0, 1)
        psf = ndimage.gaussian_filter(disc, 0.45 / cutoff + rng.uniform(0, 0.3) * radius, mode="constant")
    else:
        psf, cutoff = _pupil(rng)
    if rng.random() < (0.3 if cutoff > 0.3 else 0.05):
        psf = signal.fftconvolve(psf, _drift(rng), "same").clip(0)
    offset = 20 - np.array(ndimage.center_of_mass(psf))
    return psfs.normalised(psfs.resized(psf, SHAPE, (20 - np.rint(offset)).astype(int))), cutoff


def _pupil(rng: Random) -> tuple[Array, float]:
    cutoff = between(rng, 0.14, 0.65)
    room = min(cutoff / 0.35, 1) ** 2  # finely sampled aberrations would not fit into the array
    lopsided = room * (rng.uniform(0.15, 0.65) if rng.random() < 0.3 else between(rng, 0.02, 0.15))
    astigmatism, coma = (lopsided * rng.uniform(0.3, 1.1) * np.exp(2j * np.pi * rng.random()) for _ in range(2))
    defocus = room * rng.uniform(0.5, 1.7) if rng.random() < 0.35 else rng.uniform(0, 0.5)
    spherical = rng.normal(0, 0.15) if rng.random() < 0.3 else 0

    def focused(more: float) -> Array:
        parts = (astigmatism.real, astigmatism.imag), (coma.real, coma.imag)
        return models.lens(SHAPE, cutoff, models.Aberrations(defocus + more, *parts, spherical))

    psf = focused(0)
    if rng.random() < 0.2:  # a thick specimen
        psf = psf + rng.random() * focused(rng.uniform(0.4, 1.2))
    return psf, cutoff / rng.uniform(0.8, 1)


def _drift(rng: Random) -> Array:
    velocity = ndimage.gaussian_filter1d(rng.normal(size=(2, 400)), between(rng, 15, 120), axis=1)
    path = velocity.cumsum(1)
    path = (path - path.mean(1, keepdims=True)) * rng.uniform(3, 15) / np.ptp(path, axis=1).max()
    edges = np.arange(32) - 15.5
    return ndimage.gaussian_filter(np.histogram2d(*path, bins=[edges, edges])[0], 0.4)


def recording(specimens: Specimens, rng: Random, side: int) -> Recording:
    scene, (psf, cutoff) = specimens.drawn(rng), lens(rng)
    view = tuple(slice(at, at + side) for at in rng.integers(26, SIDE - side - 25, 2))
    light = fft.irfft2(fft.rfft2(scene) * fft.rfft2(psf, scene.shape))
    light = np.roll(light, (-20, -20), (0, 1))[view].clip(0)
    photons = between(rng, 25, 30_000) if rng.random() < 0.4 else between(rng, 100, 5000)
    scale = np.float32(photons / (np.quantile(light[::3, ::3], 0.999) + 1e-12))
    light, truth = light * scale, scene[view] * scale
    noise = _noise(rng, light)
    seen = np.ones(light.shape, bool)
    if rng.random() < 0.2:  # a few clipped peaks
        seen = light < np.quantile(light[::3, ::3], 1 - between(rng, 3e-4, 0.01))
    return Recording(light + noise, seen, truth, noise, psf, cutoff if rng.random() < 0.35 else None)


def _noise(rng: Random, light: Array) -> Array:
    variance = light * rng.choice([1, 1, 2]) + between(rng, 1, 6) ** 2
    if rng.random() < 0.1:  # as after a camera's tone curve
        variance = np.full_like(light, variance.mean())
    noise = np.sqrt(variance) * rng.standard_normal(light.shape, np.float32)
    kind = rng.random()
    if kind < 0.22:  # registered
        for axis in (0, 1):
            shift = rng.uniform(0.05, 0.5)
            noise = correlated(noise.astype(np.float32), np.array([0, 1 - shift, shift]), [axis])
    elif kind < 0.32:  # denoised or demosaiced
        noise = gaussian(noise.astype(np.float32), rng.uniform(0.4, 1.0))
    elif kind < 0.5:  # exported with 8 bits
        step = light.max() / between(rng, 60, 250)
        noise = np.rint((light + noise) / step) * step - light
    return noise.astype(np.float32)
