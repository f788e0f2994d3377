"""The model behind every method: observed = M (psf * image) + noise."""

from functools import cached_property

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Mask, Shape, Spectrum, quantile
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.psf import extent
from napari_blinddeconv.solver.model.variation import VaryingOtf
from napari_blinddeconv.solver.numerics.grid import Grid

_LEAST_NEIGHBOURHOOD = 9  # pixels; a narrower one would bring the noise back too
_MOST_REBALANCING = 0.9  # of a pixel's light
# In voxels. On `stacks`, a margin as wide as the haze takes three times as long, and gains nothing.
_HAZE_BEGINS = 24

Transfer = Spectrum | VaryingOtf


class MaskedBlur:
    """An observation on a periodic grid with room for PSFs up to `support`.

    The observation fills the grid's first corner. The rest is outside M, so the image is free there:
    light leaks in across the borders, and none wraps around (Almeida and Figueiredo, 2013).
    """

    def __init__(self, view: Observation, support: Shape) -> None:
        self.grid = Grid([n + side for n, side in zip(view.shape, support, strict=True)], view.spacing)
        self.frame = tuple(slice(n) for n in view.shape)
        margin = [(0, total - n) for total, n in zip(self.grid.shape, view.shape, strict=True)]
        self.seen: Mask = np.ascontiguousarray(np.pad(view.seen, margin))
        self.clipped: Mask = np.ascontiguousarray(np.pad(view.clipped, margin))
        self.seen_share = np.count_nonzero(view.seen) / view.seen.size
        self.observed = _extended(view.values, self.grid.shape)
        self.shape, self._variation = view.shape, view.variation
        self._varying: tuple[Array, VaryingOtf] | None = None

    def transfer(self, psf: Array) -> Transfer:
        """The blur on the grid. If the view's blur varies, `psf` is its mean."""
        if self._variation is None:
            return self.grid.otf(psf)
        if self._varying is None or self._varying[0] is not psf:
            self._varying = psf, VaryingOtf(self.grid, self.grid.otf(psf), self._variation, self.shape)
        return self._varying[1]

    def predict(self, image: Array, otf: Transfer) -> Array:
        """`psf * image`, before M."""
        if isinstance(otf, VaryingOtf):
            return otf.blurred(image)
        spectrum = self.grid.transform(image)
        spectrum *= otf
        return self.grid.invert(spectrum)

    def adjoint(self, residual: Array, otf: Transfer) -> Array:
        if isinstance(otf, VaryingOtf):
            return otf.spread(residual * self.seen)
        return self.predict(residual * self.seen, otf.conj())

    def residual(self, image: Array, otf: Transfer) -> Array:
        """What the observation has over the prediction. A clipped pixel counts only if the prediction is lower."""
        misfit = self.observed - self.predict(image, otf)
        return np.asarray(misfit * (self.seen | (self.clipped & (misfit > 0))))

    def on_grid(self, ground: Array) -> Array:
        """One level, or a level for each pixel of the view, with their median in the margin."""
        if not ground.ndim:
            return ground
        margin = [(0, total - n) for total, n in zip(self.grid.shape, ground.shape, strict=True)]
        return np.pad(ground, margin, constant_values=quantile(ground, 0.5))

    def rebalanced(self, image: Array, psf: Array) -> Array:
        """`image` with the slow part of its residual added back.

        Priors shave light off peaks and spread it far over the background. This returns it to its neighbourhood.
        """
        otf = self.grid.otf(psf)
        return np.asarray(
            image + self.adjoint(self.residual(image, self.transfer(psf)), otf * self._neighbourhood(psf))
        )

    def rebalanced_in_proportion(self, image: Array, psf: Array, light: Array) -> Array:
        """Like `rebalanced`, but each pixel's share of the residual follows its `light`, which is above 0.

        Bright features get their own light back, and the dark around them stays as it is.
        """
        otf, neighbourhood = self.grid.otf(psf), self._neighbourhood(psf)
        missing = self.predict(self.residual(image, self.transfer(psf)), neighbourhood)
        present = self.predict(self.predict(light, otf), neighbourhood)
        share = (missing / np.maximum(present, light.min())).clip(-_MOST_REBALANCING, _MOST_REBALANCING)
        return np.asarray(image + light * self.predict(share, otf.conj() * neighbourhood))

    def _neighbourhood(self, psf: Array) -> Array:
        """The spectrum of a Gaussian that is about as wide as the PSF."""
        side = max(*extent(psf), _LEAST_NEIGHBOURHOOD)
        return np.asarray(np.exp(-np.float32(side**2 / 8) * self.grid.laplacian))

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
    felt = np.minimum(extent(psf), _HAZE_BEGINS).tolist() if psf.ndim == 3 else extent(psf)
    return tuple(max(side // 2 + 1, near) for side, near in zip(psf.shape, felt, strict=True))


def _extended(values: Array, shape: Shape) -> Array:
    """A first guess for the margin: each border continues outward, then fades into the opposite one."""
    for axis, total in enumerate(shape):
        gap = total - values.shape[axis]
        fade = (2 * np.arange(1, gap + 1, dtype=np.float32) / (gap + 1) - 0.5).clip(0, 1)
        fade = fade.reshape(-1, *[1] * (values.ndim - axis - 1))
        values = np.concatenate([values, values.take([-1], axis) * (1 - fade) + values.take([0], axis) * fade], axis)
    return np.ascontiguousarray(values)
