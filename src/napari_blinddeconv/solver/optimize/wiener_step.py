"""Bringing back the texture that a prior flattened, by a local Wiener filter with that image as its pilot."""

import numpy as np

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model.operator import MaskedBlur
from napari_blinddeconv.solver.numerics.spectra import inverse_filter, squared
from napari_blinddeconv.solver.optimize.block_wiener import block_filtered, block_variances


class WienerStep:
    """Adds the inverse-filtered residual to the pilot, and then removes the noise that came with it.

    `noise_power` is the shape of the noise's spectrum. The inverse filter is `conj(H) / (|H|^2 + damping)`.
    """

    def __init__(self, blur: MaskedBlur, psf: Array, damping: Array, noise_power: Array, caution: float) -> None:
        self._blur = blur
        self._gain = inverse_filter(blur.grid.otf(psf), damping)
        self._variances = block_variances(blur.grid, squared(self._gain) * noise_power) * np.float32(caution)

    def refined(self, pilot: Array, residual: Array, variance: Array) -> Array:
        """`variance` is the noise's at each pixel."""
        noisy = pilot + self._blur.predict(residual, self._gain)
        return block_filtered(self._blur.grid, noisy, pilot, self._variances, variance)
