"""One call's checked input, and the way from it to a result."""

import math
from typing import Any

import numpy as np

from napari_blinddeconv.io.stack import Stack
from napari_blinddeconv.lazy.copying import loaded
from napari_blinddeconv.lazy.interchange import as_dask, is_lazy, source_of
from napari_blinddeconv.lazy.sources import Relabelled
from napari_blinddeconv.pipeline import estimate, recipe
from napari_blinddeconv.pipeline.bursts import frame_psfs, frames
from napari_blinddeconv.pipeline.estimate import Psfs
from napari_blinddeconv.pipeline.findings import details_of
from napari_blinddeconv.pipeline.inputs import from_files, image_and_masks
from napari_blinddeconv.pipeline.inputs.given_psf import checked_psfs
from napari_blinddeconv.pipeline.messages import bayer_warnings, optics_warnings
from napari_blinddeconv.pipeline.options import checked_options
from napari_blinddeconv.pipeline.progress import Meter
from napari_blinddeconv.pipeline.restore import Restored
from napari_blinddeconv.pipeline.results import PsfEstimate, Result
from napari_blinddeconv.solver import estimation
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.tiling import tiles
from napari_blinddeconv.tiling.axes import layout_of

# One estimate takes about as long as restoring this many grey images of up to this size. It only paces the progress.
_ESTIMATE_COST = 5
_ESTIMATE_PIXELS = 500_000
# Before an unbounded estimate, the memory must at least hold a PSF of this side.
_SMALL_PSF = 7


class Job:
    """Takes the arguments of `deconvolve`."""

    def __init__(self, image: Any, psf: Any, exclude: Any, region: Any, axes: Any, **given: Any) -> None:
        arrays = {"psf": psf, "exclude": exclude, "region": region}
        self._arrays = [name for name, array in arrays.items() if array is not None]
        self._stack = stack = image if isinstance(image, Stack) else Stack(image)
        source = source_of("The image", stack.data)
        self._lazy = is_lazy(stack.data) or not source.in_memory
        self._layout = layout = layout_of(source.shape, stack.axes if axes is None else axes)
        known = from_files.known_options(stack, layout, given)
        if isinstance(psf, Stack) and given["psf_spacing"] is None and (given | known)["spacing"] is not None:
            known["psf_spacing"] = from_files.spacing_in(psf, layout)
        self._inferred = ["axes"] * (axes is None) + [name for name in known if name != "optics" or not given[name]]
        self.options = checked_options(layout, **given | known)
        exclude, region = (from_files.mask_in(m, layout) if isinstance(m, Stack) else m for m in (exclude, region))
        self.scene = image_and_masks.checked_scene(source, layout, self.options, [exclude, stack.mask], region)
        self._given = None
        if psf is not None:
            kernels = from_files.psf_in(psf, layout) if isinstance(psf, Stack) else psf
            self._given = Psfs(*checked_psfs(kernels, layout, self.options))
        stacks = [each for each in (stack, *arrays.values()) if isinstance(each, Stack)]
        self._inputs = (*source.paths, *(each.path for each in stacks if each.path))
        self._fused = self.options.frames == "fuse"

    def forecast(self) -> tiles.Plan:
        if self._given:
            return self._plan(self._given.kernels)
        shape, options = self.scene.shape, self.options
        support = frames.support_for(shape, options) if self._fused else estimation.support_for(shape, options.psf_size)
        return self._plan(np.ones((1, 1, *support)))

    def unsolved_recipe(self) -> dict[str, Any]:
        return recipe.recipe_for(self.options, self._arrays, self._inferred, {})

    def estimate(self, meter: Meter) -> PsfEstimate:
        return PsfEstimate(**self._summary(self._estimated(meter, 1)))

    def result(self, meter: Meter) -> Result:
        scene, options, found = self.scene, self.options, self._given
        if self._fused:
            frames.window_sides(scene, options)
        if found is None:
            support = estimation.support_for(scene.shape, options.psf_size or (_SMALL_PSF,) * len(scene.shape))
            self._plan(psfs.identity(support)[None, None])  # refuses too little memory before any work
            images = scene.colours * (scene.frames if options.frames == "shared" else 1)
            restoring = images * max(1, math.prod(scene.shape) / _ESTIMATE_PIXELS)
            found = self._estimated(meter, 1 if self._lazy else _ESTIMATE_COST / (_ESTIMATE_COST + restoring))
        plan, axes = self._plan(found.kernels), self._layout.without("T").axes if self._fused else options.axes
        restored = Restored(scene, options, found.kernels, found.unchanged, self._given is not None, plan)
        source = Relabelled(restored, self._layout.order, axes)
        if self._lazy:
            image = as_dask(source)
            meter.stage("estimate", 1, found.kernels[-1, -1])(1, 1)
        else:
            image = loaded(source, meter.stage("restore", plan.tiles, found.kernels[-1, -1]), cluster=False)
        return Result(image=image, axes=axes, spacing=options.spacing, plan=plan, **self._summary(found))

    def _estimated(self, meter: Meter, end: float) -> Psfs:
        count = self.scene.channels * (self.scene.frames if self.options.frames == "each" else 1)
        listen = meter.stage("estimate", count, psfs.identity((1,) * len(self.scene.shape)), end)
        found = (frame_psfs.estimate_all if self._fused else estimate.estimate_all)(
            self.scene, self.options, listen, self._lazy
        )
        listen(count, count, found.kernels[-1, -1])
        return found

    def _plan(self, kernels: Array) -> tiles.Plan:
        scene, memory = self.scene, tiles.budget(self.options.memory)
        parts, fused = (scene.channels, scene.frames) if self._fused else (scene.channels * scene.frames, 1)
        return tiles.planned(scene.shape, parts, kernels.shape[2:], tiles.halo_for(kernels), memory, fused)

    def _summary(self, found: Psfs) -> dict[str, Any]:
        """The attributes of a `PsfEstimate`."""
        scene, options, facts = self.scene, self.options, self._stack.metadata
        times, channels = found.kernels.shape[:2]
        # PSFs for each frame keep a channel axis of length 1, so that they can be passed back as they are.
        leading = "T" * (times > 1) + "C" * (channels > 1 or (times > 1 and "C" in options.axes))
        findings = list(found.findings.values())
        details = [details_of(finding, options.psf_grid) for finding in findings]
        measured = {
            "psfs": details,
            "psf_support": np.max([finding.support for finding in findings], axis=0).tolist() if findings else None,
            "saturation_levels": [scene.levels.get(index) for index in np.ndindex(scene.frames, scene.channels)],
        }
        warnings = [*bayer_warnings(options.bayer), *found.warnings]
        for channel in range(self.scene.channels):
            warnings += optics_warnings(options.optics_of(channel), options.psf_grid)
        kept = {name: facts.get(name) for name in ("header", "header_shape", "channel_names")}
        kept |= {"optics": recipe.plain(options.optics), "bayer": options.bayer}
        return {
            "psf": found.kernels[tuple(slice(None) if axis in leading else 0 for axis in "TC")],
            "psf_axes": leading + self._layout.spatial,
            "psf_spacing": options.psf_grid,
            "warnings": list(dict.fromkeys(warnings)),
            "details": details,
            "doubtful": found.doubtful,
            "confidence": min((f.confidence for f in findings if f.confidence is not None), default=None),
            "recipe": recipe.recipe_for(options, self._arrays, self._inferred, measured),
            "name": self._stack.name,
            "metadata": {name: value for name, value in kept.items() if value is not None},
            "inputs": self._inputs,
        }
