"""Moving a source's values, block by block, into memory or into another source."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_blinddeconv.lazy import tasks
from napari_blinddeconv.lazy.blocks import Window, blocks
from napari_blinddeconv.lazy.rounding import Loss, with_losses
from napari_blinddeconv.lazy.sources import Indexed, Source
from napari_blinddeconv.solver.arrays import Array


def loaded(source: Source, listen: tasks.Listener, *, cluster: bool) -> Array:
    values = np.empty(source.shape, source.dtype)
    windows = list(blocks(source.shape, source.block))
    if cluster and tasks.active_client():
        parts = tasks.each(_Fetch(source), windows, listen, at_once=1, cluster=True)
        for window, (block, notes) in zip(windows, parts, strict=True):
            values[window] = block
            source.take_notes(notes)
    else:
        tasks.each(_Copy(source, Indexed(values)), windows, listen, at_once=source.at_once, cluster=False)
    return values


def copy(
    source: Source, target: Source, listen: tasks.Listener, journal: Path | None = None, channel_axis: int | None = None
) -> list[Loss]:
    """Copy block by block, and tell what was lost to the target's type.

    Each block that is written leaves an entry in the folder `journal`, and is skipped by a later call.
    """
    windows = list(blocks(source.shape, source.block))
    earlier = [_entered(journal, window) if journal else None for window in windows]
    todo = [window for window, done in zip(windows, earlier, strict=True) if done is None]
    before = len(windows) - len(todo)

    def counted(finished: int, done: float) -> None:
        listen(before + finished, before + done)

    counted(0, 0)
    task = _Copy(source, target, journal, channel_axis)
    now = tasks.each(task, todo, counted, at_once=source.at_once, cluster=not source.in_memory)
    losses = []
    for done in (*filter(None, earlier), *now):
        source.take_notes(done.notes)
        losses += done.losses
    return losses


def entry_for(journal: Path, window: Window) -> Path:
    return journal / "_".join(str(part.start) for part in window)


@dataclass(frozen=True)
class _Done:
    losses: list[Loss]
    notes: list[Any]


def _entered(journal: Path, window: Window) -> _Done | None:
    try:
        entry = json.loads(entry_for(journal, window).read_bytes())
    except (FileNotFoundError, ValueError):  # a kill may have cut the entry short
        return None
    return _Done([Loss(**loss) for loss in entry["losses"]], entry["notes"])


@dataclass(frozen=True)
class _Fetch:
    source: Source

    def __call__(self, window: Window) -> tuple[Array, list[Any]]:
        return self.source.read(window), self.source.notes_on(window)


@dataclass(frozen=True)
class _Copy:
    source: Source
    target: Source
    journal: Path | None = None
    channel_axis: int | None = None

    def __call__(self, window: Window) -> _Done:
        first_channel = 0 if self.channel_axis is None else window[self.channel_axis].start
        values, losses = with_losses(self.source.read(window), self.target.dtype, self.channel_axis, first_channel)
        self.target.write(window, values)
        done = _Done(losses, self.source.notes_on(window))
        if self.journal:
            entry_for(self.journal, window).write_text(json.dumps(asdict(done)))
        return done
