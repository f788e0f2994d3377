"""The second step: the restored image as a source, each tile of which is solved when it is read."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from napari_blinddeconv.lazy import tasks
from napari_blinddeconv.lazy.blocks import Window, blocks, inside, overlap, shape_of, window_of
from napari_blinddeconv.lazy.memory import release_freed
from napari_blinddeconv.lazy.sources import Source
from napari_blinddeconv.pipeline.bursts.frames import Frames
from napari_blinddeconv.pipeline.bursts.placement import Glimpse
from napari_blinddeconv.pipeline.checking import Outcome, checked
from napari_blinddeconv.pipeline.devices.sharing import Devices
from napari_blinddeconv.pipeline.frame_solver import FrameSolver, frames_behind
from napari_blinddeconv.pipeline.options import EFFORTS, Options
from napari_blinddeconv.pipeline.psf_field import PsfField
from napari_blinddeconv.pipeline.reports import Index, Report, as_note, from_note, report_on
from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.numerics import cores, heartbeat
from napari_blinddeconv.tiling.inspection import Inspection
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import inspection_of
from napari_blinddeconv.tiling.tiles import Plan, with_halo

# What was measured is kept for this many frames and channels.
_REMEMBERED = 2
# An iteration takes about this many transforms of the image. It only paces the progress.
_TRANSFORMS = 6
_ITERATIONS = 30


@dataclass(frozen=True)
class _EarlyCheck:
    """What comes back from a check, which may have run on another machine. `values` are the whole frame's, if any."""

    report: Report
    inspections: dict[Index, Inspection]
    glimpse: Glimpse | None
    values: Array | None


