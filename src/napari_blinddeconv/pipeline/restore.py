"""The second step: the restored image as a source, each tile of which is solved when it is read."""

import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_blinddeconv.lazy import tasks
from napari_blinddeconv.lazy.blocks import Window, blocks, inside, overlap, shape_of, window_of
from napari_blinddeconv.lazy.sources import Source
from napari_blinddeconv.pipeline.bursts.fusing import Fusion
from napari_blinddeconv.pipeline.options import EFFORTS, Options
from napari_blinddeconv.solver import restoration
from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.numerics import cores, heartbeat
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import Survey
from napari_blinddeconv.tiling.tiles import Plan, with_halo

# What was measured is kept for this many frames and channels.
_REMEMBERED = 2


@dataclass(eq=False)
class Restored(Source):
    """It has the axes of the scene's image. `kernels` and `unchanged` are by frame and channel, or have one for all."""

    scene: Scene
    options: Options
    kernels: Array
    unchanged: Array
    given: bool  # whether the PSFs came from the user
    plan: Plan

    def __post_init__(self) -> None:
        frames, *rest = self.scene.image.shape
        self.shape, self.dtype = (1 if self.options.frames == "fuse" else frames, *rest), np.dtype(np.float32)
        # dask may start a tile on every core, but the budget holds only so many.
        self._room, self._lock = threading.Semaphore(self.plan.at_once), threading.Lock()
        self._measured: dict[tuple[int, int], Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Restored, (self.scene, self.options, self.kernels, self.unchanged, self.given, self.plan)

    @property
    def block(self) -> Shape:
        sides = zip(self.plan.tile, self.scene.strides, self.shape[3:], strict=True)
        return 1, 1, self.shape[2], *(min(side * stride, n) for side, stride, n in sides)

    @property
    def at_once(self) -> int:
        return self.plan.at_once

    @property
    def paths(self) -> tuple[Path, ...]:
        sources = self.scene.image, *self.scene.excludes, self.scene.region
        return tuple(path for source in sources if source for path in source.paths)

    def read(self, window: Window) -> Array:
        values = np.empty(shape_of(window), self.dtype)
        for tile in blocks(self.shape, self.block, window):
            with self._room, cores.solving(tasks.worker_threads()):
                solved, corner = self._solved(tile)
            part = overlap(tile, window)
            values[inside(part, window)] = solved[None, None][inside(part, corner)]
        return values

    def _solved(self, tile: Window) -> tuple[Array, Window]:
        """The tile with its halo, and where that lies in the result."""
        frame, channel, window = tile[0].start, tile[1].start, with_halo(self.scene.cells_over(tile[3:]), self.plan)
        if self.options.frames == "fuse":
            values = self._fusion(channel).tile(window)
        else:
            values = self._restored(frame, channel, window)
        return self.scene.as_given(values), (*tile[:3], *self.scene.pixels_of(window))

    def _restored(self, frame: int, channel: int, window: Window) -> Array:
        scene, options, index = self.scene, self.options, (frame % len(self.kernels), channel % self.kernels.shape[1])
        if self.unchanged[index]:
            return scene.piece(frame, channel, window).values
        survey: Survey = self._once((frame, channel), lambda: Survey(scene, frame, channel))
        whole = survey.whole and window == window_of(scene.shape)
        piece = survey.piece if whole else scene.piece(frame, channel, window)
        out, level = piece.values.copy(), survey.saturation.level_in(piece)
        for colour in range(scene.colours):
            view = piece.sample(colour, level)
            sample, effort = view if whole else survey.sample(colour), EFFORTS[options.effort]
            for done in restoration.restore(
                view, sample, self.kernels[index], options.restorer, options.strength, effort, out[colour]
            ):
                heartbeat.beat((colour + done) / scene.colours)
        return out

    def _fusion(self, channel: int) -> Fusion:
        kernels = np.broadcast_to(self.kernels, (self.scene.frames, self.scene.channels, *self.kernels.shape[2:]))
        fusion: Fusion = self._once(
            (0, channel), lambda: Fusion(self.scene, channel, self.options, kernels[:, channel], self.given)
        )
        return fusion

    def _once(self, index: tuple[int, int], measure: Any) -> Any:
        if self.plan.tile == self.plan.shape:
            return measure()
        with self._lock:
            if index not in self._measured:
                for stale in list(self._measured)[: 1 - _REMEMBERED]:
                    del self._measured[stale]
                self._measured[index] = measure()
            return self._measured[index]
