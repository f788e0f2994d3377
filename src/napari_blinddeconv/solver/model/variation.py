"""A blur that varies from place to place: the mean PSF, plus a few modes that each blur a weighted image.

This is Nagy and O'Leary's interpolated PSF (1998), shortened by a singular value decomposition as Flicker and Rigaut
do (2005). A point is blurred by the PSF at its own place, so its light is kept.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.model.operators import Mode
from napari_blinddeconv.solver.model.psf import narrowed
from napari_blinddeconv.solver.numerics.grid import Grid

# Modes are kept until this share of the PSFs' mean energy is left out, but no more than so many.
_LEFT_OUT = 0.001
MOST_MODES = {2: 8, 3: 2}


def hats(nodes: int, length: int, places: Array) -> Array:
    """A row for each place: its linear interpolation between nodes that span an axis of this length evenly."""
    along = (np.asarray(places, float) * (nodes - 1) / max(length - 1, 1)).clip(0, nodes - 1)
    return np.asarray((1 - np.abs(along[:, None] - np.arange(nodes))).clip(0), np.float32)


def interpolated(values: Array, frame: Shape, places: Array) -> Array:
    """`values` has an axis of nodes for each axis of `frame`, and then any others. `places` has a row for each."""
    weights = np.ones((len(places), 1), np.float32)
    for nodes, length, along in zip(values.shape, frame, np.transpose(places), strict=False):
        weights = (weights[:, :, None] * hats(nodes, length, along)[:, None]).reshape(
            len(places), nodes * weights.shape[1]
        )
    return np.asarray(np.tensordot(weights, values.reshape(-1, *values.shape[len(frame) :]), 1))


@dataclass(frozen=True, eq=False)
class Variation:
    """How the PSF departs from its mean. `amounts` is by node and then mode. A view begins at `corner` of `frame`."""

    modes: Array
    amounts: Array
    frame: Shape
    corner: Shape

    def moved(self, by: Sequence[int]) -> Variation:
        return replace(self, corner=tuple(at + step for at, step in zip(self.corner, by, strict=True)))

    def amounts_at(self, places: Array) -> Array:
        """A row for each of these places in the view."""
        return interpolated(self.amounts, self.frame, places + np.array(self.corner))

    def on_grid(self, grid: Grid, shape: Shape) -> list[Mode]:
        """For a view of `shape` in the grid's first corner. The margin continues the nearer border."""
        variances = np.square(self.amounts).reshape(-1, len(self.modes)).mean(0).tolist()
        xp = grid.xp
        amounts = xp.asarray(np.moveaxis(self.amounts, -1, 0).copy())
        for axis, (total, n) in enumerate(zip(grid.shape, shape, strict=True)):
            if amounts.shape[axis + 1] > 1:
                pixels = np.arange(total)
                places = self.corner[axis] + np.where(pixels < (n + total) / 2, pixels, pixels - total)
                along = hats(amounts.shape[axis + 1], self.frame[axis], places)
                amounts = xp.moveaxis(xp.tensordot(xp.asarray(along), amounts, axes=((1,), (axis + 1,))), 0, axis + 1)
        return [
            Mode(grid.transform(grid.place(mode)), xp.asarray(amounts[index, ...], copy=True), variances[index])
            for index, mode in enumerate(self.modes)
        ]


def decomposed(psfs: Array, frame: Shape) -> tuple[Array, Variation]:
    """The mean PSF and the variation around it. `psfs` has an axis of nodes for each axis of `frame` in front."""
    nodes, support = psfs.shape[: len(frame)], psfs.shape[len(frame) :]
    rows = psfs.reshape(np.prod(nodes), -1)
    mean = rows.mean(0)
    departures = rows - mean
    energies, amounts = (np.flip(each, -1) for each in np.linalg.eigh((departures @ departures.T).astype(float)))
    remaining = energies.sum() - np.cumsum(energies)
    count = min(1 + np.count_nonzero(remaining > _LEFT_OUT * np.square(rows).sum()), MOST_MODES[len(frame)])
    amounts = amounts[:, :count].astype(np.float32)
    modes = (amounts.T @ departures).reshape(-1, *support)
    return mean.reshape(support), Variation(modes, amounts.reshape(*nodes, -1), frame, (0,) * len(frame))


def narrowed_field(nodes: Array, frame: Shape, share: float) -> tuple[Array, Variation]:
    """`decomposed`, with each PSF at this share of its width."""
    each = [narrowed(psf, share) for psf in nodes.reshape(-1, *nodes.shape[len(frame) :])]
    return decomposed(np.reshape(each, nodes.shape), frame)
