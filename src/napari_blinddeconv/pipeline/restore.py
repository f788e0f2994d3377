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
from napari_blinddeconv.lazy.blocks import Window, blocks, coarser, finer, inside, overlap, shape_of, window_of
from napari_blinddeconv.lazy.memory import release_freed
from napari_blinddeconv.lazy.sources import Source
from napari_blinddeconv.pipeline.checking import Attempt, Outcome, checked, checked_like
from napari_blinddeconv.pipeline.devices.sharing import Devices
from napari_blinddeconv.pipeline.frame_solver import FrameSolver, Recordings
from napari_blinddeconv.pipeline.fusion.frames import Frames
from napari_blinddeconv.pipeline.fusion.placement import Glimpse
from napari_blinddeconv.pipeline.fusion.view_solver import Views, ViewSolver
from napari_blinddeconv.pipeline.options import EFFORTS, Options
from napari_blinddeconv.pipeline.psf_field import PsfField
from napari_blinddeconv.pipeline.reports import Index, Report, as_note, from_note, report_on
from napari_blinddeconv.pipeline.skies import sightings
from napari_blinddeconv.pipeline.skies.frame import SkySolver, SourceLists
from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.numerics import cores, heartbeat
from napari_blinddeconv.solver.numerics.resampling import binned, repeated
from napari_blinddeconv.tiling.inspection import Inspection
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import Survey, inspection_of
from napari_blinddeconv.tiling.tiles import Plan, with_halo

# What was measured is kept for this many frames and channels.
_REMEMBERED = 2
# An iteration takes about this many transforms of the image. It only paces the progress.
_TRANSFORMS = 6
_ITERATIONS = 30


