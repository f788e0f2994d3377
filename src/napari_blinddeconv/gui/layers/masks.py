"""Labels and Shapes layers as masks on an image layer's pixels, drawn only for the window that is read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer, Shapes
from scipy import ndimage
from skimage.draw import polygon2mask

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.gui.layers.geometry import full_resolution, pixels_to
from napari_blinddeconv.lazy.blocks import Window, blocks, shape_of
from napari_blinddeconv.lazy.interchange import source_of
from napari_blinddeconv.lazy.sources import AnyOf, Indexed, Relabelled, Source
from napari_blinddeconv.solver.arrays import Array, Mask, Shape
from napari_blinddeconv.tiling.left_out import SATURATED

# A mask layer that began with the saturated pixels has their flat indices under this key in its metadata.
FOUND = "saturated_pixels"


def mask_on(image: Image, mask: Layer) -> Source:
    """True where `mask` is drawn over `image` in the viewer, as it is now. It broadcasts against the image's data.

    As in napari, the last axes of the two layers match. A mask with fewer axes holds for every plane,
    and one with more counts wherever any of its planes is painted.
    """
    if not isinstance(mask, Labels | Shapes):
        raise InputError(f"The mask {mask.name!r} is a {type(mask).__name__} layer. Use a Labels or Shapes layer.")
    shared = min(image.ndim, mask.ndim)
    matrix = pixels_to(image, mask)
    shape = tuple(full_resolution(image).shape[image.ndim - shared : image.ndim])
    drawn: Source
    if isinstance(mask, Labels):
        drawn = _Painted(shape, _snapshot(mask), matrix)
    else:
        inverse = np.linalg.inv(matrix)
        zoom = np.sqrt(abs(np.linalg.det(inverse[-3:-1, -3:-1])))
        moved = [vertices[:, -shared:] @ inverse[:-1, :-1].T + inverse[:-1, -1] for vertices in mask.data]
        drawn = _Outlined(shape, list(zip(moved, mask.shape_type, np.multiply(mask.edge_width, zoom), strict=True)))
    letters = "abcdefgh"[: image.ndim]
    return Relabelled(drawn, letters[-shared:], letters + "S" if image.rgb else letters)


def masks_on(image: Image, masks: Sequence[Layer]) -> Source:
    """True where any of the `masks` is drawn."""
    drawn = [mask_on(image, mask) for mask in masks]
    return drawn[0] if len(drawn) == 1 else AnyOf(np.broadcast_shapes(*(each.shape for each in drawn)), drawn)


def bounds_of(mask: Source) -> list[slice | None]:
    """Along each axis, the span of what is drawn; None where the mask is the same throughout."""
    lit = [np.zeros(n, bool) for n in mask.shape]
    for window in blocks(mask.shape, mask.block):
        part = mask.read(window)
        for axis, line in enumerate(lit):
            line[window[axis]] |= part.any(tuple(other for other in range(mask.ndim) if other != axis))
    if not lit[0].any():
        raise InputError("The region is empty. Draw a rectangle or paint on the image, or choose no region.")
    return [slice(int(line.argmax()), len(line) - int(line[::-1].argmax())) if len(line) > 1 else None for line in lit]


def _snapshot(labels: Labels) -> Source:
    """Pixels that were marked as saturated stay in the model as lower bounds, which tells it more than a hole."""
    source = source_of(f"The mask {labels.name!r}", full_resolution(labels))
    if not source.in_memory:
        return source
    painted = source.whole() != 0
    found = np.asarray(labels.metadata.get(FOUND, ()), np.intp)
    found = found[found < painted.size]
    painted.flat[found[source.whole().flat[found] == SATURATED]] = False
    return Indexed(painted)


@dataclass(eq=False)
class _Painted(Source):
    shape: Shape
    labels: Source
    matrix: Array
    dtype: np.dtype[Any] = np.dtype(bool)  # noqa: RUF009

    def read(self, window: Window) -> Mask:
        linear = self.matrix[:-1, :-1]
        count = self.ndim
        offset = linear @ [part.start for part in window] + self.matrix[:-1, -1]
        reach = linear * (np.array(shape_of(window)) - 1)
        low = np.floor(offset + reach.clip(None, 0).sum(1) + 1e-6).clip(0).astype(int)
        high = np.minimum(np.ceil(offset + reach.clip(0).sum(1) - 1e-6) + 1, self.labels.shape[-count:]).astype(int)
        if (high <= low).any():
            return np.zeros(shape_of(window), bool)
        leading = self.labels.ndim - count
        painted = self.labels[(*[slice(None)] * leading, *map(slice, low, high))].any(tuple(range(leading)))
        if (
            painted.shape == shape_of(window)
            and np.allclose(linear, np.eye(count))
            and np.allclose(offset, low, 0, 1e-3)
        ):
            return np.asarray(painted)
        return np.asarray(
            ndimage.affine_transform(painted, linear, offset - low, shape_of(window), order=0, mode="grid-constant")
        )


@dataclass(eq=False)
class _Outlined(Source):
    """Vertices, kind and width of shapes on the image's pixels. `Shapes.to_masks` knows no transforms."""

    shape: Shape
    shapes: list[tuple[Array, str, float]]
    dtype: np.dtype[Any] = np.dtype(bool)  # noqa: RUF009

    def read(self, window: Window) -> Mask:
        drawn = np.zeros(shape_of(window), bool)
        corner = [part.start for part in window]
        for vertices, kind, width in self.shapes:
            # A shape is flat along all axes but two, which need not be the last ones.
            across = np.sort(np.argsort(np.ptp(vertices, axis=0), kind="stable")[-2:])
            index = [slice(None) if a in across else round(vertices[0, a]) - corner[a] for a in range(self.ndim)]
            if any(isinstance(at, int) and not 0 <= at < n for at, n in zip(index, drawn.shape, strict=True)):
                continue
            plane = drawn[tuple(index)]
            flat = (vertices - corner)[:, across]
            if kind in ("line", "path"):
                plane |= _stroke(flat, max(width, 1.5) / 2, plane.shape)
            else:
                plane |= polygon2mask(plane.shape, _ellipse(flat) if kind == "ellipse" else flat)
        return drawn


def _ellipse(corners: Array) -> Array:
    """The outline of the ellipse inside a parallelogram."""
    angle = np.linspace(0, 2 * math.pi, 120)[:, None]
    first, second = (corners[1] - corners[0]) / 2, (corners[2] - corners[1]) / 2
    return np.asarray(corners.mean(0) + np.cos(angle) * first + np.sin(angle) * second)


def _stroke(vertices: Array, radius: float, shape: Shape) -> Mask:
    """The pixels within `radius` of a path."""
    y, x = np.ogrid[: shape[0], : shape[1]]
    near = np.zeros(shape, bool)
    for (y0, x0), (dy, dx) in zip(vertices, np.diff(vertices, axis=0), strict=False):
        along = (((y - y0) * dy + (x - x0) * dx) / (dy * dy + dx * dx or 1)).clip(0, 1)
        near |= np.hypot(y - y0 - along * dy, x - x0 - along * dx) <= radius
    return near
