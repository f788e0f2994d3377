"""The PSF step of `auto`: a weighted fit, with priors whose strength follows from the misfit and the noise."""

from dataclasses import dataclass

import numpy as np

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.recording import MaskedBlur
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.optimize.priors import MOST_LIGHT
from napari_blinddeconv.solver.optimize.psf_fit import PsfFit, normal_spectra

# With more than this share of the view hidden, one fit moves the PSF too little.
_MOSTLY_HIDDEN = 0.25


@dataclass(frozen=True)
class Refit:
    """The fit of `M (psf * edges)` to the observed gradient.

    What the edges leave out is texture, which is blurred by the PSF too. So each frequency is weighted by
    `1 / (|otf|^2 + whitening)`, which sharpens the fit but lets a wrong PSF run away; infinity turns it off.
    `smoothing` times the noise's variance damps the PSF's fine detail. `pruning` is an L1 weight that is
    lighter beside the PSF's light, so that faint trails outlive speckle.
    """

    whitening: float
    smoothing: float
    pruning: float
    floor: float

    def __call__(self, blur: MaskedBlur, edges: Array, psf: Array, noise: float) -> Array:
        grid = blur.grid
        damping = np.float32(self.smoothing * noise**2 * grid.size) * grid.laplacian
        fits = 1 if blur.seen_share > 1 - _MOSTLY_HIDDEN else 2
        for _ in range(fits):
            power, cross, misfit = normal_spectra(blur, edges, psf, damping, self.whitening)
            sparsity: Array | float = 0.0
            if self.pruning:
                variance = misfit / (2 * max(blur.seen_share, 0.01))  # of each of the PSF's pixels
                near = filters.gaussian(psf, 1.0)
                sparsity = self.pruning * variance / (near + 0.03 * near.max() + 1e-12)
            psf = PsfFit(grid, power, cross, psf.shape).solve(psf, sparsity, MOST_LIGHT)
        return psfs.despeckled(psf, self.floor)
