"""Making a case of a nebula or galaxy: stars are added, and it is seen from the ground against a glowing sky."""

import numpy as np
from scipy import ndimage

import simulate
from blur import Blur
from cases import StretchedCase
from exposure import clear_of
from images import binned, varied_window
from instruments import FINE, random_vector
from simulate import FWHM_PER_SIGMA, Array, Random

# In pixels of the camera. The margin lies outside the view, and its light leaks in.
_SIDE = 464
_MARGIN = 40
_FULL_WELL = 60_000


def observed_sky(name: str, nebula: Array, blur: Blur, n_stars: int, rng: Random, *, stacked: bool) -> StretchedCase:
    """`blur` is on the fine grid. A raw frame has cosmic rays. A `stacked` one is resampled, and scaled to 1."""
    background = rng.uniform(100, 600)
    shot_noise = background**0.5
    extended = _extended_light(nebula, shot_noise, rng)
    stars = _stars(n_stars, shot_noise, rng)
    scene = extended + stars
    glow = background * _gradient(rng)
    light = _on_camera(blur.apply(scene)) + glow
    truth = _on_camera(ndimage.gaussian_filter(scene, _target_fwhm(blur) / FWHM_PER_SIGMA)) + glow

    noise = simulate.count_photons(light, rng, read_noise=5) - light
    if stacked:
        noise = ndimage.gaussian_filter(noise, 0.55)
    hits = np.zeros(light.shape) if stacked else _cosmic_rays(len(light), rng)
    counts = (light + noise + hits).clip(0, _FULL_WELL)
    unit = 1 / 65_535 if stacked else 1
    observed = (counts * unit).astype(np.float32) if stacked else counts.round().astype(np.uint16)

    starless = None
    if len(blur.psfs) == 1:
        starless = _on_camera(blur.apply(stars)) < 2 * shot_noise
    return StretchedCase(
        name,
        observed,
        unit * truth,
        binned(blur.central_psf, FINE),
        valid=clear_of(counts >= _FULL_WELL) & (hits == 0),
        sky=unit * glow,
        noise=unit * float(noise[light < np.median(light)].std()),
        starless=starless,
    )


def _extended_light(nebula: Array, shot_noise: float, rng: Random) -> Array:
    """On the fine grid, and peaking at 30 to 150 times the sky's noise."""
    nebula = np.pad(nebula, [(0, max(_SIDE - n, 0)) for n in nebula.shape], "reflect")
    nebula = varied_window(nebula, _SIDE, rng)
    nebula = (nebula - np.percentile(nebula, 10)).clip(0)
    nebula = nebula * rng.uniform(30, 150) * shot_noise / np.percentile(nebula, 99.5)
    return np.kron(nebula, np.ones((FINE, FINE))) / FINE**2


def _stars(count: int, shot_noise: float, rng: Random) -> Array:
    """Points with power-law fluxes, on the fine grid."""
    fluxes = (150 * shot_noise / rng.random(count) ** 1.4).clip(0, 2e7)
    image = np.zeros((FINE * _SIDE, FINE * _SIDE))
    np.add.at(image, tuple(rng.integers(0, len(image), (2, count))), fluxes)
    return image


def _gradient(rng: Random) -> Array:
    """About 1 throughout the view, with a slope and vignetting."""
    side = _SIDE - 2 * _MARGIN
    y, x = np.indices((side, side)) / _SIDE - 0.5
    slope = (random_vector(rng, 1) * (x + 1j * y)).real
    return 1 + 0.2 * slope - 0.2 * (x * x + y * y)


def _cosmic_rays(side: int, rng: Random, count: int = 25) -> Array:
    charges = np.exp(rng.uniform(5, 9, count))
    hits = np.zeros((side, side))
    hits[tuple(rng.integers(0, side, (2, count)))] = charges
    return hits


def _target_fwhm(blur: Blur) -> float:
    """Of the truth's stars, on the fine grid: half that of the sharpest recorded ones, and at least 2 pixels."""
    least_area = min((psf > psf.max() / 2).sum() for psf in blur.psfs)
    radius = (least_area / np.pi) ** 0.5
    return max(radius, 2 * FINE)


def _on_camera(fine: Array) -> Array:
    margin = FINE * _MARGIN
    return binned(fine[margin:-margin, margin:-margin], FINE)
