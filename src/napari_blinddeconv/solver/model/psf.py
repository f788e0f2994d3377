"""Operations on PSFs: kernels with odd sides, no negative values, a sum of 1 and the origin in the middle."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from napari_blinddeconv.solver.arrays import Array, Mask, Shape
from napari_blinddeconv.solver.model.parameters import parameter
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.resampling import moved

FWHM_PER_DEVIATION = 2.3548  # of a Gaussian
# An off-centre window replaces the centred one only if it holds this much more of the light.
_WORTH_SHIFTING = 0.01
# A PSF with this share of its light on the rim of its support is probably cut off.
_RIM_LIGHT = 0.08
# The peak's centre is found in this many steps, on what is above this share of the peak, to this part of a pixel.
_CENTRING_STEPS = 12
_FAINT = 0.005
_CENTRED = 0.01
# An area is measured on pixels this many times finer.
_FINER = 4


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


def stacked(kernels: Sequence[Array]) -> Array:
    """Padded to one shape."""
    shape = np.max([psf.shape for psf in kernels], axis=0).tolist()
    return np.stack([resized(psf, shape) for psf in kernels])


def centre_of_mass(psf: Array) -> list[int]:
    profiles = (_profile(psf, axis) for axis in range(psf.ndim))
    return [round(float(light @ np.arange(len(light)) / light.sum())) for light in profiles]


def _profile(psf: Array, axis: int) -> Array:
    """The light at each place along one axis."""
    if psf.ndim == 3:  # a cone is large, and this way is several times faster
        return np.asarray(np.einsum(psf, [0, 1, 2], [axis]), np.float64)
    return np.asarray(psf.sum(tuple(other for other in range(psf.ndim) if other != axis), dtype=np.float64))


def peak_centre(psf: Array) -> Array:
    """Where a point under this PSF seems to lie: the centre of the Gaussian that fits it best, as indices.

    Unlike the centre of mass, it is not drawn away by faint, lopsided wings.
    """
    lit = np.flatnonzero(psf > _FAINT * psf.max())
    places, light = np.array(np.unravel_index(lit, psf.shape), float), psf.take(lit).astype(float)
    weights = light * light
    for _ in range(_CENTRING_STEPS):
        centre = places @ weights / weights.sum()
        away = places - centre[:, None]
        # Weighting a Gaussian by itself halves its covariance. The least one keeps a thin PSF's from vanishing.
        covariance = 2 * (away * weights) @ away.T / weights.sum() + 0.1 * np.eye(psf.ndim)
        weights = light * np.exp(-0.5 * (away * (np.linalg.inv(covariance) @ away)).sum(0))
    return np.asarray(centre)


def on_its_peak(psf: Array) -> Array:
    """Moved so that its `peak_centre` is the origin, to a fraction of a pixel. Points then stay where they are."""
    for _ in range(2):  # cutting off what the interpolation made negative moves it a little
        offset = np.array(psf.shape) // 2 - peak_centre(psf)
        if np.abs(offset).max() < _CENTRED:
            break
        psf = shifted(psf, offset)
    return psf


def shifted(psf: Array, offset: Array) -> Array:
    """By a cubic spline."""
    return normalised(moved(psf, offset.tolist()).clip(0))


def narrowed(psf: Array, share: float) -> Array:
    """With this share of its width along every axis, around its peak."""
    if share == 1:
        return psf
    for axis, centre in enumerate(peak_centre(psf)):
        pixels = np.arange(psf.shape[axis])
        spread = (1 - np.abs(centre + share * (pixels - centre) - pixels[:, None])).clip(0)
        psf = np.moveaxis(np.tensordot(spread, psf, (1, axis)), 0, axis)
    return normalised(psf)


def diluted(kernels: Array, share: float, ndim: int) -> Array:
    """PSFs with this many axes that blur only this share of the light."""
    return kernels if share == 1 else share * kernels + (1 - share) * identity(kernels.shape[-ndim:])


def made_round(psf: Array) -> Array:
    """A flat PSF, averaged over all directions around its centre of mass."""
    away = np.indices(psf.shape) - np.reshape(ndimage.center_of_mass(psf), (2, 1, 1))
    rings = np.rint(np.hypot(*away)).astype(int).ravel()
    counts = np.bincount(rings)
    radii, means = (
        np.bincount(rings, each.ravel())[counts > 0] / counts[counts > 0] for each in (np.hypot(*away), psf)
    )
    distances = np.hypot(*np.ix_(*(np.arange(n) - n // 2 for n in psf.shape)))
    return normalised(np.asarray(np.interp(distances, radii, means)))


def centred(psf: Array) -> Array:
    """The smallest kernel that holds all of `psf`, with its centre of mass on the middle pixel."""
    centre = centre_of_mass(psf)
    shape = [2 * max(c - lit.start, lit.stop - 1 - c) + 1 for lit, c in zip(_lit_box(psf), centre, strict=True)]
    return resized(psf, shape, centre)


def _lit_box(psf: Array) -> tuple[slice, ...]:
    lit = (np.flatnonzero(_profile(psf, axis)) for axis in range(psf.ndim))
    return tuple(slice(int(places[0]), int(places[-1]) + 1) for places in lit)


def confined(psf: Array, support: Shape) -> Array:
    """The light in the best window of the size `support`, centred.

    The mass of a lopsided PSF is not in the middle of its extent, so centring may need a larger array.
    """
    psf = normalised(psf)
    if all(np.less_equal((whole := centred(psf)).shape, support)):
        return whole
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
    sides, axes = [a + b - 1 for a, b in zip(psf.shape, other.shape, strict=True)], range(psf.ndim)
    shape = [fft.next_fast_len(side, real=True) for side in sides]
    both = fft.irfftn(fft.rfftn(psf, shape, axes) * fft.rfftn(other, shape, axes), shape, axes)
    return np.asarray(both[tuple(map(slice, sides))].clip(0))


def fills_support(psf: Array, support: Shape) -> bool:
    lit = psf[_lit_box(psf)]
    rims = (lit.take([0, -1], axis).sum() for axis, side in enumerate(support) if 1 < side <= lit.shape[axis])
    return any(rim > _RIM_LIGHT for rim in rims)


def floor_parameter(default: float = 0.03) -> float:
    """A method's field for the `floor` of `despeckled`."""
    return parameter(default, "PSF values under this share of the peak are noise.", within=(0, 0.5))


