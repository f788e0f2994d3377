"""The image for a known PSF, by ADMM (Kotera and Šroubek, algorithm 2)."""

from typing import Any

import numpy as np

from napari_blinddeconv.solver.arrays import Array, floats
from napari_blinddeconv.solver.compiled import admm
from napari_blinddeconv.solver.compiled.admm import Shrinkage
from napari_blinddeconv.solver.compiled.compiling import compiled
from napari_blinddeconv.solver.compiled.emitting import FLOATS
from napari_blinddeconv.solver.compiled.fourier import Plan, forward, inverse
from napari_blinddeconv.solver.compiled.stencils import Lattice, differences_adjoint
from napari_blinddeconv.solver.model.observation import Ground
from napari_blinddeconv.solver.model.operator import MaskedBlur
from napari_blinddeconv.solver.numerics import heartbeat
from napari_blinddeconv.solver.optimize.priors import lp_shrinkage
from napari_blinddeconv.solver.optimize.splittings import GradientSplitting

# The penalties for blind estimation: beta_w and beta_u over gamma. The paper fixes the betas while gamma grows
# 4000-fold; held in proportion, four iterations do at every weight. A lower prior penalty keeps fewer edges.
DATA_PENALTY = 0.7
PRIOR_PENALTY = 0.06

# On grids with up to this many pixels, all the iterations of a step are one compiled call.
_SMALL = 400_000
# `fill_every` applies only if more than this share of the view is seen.
_NEARLY_ALL = 0.95


