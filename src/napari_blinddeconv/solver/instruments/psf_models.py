"""PSFs from a few numbers. Lengths are in pixels unless a name says otherwise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.optics import Optics, immersion_of
from napari_blinddeconv.solver.numerics.resampling import binned
from napari_blinddeconv.solver.numerics.spectra import squared

# The pupil's grid has this many times the PSF's side, so that little light wraps around.
_FIELD = 2
# In cycles per sample, the widest pupil that the grid holds. Wider ones are sampled finer and binned.
_WIDEST_PUPIL = 0.45
# Under an index mismatch, the best focus is sought among this many.
_FOCI = 241


@dataclass(frozen=True)
class Aberrations:
    """Zernike coefficients in radians RMS. Astigmatism and coma each have a cosine and a sine part."""

    defocus: float = 0.0
    astigmatism: tuple[float, float] = (0.0, 0.0)
    coma: tuple[float, float] = (0.0, 0.0)
    spherical: float = 0.0

    @property
    def coefficients(self) -> Array:
        return np.array([self.defocus, *self.astigmatism, *self.coma, self.spherical])


def gaussian(shape: Shape, fwhm: Sequence[float], angle: float = 0.0) -> Array:
    """`fwhm` is along the axes, which are turned by `angle` radians in the plane, from X towards Y."""
    return psfs.normalised(0.5 ** _squared_radius(shape, fwhm, angle))


def moffat(shape: Shape, fwhm: Sequence[float], angle: float = 0.0, beta: float = 3.0) -> Array:
    """Like `gaussian`, with wings that are heavier for a lower `beta`."""
    return psfs.normalised((1 + (2 ** (1 / beta) - 1) * _squared_radius(shape, fwhm, angle)) ** -beta)


def lens(shape: Shape, cutoff: float, aberrations: Aberrations) -> Array:
    """The 2-D PSF of a round pupil that passes frequencies up to `cutoff` cycles per pixel."""
    return psfs.normalised(_pupil(shape, (cutoff / 2, cutoff / 2)).light(aberrations, 0.0))


def microscope(shape: Shape, spacing: Sequence[float], optics: Optics, aberrations: Aberrations) -> Array:
    """The scalar diffraction PSF for a `spacing` in micrometres. `optics` has an aperture and a wavelength."""
    assert optics.na is not None
    assert optics.wavelength_nm is not None
    emission = _focal_light(shape, spacing, optics, optics.na, optics.wavelength_nm / 1000, aberrations)
    if optics.kind == "light-sheet" and optics.sheet_um and len(shape) == 3:
        heights = (np.arange(shape[0]) - shape[0] // 2)[:, None, None] * spacing[0]
        emission = emission * 0.5 ** np.square(2 * heights / optics.sheet_um)
    if optics.kind != "confocal":
        return psfs.normalised(emission)
    wavelength = (optics.excitation_nm or optics.wavelength_nm) / 1000
    excitation = _focal_light(shape, spacing, optics, optics.na, wavelength, aberrations)
    radius = 0.61e-3 * optics.wavelength_nm / optics.na * optics.pinhole_au
    y, x = np.ix_(*((np.arange(n) - n // 2) * step for n, step in zip(shape[-2:], spacing[-2:], strict=True)))
    pinhole = fft.ifftshift(((radius - np.hypot(y, x)) / spacing[-1] + 0.5).clip(0, 1))
    return psfs.normalised(excitation * fft.irfft2(fft.rfft2(emission) * fft.rfft2(pinhole), shape[-2:]).clip(0))


def _focal_light(
    shape: Shape, spacing: Sequence[float], optics: Optics, na: float, wavelength: float, aberrations: Aberrations
) -> Array:
    """Index mismatch follows Gibson and Lanni, with the brightest plane in the middle. Later planes lie deeper."""
    immersion = immersion_of(optics)
    sample = optics.sample_index or immersion
    aperture = min(na, 0.99 * sample)  # steeper rays do not leave the specimen
    pupil = _pupil(shape, tuple(aperture / wavelength * step for step in spacing[-2:]))
    sines = aperture**2 * (pupil.y**2 + pupil.x**2).clip(0, 1)
    axial, in_sample = (2 * np.pi / wavelength * np.sqrt(index**2 - sines) for index in (immersion, sample))
    mismatch = optics.depth_um * (axial - in_sample)
    if optics.depth_um:
        lit, shifts = pupil.aperture > 0.5, optics.depth_um * np.linspace(-0.6, 0.6, _FOCI)
        on_axis = np.exp(1j * (mismatch[lit][::3] + shifts[:, None] * axial[lit][::3])).sum(1)
        mismatch = mismatch + shifts[np.abs(on_axis).argmax()] * axial
    heights = (np.arange(shape[0]) - shape[0] // 2)[:, None, None] * spacing[0] if len(shape) == 3 else 0.0
    return pupil.light(aberrations, mismatch + heights * axial)


class _Pupil:
    """Its arrays hold only the box around the aperture. Where that lies in the field does not change the light."""

    def __init__(self, shape: Shape, radii: Sequence[float]) -> None:
        self._sides = shape[-2:]
        self._fine = math.ceil(max(radii) / _WIDEST_PUPIL) | 1
        self._count = count = fft.next_fast_len(_FIELD * max(*self._sides, 16) * self._fine)
        samples = [radius * count / self._fine for radius in radii]
        reaches = [min(int(each * (1 + 0.5 / min(samples))), (count - 1) // 2) for each in samples]
        self.y, self.x = np.ix_(*(np.arange(-n, n + 1) / each for n, each in zip(reaches, samples, strict=True)))
        # A soft rim makes the PSF a smooth function of the pupil's size.
        self.aperture = ((1 - np.hypot(self.y, self.x)) * min(samples) + 0.5).clip(0, 1).astype(np.float32)
        self._polynomials = _zernike(self.y, self.x)
        self._rows, self._columns = (np.arange(n * self._fine) - n * self._fine // 2 for n in self._sides)

    def light(self, aberrations: Aberrations, phase: Array | float) -> Array:
        angles = (self._polynomials @ aberrations.coefficients + phase).astype(np.float32)
        field = self.aperture * (np.cos(angles) + 1j * np.sin(angles))
        field = fft.ifft(field, self._count, axis=-1).take(self._columns, -1)
        field = fft.ifft(field, self._count, axis=-2).take(self._rows, -2)
        return binned(squared(field), (self._fine, self._fine)) if self._fine > 1 else squared(field)


def _zernike(y: Array, x: Array) -> Array:
    """At these positions in a pupil of radius 1, the polynomials in the order of `Aberrations.coefficients`."""
    square = x * x + y * y
    defocus, spherical = 3**0.5 * (2 * square - 1), 5**0.5 * (6 * square * (square - 1) + 1)
    coma = 8**0.5 * (3 * square - 2)
    return np.stack([defocus, 6**0.5 * (x * x - y * y), 6**0.5 * 2 * x * y, coma * x, coma * y, spherical], -1)


_pupil = lru_cache(4)(_Pupil)  # a fit mostly varies only the aberrations


def _squared_radius(shape: Shape, fwhm: Sequence[float], angle: float) -> Array:
    """1 on the ellipse where the PSF is at half its height."""
    *planes, y, x = np.ix_(*(np.arange(n) - n // 2 for n in shape))
    turned = [*planes, y * math.cos(angle) - x * math.sin(angle), x * math.cos(angle) + y * math.sin(angle)]
    return np.asarray(sum(np.square(2 * along / width) for along, width in zip(turned, fwhm, strict=True)))