@dataclass(eq=False)
class Restored(Source):
    """It has the axes of the scene's image. `kernels`, `unchanged` and `unsure` are as in `Psfs`."""

    scene: Scene
    options: Options
    kernels: Array
    unchanged: Array
    unsure: Array
    given: bool  # whether the PSFs came from the user
    plan: Plan
    psf_field: PsfField | None = None
    recorded: Scene | None = None  # the input, if `scene` holds only a selection of its frames
    reports: dict[Index, Report] = field(default_factory=dict)  # on those that were checked so far

    def __post_init__(self) -> None:
        frames, *rest = self.scene.image.shape
        self._frames_in_each = frames if self.options.frames == "fuse" else 1
        self.shape = (frames // self._frames_in_each, *rest)
        self.dtype = np.dtype(np.float32)
        # dask may start a tile on every core, but the budget holds only so many.
        self._room = threading.Semaphore(self.plan.at_once)
        self._lock = threading.Lock()
        self._devices = Devices(self.options.device, self.plan)
        self._solvers: dict[Index, FrameSolver] = {}
        self._solved_early: dict[Index, Array] = {}
        self.glimpses: dict[int, Glimpse] = {}  # by channel, of a fused image once it is checked

    def __reduce__(self) -> tuple[Any, ...]:
        return Restored, tuple(getattr(self, declared.name) for declared in fields(self))

    @property
    def block(self) -> Shape:
        sides = zip(self.plan.tile, self.scene.strides, self.shape[3:], strict=True)
        return 1, 1, self.shape[2], *(min(side * stride, n) for side, stride, n in sides)

    @property
    def at_once(self) -> int:
        return self.plan.at_once

    @property
    def paths(self) -> tuple[Path, ...]:
        scene = self.recorded or self.scene
        sources = scene.image, *scene.excludes, scene.region
        return tuple(path for source in sources if source for path in source.paths)

    def read(self, window: Window) -> Array:
        values = np.empty(shape_of(window), self.dtype)
        for tile in blocks(self.shape, self.block, window):
            with self._room, cores.solving(tasks.worker_threads()):
                solved, corner = self._solved(tile)
                if self.plan.tile != self.plan.shape:
                    release_freed()
            part = overlap(tile, window)
            values[inside(part, window)] = solved[None, None][inside(part, corner)]
        return values

    def notes_on(self, window: Window) -> list[Any]:
        indices = product(range(window[0].start, window[0].stop), range(window[1].start, window[1].stop))
        return [as_note(index, self.reports[index]) for index in indices if index in self.reports]

    def take_notes(self, notes: list[Any]) -> None:
        self.reports.update(map(from_note, notes))

    def check_early(self, indices: Sequence[Index], listen: tasks.Listener) -> None:
        """Check these frames and channels before they are read, so that a lazy result can say what was found."""
        checks = tasks.each(self._early_check, indices, listen, at_once=self.at_once, cluster=True)
        for index, check in zip(indices, checks, strict=True):
            self.scene.inspections.update(check.inspections)
            self.reports[index] = check.report
            if check.glimpse:
                self.glimpses[index[1]] = check.glimpse
            if check.values is not None:
                self._solved_early[index] = check.values

    def _early_check(self, index: Index) -> _EarlyCheck:
        values = None
        if self.is_unchanged(index):
            self.reports[index] = report_on(inspection_of(self.scene, *index), Outcome())
        else:
            solver = self._new_solver(index)
            self._expect_work_on(solver.checked_window)
            values = self._check(index, solver, solver.checked_window)
            if solver.checked_window != window_of(self.scene.shape) or self.plan.tile != self.plan.shape:
                values = None
        return _EarlyCheck(self.reports[index], dict(self.scene.inspections), self.glimpses.get(index[1]), values)

    def _solved(self, tile: Window) -> tuple[Array, Window]:
        """The tile with its halo, and where that lies in the result."""
        window = with_halo(self.scene.cells_over(tile[3:]), self.plan)
        values = self._restored((tile[0].start, tile[1].start), window)
        return self.scene.as_given(values), (*tile[:3], *self.scene.pixels_of(window))

    def _restored(self, index: Index, window: Window) -> Array:
        if self.is_unchanged(index):
            return self.scene.piece(*index, window).values
        if (values := self._solved_early.pop(index, None)) is not None:
            return values
        self._expect_work_on(window)
        if self.plan.tile != self.plan.shape:
            solver = self._shared_solver(index)
        else:
            solver = self._new_solver(index)
            if index not in self.reports:
                return self._check(index, solver, window)
        outcome = self.reports[index].outcome
        assert outcome is not None
        return solver.attempt(window, outcome).values

    def is_unchanged(self, index: Index) -> bool:
        return self.options.frames != "fuse" and bool(self.unchanged[_within(index, self.unchanged)])

    def psf_of(self, index: Index) -> Array:
        return np.asarray(self.kernels[_within(index, self.kernels)])

    def _new_solver(self, index: Index) -> FrameSolver:
        scene, (frame, channel) = self.scene, index
        behind = range(frame * self._frames_in_each, (frame + 1) * self._frames_in_each)
        kernels = np.stack([self.psf_of((each, channel)) for each in behind])
        frames = frames_behind(scene, index, self.options, kernels if self.given else None)
        return FrameSolver(scene, self.options, frames, kernels, self._nodes(channel), self._devices, channel)

    def _expect_work_on(self, window: Window) -> None:
        iterations = getattr(self.options.restorer, "iterations", _ITERATIONS) * EFFORTS[self.options.effort]
        pixels = math.prod(shape_of(window)) * self.scene.colours * (1 + self._frames_in_each) / 2
        heartbeat.expect(_TRANSFORMS * iterations * pixels)

    def _nodes(self, channel: int) -> Array | None:
        """The channel's PSFs by node, if they differ."""
        if self.psf_field is None:
            return None
        nodes = self.psf_field.psfs[channel % len(self.psf_field.psfs)]
        return None if (nodes == nodes[(0,) * len(self.psf_field.shape)]).all() else nodes

    def _shared_solver(self, index: Index) -> FrameSolver:
        """One for all the tiles of a frame and channel, which is checked before the first of them."""
        with self._lock:
            if index not in self._solvers:
                for stale in list(self._solvers)[: 1 - _REMEMBERED]:
                    del self._solvers[stale]
                self._solvers[index] = self._new_solver(index)
            solver = self._solvers[index]
            if index not in self.reports:
                self._check(index, solver, solver.checked_window)
            return solver

    def _check(self, index: Index, solver: FrameSolver, window: Window) -> Array:
        """Restore `window`, which holds the solver's checked one, and remember the outcome."""
        part = inside(solver.checked_window, window)
        # A restorer that was asked for by name gives its own result, whatever that is like.
        backs_off = self.options.restorer.name == "auto"
        is_unsure = bool(self.unsure[_within(index, self.unsure)])
        outcome, values = checked(
            lambda tried: solver.attempt(window, tried).cropped(part), backs_off, is_unsure, self._frames_in_each > 1
        )
        self.reports[index] = report_on(inspection_of(self.scene, *index), outcome, solver.resolution(outcome))
        if isinstance(solver.frames, Frames):
            self.glimpses[index[1]] = Glimpse(window, values, solver.frames.shifts)
        return values


def _within(index: Index, array: Array) -> Index:
    """Of an array by frame and channel, which may have one for all."""
    return index[0] % array.shape[0], index[1] % array.shape[1]
