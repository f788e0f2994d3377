"""Recordings whose pixels are not those of the scene. A homogeneous matrix takes their indices to the scene's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import Array, Mask, Shape
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.observation import Observation


@dataclass(frozen=True)
class Placed:
    view: Observation
    matrix: Array

    def within(self, shape: Shape) -> tuple[Mask, Array]:
        """Its known pixels that lie in a scene of this shape, and their places there by axis."""
        places = places_of(self.matrix, self.view.shape)
        inside = (self.view.seen | self.view.clipped) & are_inside(places, shape)
        return inside, np.stack([along[inside] for along in places])

    def in_register(self, shape: Shape, spacing: Sequence[float]) -> Observation:
        """The nearest of its pixels for each of the scene's. That is good for a first guess, and not for a fit."""
        view, places = self.view, places_of(np.linalg.inv(self.matrix), shape)
        inside = are_inside(places, view.shape)
        nearest = np.ravel_multi_index([np.rint(along).astype(np.int32) for along in places], view.shape, mode="clip")
        seen, clipped = (mask.take(nearest) & inside for mask in (view.seen, view.clipped))
        return Observation(view.values.take(nearest), seen, clipped, tuple(spacing))

    def moved(self, offset: Sequence[float]) -> "Placed":
        return replace(self, matrix=translation(offset) @ self.matrix)


def translation(offset: Sequence[float] | Array) -> Array:
    matrix = np.eye(len(offset) + 1)
    matrix[:-1, -1] = offset
    return matrix


def magnification(factors: Sequence[float] | Array) -> Array:
    """To pixels that are this many times finer along each axis, and that cover the same field."""
    return np.asarray(translation((np.array(factors) - 1) / 2) @ np.diag([*factors, 1]))


def applied(matrix: Array, points: Array) -> Array:
    """To points that have a row for each axis."""
    return np.asarray(matrix[:-1, :-1] @ points + matrix[:-1, -1:])


def places_of(matrix: Array, shape: Shape) -> list[Array]:
    """By axis, where each pixel of an image with this shape is taken."""
    indices = np.ix_(*(np.arange(n, dtype=np.float32) for n in shape))
    return [
        sum((step * index for step, index in zip(row, indices, strict=False)), row[-1]) for row in matrix[:-1].tolist()
    ]


def are_inside(places: Sequence[Array] | Array, shape: Shape) -> Mask:
    inside = ((along > -0.5) & (along < n - 0.5) for along, n in zip(places, shape, strict=True))
    return np.asarray(np.logical_and.reduce(list(inside)))


def carried(psf: Array, linear: Array) -> Array:
    """A PSF on other pixels, to which the matrix `linear` takes an offset. It is as large as it needs to be."""
    if np.allclose(linear, np.eye(psf.ndim)):
        return psf
    inverse, radii = np.linalg.inv(linear), np.array(psf.shape) // 2
    reach = np.linalg.norm(linear * (radii + 0.5), axis=1).astype(int)
    # On wider pixels it is averaged, or a narrow one could fall between them.
    smooth = ndimage.gaussian_filter(psf, np.sqrt((np.square(inverse).sum(1) - 1).clip(0) / 12), mode="constant")
    moved = ndimage.affine_transform(
        smooth, inverse, radii - inverse @ reach, tuple(2 * reach + 1), order=2, mode="grid-constant"
    )
    return psfs.normalised(moved.clip(0))
