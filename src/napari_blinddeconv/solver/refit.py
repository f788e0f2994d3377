"""The PSF step of `auto`: a weighted fit, with priors whose strength follows from the misfit and the noise."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver import psf as psfs
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.grid import power_of, squared
from napari_blinddeconv.solver.operator import MaskedBlur
from napari_blinddeconv.solver.psf_fit import PsfFit, filled_gradient

# The edges have lost contrast, which the PSF's sum may make up for, this far.
_MOST_LIGHT = 1.15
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
        grid, spectra = blur.grid, blur.grid.transform(edges)
        power = power_of(spectra)
        seen = float(blur.seen[blur.frame].mean())
        for _ in range(1 if seen > 1 - _MOSTLY_HIDDEN else 2):
            otf = grid.otf(psf)
            filled = filled_gradient(blur, spectra * otf)
            weights = 1 / (1 + squared(otf) / self.whitening) if self.whitening < math.inf else np.float32(1)
            sparsity: Array | float = 0.0
            if self.pruning:
                misfit = (power_of(filled - spectra * otf) * weights).mean() / grid.size / max(seen, 0.01)
                variance = float(misfit / (2 * (power * weights).mean() + 1e-9))  # of each of the PSF's pixels
                near = ndimage.gaussian_filter(psf, 1.0, mode="constant")
                sparsity = self.pruning * variance / (near + 0.03 * near.max() + 1e-12)
            damping = self.smoothing * noise**2 * grid.size * grid.laplacian
            fit = PsfFit(grid, (power + damping) * weights, (spectra.conj() * filled).sum(0) * weights, psf.shape)
            psf = fit.solve(psf, sparsity, _MOST_LIGHT)
        return psfs.despeckled(psf, self.floor)