def despeckled(psf: Array, floor: float, island: float = 0.05) -> Array:
    """Without values under `floor` times the peak, nor islands with under the share `island` of the light."""
    kept = np.minimum(psf, 3 * psf - 2.5 * floor * psf.max()).clip(0)  # a ramp: a jump would amplify rounding
    labels, count = ndimage.label(kept, np.ones((3,) * psf.ndim, bool))
    if count == 1:
        return normalised(kept)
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
        heights = psf.max(tuple(other for other in range(psf.ndim) if other != axis))
        profile = [0.0, *(heights / heights.max()).tolist(), 0.0]
        first, *_ = above = [index for index, height in enumerate(profile) if height >= 0.5]
        ends = (first, first - 1), (above[-1], above[-1] + 1)
        widths.append(above[-1] - first + sum((profile[i] - 0.5) / (profile[i] - profile[j]) for i, j in ends))
    return tuple(widths)


def mean_fwhm(psf: Array) -> float:
    """The diameter of the circle that is as large as what is above half the peak, in the plane of the peak."""
    plane = np.pad(psf if psf.ndim == 2 else psf[np.unravel_index(psf.argmax(), psf.shape)[0]], 2)
    (core,) = ndimage.find_objects(filters.dilated(plane > plane.max() / 3, (5, 5)).view(np.uint8))
    down, across = map(_zooming, plane[core].shape)
    fine = down.T @ plane[core] @ across
    return float(2 * np.sqrt(np.count_nonzero(fine > fine.max() / 2) / np.pi) / _FINER)


@lru_cache
def _zooming(length: int) -> Array:
    """The matrix that takes a row to finer pixels by a cubic spline."""
    return np.asarray(ndimage.zoom(np.eye(length), (1, _FINER), grid_mode=True, mode="grid-mirror"))


def at_resolution(image: Array, fwhm: float, spacing: Sequence[float]) -> Array:
    """Smoothed by a Gaussian that is round in space, and `fwhm` pixels wide along X."""
    for axis, step in enumerate(spacing if fwhm else ()):
        image = filters.gaussian(image, fwhm / FWHM_PER_DEVIATION * spacing[-1] / step, [axis])
    return image


def extent(psf: Array, share: float = 0.96) -> Shape:
    """Along each axis, how many pixels hold the middle `share` of the light."""
    sides = []
    for axis in range(psf.ndim):
        running = _profile(psf, axis).cumsum()
        first, last = np.searchsorted(running, running[-1] * np.array([1 - share, 1 + share]) / 2)
        sides.append(int(last - first) + 1)
    return tuple(sides)
