"""Scores for images of photon counts, and the Richardson-Lucy that they are compared with."""

from collections.abc import Container, Iterator

import numpy as np
from scipy import fft, ndimage, signal

Array = np.ndarray


def gain(image: Array, observed: Array, truth: Array, valid: Array) -> float:
    """How many dB nearer to `truth` than `observed` is, over the `valid` pixels.

    All three are smoothed by one pixel first, so that nobody gains or loses by detail that
    no optics passed. `image` may be shifted; its intensity scale must be right.
    """
    before = _smooth(observed - truth)[valid]
    after = (_registered(_smooth(image), _smooth(truth), valid) - _smooth(truth))[valid]
    return float(10 * np.log10((before**2).sum() / (after**2).sum()))


def smoothed_error(image: Array, truth: Array, valid: Array, any_scale: bool) -> float:
    """The mean squared error after smoothing by one pixel, as in `gain`.

    A real specimen's picture has a slight blur of its own, which a solver may rightly remove too, so `image` is also
    tried up to a pixel smoother. With `any_scale`, it takes the gain and offset that suit it best.
    """
    image, truth = _smooth(image), _smooth(truth)
    target = truth[valid]
    if any_scale:  # roughly at first, or the registration goes astray
        image = (image - image[valid].mean()) * target.std() / image[valid].std() + target.mean()
    image = _registered(image, truth, valid)
    errors = []
    for width in (0, 0.6, 1.0):
        values = ndimage.gaussian_filter(image, width)[valid]
        if any_scale:
            values = np.polyval(np.polyfit(values, target, 1), values)
        errors.append(np.mean((values - target) ** 2))
    return float(min(errors))


def stretched_error(image: Array, truth: Array, valid: Array, sky: Array, noise: float) -> float:
    """The mean squared error in the asinh stretch in which skies are viewed, so that faint flaws count.

    `image` is smoothed as suits it best, so being sharper than `truth` costs nothing. It may not be shifted.
    """

    def stretched(values: Array) -> Array:
        return np.arcsinh((values - sky) / (5 * noise))[valid]

    target = stretched(truth)
    errors = [np.mean((stretched(_smooth(image, width)) - target) ** 2) for width in (0, 0.5, 0.7, 0.9, 1.2, 1.5)]
    return float(min(errors))


def photometry_error(image: Array, truth: Array, valid: Array) -> float:
    """Median relative error of the light in a 9-pixel box on the 20 brightest sources."""
    image = _registered(_smooth(image), _smooth(truth), valid)
    truth = _smooth(truth)
    peaks = np.flatnonzero((truth == ndimage.maximum_filter(truth, 9)) & valid)
    peaks = peaks[np.argsort(truth.flat[peaks])[-20:]]
    found, true = (ndimage.uniform_filter(a - np.median(truth), 9).flat[peaks] for a in (image, truth))
    return float(np.median(np.abs(found / true - 1)))


def richardson_lucy(frames: Array, psfs: Array, stops: Container[int], last: int) -> Iterator[Array]:
    """The textbook iteration with free borders, at each of `stops`. NaN pixels are left out.

    `frames` and `psfs` have a leading axis, of length one for a single image.
    """
    sides = psfs.shape[1:]
    grid = [fft.next_fast_len(n + k - 1, real=True) for n, k in zip(frames.shape[1:], sides, strict=True)]
    axes = tuple(range(-len(grid), 0))
    seen = (slice(None), *(slice(k - 1, k - 1 + n) for n, k in zip(frames.shape[1:], sides, strict=True)))
    otfs = fft.rfftn(psfs.astype(np.float32), grid, axes)

    def adjoint(values: Array) -> Array:
        full = np.zeros((len(frames), *grid), np.float32)
        full[seen] = values
        return fft.irfftn((fft.rfftn(full, axes=axes) * otfs.conj()).sum(0), grid)

    counts = np.nan_to_num(frames).clip(0)
    coverage = adjoint(np.isfinite(frames))
    share = np.where(coverage > 1e-3, 1 / coverage.clip(1e-3), 0)
    image = np.full(grid, counts.mean(), np.float32)
    for step in range(1, last + 1):
        model = fft.irfftn(fft.rfftn(image) * otfs, grid, axes)[seen]
        image = (image * share * adjoint(counts / model.clip(1e-6))).clip(0)
        if step in stops:
            yield image[tuple(slice(k // 2, k // 2 + n) for n, k in zip(frames.shape[1:], sides, strict=True))]


def _smooth(image: Array, width: float = 1.0) -> Array:
    return ndimage.gaussian_filter(np.nan_to_num(image).astype(float), width)


def _registered(image: Array, truth: Array, valid: Array, reach: int = 4) -> Array:
    """`image` moved onto `truth`: the best whole-pixel shift, then Gauss-Newton steps."""
    match = signal.correlate((truth - truth[valid].mean()) * valid, (image - image[valid].mean()) * valid, "same")
    near = match[tuple(slice(n // 2 - reach, n // 2 + reach + 1) for n in truth.shape)]
    shift = np.array(np.unravel_index(near.argmax(), near.shape), float) - reach
    for _ in range(3):
        moved = ndimage.shift(image, shift, mode="nearest")
        slopes = np.stack([g[valid] for g in np.gradient(moved)], axis=1)
        shift += np.linalg.lstsq(slopes, (moved - truth)[valid], rcond=None)[0].clip(-1, 1)
    return ndimage.shift(image, shift, mode="nearest")
