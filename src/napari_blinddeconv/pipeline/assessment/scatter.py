"""Each pixel's standard error, from running again on recordings that might have been made instead.

Those are the result's own prediction under fresh noise, or for a burst, frames drawn at random from its own. A blind
run estimates its PSF anew each time, so the error holds that of the PSF. It does not hold what every run gets wrong.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from napari_blinddeconv.lazy.blocks import window_of
from napari_blinddeconv.lazy.sources import Picked, Relabelled, Source, broadcast_part
from napari_blinddeconv.pipeline.assessment.model import Model
from napari_blinddeconv.pipeline.job import Arguments, Job
from napari_blinddeconv.pipeline.progress import Meter
from napari_blinddeconv.solver.arrays import Array


def standard_errors(model: Model, repeats: int, region: object, report: Callable[[float], None]) -> Array:
    mean, squares = np.zeros((2, *model.values.shape))
    for count, image in enumerate(_repeated(model, repeats, region, report), 1):
        step = image - mean  # Welford's running variance
        mean += step / count
        squares += step * (image - mean)
    return np.asarray(np.sqrt(squares / (repeats - 1)), np.float32)


def _repeated(model: Model, repeats: int, region: object, report: Callable[[float], None]) -> Iterator[Array]:
    rng, layout = np.random.default_rng(0), model.scene.layout
    variance = model.scene.variance and Relabelled(model.scene.variance, layout.order, layout.axes)
    for index in range(repeats):
        image, psf = _other_burst(model, rng) if model.is_fused else (_other_recording(model, rng), model.psf)
        options = model.options | {"axes": layout.axes}
        job = Job(
            Arguments(
                image, None if model.is_blind else psf, None, region, options, None if model.is_fused else variance
            )
        )
        meter = Meter(lambda progress, index=index: report((index + progress.fraction) / repeats))  # type: ignore[misc]
        yield np.asarray(job.result(meter).compute().image)


def _other_recording(model: Model, rng: np.random.Generator) -> Array:
    """What was masked is NaN in it."""
    parts = []
    for frame, channel in model.indices():
        piece = model.scene.piece(frame, channel, window_of(model.scene.shape))
        values = piece.values.copy()
        for colour, fit in enumerate(model.fits(frame, channel)):
            values[colour] = np.where(piece.usable[colour], values[colour] + fit.other_recording(rng), np.nan)
            if fit.view.clipped.any():
                values[colour] = np.minimum(values[colour], fit.view.values[fit.view.clipped].max())
        parts.append(model.scene.as_given(values, channel)[(slice(None), *window_of(model.layout.spatial_shape))])
    return model.as_array(parts)


def _other_burst(model: Model, rng: np.random.Generator) -> tuple[Source, Any]:
    scene = model.scene
    frames = np.sort(rng.integers(0, scene.frames, scene.frames)).tolist()
    drawn = _Masked(Picked(scene.image, frames), [Picked(m, frames) if m.shape[0] > 1 else m for m in scene.excludes])
    psf = model.result.psf[frames] if model.result.psf_axes.startswith("T") else model.result.psf
    return Relabelled(drawn, scene.layout.order, scene.layout.axes), psf


class _Masked(Source):
    """NaN wherever a mask is set. A mask has a length of 1 where it is the same throughout."""

    def __init__(self, image: Source, masks: list[Source]) -> None:
        self._image, self._masks, self.shape, self.dtype = image, masks, image.shape, np.dtype(np.float32)

    def read(self, window: tuple[slice, ...]) -> Array:
        values = self._image.read(window).astype(np.float32)
        for mask in self._masks:
            values = np.where(broadcast_part(mask, window) != 0, np.nan, values)
        return values
