"""A result laid over its input again: what it predicts, and what that leaves unexplained."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.lazy.blocks import window_of
from napari_blinddeconv.lazy.interchange import source_of
from napari_blinddeconv.lazy.sources import Indexed, reordered
from napari_blinddeconv.pipeline.checking import Outcome
from napari_blinddeconv.pipeline.finer_pixels import brightness_of
from napari_blinddeconv.pipeline.job import Arguments, Job
from napari_blinddeconv.pipeline.progress import Meter
from napari_blinddeconv.pipeline.restore import frames_behind
from napari_blinddeconv.pipeline.results import Result, bring_up_to_date
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.measures.faults import expected_noise, in_units_of
from napari_blinddeconv.solver.measures.noise import NoiseModel
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.methods import Scenery
from napari_blinddeconv.solver.model.observation import Observation, mean_of
from napari_blinddeconv.solver.model.recording import MaskedBlur
from napari_blinddeconv.solver.numerics.grid import Grid
from napari_blinddeconv.solver.numerics.resampling import binned
from napari_blinddeconv.tiling.tiles import PIXEL_BYTES, budget, in_units

# Where the result's own round PSF passes less than this, the blur has left nothing to bring back.
_LEAST_MTF = 0.02


@dataclass(frozen=True)
class Fit:
    """One colour of one frame and channel. `predicted` and `noise` are in the view's standardised units."""

    view: Observation
    image: Array
    psf: Array
    predicted: Array
    noise: NoiseModel
    scenery: Scenery

    @classmethod
    def of(cls, view: Observation, image: Array, psf: Array, resolution: float, scenery: Scenery) -> "Fit":
        if not view.seen.any() or not view.units[1]:
            return cls(view, image, psf, np.zeros(view.shape, np.float32), NoiseModel(0, np.nan, 0), scenery)
        blur = MaskedBlur(in_units_of(view, image), psf.shape)
        predicted = blur.operator(psf).forward(blur.observed)
        if resolution:  # the image is already blurred that much
            kept = np.abs(blur.grid.otf(psfs.at_resolution(psfs.identity(psf.shape), resolution, view.spacing)))
            undone = kept * (1 + _LEAST_MTF**2) / (kept**2 + _LEAST_MTF**2)
            predicted = blur.grid.filtered(predicted, undone)
        return cls(view, image, psf, predicted[blur.frame], expected_noise(view, scenery), scenery)

    @property
    def deviations(self) -> Array:
        """Of each pixel's noise."""
        grid = Grid(self.view.shape, self.view.spacing)
        power = np.broadcast_to(self.noise.spectrum.at(grid.frequencies), grid.halved)
        return np.asarray(np.sqrt(self._variances() * (power * grid.multiplicity).sum() / grid.size))

    def _variances(self) -> Array:
        return self.noise.variance(self.predicted) / (1 if self.view.reliability is None else self.view.reliability)

    def residual(self) -> Array:
        if np.isnan(self.noise.floor):
            return np.full(self.view.shape, np.nan, np.float32)
        misfit = self.view.standardised()[0].values - self.predicted
        return np.where(self.view.seen, misfit / self.deviations, np.nan).astype(np.float32)

    def other_recording(self, rng: np.random.Generator) -> Array:
        """What to add to the view to make it the prediction under fresh noise."""
        if np.isnan(self.noise.floor):
            return np.zeros(self.view.shape, np.float32)
        grid = Grid(self.view.shape, self.view.spacing)
        white = grid.transform(rng.standard_normal(grid.shape, np.float32))
        noise = grid.invert(white * np.sqrt(self.noise.spectrum.at(grid.frequencies)))[window_of(self.view.shape)]
        standard, _, deviation = self.view.standardised()
        fresh = self.predicted + noise * np.sqrt(self._variances())
        return np.where(self.view.seen, deviation * (fresh - standard.values), 0).astype(np.float32)