class ImageStep:
    """Minimises `|M (psf * image) - observed|^2 / 2` plus a prior on the gradient.

    The splittings are `w = psf * image` and `v = gradient`. Their penalties are the paper's beta_w
    and beta_u, both divided by its gamma. The first is kept as a spectrum, and M enters it by filling in the pixels
    outside M. That takes half of an iteration's transforms, so where little is hidden it is done only once in
    `fill_every` of them. Over-relaxed iterations, or many with a low penalty, would then diverge.

    With a `ground`, a third splitting `z = image` adds a prior for ink on paper or lights on a dark sky: `ink` is z,
    which lies on one side of the ground, and is the ground itself wherever it would be under `threshold` from it.
    `ink_penalty` is this splitting's, over the gradient's.
    """

    def __init__(
        self,
        blur: MaskedBlur,
        data_penalty: float,
        prior_penalty: float,
        relaxation: float = 1.0,
        ground: Ground | None = None,
        ink_penalty: float = 0.0,
        fill_every: int = 1,
    ) -> None:
        grid = self._grid = blur.grid
        self._ground = ground
        self._ink_penalty = ink_penalty
        self._prior_penalty = prior_penalty
        self._relaxation = relaxation
        self._done = 0  # iterations with the present PSF
        self._fill_every = fill_every if blur.seen_share > _NEARLY_ALL else 1
        self.image = blur.observed
        self.threshold = 0.0
        self.ink = self._ink_target = np.empty(grid.shape if ground else 0, np.float32)
        self._prior = GradientSplitting(grid, self.image)
        self._known = blur.observed.ravel(), blur.seen.ravel(), blur.clipped.ravel()
        self._spectrum = floats(grid.transform(self.image))
        self._target, self._filled = np.empty((2, self._spectrum.size), np.float32)
        stiffness = grid.laplacian + np.float32(ink_penalty) if ground else grid.laplacian
        balance = prior_penalty / data_penalty
        pull = 1 / (1 + data_penalty)
        self._weights = stiffness.ravel(), balance, pull, float(relaxation)

    @property
    def edges(self) -> Array:
        return self._prior.edges

    @property
    def gradient(self) -> Array:
        return self._grid.gradient(self.image)

    def start(self, psf: Array) -> None:
        """Take a new PSF. The image carries over; the multipliers start at zero."""
        self._data = self._spectrum, floats(self._grid.otf(psf)), self._target
        self._done = 0
        self._prior.restart(self.image)
        if self._ground:
            self._ink_target = self.image.copy()

    def iterate(self, exponent: float, weight: float, count: int = 1) -> None:
        """Iterations under the prior `weight * sum(|gradient|^exponent)`."""
        grid = self._grid
        shrinkage = lp_shrinkage(exponent, weight / self._prior_penalty)
        if grid.plan is None or grid.size > _SMALL:
            for _ in range(count):
                self._prior.advance(self.image, shrinkage, self._relaxation)  # lines 4, 6
                self._solve()
            return
        heartbeat.pulse()
        self.image = self.image.copy()
        self._done += count
        _iterate(
            self._done - count,
            self._done,
            self._fill_every,
            self.image.ravel(),
            grid.plan,
            grid.lattice,
            self._data,
            self._filled,
            self._known,
            self._weights,
            self._prior.target.ravel(),
            self.edges.ravel(),
            shrinkage,
            self._ink_arguments(),
            np.empty_like(self._filled),
            self._prior.scratch.ravel(),
        )

    def iterate_quadratic(self, weights: Array, count: int = 1) -> None:
        """Iterations under the prior `sum(weights * gradient^2) / 2`, with a weight for each pixel or difference."""
        weights = weights / np.float32(self._prior_penalty)
        for _ in range(count):
            self._prior.advance_quadratic(self.image, weights)
            self._solve()

    def _solve(self) -> None:
        grid = self._grid
        count = self._spectrum.size // FLOATS
        pull = self._prior.pull()
        if self._done % self._fill_every == 0:
            grid.run(admm.reflect, count, self._filled, *self._data, self._done == 0)
            values = grid.invert(self._filled.view(np.complex64).reshape(grid.halved))
            grid.run(admm.fill_in, grid.size // FLOATS, values.ravel(), *self._known)
            self._filled = floats(grid.transform(values))
        if self._ground:
            admm.split_ink(pull.ravel(), self.image.ravel(), *self._ink_arguments())
        solved = grid.transform(pull)
        grid.run(admm.solve_image, count, floats(solved), *self._data, self._filled, *self._weights)  # lines 3, 5, 7
        self.image = grid.invert(solved)
        self._done += 1

    def _ink_arguments(self) -> tuple[Array, Array, float, float, float, float]:
        level, side = (self._ground.level, self._ground.side) if self._ground else (0.0, 0.0)
        return self._ink_target.ravel(), self.ink.ravel(), level, side, float(self.threshold), self._ink_penalty


@compiled
def _iterate(
    start: int,
    stop: int,
    fill_every: int,
    image: Array,
    plan: Plan,
    lattice: Lattice,
    data: Any,
    filled: Array,
    known: Any,
    weights: Any,
    target: Array,
    edges: Array,
    shrinkage: Shrinkage,
    ink: Any,
    solved: Array,
    pull: Array,
) -> None:
    """`ImageStep.iterate` as one compiled loop. It never takes the GIL, so two searches can run at once.

    The last two arrays are scratch space.
    """
    first = np.intp(0)
    rows = image.size // lattice.width
    spectrum, otf, aim = data
    for index in range(start, stop):
        admm.split_gradient(first, rows, image, target, edges, lattice, shrinkage, weights[-1], index == stop - 1)
        if index % fill_every == 0:
            admm.reflect(first, solved.size // FLOATS, solved, spectrum, otf, aim, index == 0)
            inverse(solved, pull, plan)
            admm.fill_in(first, pull.size // FLOATS, pull, *known)
            forward(pull, filled, plan)
        differences_adjoint(first, rows, pull, target, lattice)
        admm.split_ink(pull, image, *ink)
        forward(pull, solved, plan)
        admm.solve_image(first, solved.size // FLOATS, solved, spectrum, otf, aim, filled, *weights)
        inverse(solved, image, plan)
