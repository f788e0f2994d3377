"""Arithmetic on spectra."""

import operator
from collections.abc import Iterable
from functools import lru_cache, reduce

import numpy as np
from scipy import fft

from napari_blinddeconv.solver.arrays import Array, Spectrum


def squared(spectrum: Spectrum) -> Array:
    """The squared magnitude."""
    magnitude = abs(spectrum)
    magnitude *= magnitude
    return magnitude


def power_of(spectra: Iterable[Spectrum]) -> Array:
    """The sum of their squared magnitudes."""
    return reduce(operator.iadd, map(squared, spectra))


def decayed(exponents: Array) -> Array:
    """`exp(-exponents)`. Far out it stops falling, since the tiniest floats are slow."""
    return np.asarray(np.exp(-np.minimum(exponents, 20)))


def inverse_filter(otf: Spectrum, damping: Array | float) -> Spectrum:
    return otf.conj() / (squared(otf) + damping)


def small_transform(squares: Array) -> Spectrum:
    """`rfft2` for many small squares. Two products of matrices take a fraction of its time."""
    along_y, along_x = _matrices(squares.shape[-1])
    lines = (np.asarray(squares, np.float32).reshape(-1, len(along_x)) @ along_x).view(np.complex64)
    return np.tensordot(lines.reshape(*squares.shape[:-1], -1), along_y, (-2, 1)).swapaxes(-2, -1)


@lru_cache
def _matrices(side: int) -> tuple[Spectrum, Array]:
    units = np.eye(side, dtype=np.float32)
    return fft.fft(units), fft.rfft(units).view(np.float32)


def small_inverse(spectra: Spectrum) -> Array:
    """The inverse of `small_transform`."""
    along_y, along_x = _inverse_matrices(spectra.shape[-2])
    lines = along_y @ np.asarray(spectra, np.complex64)
    return np.asarray(lines.view(np.float32).reshape(-1, len(along_x)) @ along_x).reshape(*lines.shape[:-1], -1)


@lru_cache
def _inverse_matrices(side: int) -> tuple[Spectrum, Array]:
    """The second takes the real and the imaginary parts of a half-spectrum in turn."""
    units = np.eye(2 * (side // 2 + 1), dtype=np.float32).view(np.complex64)
    return fft.ifft(np.eye(side, dtype=np.float32)), fft.irfft(units, side)


def taper(length: int, share: float) -> Array:
    """Tukey's window, without its zeros: this share of it rises and falls as a cosine. SciPy's takes long to import."""
    inward = np.minimum(np.arange(1, length + 1), np.arange(length, 0, -1)) / (length + 1)
    return np.asarray(np.square(np.sin(np.pi * np.minimum(inward / share, 0.5))))
