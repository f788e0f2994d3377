"""The PSF for a known image, by ADMM (Kotera and Šroubek, algorithm 3)."""

import numpy as np

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model.recording import MaskedBlur
from napari_blinddeconv.solver.numerics.spectra import power_of
from napari_blinddeconv.solver.optimize.priors import sparse_positive
from napari_blinddeconv.solver.optimize.splittings import data_increment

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
    prior_target, data_target = solved.copy(), grid.invert(predicted.copy())
    balance, mirrored = np.float32(_PRIOR_PENALTY * energy), spectra.conj()
    gain = 1 / (power_of(spectra) + balance)
    for _ in range(iterations):
        slopes = grid.invert(predicted)
        filled = np.where(blur.seen_gradient, blur.observed_gradient, 2 * slopes - data_target)
        data_target += data_increment(data_target, slopes, filled, _DATA_PENALTY)  # lines 3, 7
        psf = sparse_positive(grid.cut(2 * solved - prior_target, psf.shape), threshold, most)  # line 4
        prior_target += grid.place(psf) - solved  # line 6
        otf = ((mirrored * grid.transform(data_target)).sum(0) + balance * grid.transform(prior_target)) * gain
        predicted, solved = spectra * otf, grid.invert(otf)  # line 5
    return sparse_positive(grid.cut(2 * solved - prior_target, psf.shape), threshold, most)