class Model:
    """`result` came from `image`, under the mask `exclude`."""

    def __init__(self, image: Any, result: Result, exclude: object, variance: object = None) -> None:
        self.result, self.is_blind = result, result.details[0]["blur"] != "given"
        self.psf = result.psf_field or result.psf
        self.options = result.recipe["options"] | {
            "psf_spacing": None,
            "resolution": result._round_psf or result.recipe["options"]["resolution"],
        }
        factor = self.options.get("upsample", 1)
        self._job = Job(Arguments(image, self.psf, exclude, None, self.options | {"upsample": 1}, variance))
        self.recorded, self.is_fused = self._job.scene, self._job.options.frames == "fuse"
        layout = self.recorded.layout.resized(**dict(zip(self.recorded.layout.spatial, self._job.shape, strict=True)))
        self.scene, self.layout = (
            replace(self.recorded, layout=layout),
            layout.without("T") if self.is_fused else layout,
        )
        # Averaging finer pixels adds a box's blur.
        box = psfs.FWHM_PER_DEVIATION * math.sqrt((factor**2 - 1) / 12)
        self.round_psf = result._round_psf and math.hypot(result._round_psf, box) / factor / self.scene.strides[-1]
        if self.layout.finer(factor).shape != tuple(result.image.shape):
            raise InputError(
                f"The result has the shape {result.image.shape}, so it is not from this image of "
                f"{self.scene.layout.shape}. Give the image that was deconvolved."
            )
        needed = max(2 * PIXEL_BYTES * np.prod(self.scene.shape, dtype=float), 24.0 * result.image.size)
        if needed > budget(None):
            raise InputError(f"Assessing this result needs {in_units(needed)}. Deconvolve and assess a crop of it.")
        self.values = np.asarray(source_of("The result", result.image).whole())
        bring_up_to_date(result)
        ordered = reordered(self.values, result.axes, self.layout.order)
        source = Indexed(binned(ordered, (factor, factor)) / brightness_of(result.metadata, factor))
        self._restored = replace(self.scene, image=source, excludes=(), variance=None, inspections={})

    @property
    def has_views(self) -> bool:
        """Whether the frames that were fused have pixels of their own."""
        return bool(self.recorded.shapes or self._job.solved(Meter(None)).views)

    def indices(self) -> Iterator[tuple[int, int]]:
        return ((frame, channel) for frame, channel in np.ndindex(self.layout.length("T"), self.scene.channels))

    def fits(self, frame: int, channel: int) -> list[Fit]:
        """By colour. For a fused result, the view is the mean of the aligned frames, or the first of several views."""
        whole, resolution = window_of(self.scene.shape), self.round_psf
        images = self._restored.piece(frame, channel, whole).values
        outcome = self._outcome(frame, channel)
        kernels = reordered(self.result.psf, self.result.psf_axes, "TC" + self.layout.spatial)
        scene, kernels = self._job.selected(Meter(None), kernels[:, [channel % kernels.shape[1]]])
        kernels = np.broadcast_to(kernels[:, 0], (scene.frames, *kernels.shape[2:]))
        kernels = kernels.reshape(self.layout.length("T"), -1, *kernels.shape[1:])[frame]
        frames = frames_behind(scene, (frame, channel), self._job.options, None if self.is_blind else kernels)
        pieces = frames.pieces_in(whole)
        views = [mean_of([piece.sample(colour) for piece in pieces]) for colour in range(scene.colours)]
        psf, variation = outcome.trusted(kernels[: len(pieces)].mean(0)), None
        if field := self.result.psf_field:
            psf, variation = outcome.trusted_field(field.psfs[channel % len(field.psfs)], self.scene.shape)
        pairs = zip(views, images, strict=False)
        return [
            Fit.of(replace(view, variation=variation), image, psf, resolution, frames.scenery) for view, image in pairs
        ]

    def as_array(self, parts: list[Array]) -> Array:
        """Samples for each frame and channel, with the result's axes."""
        joined = np.reshape(parts, (self.layout.length("T"), self.scene.channels, *parts[0].shape))
        return np.ascontiguousarray(reordered(joined, self.layout.order, self.layout.axes))

    def _outcome(self, frame: int, channel: int) -> Outcome:
        """How far the PSF was trusted."""
        checks = self.result.recipe["measured"].get("checks", ())
        own: dict[str, Any] = next(
            (each for each in checks if (each["frame"], each["channel"]) == (frame, channel)), {}
        )
        return Outcome(own.get("width", 1.0), share=own.get("share", 1.0))
