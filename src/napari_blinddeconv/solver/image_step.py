"""The image for a known PSF, by ADMM (Kotera and Šroubek, algorithm 2)."""

from typing import Any

import numpy as np

from napari_blinddeconv.solver import cores, kernels
from napari_blinddeconv.solver.arrays import Array, Spectrum
from napari_blinddeconv.solver.compiling import compiled
from napari_blinddeconv.solver.fourier import Lines, forward, inverse
from napari_blinddeconv.solver.observation import Ground
from napari_blinddeconv.solver.operator import MaskedBlur
from napari_blinddeconv.solver.priors import lp_shrinkage
from napari_blinddeconv.solver.splittings import DataSplitting, GradientSplitting

# On grids with up to this many pixels, all the iterations of a step are one compiled call.
_SMALL = 400_000


class ImageStep:
    """Minimises `|M (psf * image) - observed|^2 / 2` plus a prior on the gradient.

    The splittings are `w = psf * image` and `v = gradient`. Their penalties are the paper's beta_w
    and beta_u, both divided by its gamma.

    With a `ground`, a third splitting `z = image` adds a prior for ink on paper or lights on a dark sky: `ink` is z,
    which lies on one side of the ground, and is the ground itself wherever it would be under `threshold` from it.
    `ink_penalty` is this splitting's, over the gradient's.
    """

    def __init__(
        self, blur: MaskedBlur, data_penalty: float, prior_penalty: float, relaxation: float = 1.0,
        ground: Ground | None = None, ink_penalty: float = 0.0,
    ) -> None:  # fmt: skip
        self._grid, self._ground, self._ink_penalty = blur.grid, ground, ink_penalty
        self._data_penalty, self._prior_penalty, self._relaxation = data_penalty, prior_penalty, relaxation
        self.image, self.threshold = blur.observed, 0.0
        self.ink = self._ink_target = np.empty(blur.grid.shape if ground else 0, np.float32)
        self._data = DataSplitting(blur.grid, blur.observed, blur.seen, blur.clipped, data_penalty)
        self._prior = GradientSplitting(blur.grid, self.image)
        self._stiffness = blur.grid.laplacian + np.float32(ink_penalty) if ground else blur.grid.laplacian

    @property
    def edges(self) -> Array:
        return self._prior.edges

    @property
    def gradient(self) -> Array:
        return self._grid.gradient(self.image)

    def start(self, psf: Array) -> None:
        """Take a new PSF. The image carries over; the multipliers start at zero."""
        self._otf = self._grid.otf(psf)
        self._predicted = self._grid.transform(self.image)
        self._predicted *= self._otf
        self._data.restart()
        self._prior.restart(self.image)
        if self._ground:
            self._ink_target = self.image.copy()

    def iterate(self, exponent: float, weight: float, count: int = 1) -> None:
        """Iterations under the prior `weight * sum(|gradient|^exponent)`."""
        grid, shrinkage = self._grid, lp_shrinkage(exponent, weight / self._prior_penalty)
        if grid.size > _SMALL:
            for _ in range(count):
                self._prior.advance(self.image, shrinkage, self._relaxation)  # lines 4, 6
                self._solve()
            return
        cores.pulse()
        self.image = self.image.copy()
        spectra = self._predicted.ravel(), self._otf.ravel(), self._stiffness.ravel()
        _iterate(
            count, grid.planes(self.image), *spectra, self._prior_penalty / self._data_penalty, grid.lines,
            self._data.take_fresh(), self._data.arguments(self._relaxation),
            self._prior.arguments(shrinkage, self._relaxation), self._ink_arguments(),
        )  # fmt: skip

    def iterate_quadratic(self, weights: Array, count: int = 1) -> None:
        """Iterations under the prior `sum(weights * gradient^2) / 2`, with a weight for each pixel or difference."""
        weights = weights / np.float32(self._prior_penalty)
        for _ in range(count):
            self._prior.advance_quadratic(self.image, weights)
            self._solve()

    def _solve(self) -> None:
        grid, pull = self._grid, self._prior.pull()
        data = grid.transform(self._data.advance(grid.invert(self._predicted), self._relaxation))  # lines 3, 7
        if self._ground:
            kernels.split_ink(pull.ravel(), self.image.ravel(), *self._ink_arguments())
        prior = grid.transform(pull)
        flat = (a.reshape(-1) for a in (data, prior, self._otf, self._stiffness))
        grid.run(kernels.solve_image, data.size, *flat, self._prior_penalty / self._data_penalty)  # line 5
        self.image, self._predicted = grid.invert(prior), data

    def _ink_arguments(self) -> tuple[Array, Array, float, float, float, float]:
        level, side = (self._ground.level, self._ground.side) if self._ground else (0.0, 0.0)
        return self._ink_target.ravel(), self.ink.ravel(), level, side, float(self.threshold), self._ink_penalty


@compiled
def _iterate(
    count: int, image: Array, predicted: Spectrum, otf: Spectrum, stiffness: Array, balance: float, lines: Lines,
    fresh: bool, data: Any, prior: Any, ink: Any,
) -> None:  # fmt: skip
    """`ImageStep.iterate` with no Python between the kernels, whose lock would keep two searches apart."""
    first, rows, flat = np.intp(0), image.shape[0] * image.shape[1], image.reshape(-1)
    scratch, solved = np.empty_like(image), np.empty_like(predicted)
    pull = scratch.reshape(-1)
    for index in range(count):
        kernels.split_gradient(first, rows, image, *prior)
        inverse(predicted.view(np.float32), pull, lines)
        if fresh and index == 0:
            for i in range(pull.size):
                data[0][i] = pull[i]
        kernels.split_data(first, pull.size, pull, *data)
        forward(data[0], predicted.view(np.float32), lines)
        kernels.differences_adjoint(first, rows, scratch, prior[0], prior[2])
        kernels.split_ink(pull, flat, *ink)
        forward(pull, solved.view(np.float32), lines)
        kernels.solve_image(first, solved.size, predicted, solved, otf, stiffness, balance)
        inverse(solved.view(np.float32), flat, lines)
