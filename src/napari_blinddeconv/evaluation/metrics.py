"""Distances between images and between PSFs. A blind method fixes them only up to a shift."""

import itertools
import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import signal

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.evaluation import inputs
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model import psf as psfs


def aligned_ssd(image: ArrayLike, truth: ArrayLike, *, border: int = 15, reach: int = 10) -> float:
    """The sum of squared differences at the best quarter-pixel shift of up to `reach` pixels.

    `border` pixels are left out on every side, and must be more than `reach`.
    """
    return _aligned(image, truth, border, reach)[0]


def aligned_psnr(image: ArrayLike, truth: ArrayLike, *, peak: float = 1.0, border: int = 15, reach: int = 10) -> float:
    """The peak signal-to-noise ratio in dB, at the shift of `aligned_ssd`. `peak` is the value of white."""
    ssd, pixels = _aligned(image, truth, border, reach)
    return 10 * math.log10(inputs.positive("peak", peak) ** 2 * pixels / ssd) if ssd else math.inf


def psf_error(estimate: ArrayLike, truth: ArrayLike) -> float:
    """The sum of squared differences between two PSFs with a sum of 1, at the best whole-pixel shift."""
    first, second = _kernels(estimate, truth)
    a, b = float(np.linalg.norm(first)), float(np.linalg.norm(second))
    return max(0.0, a * a + b * b - 2 * a * b * psfs.similarity(first, second))


def psf_similarity(estimate: ArrayLike, truth: ArrayLike) -> float:
    """The normalised correlation of two PSFs at the best whole-pixel shift. 1 is identical."""
    return psfs.similarity(*_kernels(estimate, truth))


def _kernels(estimate: ArrayLike, truth: ArrayLike) -> tuple[Array, Array]:
    true = inputs.kernel("The true PSF", truth)
    return inputs.kernel("The estimated PSF", estimate, (true.ndim,)), true


def _aligned(given: ArrayLike, reference: ArrayLike, border: int, reach: int) -> tuple[float, int]:
    image, truth = inputs.pair("The image", given, "The truth", reference)
    if inputs.whole("border", border) <= inputs.whole("reach", reach, 0) or 2 * border >= min(truth.shape):
        raise InputError(
            f"border={border} must be more than reach={reach}, and less than half of each side of {truth.shape}."
        )
    inner = tuple(slice(border, n - border) for n in truth.shape)
    target = truth[inner]
    window = image[tuple(slice(border - reach, n - border + reach) for n in truth.shape)]
    energy = signal.fftconvolve(window**2, np.ones(target.shape), "valid")
    cost = energy - 2 * signal.correlate(window, target, "valid", method="fft")
    coarse = np.array(np.unravel_index(cost.argmin(), cost.shape)) - reach
    steps = itertools.product(np.arange(-0.75, 1, 0.25), repeat=truth.ndim)
    return min(float(np.square(_moved(image, inner, coarse + step) - target).sum()) for step in steps), target.size


def _moved(image: Array, region: tuple[slice, ...], shift: Array) -> Array:
    """`image[region]` moved by a fractional `shift`, linearly interpolated."""
    for axis, (span, move) in enumerate(zip(region, shift, strict=True)):
        whole, part = math.floor(move), move % 1
        lead = (slice(None),) * axis
        low, high = (image[(*lead, slice(span.start + whole + i, span.stop + whole + i))] for i in (0, 1))
        image = (1 - part) * low + part * high
    return image
