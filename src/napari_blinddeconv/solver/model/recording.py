"""The model behind every method: recorded = flux * operator(scene) + background + noise.

A `MaskedBlur` is an observation that is ready for any PSF, which is what an estimator needs. Given the PSF it makes a
`Recording`, which is what a restorer fits. Only pixels within the mask M count.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Mask, Shape, namespace
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.operators import Blur
from napari_blinddeconv.solver.numerics.grid import Grid

# No PSF is exact. This share of the light that it spreads counts as noise.
PSF_ERROR = 0.06
# In voxels. A margin as wide as a stack's haze takes three times as long, and gains nothing.
_HAZE_BEGINS = 24


@dataclass(frozen=True)
class Recording:
    """On the operator's grid. `weights` are inverse variances, and 0 where the model does not hold.

    Where `clipped` is set, `data` is only a lower bound on the light.
    """

    data: Array
    weights: Array
    clipped: Mask
    operator: Blur
    background: Array | float = 0.0
    flux: float = 1.0

    def misfit(self, blurred: Array) -> Array:
        """What the data have over a blurred scene, in the scene's units. It is 0 wherever it does not count."""
        misfit = (self.data - self.background) / self.flux - blurred
        return cast("Array", namespace(misfit).where((self.weights > 0) & ~(self.clipped & (misfit < 0)), misfit, 0.0))

    def residual(self, scene: Array) -> Array:
        return self.misfit(self.operator.forward(scene))


class MaskedBlur:
    """An observation on a periodic grid with room for PSFs up to `support`, in arrays of the library `xp`.

    The observation fills the grid's first corner. The rest is outside M, so the image is free there:
    light leaks in across the borders, and none wraps around (Almeida and Figueiredo, 2013).
    """

    def __init__(self, view: Observation, support: Shape, xp: Any = np) -> None:
        self.grid = Grid([n + side for n, side in zip(view.shape, support, strict=True)], view.spacing)
        self.frame = tuple(slice(n) for n in view.shape)
        margin = [(0, total - n) for total, n in zip(self.grid.shape, view.shape, strict=True)]
        self.seen: Mask = xp.asarray(np.ascontiguousarray(np.pad(view.seen, margin)))
        self.clipped: Mask = xp.asarray(np.ascontiguousarray(np.pad(view.clipped, margin)))
        self.seen_share = np.count_nonzero(view.seen) / view.seen.size
        self.observed: Array = xp.asarray(self.extended(view.values))
        self._shape, self._variation, self._xp = view.shape, view.variation, xp

    def operator(self, psf: Array) -> Blur:
        """If the view's blur varies, `psf` is its mean."""
        modes = self._variation.on_grid(self.grid, self._shape, self._xp) if self._variation else ()
        return Blur(self.grid, self._shape, self._xp.asarray(self.grid.otf(psf)), modes)

    def recording(self, psf: Array) -> Recording:
        """In which all pixels within M count alike."""
        weights = self._xp.astype(self.seen | self.clipped, self._xp.float32)
        return Recording(self.observed, weights, self.clipped, self.operator(psf))

    def extended(self, values: Array) -> Array:
        """With a first guess for the margin: each border continues outward, then fades into the opposite one."""
        for axis, total in enumerate(self.grid.shape):
            gap = total - values.shape[axis]
            fade = (2 * np.arange(1, gap + 1, dtype=np.float32) / (gap + 1) - 0.5).clip(0, 1)
            fade = fade.reshape(-1, *[1] * (values.ndim - axis - 1))
            margin = values.take([-1], axis) * (1 - fade) + values.take([0], axis) * fade
            values = np.concatenate([values, margin], axis)
        return np.ascontiguousarray(values)

    @cached_property
    def observed_gradient(self) -> Array:
        return self.grid.gradient(self.observed)

    @cached_property
    def seen_gradient(self) -> Mask:
        """M for the gradient: a difference is seen if both of its pixels are."""
        return np.stack([self.seen & np.roll(self.seen, -1, axis) for axis in range(self.seen.ndim)])


def room_for(psf: Array) -> Shape:
    """A margin that is narrower than a PSF with faint wings, and so is quicker.

    No light of the image wraps around it. Opposite borders share only what lies so far out that they hardly see it,
    or in a stack, that they see it only as haze.
    """
    felt = np.minimum(psfs.extent(psf), _HAZE_BEGINS).tolist() if psf.ndim == 3 else psfs.extent(psf)
    return tuple(max(side // 2 + 1, near) for side, near in zip(psf.shape, felt, strict=True))
