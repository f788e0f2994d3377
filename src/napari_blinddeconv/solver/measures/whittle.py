"""Whittle's likelihood: how well an expected power spectrum explains a measured one.

It is the marginal likelihood of a PSF under a Gaussian prior on the image, and so does not favour no blur. But it is
blind to phase.
"""

import numpy as np

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model.holes import faded
from napari_blinddeconv.solver.model.recording import MaskedBlur
from napari_blinddeconv.solver.numerics.spectra import power_of


def surprise(power: Array, expected: Array) -> Array:
    """At each frequency, the negative logarithm of the likelihood, less that of a perfect fit."""
    ratio = power / expected
    return np.asarray((ratio - 1 - np.log(ratio)).clip(0))


def deviances(power: Array, expected: Array, counts: Array) -> Array:
    """For least squares: half their squares sum to the `surprise`, with each bin counted so many times."""
    return np.asarray(np.sign(power - expected) * np.sqrt(2 * counts * surprise(power, expected))).ravel()


def gradient_power(blur: MaskedBlur) -> Array:
    """The power spectrum of the seen gradient, for each pixel."""
    window = faded(blur.seen)
    spectra = blur.grid.transform(blur.observed_gradient * blur.seen_gradient * window)
    return power_of(spectra) / np.float32(np.square(window).sum())
