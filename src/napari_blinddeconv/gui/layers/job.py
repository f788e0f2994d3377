"""A deconvolution of a layer, in three parts, so that only the middle one needs to run in a worker."""

import math
import os
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image, Layer, Points

from napari_blinddeconv.api.deconvolution import deconvolve, job_for
from napari_blinddeconv.api.deskewing import corner_of, deskew
from napari_blinddeconv.errors import InputError
from napari_blinddeconv.gui.layers import geometry
from napari_blinddeconv.gui.layers.conversion import (
    CHANNEL,
    CHANNELS,
    FILE_AXES,
    FILE_MASK,
    READ,
    file_mask_of,
    files_read,
    is_as_read,
    is_field_file,
    path_of,
    psf_field_of,
    psf_of,
    shown,
    stack_of,
)
from napari_blinddeconv.gui.layers.looks import fit_to_result
from napari_blinddeconv.gui.layers.masks import masks_on
from napari_blinddeconv.gui.layers.stars import points_for, positions_on
from napari_blinddeconv.io import files, formats
from napari_blinddeconv.io.protection import Inputs, Permission, output_path
from napari_blinddeconv.io.stack import PLACEMENT, Stack
from napari_blinddeconv.lazy.interchange import source_of
from napari_blinddeconv.lazy.sources import AnyOf, Relabelled, Source, reordered
from napari_blinddeconv.pipeline.finer_pixels import brightness_of
from napari_blinddeconv.pipeline.job import Job
from napari_blinddeconv.pipeline.output import field_beside, provenance_of, write_set
from napari_blinddeconv.pipeline.progress import Listener, Meter
from napari_blinddeconv.pipeline.psf_field import PsfField, as_stack
from napari_blinddeconv.pipeline.results import PsfEstimate, Result
from napari_blinddeconv.tiling.axes import Layout
from napari_blinddeconv.tiling.bayer import period_of
from napari_blinddeconv.tiling.tiles import budget, in_units

PSF_GAP = 4  # pixels between an image and the PSF beside it


