"""Operations on PSFs: kernels with odd sides, no negative values, a sum of 1 and the origin in the middle."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from napari_blinddeconv.solver.arrays import Array, Mask, Shape
from napari_blinddeconv.solver.model.parameters import parameter

# An off-centre window replaces the centred one only if it holds this much more of the light.
_WORTH_SHIFTING = 0.01
# A PSF with this share of its light on the rim of its support is probably cut off.
_RIM_LIGHT = 0.08


def identity(shape: Shape) -> Array:
    """The PSF that does not blur."""
    psf = np.zeros(shape, np.float32)
    psf[tuple(n // 2 for n in shape)] = 1
    return psf


def widened(psf: Array) -> Array:
    """A PSF that is nearly a point, made a little wider. No blur is a local minimum for most methods."""
    return normalised(ndimage.gaussian_filter(psf, 0.7, mode="constant")) if psf.max() > 0.5 else psf


def normalised(psf: Array) -> Array:
    """Scaled to a sum of 1. A kernel with no light left becomes the identity."""
    total = psf.sum(dtype=np.float64)
    return np.asarray(psf / total, np.float32) if total > 0 else identity(psf.shape)


def resized(psf: Array, shape: Sequence[int], centre: Sequence[int] | None = None) -> Array:
    """Cropped or padded with zeros to `shape`, around the pixel `centre` (by default the origin)."""
    centre = [n // 2 for n in psf.shape] if centre is None else centre
    out, shifts = np.zeros(shape, psf.dtype), [n // 2 - c for c, n in zip(centre, shape, strict=True)]
    kept = [slice(max(-s, 0), min(old, new - s)) for s, old, new in zip(shifts, psf.shape, shape, strict=True)]
    out[tuple(slice(part.start + s, part.stop + s) for part, s in zip(kept, shifts, strict=True))] = psf[tuple(kept)]
    return out


def centre_of_mass(psf: Array) -> list[int]:
    return [round(c) for c in ndimage.center_of_mass(psf)]


def centred(psf: Array) -> Array:
    """The smallest kernel that holds all of `psf`, with its centre of mass on the middle pixel."""
    centre = centre_of_mass(psf)
    shape = [2 * int(np.abs(lit - c).max()) + 1 for lit, c in zip(psf.nonzero(), centre, strict=True)]
    return resized(psf, shape, centre)


def confined(psf: Array, support: Shape) -> Array:
    """The light in the best window of the size `support`, centred.

    The mass of a lopsided PSF is not in the middle of its extent, so centring may need a larger array.
    """
    psf = normalised(psf)
    held = ndimage.uniform_filter(psf, support, mode="constant") * np.prod(support)
    centre = centre_of_mass(psf)
    if held.max() > held[tuple(centre)] + _WORTH_SHIFTING:
        centre = [int(c) for c in np.unravel_index(held.argmax(), held.shape)]
    return centred(normalised(resized(psf, support, centre)))


def scaled_support(support: Shape, zoom: float) -> Shape:
    return tuple(round(side * zoom) | 1 for side in support)


def similarity(first: Array, second: Array) -> float:
    """The normalised correlation at the best whole-pixel shift."""
    overlap = convolved(first, np.flip(second)).max()
    return float(overlap / np.sqrt(np.square(first).sum() * np.square(second).sum()))


def convolved(psf: Array, other: Array) -> Array:
    """One blur after the other."""
    shape, axes = [a + b - 1 for a, b in zip(psf.shape, other.shape, strict=True)], range(psf.ndim)
    both = fft.irfftn(fft.rfftn(psf, shape, axes) * fft.rfftn(other, shape, axes), shape, axes)
    return np.asarray(both.clip(0))


def fills_support(psf: Array, support: Shape) -> bool:
    lit = psf[tuple(slice(at.min(), at.max() + 1) for at in psf.nonzero())]
    rims = (lit.take([0, -1], axis).sum() for axis, side in enumerate(support) if 1 < side <= lit.shape[axis])
    return any(rim > _RIM_LIGHT for rim in rims)


def floor_parameter(default: float) -> float:
    """A method's field for the `floor` of `despeckled`."""
    return parameter(default, "PSF values under this share of the peak are noise.", within=(0, 0.5))


def despeckled(psf: Array, floor: float, island: float = 0.05) -> Array:
    """Without values under `floor` times the peak, nor islands with under the share `island` of the light."""
    kept = np.minimum(psf, 3 * psf - 2.5 * floor * psf.max()).clip(0)  # a ramp: a jump would amplify rounding
    labels, _ = ndimage.label(kept, np.ones((3,) * psf.ndim))
    light = np.bincount(labels.ravel(), kept.ravel())
    return normalised(np.where(light[labels] >= min(island * light.sum(), light.max()), kept, 0))


def wholeness(psf: Array) -> float:
    """The share of the light in the largest piece. A camera's path has no wide gaps."""
    labels, _ = ndimage.label(ndimage.maximum_filter(psf > 0, 7))
    return float(np.bincount(labels.ravel(), psf.ravel()).max())


def rim(shape: Shape) -> Mask:
    """The outer two pixels along Y and X."""
    outer = np.ones(shape, bool)
    outer[..., 2:-2, 2:-2] = False
    return outer


def background(psf: Array) -> float:
    return float(np.median(psf[rim(psf.shape)]))


def fwhm(psf: Array) -> tuple[float, ...]:
    """Along each axis, the width of what is above half the peak, to a fraction of a pixel."""
    widths = []
    for axis in range(psf.ndim):
        profile = np.pad(np.moveaxis(psf, axis, 0).reshape(psf.shape[axis], -1).max(1) / psf.max(), 1)
        first, last = np.flatnonzero(profile >= 0.5)[[0, -1]]
        beyond = ((profile[i] - 0.5) / (profile[i] - profile[j]) for i, j in ((first, first - 1), (last, last + 1)))
        widths.append(float(last - first + sum(beyond)))
    return tuple(widths)


def extent(psf: Array, share: float = 0.96) -> Shape:
    """Along each axis, how many pixels hold the middle `share` of the light."""
    sides = []
    for axis in range(psf.ndim):
        running = np.moveaxis(psf, axis, 0).reshape(psf.shape[axis], -1).sum(1).cumsum()
        first, last = np.searchsorted(running, running[-1] * np.array([1 - share, 1 + share]) / 2)
        sides.append(int(last - first) + 1)
    return tuple(sides)
