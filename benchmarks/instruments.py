"""The PSFs of microscopes and telescopes.

An aberration with a direction is a complex number, x + iy. Those of lenses are in radians RMS.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, signal

from simulate import Array, Random, moffat_psf, normalised

# Skies are drawn this many times finer than their pixels, so that stars lie between them.
FINE = 3
# The refractive index of every specimen.
SAMPLE_INDEX = 1.35


@dataclass(frozen=True)
class Objective:
    na: float
    immersion_index: float
    astigmatism: complex = 0
    coma: complex = 0


def random_vector(rng: Random, size: float) -> complex:
    """In any direction, and 0.6 to 1 times as long as `size`."""
    return size * rng.uniform(0.6, 1) * np.exp(2j * np.pi * rng.random())


def lens_psf(cutoff: float, defocus: float, astigmatism: complex, coma: complex, side: int = 41) -> Array:
    """A 2-D PSF that passes up to `cutoff` cycles a pixel, centred on its mass."""
    grid = 256
    place = _frequencies(grid) / (cutoff / 2)
    phase = defocus * 3**0.5 * 2 * np.abs(place) ** 2 + _asymmetric_phase(place, astigmatism, coma)
    light = _image_of((np.abs(place) <= 1) * np.exp(1j * phase))
    shift = grid // 2 - np.array(ndimage.center_of_mass(light))
    centred = fft.ifft2(ndimage.fourier_shift(fft.fft2(light), shift)).real
    return normalised(_middle(centred, (side, side)).clip(0))


def stack_psf(
    kind: str,
    planes: int,
    spacing: tuple[float, float, float],
    label: Objective,
    wavelength_nm: float,
    depth: float,
    rng: Random,
) -> Array:
    """The PSF of a "widefield", "confocal" or "light-sheet" microscope, `depth` micrometres into the sample.

    No lens meets its `label`: the aperture is a little smaller, and slightly aberrated. A widefield PSF reaches
    through all of a stack's `planes`.
    """
    shape = (2 * planes - 1, 161, 161) if kind == "widefield" else (31, 41, 41)
    na = label.na * rng.uniform(0.85, 1)
    lens = Objective(na, label.immersion_index, astigmatism=random_vector(rng, 0.15), coma=random_vector(rng, 0.15))
    psf = _widefield_psf(shape, spacing, lens, wavelength_nm / 1000, depth)
    z, y, x = np.ix_(*(step * (np.arange(n) - n // 2) for n, step in zip(shape, spacing, strict=True)))
    if kind == "confocal":
        airy_units = rng.uniform(1, 2)
        pinhole = np.hypot(y, x) <= airy_units * 0.61 * wavelength_nm / 1000 / label.na
        laser = _widefield_psf(shape, spacing, lens, 0.93 * wavelength_nm / 1000, depth)
        psf = laser * signal.fftconvolve(psf, pinhole, "same", axes=(1, 2)).clip(0)
    if kind == "light-sheet":
        thickness = rng.uniform(0.5, 1.2)
        psf = psf * np.exp(-0.5 * (z / thickness) ** 2)
    return normalised(psf)


def seeing_psf(fwhm: float, beta: float, trail: complex = 0, coma: complex = 0, defocus: float = 0) -> Array:
    """A star on the fine grid, with 8% of its light in wide wings. Lengths are in pixels of the camera."""
    side = 81 * FINE
    core = moffat_psf(FINE * fwhm, 1, 0, side, beta)
    wings = moffat_psf(3 * FINE * fwhm, 1, 0, side, 1.5)
    spot = _spot_diagram(side, trail, coma, defocus)
    return normalised(signal.fftconvolve(0.92 * core + 0.08 * wings, spot, "same").clip(0))


def _spot_diagram(side: int, trail: complex, coma: complex, defocus: float) -> Array:
    """Where a reflector's rays land on the fine grid. Its secondary mirror hides 12% of the pupil."""
    rays, rng = 40_000, np.random.default_rng(0)
    radius = np.sqrt(rng.uniform(0.12, 1, rays))
    place = radius * np.exp(2j * np.pi * rng.random(rays))
    flare = (2 * coma * np.abs(place) ** 2 + np.conj(coma) * place**2) / 3
    landing = defocus * place + flare + trail * rng.uniform(-0.5, 0.5, rays)
    landing = FINE * (landing - landing.mean())
    edges = np.arange(side + 1) - side / 2
    return np.histogram2d(landing.imag, landing.real, [edges, edges])[0]


def _widefield_psf(
    shape: tuple[int, int, int], spacing: tuple[float, float, float], lens: Objective, wavelength: float, depth: float
) -> Array:
    """Centred on its best focus, with later planes deeper. Lengths are in micrometres, and pixels are square."""
    frequency = _frequencies(384, spacing[-1])
    sine = np.abs(frequency) * wavelength
    in_sample = _axial_wavenumber(SAMPLE_INDEX, sine, wavelength)
    in_immersion = _axial_wavenumber(lens.immersion_index, sine, wavelength)
    phase = depth * (in_sample - in_immersion)
    phase += _asymmetric_phase(frequency * wavelength / lens.na, lens.astigmatism, lens.coma)
    passed = sine <= min(lens.na, SAMPLE_INDEX)
    pupil = (passed * np.exp(1j * phase)).astype(np.complex64)

    trials = np.linspace(-0.5, 0.5, 201) * depth
    on_axis = np.exp(1j * np.outer(trials, in_immersion[passed])) @ pupil[passed]
    best_focus = trials[np.abs(on_axis).argmax()]

    planes = []
    for height in best_focus - spacing[0] * (np.arange(shape[0]) - shape[0] // 2):
        defocused = pupil * np.exp(1j * height * in_immersion, dtype=np.complex64)
        planes.append(_middle(_image_of(defocused), shape[1:]))
    return np.stack(planes)


def _axial_wavenumber(index: float, sine: Array, wavelength: float) -> Array:
    """`sine` is that of a ray's angle times the refractive index, which is the same in every medium."""
    return np.sqrt((index**2 - sine**2).clip(0)) * 2 * np.pi / wavelength


def _frequencies(side: int, step: float = 1.0) -> Array:
    along_axis = fft.fftfreq(side, step)
    return along_axis[:, None] * 1j + along_axis


def _asymmetric_phase(place: Array, astigmatism: complex, coma: complex) -> Array:
    """Zernike's polynomials at each `place` in a pupil of radius 1."""
    astigmatic = 6**0.5 * np.conj(astigmatism) * place**2
    comatic = 8**0.5 * np.conj(coma) * place * (3 * np.abs(place) ** 2 - 2)
    return (astigmatic + comatic).real


def _image_of(pupil: Array) -> Array:
    return fft.fftshift(np.abs(fft.ifft2(pupil)) ** 2)


def _middle(image: Array, shape: tuple[int, ...]) -> Array:
    return image[tuple(slice(n // 2 - k // 2, n // 2 + k // 2 + 1) for n, k in zip(image.shape, shape, strict=True))]
