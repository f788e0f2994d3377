"""Bringing back the texture that a prior flattened, by a local Wiener filter with that image as its pilot."""

import numpy as np

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model.operator import MaskedBlur
from napari_blinddeconv.solver.model.variation import VaryingOtf
from napari_blinddeconv.solver.numerics.spectra import inverse_filter, squared
from napari_blinddeconv.solver.optimize.block_wiener import block_filtered, block_variances

# Where the blur is least, it passes a few times the mean power, so whole steps would overshoot.
_STEPS, _STEP = 3, 0.45


class WienerStep:
    """Adds the inverse-filtered residual to the pilot, and then removes the noise that came with it.

    `noise_power` is the shape of the noise's spectrum. The inverse filter is `conj(H) / (|H|^2 + damping)`.
    """

    def __init__(self, blur: MaskedBlur, psf: Array, damping: Array, noise_power: Array, caution: float) -> None:
        self._blur, self._damping, self._transfer = blur, damping, blur.transfer(psf)
        if isinstance(self._transfer, VaryingOtf):
            power = self._transfer.power()
            self._gain = (1 / (power + damping)).astype(np.complex64)
            passed = power * squared(self._gain)
        else:
            self._gain = inverse_filter(self._transfer, damping)
            passed = squared(self._gain)
        self._variances = block_variances(blur.grid, passed * noise_power) * np.float32(caution)

    def refined(self, pilot: Array, residual: Array, variance: Array) -> Array:
        """`variance` is the noise's at each pixel."""
        if isinstance(self._transfer, VaryingOtf):
            detail = self._inverted(self._transfer, residual)
        else:
            detail = self._blur.predict(residual, self._gain)
        return block_filtered(self._blur.grid, pilot + detail, pilot, self._variances, variance)

    def _inverted(self, otf: VaryingOtf, residual: Array) -> Array:
        """A varying blur has no inverse filter, so this takes fixed steps, each through that of its mean power."""
        detail, damping = np.zeros_like(residual), self._damping.astype(np.complex64)
        for index in range(_STEPS):
            left = residual - otf.blurred(detail) if index else residual
            detail += _STEP * self._blur.predict(otf.spread(left) - self._blur.predict(detail, damping), self._gain)
        return detail
