"""The PSF across a flat specimen. The network's PSFs for its windows show whether it varies, and guide a lens's fit."""

from collections.abc import Sequence

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.fields.lens_field import Window, lens_field
from napari_blinddeconv.solver.fields.smoothing import NODES, Samples, across_frame, parabola, smoothed_field
from napari_blinddeconv.solver.learned.network import predicted
from napari_blinddeconv.solver.measures.comparing import aligned
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.observation import Observation

# A field pays if the smooth trend of the windows' widths has this relative deviation. A specimen's own gives less.
_PAYING = 0.075
# The rest comes from the network's PSFs, which can hold what the lens has no parameter for.
_LENS_SHARE = 0.7
# The whole image's PSF rests on more evidence, so the field's middle moves this far towards it.
_ANCHORING = 0.5


def specimen_field(
    views: Sequence[Observation], frame: Shape, psf: Array, cutoff: float | None, forced: bool
) -> Array | None:
    """PSFs by node, or None if one does as well. Each is moved onto `psf`, so that nothing shifts."""
    guesses = [predicted(view, cutoff) for view in views]
    places = across_frame(np.array([view.positions(np.array([view.shape]) // 2)[0] for view in views]), frame)
    weights = np.array([guess.error**-2 for guess in guesses])
    samples = Samples(np.array([aligned(guess.psf, psf, psf.shape) for guess in guesses]), places, weights)
    trend = parabola(samples, samples.log_widths(), weights)
    if not forced and np.sqrt(np.cov(trend, aweights=weights, ddof=0)) < _PAYING:
        return None
    learned = smoothed_field(samples)
    lenses = lens_field(list(map(Window, views, guesses, places @ np.array([1j, 1]))), cutoff, psf.shape)
    for node in np.ndindex(NODES, NODES):
        lens = aligned(lenses[node], psf, psf.shape)
        lenses[node] = _LENS_SHARE * lens + (1 - _LENS_SHARE) * psfs.normalised(learned.psfs[node].clip(0))
    field = (lenses + _ANCHORING * (psf - lenses[1:-1, 1:-1].mean((0, 1)))).clip(0)
    return np.asarray(field / field.sum((2, 3), keepdims=True))
