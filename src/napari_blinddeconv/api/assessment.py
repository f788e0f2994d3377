"""`assess`."""

import os
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_blinddeconv.api.deconvolution import Input
from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io import staging
from napari_blinddeconv.io.protection import Inputs, Permission, output_path
from napari_blinddeconv.io.stack import MOST_LAYERS
from napari_blinddeconv.lazy.blocks import window_of
from napari_blinddeconv.lazy.sources import Relabelled, reordered
from napari_blinddeconv.pipeline.assessment import pictures, report
from napari_blinddeconv.pipeline.assessment.figures import figures_of
from napari_blinddeconv.pipeline.assessment.model import Model
from napari_blinddeconv.pipeline.assessment.scatter import standard_errors
from napari_blinddeconv.pipeline.progress import Listener, Meter
from napari_blinddeconv.pipeline.results import Result
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model.parameters import is_number


@dataclass(frozen=True, kw_only=True, eq=False)
class Assessment:
    """How far a result can be trusted.

    Attributes:
        figures: Those of the first channel's middle frame, and under `channels` those of each channel.
            `resolution_before_px` and `resolution_after_px`, and the same in `_um`, are the FWHM along each axis of
            what `resolution_of` names: the brightest stars, or the slope of the steepest edges. `light_kept` is the
            result's light over the input's, `noise` the input's typical deviation, `residual_rms` that of `residual`,
            and `left_out` the pixels by cause. `checks` has "passed", "failed" or "not run" for each check. With
            repeats there is also `median_error`, and with sky coordinates the resolutions in `_arcsec`.
        residual: The input less the blurred result, in units of the noise, with the result's shape. It is NaN where
            the input was left out. For a fused result, the input is the mean of the aligned frames.
        error: Each pixel's standard error in the result's units, or None without repeats.
    """

    figures: dict[str, Any]
    residual: Array = field(repr=False)
    error: Array | None = field(repr=False)
    _page: str = field(repr=False)
    _inputs: tuple[Path, ...] = field(repr=False)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write one HTML page with the pictures, the figures, the warnings, and the methods with their papers."""
        place = output_path(path).absolute()
        if place.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"A report is a web page, so it cannot be saved as {place.name}. End the name in .html.")
        staging.write_text(place, self._page, Permission(Inputs(self._inputs), overwrite))


def write_page(assessment: Assessment, path: Path) -> None:
    path.write_text(assessment._page, encoding="utf-8", errors="replace")


def assess(
    image: Input,
    result: Result,
    repeats: int = 0,
    *,
    exclude: Input | None = None,
    region: Input | None = None,
    variance: Input | None = None,
    progress: Listener | None = None,
) -> Assessment:
    """Measure a result against the image that it came from. Both must fit in memory.

    Args:
        image: What was given to `deconvolve`.
        result: What it returned.
        repeats: How often to run again under fresh noise, for `error`. A blind run then also estimates its PSF anew.
            Each takes as long as the first run, and 10 give the error to about a quarter.
        exclude: The mask that the result was made with, if any.
        region: The region that it was made with, if any.
        variance: The variance that it was made with, if any.
        progress: Called with a `Progress` along the way. Raising in it cancels.

    Example:
        >>> found = bd.assess(image, result, repeats=2)
        >>> found.save("report.html")
    """
    if not isinstance(result, Result):
        raise InputError(f"assess takes the image and then its Result, not a {type(result).__name__}.")
    if not is_number(repeats) or repeats != int(repeats) or repeats < 0 or repeats == 1:
        raise InputError(f"repeats must be 0, or a whole number from 2 on, not {repeats!r}. Try 10.")
    if "exclude" in result.recipe["arrays"] and exclude is None:
        raise InputError("The result was made with a mask. Pass it again as exclude=.")
    if "variance" in result.recipe["arrays"] and variance is None:
        raise InputError("The result was made with a variance. Pass it again as variance=.")
    model, meter = Model(image, result, exclude, variance), Meter(progress)
    if repeats and model.has_views:
        raise InputError(
            "Repeats draw frames at random, which views or frames of different shapes do not allow. Drop them."
        )
    indices, channels = list(model.indices()), model.scene.channels
    listen = meter.stage("score", len(indices), result.psf, 1 / (1 + 4 * repeats))
    residuals, by_channel = [], []
    for done, (frame, channel) in enumerate(indices):
        listen(done, done)
        fits = model.fits(frame, channel)
        samples = np.full((max(len(fits), model.layout.length("S")), *model.scene.shape), np.nan, np.float32)
        samples[: len(fits)] = [fit.residual() for fit in fits]
        residuals.append(model.scene.on_pixels(samples)[(slice(None), *window_of(model.layout.spatial_shape))])
        if frame == model.layout.length("T") // 2:
            by_channel.append(
                figures_of(model, fits, result.details[(frame * channels + channel) % len(result.details)])
            )
    listen(len(indices), len(indices))
    residual, error = model.as_array(residuals), None
    if repeats:
        listen = meter.stage("repeat", 1, result.psf)
        error = standard_errors(model, int(repeats), region, lambda done: listen(0, done))
        for own, errors in zip(by_channel, reordered(error, result.axes, "CTSZYX"), strict=True):
            own["median_error"] = float(np.median(np.nan_to_num(errors)))
    figures = by_channel[0] | {"channels": by_channel}
    layout = model.recorded.layout
    compared = partial(
        pictures.comparison, Relabelled(model.recorded.image, layout.order, layout.axes), layout, result, model.values
    )
    shown = [compared(each) | pictures.trust(residual, error, model.layout, each) for each in range(channels)]
    page = report.page(result, figures, [*shown], compared() if 1 < channels <= MOST_LAYERS else {})
    return Assessment(figures=figures, residual=residual, error=error, _page=page, _inputs=result.inputs)
