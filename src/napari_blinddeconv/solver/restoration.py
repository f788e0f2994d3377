"""The second step for one observation: from raw pixels and a PSF to a finished image, with any restorer."""

from collections.abc import Iterator

import numpy as np

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.measures.noise import noise_level
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.holes import too_wide
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.problem import Problem, Restorer


def restore(
    view: Observation, sample: Observation, psf: Array, restorer: Restorer, strength: float, effort: float, out: Array
) -> Iterator[float]:
    """Write the restored image into `out`, in the data's units, yielding the share that is done.

    Units and noise are measured on `sample`: the view itself, or a sample of the image of which it is a tile.
    Holes that the PSF does not bridge keep their input values, since the data says nothing about them.
    """
    out[...] = view.values
    unknown, unblurred = ~(view.seen | view.clipped), psf[tuple(n // 2 for n in psf.shape)] == 1
    if not view.seen.any() or (unblurred and not unknown.any()):
        return
    if not (sample.seen.any() and sample.units[1]):
        sample = view
    shared, mean, deviation = sample.standardised()
    standard = shared if view is sample else view.scaled(mean, deviation)
    image = standard.values
    if deviation > 0:
        problem = Problem(standard, noise_level(shared), effort, shared=None if view is sample else shared)
        for state in restorer.restore(problem, psf, strength):
            image = state.array
            yield state.done
    if not np.isfinite(image).all():
        raise FloatingPointError(f"The {restorer.name} restorer diverged. Try a strength nearer to 1.")
    recovered = ~too_wide(unknown, psfs.extent(psf))
    np.copyto(
        out, image * np.float32(deviation) + np.float32(mean), where=recovered & unknown if unblurred else recovered
    )