class LayerJob:
    """Reads all it needs from the layers at once, so they may change or go while it runs.

    An option that is given, even as None, overrules what the layer says. Optics given as a dict complete the layer's.
    Masks add to the one that came with the file, and `exclude=[]` drops that too.
    """

    def __init__(self, layer: Image, psf: Any = None, **options: Any) -> None:
        if not isinstance(layer, Image):
            raise InputError(f"Expected a napari Image layer, not {type(layer).__name__}. For arrays, use deconvolve.")
        stack = stack_of(layer, options.get("axes"))
        overruled = [name for name, value in options.items() if name != "optics" or value is None]
        facts = {name: value for name, value in stack.metadata.items() if name not in overruled}
        self.stack = replace(stack, metadata=facts, spacing=None if "spacing" in options else stack.spacing)
        self.layout = Layout(str(stack.axes), tuple(stack.data.shape))
        self.axes = str(stack.axes)[: layer.ndim]
        self.file_axes = _file_axes(layer, str(stack.axes))
        self.psf: Any = (
            [self._psf_in(each, layer) for each in psf] if isinstance(psf, list) else self._psf_in(psf, layer)
        )
        # Axes that the layer names itself are no choice, so that a recipe takes them from the next file.
        is_named = self.axes == geometry.named_axes(layer)
        self.options: dict[str, Any] = options | {"axes": stack.axes if options.get("axes") and not is_named else None}
        drawn = {name: _layers_in(options.get(name)) for name in ("exclude", "region")}
        self.inputs = [
            *files_read(layer.metadata),
            *filter(None, map(path_of, [layer, *chain(*filter(None, drawn.values()))])),
        ]
        self._take_masks(layer, drawn)
        if isinstance(variance := options.get("variance"), Image):
            self.options["variance"] = geometry.full_resolution(variance)
        if isinstance(points := options.get("positions"), Points):
            self.options["positions"] = positions_on(layer, points)
        self.placement = geometry.placement(layer)
        self.fused_with: list[Stack] = []
        self.layer_spacing = stack.spacing
        self.looks = geometry.looks(layer)
        self._multiscale = layer.multiscale

    def _take_masks(self, layer: Image, drawn: dict[str, list[Layer] | None]) -> None:
        """The layer of the file's mask stands for that mask, once it was changed."""
        from_file = file_mask_of(layer, drawn["exclude"] or ())
        if from_file is not None and self.stack.mask and is_as_read(from_file, layer):
            drawn["exclude"] = [mask for mask in drawn["exclude"] or () if mask is not from_file]
        elif from_file is not None or drawn["exclude"] == []:
            self.stack = replace(self.stack, mask=None)
        for name, masks in drawn.items():
            if masks is not None:
                self.options[name] = masks_on(layer, masks) if masks else None

    def _psf_in(self, psf: Any, image: Image) -> Any:
        """The field that came with an estimated PSF is used only for images of the shape that it is for.

        Of PSFs for all the channels of a file, a layer with one of them gets its own.
        """
        if not isinstance(psf, Image):
            return psf
        psf_field, stack = psf_field_of(psf), psf_of(psf, self.axes)
        channel, count = image.metadata.get(CHANNEL), image.metadata.get(CHANNELS)
        if psf_field is not None and (psf_field.shape == self.layout.spatial_shape or is_field_file(psf)):
            own = psf_field.psfs[[channel]] if len(psf_field.psfs) == count else psf_field.psfs
            return as_stack(PsfField(own, psf_field.shape), stack.spacing)
        axes = str(stack.axes)
        # A FITS cube does not say that its planes are for channels.
        across = next((axis for axis in "CT" if axis in axes and axis not in self.axes), None)
        if across and stack.data.shape[axes.index(across)] == count:
            return replace(stack, data=stack.data.take(channel, axes.index(across)), axes=axes.replace(across, ""))
        return stack

    @property
    def stacks(self) -> list[Stack]:
        return [self.stack, *self.fused_with]

    def checked(self) -> Job:
        return job_for(self.stacks, self.psf, **self.options)

    def run(
        self, progress: Listener | None = None, output: str | os.PathLike[str] | None = None, overwrite: bool = False
    ) -> tuple[Result, list[Any]]:
        """The result, and the levels of its image: in memory, or in the file `output`."""
        if output is not None:
            return self._to_disk(output_path(output).absolute(), overwrite, progress)
        layout = self.layout.without("T") if self.options.get("frames") == "fuse" else self.layout
        size = 4 * math.prod(
            layout.finer(self.checked().options.upsample if "upsample" in self.options else 1).shape
        )  # float32
        if size > budget(None):
            raise InputError(
                f"The result has {in_units(size)}, too much to keep in memory. Give a file to save it to: under "
                "Frames and large data in the widget, or as output=."
            )
        result = deconvolve(self.stacks, self.psf, progress=progress, **self.options).compute(progress)
        levels = [result.image]
        while self._multiscale and min(Layout(result.axes, levels[-1].shape).spatial_shape[-2:]) > 512:
            levels.append(levels[-1][tuple(slice(None, None, 2 if axis in "YX" else 1) for axis in result.axes)])
        return result, levels

    def layers(self, result: Result, levels: list[Any]) -> list[Image]:
        return [self.result_layer(result, levels), self.psf_beside(result)]

    def result_layer(self, result: Result, levels: list[Any]) -> Image:
        """On top of its source."""
        layer = self.image_layer(result, levels, "deconvolved", {})
        fit_to_result(layer, levels[-1], is_sky=result.starless is not None or result.details[0]["blur"] == "stars")
        return layer

    def psf_beside(self, result: Result) -> Image:
        """At its source's scale, to the right of it."""
        return self.psf_layer(result, "PSF", {"X": self.layout.length("X") + PSF_GAP})

    def part_layer(self, result: Result, part: str) -> Image:
        """A sky's "stars" or its "starless" light."""
        return self.image_layer(result, [shown([getattr(result, part)])], part, {})

    def sources_layer(self, result: Result) -> Points:
        return points_for(result, self.axes, f"{self.stack.name} sources", self._on_its_pixels(result, {}))

    def psfs_by_channel(self, result: Result) -> list[tuple[str, Any, dict[str, Any]]]:
        """The name, the first frame's PSF and the details of each."""
        kernels = reordered(result.psf, result.psf_axes, "C" + self.layout.spatial)
        names = result.metadata.get("channel_names", ())
        if len(names) != len(kernels):
            names = ["PSF"] if len(kernels) == 1 else [f"channel {index}" for index in range(len(kernels))]
        return list(zip(names, kernels, result.details, strict=False))

    def map_layer(self, result: Result, values: Any, word: str, colours: str, limits: tuple[float, float]) -> Image:
        """Grey `values` with the result's axes, which are only for looking at."""
        looks = {"rgb": False, "colormap": colours, "contrast_limits": limits}
        data = self._at_every_frame(values, result)
        place = (
            self._on_its_pixels(result, {}) if values.shape[-1] > self.layout.length(result.axes[-1]) else self._at({})
        )
        return Image(data, name=f"{self.stack.name} {word}", metadata={"kind": "passing"}, **looks, **place)

    def calibrate(self, layers: list[Layer], spacing: tuple[float, ...]) -> None:
        """Give the source, which comes first, this spacing, and stretch the layers that lie on it along with it."""
        source, spatial = layers[0], [index for index, axis in enumerate(self.axes) if axis in "ZYX"]
        by_axis = dict(zip([axis for axis in "ZYX" if axis in self.axes], spacing, strict=True))
        steps = geometry.pixel_sides(source)
        factors = {index - source.ndim: by_axis[self.axes[index]] / steps[index] for index in spatial}
        for layer in layers:
            own = np.array([factors.get(index, 1) for index in range(-layer.ndim, 0)])
            layer.scale, layer.translate = own * layer.scale, own * layer.translate
            layer.units = ["um" if index in factors else layer.units[index] for index in range(-layer.ndim, 0)]
        self.placement = geometry.placement(source)

    def shear(self, layers: list[Layer], result: Result) -> None:
        """Give the source, which comes first, and the stacks that lie on it the skew that the result has."""
        matrix = self._placement_of(result)["shear"]
        for layer in (layer for layer in layers if layer.ndim >= 3 and layer.metadata.get("kind") != "psf"):
            layer.shear = matrix[-layer.ndim :, -layer.ndim :]
        self.placement = geometry.placement(layers[0])

    def _placement_of(self, result: Result) -> dict[str, Any]:
        """The source's, with the shear that sets a skewed result upright."""
        stored = result.metadata.get(PLACEMENT)
        if "skew_px" not in result.details[0] or not stored or not self.axes.endswith("ZYX"):
            return self.placement
        shear = np.eye(len(self.axes))
        shear[-3:, -3:] = np.array(stored["shear"])[-3:, -3:]
        return self.placement | {"shear": shear}

    def upright_layer(self, result: Result) -> Image:
        """A skewed result, resampled. It lies on that."""
        upright = deskew(result)
        layer = self.image_layer(upright, [shown([upright.image])], "deskewed", {})
        corner = corner_of(result)
        place = geometry.moved(self._on_its_pixels(result, {}), [0] * (len(self.axes) - 2) + corner.tolist())
        layer.shear, layer.translate = np.eye(len(self.axes)), place["translate"]
        return layer

    def _at_every_frame(self, image: Any, result: Result) -> Any:
        """A fused image shows at every frame, to compare it with each."""
        if "T" in result.axes or "T" not in self.axes:
            return image
        place, frames = self.axes.index("T"), self.layout.length("T")
        return np.broadcast_to(np.expand_dims(image, place), (*image.shape[:place], frames, *image.shape[place:]))

    def _mask_at_every_frame(self, result: Result) -> Source | None:
        if result.mask is None:
            return None
        mask = source_of("The mask", result.mask)
        return AnyOf(self.layout.finer(_upsample_of(result)).shape, [Relabelled(mask, result.axes, self.layout.axes)])

    def image_layer(self, result: Result, levels: list[Any], word: str, corner: dict[str, int]) -> Image:
        levels = [self._at_every_frame(level, result) for level in levels]
        brightness = brightness_of(result.metadata, _upsample_of(result))
        return Image(
            levels if len(levels) > 1 else levels[0],
            name=f"{self.stack.name} {word}",
            multiscale=len(levels) > 1,
            metadata=self._metadata(result, "result", result.spacing)
            | result.metadata
            | {READ: list(map(str, dict.fromkeys([*self.inputs, *result.inputs]))), FILE_AXES: self.file_axes}
            | {FILE_MASK: self._mask_at_every_frame(result), "upsample": _upsample_of(result)},
            **self.looks | {"contrast_limits": [brightness * limit for limit in self.looks["contrast_limits"]]},
            **self._on_its_pixels(result, corner),
        )

    def psf_layer(self, found: PsfEstimate, word: str, corner: dict[str, int]) -> Image:
        psf = reordered(found.psf, found.psf_axes, self.axes)  # of fused layers, the first one's
        # A shared PSF is repeated along T and C, so that it shows wherever the sliders are.
        shape = [n if axis in "ZYX" else self.layout.length(axis) for axis, n in zip(self.axes, psf.shape, strict=True)]
        middle = corner.get("Z", self.layout.length("Z") // 2)
        place = self._at(corner | {"Z": middle - Layout(self.axes, psf.shape).length("Z") // 2})
        if (period := period_of(found.recipe["options"]["bayer"])) > 1:
            place["scale"] = place["scale"] * [period if axis in "YX" else 1 for axis in self.axes]
        return Image(
            np.broadcast_to(psf, shape).copy(),
            name=f"{self.stack.name} {word}",
            **psf_looks(psf),
            **place,
            metadata=self._metadata(found, "psf", found.psf_spacing) | {"psf_field": found.psf_field},
        )

    def _at(self, corner: dict[str, int]) -> dict[str, Any]:
        return geometry.moved(self.placement, [corner.get(axis, 0) for axis in self.axes])

    def _on_its_pixels(self, result: Result, corner: dict[str, int]) -> dict[str, Any]:
        place = geometry.moved(self._placement_of(result), [corner.get(axis, 0) for axis in self.axes])
        return geometry.finer(place, self.axes, _upsample_of(result))

    def _metadata(self, found: PsfEstimate, kind: str, spacing: tuple[float, ...] | None) -> dict[str, Any]:
        own = {"confidence": found.confidence, "details": found.details, "axes": self.axes, "spacing": spacing}
        return provenance_of(found, kind) | own

    def _to_disk(self, path: Path, overwrite: bool, progress: Listener | None) -> tuple[Result, list[Any]]:
        if formats.for_writing(path) is formats.PICTURES:
            raise InputError(f"A {path.suffix} file would not keep the values. Save to .ome.zarr, .ome.tif or .fits.")
        flag = "overwrite=True, or tick Replace,"
        psf = formats.psf_beside(path)
        for each in (path, psf):
            Permission(Inputs(self.inputs), overwrite, flag).check(each)
        lazy = [replace(stack, data=source_of("The image", stack.data)) for stack in self.stacks]
        result = deconvolve(lazy, self.psf, progress=progress, **self.options)
        psf_field = field_beside(psf, result)
        write_set(path, result, psf, None, overwrite, Meter(progress), flag, inputs=self.inputs, psf_field=psf_field)
        saved = files.read(path)[0]
        return result, [shown([level]) for level in (saved.data, *saved.levels)]


def _upsample_of(result: Result) -> int:
    return int(result.recipe["options"]["upsample"])


def _layers_in(given: object) -> list[Layer] | None:
    """None if it is something else, such as an array."""
    each = given if isinstance(given, list) else [given]
    return each if all(isinstance(one, Layer) for one in each) else None


def _file_axes(layer: Image, axes: str) -> str:
    """Those of the file that the layer is one channel of, with the names `axes` in place of the layer's own."""
    stated, named = layer.metadata.get(FILE_AXES), f"{geometry.named_axes(layer)}{'S' * layer.rgb}"
    if isinstance(stated, str) and sorted(stated) == sorted(f"{named}C"):
        return stated.translate(str.maketrans(named, axes))
    return f"TC{axes[1:]}" if axes.startswith("T") else f"C{axes}"


def psf_looks(psf: Any) -> dict[str, Any]:
    return {"rgb": False, "colormap": "inferno", "gamma": 0.6, "contrast_limits": (0, float(psf.max()))}
