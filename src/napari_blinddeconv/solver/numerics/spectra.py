"""Arithmetic on spectra."""

import operator
from collections.abc import Iterable
from functools import reduce

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Spectrum


def squared(spectrum: Spectrum) -> Array:
    """The squared magnitude."""
    magnitude = abs(spectrum)
    magnitude *= magnitude
    return magnitude


def power_of(spectra: Iterable[Spectrum]) -> Array:
    """The sum of their squared magnitudes."""
    return reduce(operator.iadd, map(squared, spectra))


def inverse_filter(otf: Spectrum, damping: Array | float) -> Spectrum:
    return otf.conj() / (squared(otf) + damping)


def taper(length: int, share: float) -> Array:
    """Tukey's window, without its zeros: this share of it rises and falls as a cosine. SciPy's takes long to import."""
    inward = np.minimum(np.arange(1, length + 1), np.arange(length, 0, -1)) / (length + 1)
    return np.asarray(np.square(np.sin(np.pi * np.minimum(inward / share, 0.5))))
