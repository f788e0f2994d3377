"""PROBE with an oracle for its estimator, which always knows the blur that is left (Zon et al., sections 3 to 5)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from napari_blinddeconv.evaluation import inputs
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.numerics.spectra import inverse_filter


@dataclass(frozen=True, kw_only=True, eq=False)
class OracleErrors:
    """The mean squared error after each round.

    Attributes:
        predicted: From the spectra of the image and the noise (equation 19).
        measured: From running the rounds on a noisy image (equation 12).
    """

    predicted: Array
    measured: Array

    @property
    def predicted_boost(self) -> Array:
        """How much each further round should lower the error (equation 22)."""
        return -np.diff(self.predicted)

    @property
    def measured_boost(self) -> Array:
        return -np.diff(self.measured)


def oracle_fixed_points(constant: float) -> tuple[float, ...]:
    """Where the residual blur's spectrum stays: 0, an unstable point near `constant`, and one near `1 - constant`.

    Above a constant of 1/4 only 0 is left.
    """
    square = 1 - 4 * inputs.positive("constant", constant)
    return (0.0,) if square < 0 else (0.0, (1 - math.sqrt(square)) / 2, (1 + math.sqrt(square)) / 2)


def oracle_residual(spectrum: ArrayLike, constant: float, rounds: int) -> Array:
    """The spectrum of the blur that is left after `rounds`, from the PSF's own (equation 14)."""
    residual = np.asarray(spectrum)
    constant = inputs.positive("constant", constant)
    for _ in range(inputs.whole("rounds", rounds)):
        residual = (residual * inverse_filter(residual, constant)).real
    return residual


def oracle_errors(
    sharp: ArrayLike, psf: ArrayLike, *, noise: float, constant: float = 0.01, rounds: int = 3, seed: int = 0
) -> OracleErrors:
    """Blur `sharp` cyclically, add noise of the deviation `noise`, and follow the error from round to round."""
    truth = inputs.grey("The sharp image", sharp)
    kernel = inputs.kernel("The PSF", psf, (truth.ndim,))
    constant = inputs.positive("constant", constant)
    placed = np.zeros(truth.shape)
    wrapped = [(np.arange(k) - k // 2) % n for k, n in zip(kernel.shape, truth.shape, strict=True)]
    np.add.at(placed, np.ix_(*wrapped), kernel)
    residual = fft.fftn(placed)
    signal = fft.fftn(truth, norm="ortho")
    grain = np.random.default_rng(seed).normal(0, inputs.positive("noise", noise), truth.shape)
    observed = residual * signal + fft.fftn(grain, norm="ortho")
    noise_power = noise**2
    predicted, measured = [], []
    for _ in range(inputs.whole("rounds", rounds)):
        gain = inverse_filter(residual, constant)
        residual = residual * gain
        observed = observed * gain
        noise_power = noise_power * np.abs(gain) ** 2
        predicted.append(np.mean(np.abs(signal * (1 - residual)) ** 2 + noise_power))
        measured.append(np.mean(np.square(fft.ifftn(observed, norm="ortho").real - truth)))
    return OracleErrors(predicted=np.array(predicted), measured=np.array(measured))
