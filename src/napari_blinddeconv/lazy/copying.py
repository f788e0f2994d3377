"""Moving a source's values, block by block, into memory or into another source."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_blinddeconv.lazy import tasks
from napari_blinddeconv.lazy.blocks import Window, blocks
from napari_blinddeconv.lazy.sources import Indexed, Source
from napari_blinddeconv.solver.arrays import Array


def loaded(source: Source, listen: tasks.Listener, *, cluster: bool) -> Array:
    values = np.empty(source.shape, source.dtype)
    windows = list(blocks(source.shape, source.block))
    if cluster and tasks.active_client():
        parts = tasks.each(source.read, windows, listen, at_once=1, cluster=True)
        for window, block in zip(windows, parts, strict=True):
            values[window] = block
    else:
        tasks.each(_Copy(source, Indexed(values), None), windows, listen, at_once=source.at_once, cluster=False)
    return values


def copy(source: Source, target: Source, listen: tasks.Listener, journal: Path | None = None) -> int:
    """Copy block by block, and count the values that the target's type could not hold.

    Each block that is written leaves a file in the folder `journal`, and is skipped by a later call.
    """
    task = _Copy(source, target, journal)
    windows = list(blocks(source.shape, source.block))
    recorded = [task.recorded(window) for window in windows]
    todo = [window for window, lost in zip(windows, recorded, strict=True) if lost is None]
    before = len(windows) - len(todo)

    def counted(finished: int, done: float) -> None:
        listen(before + finished, before + done)

    counted(0, 0)
    lost = tasks.each(task, todo, counted, at_once=source.at_once, cluster=not source.in_memory)
    return sum(lost) + sum(filter(None, recorded))


def converted(values: Array, dtype: np.dtype[np.generic]) -> tuple[Array, int]:
    """`values` in another type, and how many of them that type could not hold. NaN becomes the integer 0."""
    if np.can_cast(values.dtype, dtype):
        return values.astype(dtype, copy=False), 0
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            held = values.astype(dtype)
        return held, int(np.count_nonzero(np.isinf(held) & np.isfinite(values)))
    whole = np.rint(values, dtype=np.float64)
    limits = np.iinfo(dtype.name)
    held = np.nan_to_num(whole).clip(limits.min, np.nextafter(limits.max + 1.0, 0))
    return held.astype(dtype), int(np.count_nonzero(np.floor(held) != whole))


@dataclass(frozen=True)
class _Copy:
    source: Source
    target: Source
    journal: Path | None

    def __call__(self, window: Window) -> int:
        values, lost = converted(self.source.read(window), self.target.dtype)
        self.target.write(window, values)
        if self.journal:
            self._entry(self.journal, window).write_text(f"{lost}\n")
        return lost

    def recorded(self, window: Window) -> int | None:
        entry = self.journal and self._entry(self.journal, window)
        text = entry.read_text() if entry and entry.exists() else ""
        return int(text) if text.endswith("\n") else None  # a kill may have cut the entry short

    @staticmethod
    def _entry(journal: Path, window: Window) -> Path:
        return journal / "_".join(str(part.start) for part in window)
