"""Progress reports."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.lazy import tasks
from napari_blinddeconv.solver.arrays import Array

STAGES = {
    "select": "Choosing and aligning frames",
    "estimate": "Estimating the PSF",
    "restore": "Restoring",
    "write": "Writing",
    "read": "Reading",
    "score": "Scoring",
    "repeat": "Running again under fresh noise",
}

# The time left is told once a stage has run for this many seconds.
_SETTLED = 0.5


@dataclass(frozen=True, kw_only=True, eq=False)
class Progress:
    """A report from a running call.

    Attributes:
        stage: "select" for the frames of a video, "estimate", "read" before a run that can be resumed, "restore", or
            "write" while a `Stack` is saved. In `assess`, "score" or "repeat".
        fraction: The share of the whole call that is done. It rises to 1.
        psf: The PSF in hand. Early in an estimate it is at a coarser scale than the image.
        tiles: The number of tiles in this stage, or of PSFs while they are estimated.
        tiles_done: How many of those are finished.
        seconds_left: Until the call returns, at this stage's pace so far. None at first.
    """

    stage: str
    fraction: float
    psf: Array = field(repr=False)
    tiles: int = 1
    tiles_done: int = 0
    seconds_left: float | None = None


Listener = Callable[[Progress], object]


class Meter:
    """Turns what the tasks of one call say into `Progress` records."""

    def __init__(self, progress: Listener | None) -> None:
        if progress is not None and not callable(progress):
            raise InputError(f"progress must be a function that takes a Progress, or None, not {progress!r}.")
        self._progress = progress
        self._fraction = 0.0

    def stage(self, name: str, count: int, psf: Array, end: float = 1.0) -> tasks.Listener:
        """A listener for `count` tasks, which take the call from where it is to the fraction `end`."""
        start = self._fraction
        began = time.monotonic()
        first: float | None = None

        def listen(finished: int, done: float, latest: Array | None = None) -> None:
            nonlocal psf, first
            psf = psf if latest is None else latest
            self._fraction = max(self._fraction, end - (1 - done / count) * (end - start))
            first = self._fraction if first is None else first  # a resumed run does not start at zero
            elapsed = time.monotonic() - began
            gained = self._fraction - first
            left = elapsed * (1 - self._fraction) / gained if elapsed > _SETTLED and gained else None
            if self._progress is not None:
                self._progress(
                    Progress(
                        stage=name,
                        fraction=self._fraction,
                        psf=psf.copy(),
                        tiles=count,
                        tiles_done=finished,
                        seconds_left=left,
                    )
                )

        return listen


def part_of(progress: Listener, index: int, count: int, report: Progress) -> None:
    """Pass on a report from one of `count` runs as a report on them all."""
    left = report.seconds_left if index + 1 == count else None
    progress(replace(report, fraction=(index + report.fraction) / count, seconds_left=left))


def worded(progress: Progress) -> str:
    unit = "PSFs" if progress.stage == "estimate" else "tiles"
    counted = f", {progress.tiles_done} of {progress.tiles} {unit} done" if progress.tiles > 1 else ""
    return f"{STAGES[progress.stage]}{counted}{_time_left(progress.seconds_left)}"


def _time_left(seconds: float | None) -> str:
    if seconds is None:
        return ""
    if seconds > 7200:
        return f", {seconds / 3600:.0f} h left"
    if seconds > 120:
        return f", {seconds / 60:.0f} min left"
    return f", {seconds:.0f} s left"