@dataclass(frozen=True)
class _EarlyCheck:
    """What comes back from a check, which may have run on another machine. `attempt` is the whole frame's, if any."""

    report: Report
    inspections: dict[Index, Inspection]
    glimpse: Glimpse | None
    attempt: Attempt | None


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
    is_sky: bool = False
    brightness: float = 1.0  # of the result's pixels, over that of the scene's
    cutoffs: list[tuple[float, ...] | None] | None = None  # as in `Psfs`
    reports: dict[Index, Report] = field(default_factory=dict)  # on those that were checked so far

    def __post_init__(self) -> None:
        frames, layout = self.scene.frames, self.scene.layout.finer(self.options.upsample)
        self._frames_in_each = frames if self.options.frames == "fuse" else 1
        self.shape = (frames // self._frames_in_each, *map(layout.length, layout.order[1:]))
        self.dtype = np.dtype(np.float32)
        # dask may start a tile on every core, but the budget holds only so many.
        self._room = threading.Semaphore(self.plan.at_once)
        self._lock = threading.Lock()
        self._devices = Devices(self.options.device, self.plan)
        self._solvers: dict[Index, FrameSolver] = {}
        self._solved_early: dict[Index, Attempt] = {}
        self._leading_lock = threading.Lock()
        self._source_lists: dict[Index, SourceLists] = {}
        self.sightings: dict[tuple[int, ...], Array] = {}  # of a sky's stars, in the tiles that were solved so far
        self.glimpses: dict[int, Glimpse] = {}  # by channel, of a fused image once it is checked

    def __reduce__(self) -> tuple[Any, ...]:
        return Restored, tuple(getattr(self, declared.name) for declared in fields(self))

    @property
    def block(self) -> Shape:
        tile = self.scene.pixels_of(window_of(self.plan.tile))
        return 1, 1, self.shape[2], *shape_of(finer(tile, self.options.upsample))

    @property
    def at_once(self) -> int:
        return self.plan.at_once

    @property
    def paths(self) -> tuple[Path, ...]:
        scene = self.recorded or self.scene
        sources = scene.image, *scene.excludes, scene.region, scene.variance
        return tuple(path for source in sources if source for path in source.paths)

    def read(self, window: Window) -> Array:
        return np.asarray(self.read_layers(window, 1)[0])

    def read_layers(self, window: Window, count: int) -> Array:
        """Along a new first axis the image, and if the `count` is 2 the same without a sky's stars."""
        values = np.empty((count, *shape_of(window)), self.dtype)
        for tile in blocks(self.shape, self.block, window):
            with self._room, cores.solving(tasks.worker_threads()):
                layers, corner = self._solved(tile, count)
                if self.plan.tile != self.plan.shape:
                    release_freed()
            part = overlap(tile, window)
            for out, solved in zip(values, layers, strict=True):
                out[inside(part, window)] = solved[None, None][inside(part, corner)]
        return values

    def has_sightings_in(self, tile: Window) -> bool:
        return _key_of(tile) in self.sightings

    def notes_on(self, window: Window) -> list[Any]:
        indices = product(range(window[0].start, window[0].stop), range(window[1].start, window[1].stop))
        notes = [as_note(index, self.reports[index]) for index in indices if index in self.reports]
        keys = (_key_of(tile) for tile in blocks(self.shape, self.block, window) if self.has_sightings_in(tile))
        return notes + [{"tile": key, "stars": self.sightings[key].tolist()} for key in keys]

    def take_notes(self, notes: list[Any]) -> None:
        self.reports.update(from_note(note) for note in notes if "index" in note)
        for note in (note for note in notes if "tile" in note):
            self.sightings[tuple(note["tile"])] = np.reshape(note["stars"], (-1, sightings.NONE.shape[1]))

    def check_early(self, indices: Sequence[Index], listen: tasks.Listener) -> None:
        """Check these frames and channels before they are read, so that a lazy result can say what was found."""
        checks = tasks.each(self._early_check, indices, listen, at_once=self.at_once, cluster=True)
        for index, check in zip(indices, checks, strict=True):
            self.scene.inspections.update(check.inspections)
            self.reports[index] = check.report
            if check.glimpse:
                self.glimpses[index[1]] = check.glimpse
            if check.attempt is not None:
                self._solved_early[index] = check.attempt

    def _early_check(self, index: Index) -> _EarlyCheck:
        attempt = None
        if self.is_unchanged(index):
            self.reports[index] = report_on(inspection_of(self.scene, *index), Outcome())
        else:
            solver = self._new_solver(index)
            self._expect_work_on(solver.checked_window)
            attempt = self._check(index, solver, solver.checked_window)
            if solver.checked_window != window_of(self.scene.shape) or self.plan.tile != self.plan.shape:
                attempt = None
        return _EarlyCheck(self.reports[index], dict(self.scene.inspections), self.glimpses.get(index[1]), attempt)

    def _solved(self, tile: Window, count: int) -> tuple[list[Array], Window]:
        """So many layers of the tile with its halo, and where that lies in the result."""
        index, factor, stars = (tile[0].start, tile[1].start), self.options.upsample, sightings.NONE
        window = with_halo(self.scene.cells_over(coarser(tile[3:], factor)), self.plan)
        if self.is_unchanged(index):
            layers = [repeated(self.scene.as_stored(*index, window), factor)] * count
        else:
            attempt = self._restored(index, window)
            starless = attempt.values if attempt.starless is None else attempt.starless
            layers = [self.scene.as_given(each, index[1]) for each in (attempt.values, starless)[:count]]
            stars = stars if attempt.sightings is None else sightings.within(attempt.sightings, tile[3:])
        if self.is_sky:
            self.sightings[_key_of(tile)] = sightings.scaled(stars, self.brightness)
        if self.brightness != 1:
            colours = self.scene.layout.colours  # alpha holds no light
            layers = [np.concatenate([self.brightness * each[:colours], each[colours:]]) for each in layers]
        return layers, (*tile[:3], *finer(self.scene.pixels_of(window), factor))

    def _restored(self, index: Index, window: Window) -> Attempt:
        if (attempt := self._solved_early.pop(index, None)) is not None:
            return attempt
        self._expect_work_on(window)
        if self.plan.tile != self.plan.shape:
            solver = self._shared_solver(index)
        else:
            solver = self._new_solver(index)
            if index not in self.reports:
                return self._check(index, solver, window)
        outcome = self.reports[index].outcome
        assert outcome is not None
        return solver.attempt(window, outcome).without_checks()

    def is_unchanged(self, index: Index) -> bool:
        return self.options.frames != "fuse" and bool(self.unchanged[_within(index, self.unchanged)])

    def psf_of(self, index: Index) -> Array:
        return np.asarray(self.kernels[_within(index, self.kernels)])

    def _new_solver(self, index: Index) -> FrameSolver:
        scene, (frame, channel) = self.scene, index
        behind = range(frame * self._frames_in_each, (frame + 1) * self._frames_in_each)
        kernels = np.stack([self.psf_of((each, channel)) for each in behind])
        frames = frames_behind(scene, index, self.options, kernels if self.given else None)
        arguments = (
            scene,
            self.options,
            frames,
            kernels,
            self._nodes(channel),
            self._devices,
            index,
            self.is_sky,
            self.cutoffs[channel] if self.cutoffs else None,
        )
        if not self.is_sky:
            return (ViewSolver if scene.views else FrameSolver)(*arguments)
        # Seeing changes from frame to frame.
        refits = scene.colours > 1 or (scene.frames > len(self.kernels) and not (self.given or scene.cube_scenery))
        lists, star_size = self._lists_for(index), self.options.star_size
        return SkySolver(*arguments, lists=lists, refits=refits, star_size=star_size)

    def _lists_for(self, index: Index) -> SourceLists | None:
        """None for a grey image, which finds its own sources."""
        (frame, channel), scene = index, self.scene
        channels = range(scene.channels) if scene.channels_are_alike else range(channel, channel + 1)
        if len(channels) * scene.colours == 1:
            return None
        kernels = np.array([self.psf_of((frame, each)) for each in channels if not self.is_unchanged((frame, each))])
        new = SourceLists(scene, frame, channels, kernels, self._nodes(channels[len(channels) // 2]))
        for stale in list(self._source_lists)[: -_REMEMBERED - self.at_once]:
            self._source_lists.pop(stale, None)
        return self._source_lists.setdefault((frame, channels[0]), new)

    def _leader_of(self, index: Index) -> Index:
        """The frame and channel whose checks decide how this one is restored: light curves and spectra need one way."""
        frame = self.shape[0] // 2 if self.is_sky and len(self.kernels) == 1 else index[0]
        leader = frame, self.shape[1] // 2 if self.scene.cube_scenery else index[1]
        return index if self.is_unchanged(leader) else leader

    def _outcome_of(self, leader: Index) -> Outcome:
        with self._leading_lock:
            if leader not in self.reports and (attempt := self._early_check(leader).attempt):
                self._solved_early[leader] = attempt
        return self.reports[leader].outcome or Outcome()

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

    def _check(self, index: Index, solver: FrameSolver, window: Window) -> Attempt:
        """Restore `window`, which holds the solver's checked one, and remember the outcome."""
        part = inside(solver.checked_window, window)
        # A restorer that was asked for by name gives its own result, whatever that is like.
        backs_off = self.options.restorer.name == "auto"
        is_unsure = bool(self.unsure[_within(index, self.unsure)])

        def attempt_with(tried: Outcome) -> Attempt:
            return solver.attempt(window, tried).cropped(part)

        if backs_off and (leader := self._leader_of(index)) != index:
            outcome, attempt = checked_like(attempt_with, self._outcome_of(leader))
        else:
            outcome, attempt = checked(attempt_with, backs_off, is_unsure, self._frames_in_each > 1)
        self.reports[index] = report_on(
            inspection_of(self.scene, *index), outcome, solver.resolution(outcome), solver.algorithm
        )
        if isinstance(solver.frames, Frames):
            self.glimpses[index[1]] = Glimpse(
                window, binned(attempt.values, (self.options.upsample,) * 2), solver.frames.shifts
            )
        return attempt


def frames_behind(scene: Scene, index: Index, options: Options, given: Array | None) -> Recordings:
    """Those that make the result's frame and channel at `index`. `given` are their PSFs, if the user gave them."""
    if scene.views:
        return Views(scene, index[1])
    if options.frames == "fuse":
        return Frames(scene, index[1], options, given)
    return Survey(scene, *index)


def _key_of(tile: Window) -> tuple[int, ...]:
    return tuple(span.start for span in (*tile[:2], *tile[3:]))


def _within(index: Index, array: Array) -> Index:
    """Of an array by frame and channel, which may have one for all."""
    return index[0] % array.shape[0], index[1] % array.shape[1]
