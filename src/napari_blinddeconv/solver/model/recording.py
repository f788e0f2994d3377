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
from napari_blinddeconv.solver.model.operators import Blur, Operator
from napari_blinddeconv.solver.numerics.grid import Grid

# No PSF is exact. This share of the light that it spreads counts as noise.
PSF_ERROR = 0.06
# In voxels. A margin as wide as a stack's haze takes three times as long, and gains little.
_HAZE_BEGINS, _WIDEST_MARGIN = 24, 32


@dataclass(frozen=True)
class Recording:
    """On the operator's grid. `weights` are inverse variances, and 0 where the model does not hold.

    Where `clipped` is set, `data` is only a lower bound on the light. With a `sampling`, which follows the blur, the
    arrays are lists of the detector's own pixels.
    """

    data: Array
    weights: Array
    clipped: Mask
    operator: Blur
    background: Array | float = 0.0
    flux: float = 1.0
    sampling: Operator | None = None

    def sampled(self, blurred: Array) -> Array:
        return self.sampling.forward(blurred) if self.sampling else blurred

    def spread(self, values: Array) -> Array:
        """The adjoint of `sampled`."""
        return self.sampling.adjoint(values) if self.sampling else values

    def misfit(self, blurred: Array) -> Array:
        """What the data have over a blurred scene, in the scene's units. It is 0 wherever it does not count."""
        misfit = (self.data - self.background) / self.flux - blurred
        return cast("Array", namespace(misfit).where((self.weights > 0) & ~(self.clipped & (misfit < 0)), misfit, 0.0))

    def residual(self, scene: Array) -> Array:
        return self.misfit(self.sampled(self.operator.forward(scene)))


class MaskedBlur:
    """An observation on a periodic grid with room for PSFs up to `support`, in arrays of the library `xp`.

    The observation fills the grid's first corner. The rest is outside M, so the image is free there:
    light leaks in across the borders, and none wraps around (Almeida and Figueiredo, 2013).
    """

    def __init__(self, view: Observation, support: Shape, xp: Any = np) -> None:
        self.grid = Grid([n + side for n, side in zip(view.shape, support, strict=True)], view.spacing, xp)
        self.frame = tuple(slice(n) for n in view.shape)
        self.seen, self.clipped = self.on_grid(view.seen), self.on_grid(view.clipped)
        self.seen_share = np.count_nonzero(view.seen) / view.seen.size
        self.observed = self.extended(view.values)
        self.reliability = None if view.reliability is None else self.on_grid(view.reliability)
        self._shape, self._variation = view.shape, view.variation

    def operator(self, psf: Array) -> Blur:
        """If the view's blur varies, `psf` is its mean."""
        modes = self._variation.on_grid(self.grid, self._shape) if self._variation else ()
        return Blur(self.grid, self._shape, self.grid.otf(psf), modes)

    def recording(self, psf: Array) -> Recording:
        """In which all pixels within M count alike."""
        weights = self.grid.xp.astype(self.seen | self.clipped, self.grid.xp.float32)
        return Recording(self.observed, weights, self.clipped, self.operator(psf))

    def on_grid(self, values: Array) -> Array:
        """From the view's pixels on the host, with zeros in the margin."""
        given = self.grid.xp.asarray(values)
        placed: Array = self.grid.xp.zeros(self.grid.shape, dtype=given.dtype)
        placed[self.frame] = given
        return placed

    def extended(self, values: Array) -> Array:
        """With a first guess for the margin: each border continues outward, then fades into the opposite one."""
        placed = self.on_grid(values)
        for axis, (n, total) in enumerate(zip(values.shape, self.grid.shape, strict=True)):
            fade = (2 * np.arange(1, total - n + 1, dtype=np.float32) / (total - n + 1) - 0.5).clip(0, 1)
            fade = self.grid.xp.asarray(fade.reshape(-1, *[1] * (values.ndim - axis - 1)))
            first, last, margin = (
                (*[slice(None)] * axis, span, *self.frame[axis + 1 :])
                for span in (slice(1), slice(n - 1, n), slice(n, total))
            )
            placed[margin] = placed[last] * (1 - fade) + placed[first] * fade
        return placed

    @cached_property
    def observed_gradient(self) -> Array:
        return self.grid.gradient(self.observed)

    @cached_property
    def seen_gradient(self) -> Mask:
        """M for the gradient: a difference is seen if both of its pixels are."""
        return np.stack([self.seen & np.roll(self.seen, -1, axis) for axis in range(self.seen.ndim)])


def room_for(psf: Array, is_hurried: bool = False) -> Shape:
    """A margin that is narrower than a PSF with faint wings, and so is quicker.

    Opposite borders share only what lies so far out that they hardly see it, or in a stack, that they see it only as
    haze. That haze may wrap around along Y and X, where it stands in for the specimen beyond the field. A fit that
    `is_hurried` has too few iterations to make use of more than half of that margin.
    """
    return _room(psf.shape, psfs.extent(psf), _WIDEST_MARGIN // (1 + is_hurried))


def most_room(support: Shape) -> Shape:
    """The widest margin that a restorer gives to any PSF of this shape."""
    return _room(support, support, _WIDEST_MARGIN)


def _room(support: Shape, extent: Shape, widest: int) -> Shape:
    if len(support) == 2:
        return tuple(max(side // 2 + 1, near) for side, near in zip(support, extent, strict=True))
    depth, *across = np.maximum(np.add(support, 1) // 2, np.minimum(extent, _HAZE_BEGINS)).tolist()
    return depth, *(min(side, widest) for side in across)
