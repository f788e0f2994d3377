"""The image for a known PSF, by ADMM (Kotera and Šroubek, algorithm 2). Each step changes its first arrays in place.

A splitting `w = A x` with the scaled multiplier `a` is stored as one array, `target = w - a`, which is all that the
update of `x` needs. Substituting the multiplier's update gives `target += prox(2 A x - target) - A x`. Scaling that
increment by 1 to 2 is over-relaxation.
"""

from typing import cast

import numpy as np

from napari_blinddeconv.solver.arrays import TINY, Array, Mask, Spectrum, for_loops, namespace
from napari_blinddeconv.solver.compiled import admm
from napari_blinddeconv.solver.compiled.admm import Shrinkage
from napari_blinddeconv.solver.model.observation import Background
from napari_blinddeconv.solver.model.recording import MaskedBlur
from napari_blinddeconv.solver.numerics import heartbeat
from napari_blinddeconv.solver.numerics.grid import Grid, faster_as
from napari_blinddeconv.solver.numerics.spectra import squared
from napari_blinddeconv.solver.optimize.priors import lp_shrinkage

# The penalties for blind estimation: beta_w and beta_u over gamma. The paper fixes the betas while gamma grows
# 4000-fold; held in proportion, four iterations do at every weight. A lower prior penalty keeps fewer edges.
DATA_PENALTY = 0.7
PRIOR_PENALTY = 0.06

# On grids with up to this many pixels, so many iterations are one compiled call, which cannot be cancelled.
_SMALL, _MOST_AT_ONCE = 400_000, 16
# `fill_every` applies only if more than this share of the view is seen.
_NEARLY_ALL = 0.95
# The restorers' over-relaxation. It changes how fast ADMM converges, not what it converges to.
RELAXATION = 1.7


class ImageStep:
    """Minimises `|M (psf * image) - observed|^2 / 2` plus a prior on the gradient.

    The splittings are `w = psf * image` and `v = gradient`. Their penalties are the paper's beta_w
    and beta_u, both divided by its gamma. The first is kept as a spectrum, and M enters it by filling in the pixels
    outside M. That takes half of an iteration's transforms, so where little is hidden it is done only once in
    `fill_every` of them. Over-relaxed iterations, or many with a low penalty, would then diverge.

    With a `background`, a third splitting `ink = image` adds a prior for ink on paper or lights on a dark sky. `ink`
    lies on one side of the background, or on it wherever it would be under `threshold` from it. `ink_penalty` is this
    splitting's, over the gradient's.
    """

    def __init__(
        self,
        blur: MaskedBlur,
        data_penalty: float,
        prior_penalty: float,
        relaxation: float = 1.0,
        background: Background | None = None,
        ink_penalty: float = 0.0,
        fill_every: int = 1,
    ) -> None:
        grid, xp = blur.grid, blur.grid.xp
        self._grid, self._xp, self._background = grid, xp, background
        self._ink_penalty, self._prior_penalty, self._relaxation = ink_penalty, prior_penalty, relaxation
        self._done = 0  # iterations with the present PSF
        self._fill_every = fill_every if blur.seen_share > _NEARLY_ALL else 1
        self.image, self.edges, self.threshold = blur.observed, grid.gradient(blur.observed), 0.0
        self.ink = self._ink_target = xp.empty(grid.shape if background else 0, dtype=xp.float32)
        self._known = blur.observed, blur.seen, blur.clipped
        self._spectrum = grid.transform(self.image)
        self._filled = xp.empty_like(self._spectrum)
        self._stiffness = grid.laplacian + ink_penalty if background else grid.laplacian
        self._weights = prior_penalty / data_penalty, data_penalty, relaxation

    @property
    def gradient(self) -> Array:
        return self._grid.gradient(self.image)

    def start(self, psf: Array) -> None:
        """Take a new PSF. The image carries over; the multipliers start at zero."""
        otf = self._grid.otf(psf)
        self._spectra = otf * self._spectrum, self._spectrum, otf, self._stiffness
        self._edge_target, self._done = self.gradient, 0
        if self._background:
            self._ink_target = self._xp.asarray(self.image, copy=True)

    def iterate(self, exponent: float, weight: float, count: int = 1) -> None:
        """Iterations under the prior `weight * sum(|gradient|^exponent)`."""
        grid, shrinkage = self._grid, lp_shrinkage(exponent, weight / self._prior_penalty)
        if grid.size <= _SMALL and grid.is_compiled_for(self.image):
            for start in range(0, count, _MOST_AT_ONCE):
                self._iterate_compiled(shrinkage, min(count - start, _MOST_AT_ONCE))
            return
        for _ in range(count):
            split_gradient(grid, self._edge_target, self.edges, self.image, shrinkage, self._relaxation)  # lines 4, 6
            self._solve()

    def iterate_quadratic(self, weights: Array, count: int = 1) -> None:
        """Iterations under the prior `sum(weights * gradient^2) / 2`, with a weight for each pixel or difference."""
        divisor = 1 + weights / np.float32(self._prior_penalty)
        for _ in range(count):
            slopes = self.gradient
            np.divide(2 * slopes - self._edge_target, divisor, out=self.edges)
            self._edge_target += self.edges - slopes
            self._solve()

    def _solve(self) -> None:
        grid = self._grid
        if self._done % self._fill_every == 0:
            reflect(grid, self._filled, *self._spectra[:3])
            values = grid.invert(self._filled)
            fill_in(grid, values, *self._known)
            self._filled = grid.transform(values)
        pull = grid.gradient_adjoint(self._edge_target)
        if self._background:
            split_ink(grid, pull, *self._ink_arguments())
        solved = grid.transform(pull)
        solve_image(grid, solved, self._filled, self._spectra, self._weights)  # lines 3, 5, 7
        self.image = grid.invert(solved)
        self._done += 1

    def _iterate_compiled(self, shrinkage: Shrinkage, count: int) -> None:
        heartbeat.beat(3 * count * self._grid.size)
        fills = np.arange(self._done, self._done + count) % self._fill_every == 0
        self.image, self._done = self.image.copy(), self._done + count
        images = self.image, np.empty_like(self.image), np.empty_like(self._filled), self._filled
        gradient = self._edge_target, self.edges, self.image, shrinkage, self._relaxation
        arguments = images, gradient, self._ink_arguments(), self._known, (self._spectra, self._weights)
        admm.iterate(fills, self._grid.plan, self._grid.lattice, *for_loops(arguments))

    def _ink_arguments(self) -> tuple[Array, Array, Array, tuple[float, ...]]:
        level, side = (self._background.level, self._background.side) if self._background else (0.0, 0.0)
        return self._ink_target, self.ink, self.image, (level, side, float(self.threshold), self._ink_penalty)


