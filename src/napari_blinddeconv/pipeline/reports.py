"""What became known of each frame and channel as it was restored, in a form that can be sent and stored."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

from napari_blinddeconv.pipeline.checking import Outcome
from napari_blinddeconv.tiling.inspection import Inspection

Index = tuple[int, int]  # a frame and a channel


@dataclass(frozen=True)
class Report:
    """What a frame's inspection found, and the `outcome` of its checks if it was restored."""

    saturation: float | None
    wrong_gain: float | None
    is_blank: bool
    flicker: float
    left_out: dict[str, int]
    outcome: Outcome | None
    slice_faults: Sequence[str] = ()
    resolution: Sequence[float] | None = None  # the FWHM that the result keeps along each axis
    is_clipped_to_black: bool = False
    restorer: str | None = None  # the name of the one that ran

    @property
    def is_doubtful(self) -> bool:
        return bool(self.outcome and self.outcome.faults)


def report_on(
    inspection: Inspection,
    outcome: Outcome | None = None,
    resolution: Sequence[float] | None = None,
    restorer: str | None = None,
) -> Report:
    return Report(
        saturation=inspection.saturation,
        wrong_gain=inspection.wrong_gain,
        is_blank=inspection.is_blank,
        flicker=float(inspection.flicker.size) if inspection.flicker else 0.0,
        left_out=inspection.left_out,
        outcome=outcome,
        slice_faults=inspection.slice_faults.names,
        resolution=resolution,
        is_clipped_to_black=bool(inspection.blacks),
        restorer=restorer,
    )


def as_note(index: Index, report: Report) -> dict[str, Any]:
    return asdict(report) | {"index": index}


def from_note(note: dict[str, Any]) -> tuple[Index, Report]:
    known = {declared.name for declared in fields(Report)}
    values = {name: value for name, value in note.items() if name in known}
    frame, channel = note["index"]
    if checked := values["outcome"]:
        values["outcome"] = Outcome(**checked | {name: tuple(checked[name]) for name in ("first_faults", "faults")})
    return (frame, channel), Report(**values)
