"""A deconvolution of a layer, in three parts, so that only the middle one needs to run in a worker."""

from typing import Any

import numpy as np
from napari.layers import Image, Layer
from napari.utils.transforms import CompositeAffine

from napari_blinddeconv.api.results import Result
from napari_blinddeconv.api.run import deconvolve
from napari_blinddeconv.errors import InputError
from napari_blinddeconv.layers import geometry
from napari_blinddeconv.layers.masks import mask_on
from napari_blinddeconv.lazy.sources import reordered
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.stacks.axes import Layout, layout_of

_PSF_GAP = 4  # pixels between the image and the PSF beside it


class LayerJob:
    """Reads all it needs from the layers at once, so they may change or go while it runs."""

    def __init__(self, layer: Image, psf: Any = None, **options: Any) -> None:
        if not isinstance(layer, Image):
            raise InputError(f"Expected a napari Image layer, not {type(layer).__name__}. For arrays, use deconvolve.")
        self._data = geometry.full_resolution(layer)
        axes = options.get("axes") or geometry.axes_of(layer)
        if layer.rgb and isinstance(axes, str) and len(axes) == layer.ndim:  # napari shows no colour axis to name
            axes += "S"
        if axes is None and layer.rgb:
            raise InputError(f'The layer has {layer.ndim} dimensions, so its axes must be named, as in axes="TZYX".')
        self._layout = layout_of(tuple(self._data.shape), axes)
        self._psf = self._kernels(psf, layer) if isinstance(psf, Image) else psf
        self._options: dict[str, Any] = {"spacing": geometry.spacing_of(layer, self._layout.axes)} | options
        self._options["axes"] = self._layout.axes
        if isinstance(psf, Image) and self._options["spacing"] and psf.ndim == len(self._layout.spatial):
            self._options.setdefault("psf_spacing", geometry.spacing_of(psf, self._layout.spatial))
        for name in ("exclude", "region"):
            if isinstance(options.get(name), Layer):
                self._options[name] = mask_on(layer, options[name])
        self._name, self._placement = layer.name, geometry.placement(layer)
        self._looks = {
            name: getattr(layer, name) for name in ("rgb", "colormap", "gamma", "contrast_limits", "blending")
        }

    def run(self, **options: Any) -> Result:
        return deconvolve(self._data, self._psf, **self._options, **options)

    def layers(self, result: Result) -> list[Image]:
        """The result on top of its source, and the PSF at the same scale to the right of it."""
        notes: dict[str, Any] = {"recipe": result.recipe, "warnings": result.warnings, "doubtful": result.doubtful}
        notes |= {"confidence": result.confidence, "details": result.details}
        data = result.image
        if result.axes != self._layout.axes:  # a fused image shows at every frame, to compare it with each
            data = np.broadcast_to(np.expand_dims(data, self._layout.axes.index("T")), self._layout.shape)
        image = Image(data, name=f"{self._name} deconvolved", metadata=notes, **self._looks, **self._placement)

        axes = self._layout.axes[: image.ndim]
        psf = reordered(result.psf, result.psf_axes, axes)
        # A shared PSF is repeated along T and C, so that it shows wherever the sliders are.
        shape = [n if axis in "ZYX" else self._layout.length(axis) for axis, n in zip(axes, psf.shape, strict=True)]
        corner = {"X": self._layout.length("X") + _PSF_GAP}
        if "Z" in axes:
            corner["Z"] = self._layout.length("Z") // 2 - psf.shape[axes.index("Z")] // 2
        physical = CompositeAffine(**{key: self._placement[key] for key in ("scale", "translate", "rotate", "shear")})
        placement = self._placement | {"translate": physical([corner.get(axis, 0) for axis in axes])}
        looks = {"rgb": False, "colormap": "inferno", "gamma": 0.6, "contrast_limits": (0, float(psf.max()))}
        data = np.broadcast_to(psf, shape).copy()
        return [image, Image(data, name=f"{self._name} PSF", metadata=dict(notes), **looks, **placement)]

    def _kernels(self, psf: Image, layer: Image) -> Array:
        """A PSF layer with all of the image's dimensions has them in the image's order."""
        data = np.asarray(geometry.full_resolution(psf))
        data = data[..., :3].mean(-1) if psf.rgb else data
        axes = self._layout.axes[: layer.ndim]
        if data.ndim != len(axes) or "S" in axes:
            return data
        return reordered(data, axes, "".join(a for a in "TC" if a in axes) + Layout(axes, data.shape).spatial)
