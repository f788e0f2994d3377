"""Error ratios: a blind result's error, over that of a restoration with the true PSF."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from scipy.sparse import linalg

from napari_blinddeconv.evaluation import inputs
from napari_blinddeconv.evaluation.metrics import aligned_ssd
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model import psf as psfs

# The axes to difference along, and each derivative's share of the prior's weight.
_DERIVATIVES = (((0,), 1.0), ((1,), 1.0), ((0, 0), 0.25), ((1, 1), 0.25), ((0, 1), 0.25))
_ROUNDS = 3
_STEPS = 70


def error_ratio(blurred: ArrayLike, truth: ArrayLike, psf: ArrayLike, true_psf: ArrayLike) -> float:
    """Levin's ratio, which judges the PSF alone: `reference_restoration` with `psf` against with `true_psf`.

    1 is as good as the truth, and above 2 is visibly worse. The images are 2-D, from 0 to 1.
    """
    return absolute_error_ratio(reference_restoration(blurred, psf), blurred, truth, true_psf)


def absolute_error_ratio(image: ArrayLike, blurred: ArrayLike, truth: ArrayLike, true_psf: ArrayLike) -> float:
    """PROBE's absolute ratio: a method's own `image` against `reference_restoration` with the true PSF."""
    return relative_error_ratio(image, blurred, truth, true_psf, reference_restoration)


def relative_error_ratio(
    image: ArrayLike,
    blurred: ArrayLike,
    truth: ArrayLike,
    true_psf: ArrayLike,
    restore: Callable[[ArrayLike, ArrayLike], ArrayLike],
) -> float:
    """PROBE's relative ratio: a method's own `image` against its own `restore(blurred, true_psf)`."""
    error, best = aligned_ssd(image, truth), aligned_ssd(restore(blurred, true_psf), truth)
    if best == 0:
        return math.inf if error else 1.0
    return error / best


def reference_restoration(blurred: ArrayLike, psf: ArrayLike, *, weight: float = 0.0068) -> Array:
    """The fixed non-blind step of Levin's protocol, for a 2-D image from 0 to 1. The PSF is centred first.

    It is reweighted least squares under an |derivative|^0.8 prior with free borders (Levin et al., 2007).
    It shares no algorithm with the solver, so that it stays the same yardstick when the solver changes.
    """
    observed = inputs.grey("The blurred image", blurred, (2,)).astype(np.float32)
    kernel = inputs.kernel("The PSF", psf, (2,)).astype(np.float32)
    centre = psfs.centre_of_mass(kernel)
    centred_shape = [2 * max(c, n - 1 - c) + 1 for c, n in zip(centre, kernel.shape, strict=True)]
    kernel = psfs.resized(kernel, centred_shape, centre)
    weight = inputs.positive("weight", weight)
    start = np.pad(observed, [(n // 2, n // 2) for n in kernel.shape], mode="edge")
    grid = [fft.next_fast_len(n, real=True) for n in start.shape]
    otf = fft.rfft2(kernel, grid)
    seen = tuple(slice(k - 1, n) for k, n in zip(kernel.shape, start.shape, strict=True))

    def adjoint(residual: Array) -> Array:
        full = np.zeros(grid, np.float32)
        full[seen] = residual
        return np.asarray(fft.irfft2(fft.rfft2(full) * otf.conj(), grid)[: start.shape[0], : start.shape[1]])

    def normal(flat: Array) -> Array:
        image = flat.reshape(start.shape)
        out = adjoint(fft.irfft2(fft.rfft2(image, grid) * otf, grid)[seen])
        for (axes, _), local in zip(_DERIVATIVES, weights, strict=True):
            out += _difference_adjoint(weight * local * _difference(image, axes), axes)
        return out.ravel()

    weights: list[Array | float] = [1.0, 1.0, 0.0, 0.0, 0.0]
    system = linalg.LinearOperator((start.size,) * 2, normal, dtype=np.float32)
    rhs = adjoint(observed).ravel()
    for _ in range(_ROUNDS):
        image = linalg.cg(system, rhs, start.ravel(), rtol=1e-12, maxiter=_STEPS)[0].reshape(start.shape)
        weights = [0.1 * share * np.abs(_difference(image, axes)).clip(0.01) ** -1.2 for axes, share in _DERIVATIVES]
    return np.asarray(image[tuple(slice(k // 2, n - k // 2) for k, n in zip(kernel.shape, image.shape, strict=True))])


def _difference(values: Array, axes: tuple[int, ...]) -> Array:
    for axis in axes:
        values = np.diff(values, axis=axis)
    return values


def _difference_adjoint(values: Array, axes: tuple[int, ...]) -> Array:
    for axis in axes:
        values = -np.diff(values, axis=axis, prepend=np.float32(0), append=np.float32(0))
    return values
