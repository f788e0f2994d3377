"""A part of a layer that is small enough to solve while the user waits."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from napari.layers import Image
from napari.viewer import ViewerModel

from napari_blinddeconv.api.deconvolution import deconvolve, job_for
from napari_blinddeconv.errors import InputError
from napari_blinddeconv.gui.layers.geometry import full_resolution
from napari_blinddeconv.gui.layers.job import LayerJob
from napari_blinddeconv.gui.layers.masks import bounds_of
from napari_blinddeconv.io.stack import FILES
from napari_blinddeconv.lazy.blocks import Window, finer, inside, shape_of
from napari_blinddeconv.lazy.interchange import source_of
from napari_blinddeconv.lazy.sources import Source, broadcast_part
from napari_blinddeconv.pipeline.fields import check_shape
from napari_blinddeconv.pipeline.job import Job
from napari_blinddeconv.pipeline.progress import Listener
from napari_blinddeconv.pipeline.psf_field import field_in, within
from napari_blinddeconv.pipeline.results import PsfEstimate, Result
from napari_blinddeconv.solver.arrays import Array

# A crop shows at most this many pixels, and this many planes.
_MOST_PIXELS = {2: 768**2, 3: 32 * 160**2}
_PLANES = 32
_FUSED_FRAMES = 16  # more frames than this share the pixels
# The PSF is estimated in a window that is at least this wide, and has this margin around what is shown.
_LEAST_SIDE = {2: 320, 3: 96}
_MARGIN = 16


@dataclass(frozen=True)
class View:
    """For each axis of a layer, the pixels that are on the screen, and the one in the middle or at the slider."""

    spans: list[slice | None]
    point: list[int]


def view_of(viewer: ViewerModel, layer: Image, on_screen: bool) -> View:
    """Unless only what is `on_screen` counts, it spans the whole layer."""
    shape = np.array(full_resolution(layer).shape[: layer.ndim])
    dims = viewer.dims
    point = np.rint(layer.world_to_data(dims.point)).astype(int).clip(0, shape - 1)
    spans: list[slice | None] = [None] * layer.ndim
    displayed = [axis - dims.ndim + layer.ndim for axis in dims.displayed if axis >= dims.ndim - layer.ndim]
    point[displayed] = shape[displayed] // 2
    if on_screen and dims.ndisplay == 2:
        half = np.array(viewer.canvas.size) / viewer.scene.camera.zoom / 2
        corners = []
        for signs in itertools.product((-1, 1), repeat=2):
            world = np.array(dims.point)
            world[list(dims.displayed)] = viewer.scene.camera.center[-2:] + half * signs
            corners.append(layer.world_to_data(world))
        low, high = np.rint(np.min(corners, 0)).clip(0), np.minimum(np.rint(np.max(corners, 0)) + 1, shape)
        if (low >= high)[displayed].any():
            raise InputError(f"{layer.name} is not on the screen. Move the view onto it.")
        for axis in displayed:
            spans[axis] = slice(int(low[axis]), int(high[axis]))
            point[axis] = (low[axis] + high[axis]) // 2
    return View(spans, point.tolist())


class Crop:
    """The job's region if it has one, and else what is on the screen, in the frame at the slider. It reads the data."""

    def __init__(self, job: LayerJob, view: View) -> None:
        self.job = job
        layout = job.layout
        spans = dict(zip(job.axes, view.spans, strict=True))
        point = dict(zip(job.axes, view.point, strict=True))
        region = job.options.get("region")
        if isinstance(region, Source):
            for axis, span in zip(job.axes, bounds_of(region), strict=False):
                if span:
                    spans[axis] = span
                    point[axis] = (span.start + span.stop - 1) // 2
        fused = job.options.get("frames") == "fuse"
        ndim = len(layout.spatial)
        planes = min(layout.length("Z"), _PLANES)
        pixels = _MOST_PIXELS[ndim] / planes
        if fused:
            pixels /= max(1, layout.length("T") / _FUSED_FRAMES)
        wanted = {a: (span.stop - span.start if (span := spans[a]) else layout.length(a)) for a in "YX"}
        longest = max(math.sqrt(pixels), pixels / min(wanted.values()))
        self.reduced = max(wanted.values()) > longest
        sides = {axis: min(n, int(longest)) for axis, n in wanted.items()} | {"Z": planes}
        if not fused:
            sides["T"] = 1
        around = sides | {axis: max(sides[axis] + 2 * _MARGIN, _LEAST_SIDE[ndim]) for axis in "YX"}
        self.shown = self._centred(sides, point)
        self._window = self._centred(around, point)
        self.point = point
        metadata = dict(job.stack.metadata)
        if FILES in metadata and "T" in layout.axes:
            metadata[FILES] = metadata[FILES][self._window[layout.axes.index("T")]]
        mask, variance = (each and self.cut(each) for each in (job.stack.mask, job.stack.variance))
        self.stack = replace(job.stack, data=self.cut(job.stack.data), mask=mask, variance=variance, metadata=metadata)
        self._options: dict[str, Any] = job.options | {"region": None, "positions": None}
        for name in ("exclude", "variance"):
            if job.options.get(name) is not None:
                self._options[name] = self.cut(job.options[name])
        self._psf = job.psf
        if psf_field := field_in(job.psf):
            check_shape(psf_field, layout)
            self._psf = within(psf_field, tuple(self._window[layout.axes.index(axis)] for axis in layout.spatial))
        elif not fused and "T" in str(getattr(job.psf, "axes", "")):
            self._psf = replace(job.psf, data=job.psf.data.take([point["T"]], job.psf.axes.index("T"), mode="clip"))

    @property
    def corner(self) -> dict[str, int]:
        return {axis: part.start for axis, part in zip(self.job.layout.axes, self.shown, strict=True)}

    @property
    def size(self) -> dict[str, int]:
        return dict(zip(self.job.layout.axes, shape_of(self.shown), strict=True))

    def cut(self, array: Any) -> Array:
        """Of an array that broadcasts against the image, the part that is solved."""
        return broadcast_part(source_of("The layer", array), self._window)

    def checked(self) -> Job:
        return job_for(self.stack, **self._options)

    def solved(self, progress: Listener, earlier: PsfEstimate | None = None, **changes: Any) -> Result:
        """With the PSF of an `earlier` result, and what was said of it, if one is given."""
        if earlier is None:
            return deconvolve(self.stack, self._psf, progress=progress, **self._options | changes)
        changes["psf_spacing"] = None
        again = deconvolve(self.stack, earlier.psf_field or earlier.psf, progress=progress, **self._options | changes)
        return replace(again, warnings=earlier.warnings, doubtful=earlier.doubtful, details=earlier.details)

    def trimmed(self, result: Result) -> Array:
        parts = dict(zip(self.job.layout.axes, inside(self.shown, self._window), strict=True))
        parts["Y"], parts["X"] = finer((parts["Y"], parts["X"]), result.recipe["options"]["upsample"])
        return np.asarray(result.image[tuple(parts[axis] for axis in result.axes)])

    def _centred(self, sides: dict[str, int], point: dict[str, int]) -> Window:
        """It starts at even pixels along Y and X, which keeps a Bayer pattern."""
        window = []
        for axis, n in zip(self.job.layout.axes, self.job.layout.shape, strict=True):
            side = min(sides.get(axis, n), n)
            start = min(max(point.get(axis, 0) - side // 2, 0), n - side)
            stop = start + side
            if axis in "YX":
                start -= start % 2
            window.append(slice(start, stop))
        return tuple(window)
