"""Where a recording is flat as far as the PSF reaches, so is its scene (after Shan, Jia and Agarwala, 2008).

A long straight blur hides some waves entirely. The least error of its PSF then echoes an object across the whole frame,
and neither the data nor a prior on the gradient objects. So the restored image may hold only a few times as much
detail as the recording there accounts for. Elsewhere it gives way to the smoothed recording.
"""

from typing import cast

from napari_blinddeconv.solver.arrays import TINY, Array
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.recording import Recording
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.spectra import squared

# A PSF is a trail if the square that holds this share of its light is so many times the area that it lights.
_MOST_LIGHT, _TRAIL = 0.8, 4
# Detail is the slope between the first two deviations. Its power is averaged over the third.
_FINE, _SLOW, _NEARBY = 1.5, 16.0, 3.0
# So many times the expected power is allowed. On `levin`, less begins to cost texture.
_ALLOWED = 5
# This share of the noise's power may always be detail.
_HIDDEN = 0.1


def without_echoes(recording: Recording, psf: Array, image: Array, noise_variance: float) -> Array:
    if psf.ndim != 2 or max(psfs.extent(psf, _MOST_LIGHT)) ** 2 * float((psf**2).sum()) < _TRAIL:
        return image
    blur, grid = recording.operator, recording.operator.grid
    xp, inside = grid.xp, grid.xp.zeros_like(image)
    inside[tuple(map(slice, blur.frame))] = 1

    def smoothed(values: Array, deviation: float) -> Array:
        """Within the frame, since the margin has echoes too."""
        total, share = (filters.gaussian(each, deviation) for each in (inside * values, inside))
        return cast("Array", total / (share + TINY))

    def detail_in(values: Array) -> Array:
        slopes = grid.gradient(smoothed(values, _FINE) - smoothed(values, _SLOW))
        return cast("Array", inside * xp.sum(slopes**2, axis=0))

    # In holes and at saturation, the image's own prediction stands in.
    recorded = (predicted := blur.forward(image)) + recording.misfit(predicted)
    passed = xp.exp(-(_FINE**2) * grid.laplacian) * xp.asarray(grid.multiplicity)
    noise = noise_variance * float(xp.sum(passed * grid.laplacian)) / grid.size
    weakening = float(xp.sum(passed) / xp.sum(passed * squared(blur.otf)))
    shown = blur.adjoint(detail_in(recorded)) / xp.clip(blur.adjoint(inside), _HIDDEN, None)
    shown = xp.clip(smoothed(shown, _NEARBY) - noise, _HIDDEN * noise, None)
    kept = xp.clip(_ALLOWED * weakening * shown / (smoothed(detail_in(image), _NEARBY) + TINY), 0, 1) ** 2
    return cast("Array", image + inside * (1 - kept) * (smoothed(recorded, _NEARBY) - image))
