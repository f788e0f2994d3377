"""The second step: from raw pixels and their PSFs to a finished image, with any restorer."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from napari_blinddeconv.solver.arrays import Array, on_host
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.holes import too_wide
from napari_blinddeconv.solver.model.methods import Exposure, Restorer, Settings
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics.resampling import enlarged, repeated


def restore(exposures: Sequence[Exposure], restorer: Restorer, settings: Settings) -> Array:
    """The one image behind the exposures, in the data's units.

    Holes that the PSF does not bridge keep their input values, since the data says nothing about them.
    """
    views, psf = [each.view for each in exposures], exposures[0].psf
    recorded = views[0].values if len(views) == 1 else np.median([view.values for view in views], axis=0)
    unknown = ~np.logical_or.reduce([view.seen | view.clipped for view in views])
    is_point = len(views) == 1 and psf[tuple(n // 2 for n in psf.shape)] == 1
    unblurred = is_point and not settings.resolution and not views[0].variation
    if not any(view.seen.any() for view in views) or (unblurred and not unknown.any()):
        return repeated(recorded, settings.upsample)
    standard, mean, deviation = standardised(exposures)
    image = standard[0].view.values
    if any(each.sample.units[1] for each in standard):
        with nullcontext() if settings.xp is np else settings.xp.turn:
            image = on_host(restorer.restore(standard, settings))
        if not restorer.meets_resolution:
            factor = image.shape[-1] // recorded.shape[-1]
            spacing = np.divide(views[0].spacing, [1, factor, factor][-image.ndim :]).tolist()
            image = psfs.at_resolution(image, factor * settings.resolution, spacing)
    if image.shape == recorded.shape:
        image = enlarged(image, settings.upsample)
    if not np.isfinite(image).all():
        raise FloatingPointError(f"The {restorer.name} restorer diverged. Try a strength nearer to 1.")
    recovered = ~too_wide(unknown, psfs.extent(psf))
    if unblurred:
        recovered &= unknown
    recovered, recorded = (repeated(each, settings.upsample) for each in (recovered, recorded))
    return np.where(recovered, image * np.float32(deviation) + np.float32(mean), recorded)


def standardised(exposures: Sequence[Exposure]) -> tuple[list[Exposure], float, float]:
    """In their `common_units`, and then those. Exposures whose sample shows nothing are left out."""
    kept = [each for each in exposures if each.sample.seen.any()]
    if not any(each.sample.units[1] for each in kept):
        kept = [replace(each, sample=each.view) for each in exposures if each.view.seen.any()]
    mean, deviation = common_units([each.sample for each in kept])
    return [each.scaled(mean, deviation) for each in kept], mean, deviation


def common_units(views: Sequence[Observation]) -> tuple[float, float]:
    """The mean and the deviation of the median frame."""
    mean, deviation = np.median([view.units for view in views], axis=0).tolist()
    return mean, deviation or 1.0
