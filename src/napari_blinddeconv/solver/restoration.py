"""The second step for one observation: from raw pixels and a PSF to a finished image, with any restorer."""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.measures.noise import noise_level
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.holes import too_wide
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.problem import Problem, Restorer, State


@dataclass(frozen=True)
class Settings:
    restorer: Restorer
    strength: float = 1.0
    effort: float = 1.0
    resolution: float = 0.0  # the FWHM in pixels of the round PSF that the image keeps


def restore(view: Observation, sample: Observation, psf: Array, settings: Settings) -> Generator[State, None, Array]:
    """The restored image, in the data's units.

    Units and noise are measured on `sample`: the view itself, or a sample of the image of which it is a tile.
    Holes that the PSF does not bridge keep their input values, since the data says nothing about them.
    """
    restorer, resolution = settings.restorer, settings.resolution
    unknown = ~(view.seen | view.clipped)
    unblurred = psf[tuple(n // 2 for n in psf.shape)] == 1 and not resolution and not view.variation
    if not view.seen.any() or (unblurred and not unknown.any()):
        return view.values
    if not (sample.seen.any() and sample.units[1]):
        sample = view
    shared, mean, deviation = sample.standardised()
    standard = shared if view is sample else view.scaled(mean, deviation)
    image = standard.values
    if deviation > 0:
        problem = Problem(standard, noise_level(shared), settings.effort, resolution=resolution)
        for state in restorer.restore(
            problem if view is sample else replace(problem, shared=shared), psf, settings.strength
        ):
            image = state.array
            yield state
        if not restorer.meets_resolution(psf.ndim):
            image = psfs.at_resolution(image, resolution, view.spacing)
    if not np.isfinite(image).all():
        raise FloatingPointError(f"The {restorer.name} restorer diverged. Try a strength nearer to 1.")
    recovered = ~too_wide(unknown, psfs.extent(psf))
    if unblurred:
        recovered &= unknown
    return np.where(recovered, image * np.float32(deviation) + np.float32(mean), view.values)