@faster_as(admm.split_gradient)
def split_gradient(
    grid: Grid, target: Array, edges: Array, image: Array, shrinkage: Shrinkage, relaxation: float
) -> None:
    """`edges = gradient`, under a prior on its length. So `edges` is the gradient with its weak parts removed."""
    xp, (top, fall, a, b, c, d) = namespace(image), shrinkage
    slopes = grid.gradient(image)
    reflected = 2 * slopes - target
    t = xp.clip((xp.sum(reflected**2, axis=0) + TINY) ** -0.5, None, top / fall)
    kept = xp.minimum(top - fall * t, 1 - t * (a + t * (b + t * (c + t * d))))
    edges[...] = xp.clip(kept, 0, None) * reflected
    target += relaxation * (edges - slopes)


@faster_as(admm.split_ink)
def split_ink(grid: Grid, pull: Array, target: Array, ink: Array, image: Array, prior: tuple[float, ...]) -> None:
    """`ink = image`, which lies on one side of a level, or on it. This splitting's share is added to `pull`."""
    xp, (level, side, threshold, penalty) = namespace(image), prior
    height = side * (2 * image - target - level)
    kept = xp.minimum(height, 3 * (height - threshold))  # a jump would amplify rounding
    ink[...] = level + side * xp.clip(kept, 0, None)
    target += ink - image
    pull += penalty * target


@faster_as(admm.reflect)
def reflect(grid: Grid, out: Spectrum, target: Spectrum, image: Spectrum, otf: Spectrum) -> None:
    out[...] = 2 * otf * image - target


@faster_as(admm.fill_in)
def fill_in(grid: Grid, values: Array, observed: Array, seen: Mask, clipped: Mask) -> None:
    """Put the observation in where it is seen, and where it is clipped but still the greater."""
    values[...] = namespace(values).where(seen | (clipped & (observed > values)), observed, values)


@faster_as(admm.solve_image)
def solve_image(
    grid: Grid, prior: Spectrum, filled: Spectrum, spectra: tuple[Array, ...], weights: tuple[float, ...]
) -> None:
    """The splitting `w = H image` moves towards the `filled` observation, and then the image follows both splittings.

    That solves `(H'H + balance stiffness) image = H' target + balance prior`. A copy of the image is left in `prior`.
    """
    (target, image, otf, stiffness), (balance, penalty, relaxation) = spectra, weights
    target += relaxation * data_increment(target, otf * image, filled, penalty)
    image[...] = (namespace(otf).conj(otf) * target + balance * prior) / (squared(otf) + balance * stiffness)
    prior[...] = image


def data_increment(target: Array, predicted: Array, filled: Array, penalty: float) -> Array:
    """For `w = predicted`, under `|M w - observed|^2 / 2`. Outside M, `filled` is `2 predicted - target`."""
    return cast("Array", predicted - target + (filled - 2 * predicted + target) / (1 + penalty))
