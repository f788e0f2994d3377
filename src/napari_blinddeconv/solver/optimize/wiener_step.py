"""Bringing back the texture that a prior flattened, by a local Wiener filter with that image as its pilot."""

from napari_blinddeconv.solver.arrays import Array, namespace
from napari_blinddeconv.solver.model.operators import Blur
from napari_blinddeconv.solver.optimize.block_wiener import block_filtered, block_variances

# A varying blur has no inverse filter, and takes this many steps through that of its mean squared MTF. Where the blur
# is least, it passes a few times that, so whole steps would overshoot.
_STEPS, _STEP = 3, 0.45
# Their errors differ, so this share of the pilot in the result lowers it.
PILOT_SHARE = 0.2


class WienerStep:
    """Adds the inverse-filtered residual to the pilot, and then removes the noise that came with it.

    The inverse filter is `conj(H) / (|H|^2 + damping)`. `noise_power` is the noise's spectrum for a variance of 1.
    """

    def __init__(self, blur: Blur, damping: Array, noise_power: Array) -> None:
        xp, squared_mtf = namespace(blur.otf), blur.squared_mtf()
        self._blur, self._damping = blur, xp.asarray(damping)
        self._gain = 1 / (squared_mtf + self._damping)
        self._filter = xp.conj(blur.otf) * self._gain
        self._variances = block_variances(blur.grid, squared_mtf * self._gain**2 * xp.asarray(noise_power))

    def refined(self, pilot: Array, residual: Array, variance: Array) -> Array:
        """`variance` is the noise's at each pixel."""
        blur, grid = self._blur, self._blur.grid
        detail = self._by_steps(residual) if blur.modes else grid.filtered(residual, self._filter)
        return block_filtered(grid, pilot + detail, pilot, self._variances, variance)

    def _by_steps(self, residual: Array) -> Array:
        blur, grid, detail = self._blur, self._blur.grid, 0 * residual
        for index in range(_STEPS):
            left = residual - blur.forward(detail) if index else residual
            detail += _STEP * grid.filtered(blur.adjoint(left) - grid.filtered(detail, self._damping), self._gain)
        return detail
