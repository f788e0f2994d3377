"""PSFs for users: the theoretical ones that `optical` fits, and a measured one cleaned."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io.files import read
from napari_blinddeconv.pipeline.inputs.given_psf import unwrapped
from napari_blinddeconv.pipeline.options import checked_optics
from napari_blinddeconv.pipeline.psf_field import PsfField, field_in
from napari_blinddeconv.solver.arrays import Array, Shape, numeric
from napari_blinddeconv.solver.instruments import psf_models
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.optics import COARSEST, Optics, resolution_um

_MOST_PIXELS = 50_000_000


def optical_psf(
    shape: Sequence[int],
    spacing: float | Sequence[float],
    optics: Optics | Mapping[str, Any],
    *,
    defocus: float = 0.0,
    astigmatism: tuple[float, float] = (0.0, 0.0),
    coma: tuple[float, float] = (0.0, 0.0),
    spherical: float = 0.0,
) -> Array:
    """The diffraction PSF of any kind of microscope that `Optics` names, in 2-D or 3-D.

    It is vectorial where the aperture calls for that. `spacing` is in micrometres, and
    `optics` needs `na` and `wavelength_nm`. The aberrations are Zernike
    coefficients in radians RMS; astigmatism and coma have a cosine and a sine part.

    Example:
        >>> psf = bd.optical_psf((21, 33, 33), (0.3, 0.1, 0.1), {"na": 1.2, "wavelength_nm": 520})
    """
    sides = _sides(shape)
    known = checked_optics(optics)
    resolution = resolution_um(known)
    steps = _positive("spacing", spacing, len(sides))
    if known and resolution is None and known.kind in ("sted", "processed"):
        raise InputError(
            "A lens alone does not tell such a PSF. Give a STED microscope's sted_nm, or use gaussian_psf."
        )
    if known is None or resolution is None:
        raise InputError("optical_psf needs optics with na and wavelength_nm. Or use gaussian_psf.")
    if known.kind == "light-sheet" and known.sheet_um is None and len(sides) == 3:
        raise InputError("optical_psf needs a light sheet's thickness. Give the optics a sheet_um.")
    if max(steps[-2:]) > COARSEST * resolution[1]:
        raise InputError(f"spacing={spacing!r} is far coarser than these optics resolve. Give it in micrometres.")
    (focus,) = _finite("defocus", defocus, 1)
    astigmatism_cos, astigmatism_sin = _finite("astigmatism", astigmatism, 2)
    coma_cos, coma_sin = _finite("coma", coma, 2)
    (sphere,) = _finite("spherical", spherical, 1)
    aberrations = psf_models.Aberrations(focus, (astigmatism_cos, astigmatism_sin), (coma_cos, coma_sin), sphere)
    return psf_models.microscope(sides, steps, known, aberrations)


def gaussian_psf(shape: Sequence[int], fwhm: float | Sequence[float], *, angle: float = 0.0) -> Array:
    """A Gaussian with `fwhm` pixels along each axis, turned by `angle` degrees from X towards Y.

    Example:
        >>> psf = bd.gaussian_psf((15, 15), 3.5)
    """
    sides = _sides(shape)
    return psf_models.gaussian(sides, _positive("fwhm", fwhm, len(sides)), np.radians(_finite("angle", angle, 1)[0]))


def moffat_psf(shape: Sequence[int], fwhm: float | Sequence[float], *, angle: float = 0.0, beta: float = 3.0) -> Array:
    """A Moffat profile, as seeing makes: like `gaussian_psf`, with wings that are heavier for a lower `beta`.

    Example:
        >>> psf = bd.moffat_psf((31, 31), (4, 5), angle=30)
    """
    sides = _sides(shape)
    turn = np.radians(_finite("angle", angle, 1)[0])
    return psf_models.moffat(sides, _positive("fwhm", fwhm, len(sides)), turn, _positive("beta", beta, 1)[0])


def clean_psf(psf: ArrayLike, *, centre: bool = True, background: bool = True) -> Array:
    """A measured 2-D or 3-D PSF, with a sum of 1.

    Args:
        psf: The image of one point. It may be in the FFT's order, with its peak in a corner.
        centre: Move its centre of mass to the middle pixel, by whole pixels.
        background: Subtract the level of its rim, and drop the noise that is not joined to its light.

    Example:
        >>> psf = bd.clean_psf(bd.read("bead.tif")[0].data)
    """
    kernel = numeric("The PSF", psf).astype(np.float64)
    if kernel.ndim not in (2, 3) or not kernel.size or not np.isfinite(kernel).all() or not np.ptp(kernel):
        raise InputError(
            "clean_psf needs the finite 2-D or 3-D image of one point, which stands out from its background."
        )
    kernel = unwrapped(kernel - np.median(kernel)) + np.median(kernel)
    if background:
        kernel -= psfs.background(kernel)
        smooth = ndimage.gaussian_filter(kernel, 1.0)
        labels, _ = ndimage.label(smooth > 2 * np.median(np.abs(smooth[psfs.rim(kernel.shape)])))
        kernel *= labels == labels.flat[smooth.argmax()]
    kernel = psfs.resized(psfs.normalised(kernel.clip(0)), [n | 1 for n in kernel.shape])
    return psfs.centred(kernel) if centre else kernel


def _sides(shape: object) -> Shape:
    sides = numeric("shape", shape)
    if (
        sides.shape not in ((2,), (3,))
        or (sides < 1).any()
        or (sides % 2 != 1).any()
        or sides.prod(dtype=float) > _MOST_PIXELS
    ):
        raise InputError(f"shape must be 2 or 3 odd sides with at most {_MOST_PIXELS:,} pixels in all, not {shape!r}.")
    return tuple(int(side) for side in sides)


def _finite(name: str, value: object, count: int) -> list[float]:
    values = numeric(name, value)
    if values.shape not in ((), (count,)) or not np.isfinite(values).all():
        expected = "one finite number" if count == 1 else f"one finite number, or {count}"
        raise InputError(f"{name} must be {expected}, not {value!r}.")
    return [float(each) for each in np.broadcast_to(values, count)]


def _positive(name: str, value: object, count: int) -> list[float]:
    values = _finite(name, value, count)
    if min(values) <= 0:
        raise InputError(f"{name} must be above 0, not {value!r}.")
    return values


def read_psf_field(path: str | os.PathLike[str]) -> PsfField:
    """The field that `write` or the command saved.

    Example:
        >>> in_the_corner = bd.read_psf_field("psf_field.tif").at((0, 0))
    """
    psf_field = field_in(read(path)[0])
    if psf_field is None:
        raise InputError(f"{path} holds no PSF field. For one PSF, use `read`.")
    return psf_field
