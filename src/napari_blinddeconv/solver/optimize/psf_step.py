"""The PSF for a known image, by ADMM (Kotera and Šroubek, algorithm 3)."""

import numpy as np

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.compiled import admm
from napari_blinddeconv.solver.model.operator import MaskedBlur
from napari_blinddeconv.solver.optimize.priors import sparse_positive
from napari_blinddeconv.solver.optimize.splittings import DataSplitting

# beta_w over gamma. Lower lets hidden pixels follow the PSF sooner; higher is steadier.
_DATA_PENALTY = 0.3
# beta_h over beta_w, in units of the edges' energy, which makes it independent of size and contrast.
_PRIOR_PENALTY = 3.0


def update_psf(blur: MaskedBlur, edges: Array, psf: Array, sparsity: float, most: float, iterations: int) -> Array:
    """Minimise `|M (psf * edges) - observed gradient|^2 / 2 + sparsity * |edges|^2 * sum(psf)`.

    The PSF stays non-negative and inside its support, and sums to at most `most`; it is not normalised.
    The splittings are `w = psf * edges` and `v = psf`.
    """
    grid = blur.grid
    energy = float(np.square(edges).sum())
    if energy < 1e-6:
        return psf
    threshold = sparsity / (_DATA_PENALTY * _PRIOR_PENALTY)
    spectra = grid.transform(edges)
    solved = grid.place(psf)
    predicted = spectra * grid.transform(solved)
    prior_target = solved.copy()
    splitting = DataSplitting(grid, blur.observed_gradient, blur.seen_gradient, None, _DATA_PENALTY)
    for _ in range(iterations):
        data_target = splitting.advance(grid.invert(predicted))  # lines 3, 7
        psf = sparse_positive(grid.cut(2 * solved - prior_target, psf.shape), threshold, most)  # line 4
        prior_target += grid.place(psf) - solved  # line 6

        predicted, prior = grid.transform(data_target), grid.transform(prior_target)
        data, image = predicted.reshape(len(edges), -1), spectra.reshape(len(edges), -1)
        grid.run(admm.solve_psf, prior.size, data, prior.reshape(-1), image, _PRIOR_PENALTY * energy)  # line 5
        solved = grid.invert(prior)
    return sparse_positive(grid.cut(2 * solved - prior_target, psf.shape), threshold, most)
