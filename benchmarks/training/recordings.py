"""Generated lenses and cameras, and what they record of a flat specimen."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, signal

from napari_blinddeconv.solver.instruments import psf_models as models
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.numerics.filters import correlated, gaussian
from specimens import GLOWS, SIDE, Array, Glow, Random, Specimens, between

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


def lens(rng: Random, haze: Glow = GLOWS["clear"][0]) -> tuple[Array, float]:
    """A PSF, and the cut-off that its optics promise. No lens quite meets its label."""
    kind = rng.choice(["pupil", "spot", "disc", "sharp"], p=[0.66, 0.21, 0.09, 0.04])
    if kind == "sharp":
        cutoff = between(rng, 0.7, 2)
        psf = models.gaussian(SHAPE, [1.02 / cutoff] * 2)
    elif kind == "spot":  # as in confocal scans
        width, stretch = between(rng, 2, 9), 1 + abs(rng.normal(0, 0.07))
        widths, angle = (width / stretch, width * stretch), rng.uniform(0, np.pi)
        psf, cutoff = models.moffat(SHAPE, widths, angle, between(rng, 1.8, 12)), rng.uniform(0.8, 1.5) / width
    elif kind == "disc":  # far out of focus
        radius, cutoff = between(rng, 2.5, 14), between(rng, 0.25, 0.8)
        disc = (radius + 0.5 - np.hypot(*np.ogrid[-20:21, -20:21])).clip(0, 1)
        psf = ndimage.gaussian_filter(disc, 0.45 / cutoff + rng.uniform(0, 0.3) * radius, mode="constant")
    else:
        psf, cutoff = _pupil(rng)
    if rng.random() < (0.3 if cutoff > 0.3 else 0.05):
        psf = signal.fftconvolve(psf, _drift(rng), "same").clip(0)
    if kind != "sharp" and rng.random() < haze.chance:  # haze, from what lies out of focus
        strength, width = between(rng, *haze.strengths), between(rng, *haze.widths)
        psf = psf + strength * psf.sum() * models.moffat(SHAPE, [width] * 2, 0, 2.5)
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
    scene, (psf, cutoff) = specimens.drawn(rng), lens(rng, specimens.haze)
    view = tuple(slice(at, at + side) for at in rng.integers(26, SIDE - side - 25, 2))
    light = fft.irfft2(fft.rfft2(scene) * fft.rfft2(psf, scene.shape))
    light = np.roll(light, (-20, -20), (0, 1))[view].clip(0)
    is_dim = rng.random() < 0.3
    photons = between(rng, *((3, 100) if is_dim else (25, 30_000) if rng.random() < 0.4 else (100, 5000)))
    scale = np.float32(photons / (np.quantile(light[::3, ::3], 0.999) + 1e-12))
    light, truth = light * scale, scene[view] * scale
    noise = _of_few_photons(rng, light) if is_dim else _of_many_photons(rng, light)
    observed, ceiling = light + _processed(rng, noise, psf), np.inf
    if rng.random() < (0.6 if is_dim else 0.25):
        observed, ceiling = _exported(rng, observed)
    observed = observed.astype(np.float32)
    stated = cutoff if rng.random() < 0.35 else None
    noise = observed - np.minimum(light, ceiling)
    return Recording(observed, observed < np.float32(ceiling), truth, noise, psf, stated, ceiling)


def _of_many_photons(rng: Random, light: Array) -> Array:
    variance = light * rng.choice([1, 1, 2]) + between(rng, 1, 6) ** 2
    if rng.random() < 0.12:  # as after a camera's tone curve
        variance = np.full_like(light, variance.mean())
    return np.sqrt(variance) * rng.standard_normal(light.shape, np.float32)


def _of_few_photons(rng: Random, light: Array) -> Array:
    """Half of the detectors multiply each photon by an uneven gain."""
    counts, evenness = rng.poisson(light), between(rng, 1, 10)
    values = rng.gamma(evenness * counts + 1e-9) / evenness if rng.random() < 0.5 else counts
    return (values - light + rng.normal(0, between(rng, 0.05, 2.5), light.shape)).astype(np.float32)


def _processed(rng: Random, noise: Array, psf: Array) -> Array:
    kind, noise = rng.random(), noise.astype(np.float32)
    if kind < 0.2:  # registered, or smeared along the lines of a scan
        for axis in [(0, 1), (0, 1), (0, 1), (1,)][rng.integers(4)]:
            shift = rng.uniform(0.05, 0.5)
            noise = correlated(noise, np.array([0, 1 - shift, shift]), [axis])
    elif kind < 0.28:  # denoised or demosaiced
        noise = gaussian(noise, rng.uniform(0.4, 1.0))
    elif kind < 0.36:  # filtered to the band of the optics, with a little rounding
        mtf = np.abs(fft.rfft2(psf, noise.shape))
        passed = (mtf**2 / (mtf**2 + between(rng, 0.02, 0.4) ** 2)).astype(np.float32)
        noise = fft.irfft2(fft.rfft2(noise) * (passed + between(rng, 0.002, 0.05)), noise.shape)
    return noise


def _exported(rng: Random, values: Array) -> tuple[Array, float]:
    """Stretched over 8 bits or fewer, and clipped at both ends. The level of white follows."""
    darkest = between(rng, 0.001, 0.4) if rng.random() < 0.4 else 0
    black, white = np.quantile(values, [darkest, 1 - between(rng, 1e-4, 0.012)])
    step = max(white - black, 1e-9) / round(between(rng, 60, 255))
    levels = np.rint((values.clip(black, white) - black) / step)
    return black + step * levels, float(black + step * (levels.max() - 0.01))
