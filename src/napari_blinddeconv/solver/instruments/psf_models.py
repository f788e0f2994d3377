"""PSFs from a few numbers. Lengths are in pixels unless a name says otherwise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from scipy import fft

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.optics import (
    NM_PER_UM,
    SCANNING,
    Optics,
    excitation_of,
    immersion_of,
    resolution_um,
)
from napari_blinddeconv.solver.numerics.resampling import binned
from napari_blinddeconv.solver.numerics.spectra import squared

# The pupil's grid has this many times the PSF's side, so that little light wraps around.
_FIELD = 2
# In cycles per sample, the widest pupil that the grid holds. Wider ones are sampled finer and binned.
_WIDEST_PUPIL = 0.45
# Under an index mismatch, so many rays tell the best focus. They are followed up to this many pixels from it.
_RAYS, _WIDEST_BLUR = 600, 250
# The pinholes of a disk lie this many of their diameters apart, as Yokogawa's do.
_PINHOLE_PITCH = 5
# Under this sine of the half angle, polarisation changes the widths by less than 2%.
_LEAST_VECTORIAL = 0.45
# Beyond this many waves of defocus the light is a cone of rays, which polarisation leaves as it is.
_VECTORIAL_WAVES = 3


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
    """The diffraction PSF for a `spacing` in micrometres. `optics` has an aperture and a wavelength.

    | Kind | PSF | After |
    |---|---|---|
    | confocal | The laser's focus, times the emission that passes the pinhole | Wilson and Carlini, 1987 |
    | spinning-disk | The emission, times the laser's focus through all pinholes | Conchello and Lichtman, 1994 |
    | two-photon | The square of the laser's focus | Zipfel, Williams and Webb, 2003 |
    | sted | A confocal one, times what a doughnut leaves undepleted | Harke et al., 2008 |

    Under a wide aperture each focus is vectorial, for light of no one polarisation (Richards and Wolf, 1959).
    """
    assert optics.na is not None
    assert optics.wavelength_nm is not None
    focus = partial(_focal_light, shape, spacing, optics, aberrations)
    if optics.kind == "two-photon":
        return psfs.normalised(np.square(psfs.normalised(focus(excitation_of(optics) / NM_PER_UM))))
    emission = focus(optics.wavelength_nm / NM_PER_UM)
    if optics.kind == "light-sheet" and optics.sheet_um and len(shape) == 3:
        heights = (np.arange(shape[0]) - shape[0] // 2)[:, None, None] * spacing[0]
        emission = emission * 0.5 ** np.square(2 * heights / optics.sheet_um)
    if optics.kind not in SCANNING:
        return psfs.normalised(emission)
    excitation, radius = (
        focus(excitation_of(optics) / NM_PER_UM),
        0.61e-3 * optics.wavelength_nm / optics.na * optics.pinhole_au,
    )
    y, x = np.ix_(*((np.arange(n) - n // 2) * step for n, step in zip(shape[-2:], spacing[-2:], strict=True)))

    def through(light: Array, distances: Array) -> Array:
        pinholes = fft.ifftshift(((radius - distances) / spacing[-1] + 0.5).clip(0, 1))
        return np.asarray(fft.irfft2(fft.rfft2(light) * fft.rfft2(pinholes), shape[-2:]).clip(0))

    if optics.kind == "spinning-disk":
        return psfs.normalised(emission * through(excitation, _from_lattice(y, x, 2 * radius * _PINHOLE_PITCH)))
    confocal = psfs.normalised(excitation * through(emission, np.hypot(y, x)))
    if optics.kind != "sted" or optics.sted_nm is None:
        return confocal
    narrowing = max((NM_PER_UM / optics.sted_nm) ** 2 - (psfs.mean_fwhm(confocal) * spacing[-1]) ** -2, 0)
    return psfs.normalised(confocal * 0.5 ** (4 * narrowing * (y * y + x * x)))


def fwhm_in_theory(optics: Optics | None, ndim: int) -> list[float] | None:
    """In micrometres along each axis, if the optics tell it."""
    resolution = resolution_um(optics)
    if optics is None or resolution is None:
        return None
    spacing = np.array([resolution[0], resolution[1], resolution[1]][-ndim:]) / 8
    psf = microscope((41,) * ndim, spacing.tolist(), optics, Aberrations())
    return [round(width, 4) for width in (psfs.fwhm(psf) * spacing).tolist()]


def _from_lattice(y: Array, x: Array, pitch: float) -> Array:
    """The distance to the nearest point of a hexagonal lattice, which is two rectangular ones."""
    height = math.sqrt(3) * pitch
    down, across = np.abs((y + height / 2) % height - height / 2), np.abs((x + pitch / 2) % pitch - pitch / 2)
    return np.asarray(np.minimum(np.hypot(down, across), np.hypot(height / 2 - down, pitch / 2 - across)))


def _focal_light(
    shape: Shape, spacing: Sequence[float], optics: Optics, aberrations: Aberrations, wavelength: float
) -> Array:
    """Index mismatch follows Gibson and Lanni, with the brightest plane in the middle. Later planes lie deeper."""
    assert optics.na is not None
    immersion = immersion_of(optics)
    sample = optics.sample_index or immersion
    aperture = min(optics.na, 0.99 * sample)  # steeper rays do not leave the specimen

    def wavenumbers(radii: Array) -> tuple[Array, Array]:
        """The axial one in the immersion, and its excess over the specimen's, at these squared radii."""
        axial, in_sample = (2 * np.pi / wavelength * np.sqrt(n**2 - aperture**2 * radii) for n in (immersion, sample))
        return axial, axial - in_sample

    shift, reach = _best_focus(*wavenumbers(np.linspace(0, 1, _RAYS)), optics.depth_um)
    widest = min(int(reach * wavelength / aperture / spacing[-1]), _WIDEST_BLUR)
    pupil = _pupil(shape, tuple(aperture / wavelength * step for step in spacing[-2:]), widest)
    axial, mismatch = wavenumbers((pupil.y**2 + pupil.x**2).clip(0, 1))
    heights = (np.arange(shape[0]) - shape[0] // 2)[:, None, None] * spacing[0] if len(shape) == 3 else 0.0
    phase = optics.depth_um * mismatch + (shift + heights) * axial
    if aperture / immersion < _LEAST_VECTORIAL:
        return pupil.light(aberrations, phase)
    parts = _polarised(pupil.y, pupil.x, aperture / immersion)
    if len(shape) == 2:
        return pupil.light(aberrations, phase, parts)
    is_near = np.abs(np.ravel(heights)) * np.ptp(axial) <= 2 * np.pi * _VECTORIAL_WAVES
    light = np.empty(shape, np.float32)
    light[is_near] = pupil.light(aberrations, phase[is_near], parts)
    if not is_near.all():
        light[~is_near] = pupil.light(aberrations, phase[~is_near])
    return light


def _polarised(y: Array, x: Array, sine: float) -> list[Array]:
    """The amplitudes over the pupil of the five parts of the field, whose intensities add up.

    Without aberrations they give the |I0|^2 + 2 |I1|^2 + |I2|^2 of Richards and Wolf. Their pupil is brighter at
    its rim, where a real lens loses the most light. So it is taken to be even, as the fit of a cone takes it.
    """
    sines, turn = sine * np.hypot(y, x).clip(0, 1), np.arctan2(y, x)
    cosines = np.sqrt(1 - sines**2)
    along_axis, crossed = sines / math.sqrt(2), (1 - cosines) / 2
    parts = [(1 + cosines) / 2, along_axis * np.cos(turn), along_axis * np.sin(turn)]
    parts += [crossed * np.cos(2 * turn), crossed * np.sin(2 * turn)]
    return [part.astype(np.float32) for part in parts]


def _best_focus(axial: Array, mismatch: Array, depth: float) -> tuple[float, float]:
    """How far it lies from the nominal one, and how far rays miss it, in wavelengths over the aperture.

    The wavenumbers are at even steps of the squared radius. The best focus lies among those of the single rays.
    """
    if not depth or not mismatch.any():
        return 0.0, 0.0
    foci = -depth * np.diff(mismatch) / np.diff(axial)
    count = min(int(np.ptp(foci) * np.ptp(axial)) + _RAYS // 10, _RAYS)
    shifts = np.linspace(foci.min(), foci.max(), 4 * count)
    shift = shifts[np.abs(np.exp(1j * (depth * mismatch + shifts[:, None] * axial)).sum(1)).argmax()]
    slopes = np.gradient(depth * mismatch + shift * axial, np.sqrt(np.linspace(0, 1, _RAYS)))
    return float(shift), float(np.abs(slopes).max() / (2 * np.pi))


class _Pupil:
    """Its arrays hold only the box around the aperture. Where that lies in the field does not change the light.

    The field holds the PSF and rays that miss its middle by the `blur` in pixels, or those would wrap around.
    """

    def __init__(self, shape: Shape, radii: Sequence[float], blur: int = 0) -> None:
        sides = shape[-2:]
        self._fine = math.ceil(max(radii) / _WIDEST_PUPIL) | 1
        count = fft.next_fast_len(_FIELD * (max(*sides, 16) + blur) * self._fine)
        samples = [radius * count / self._fine for radius in radii]
        reaches = [min(int(each * (1 + 0.5 / min(samples))), (count - 1) // 2) for each in samples]
        self.y, self.x = np.ix_(*(np.arange(-n, n + 1) / each for n, each in zip(reaches, samples, strict=True)))
        # A soft rim makes the PSF a smooth function of the pupil's size.
        self.aperture = ((1 - np.hypot(self.y, self.x)) * min(samples) + 0.5).clip(0, 1).astype(np.float32)
        self._polynomials = _zernike(self.y, self.x)
        self._down = _to_focus(sides[0] * self._fine, self.y.size, count)
        self._across = _to_focus(sides[1] * self._fine, self.x.size, count).T

    def light(self, aberrations: Aberrations, phase: Array | float, parts: Sequence[Array | int] = (1,)) -> Array:
        angles = (self._polynomials @ aberrations.coefficients + phase).astype(np.float32)
        field = self.aperture * (np.cos(angles) + 1j * np.sin(angles))
        light = np.asarray(sum(squared(self._down @ (field * part) @ self._across) for part in parts))
        return binned(light, (self._fine, self._fine)) if self._fine > 1 else light


@lru_cache
def _to_focus(pixels: int, samples: int, count: int) -> Array:
    """The part of an inverse Fourier transform of this `count` that takes a pupil's samples to the middle pixels."""
    turns = np.outer(np.arange(pixels) - pixels // 2, np.arange(samples)) % count
    return np.asarray(np.exp(2j * np.pi * np.arange(count) / count)[turns] / count, np.complex64)


def _zernike(y: Array, x: Array) -> Array:
    """At these positions in a pupil of radius 1, the polynomials in the order of `Aberrations.coefficients`."""
    square = x * x + y * y
    defocus, spherical = 3**0.5 * (2 * square - 1), 5**0.5 * (6 * square * (square - 1) + 1)
    coma = 8**0.5 * (3 * square - 2)
    astigmatism = (6**0.5 * each for each in (x * x - y * y, 2 * x * y))
    return np.stack([defocus, *astigmatism, coma * x, coma * y, spherical], -1)


_pupil = lru_cache(4)(_Pupil)  # a fit mostly varies only the aberrations


def _squared_radius(shape: Shape, fwhm: Sequence[float], angle: float) -> Array:
    """1 on the ellipse where the PSF is at half its height."""
    *planes, y, x = np.ix_(*(np.arange(n) - n // 2 for n in shape))
    turned = [*planes, y * math.cos(angle) - x * math.sin(angle), x * math.cos(angle) + y * math.sin(angle)]
    return np.asarray(sum(np.square(2 * along / width) for along, width in zip(turned, fwhm, strict=True)))
