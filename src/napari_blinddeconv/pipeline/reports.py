"""What became known of each frame and channel as it was restored, in a form that can be sent and stored."""

from dataclasses import asdict, dataclass
from typing import Any

from napari_blinddeconv.pipeline.checking import Outcome
from napari_blinddeconv.tiling.recording import Recording

Index = tuple[int, int]  # a frame and a channel


@dataclass(frozen=True)
class Report:
    """A frame's recording, and the `outcome` of its checks if it was restored."""

    saturation: float | None
    wrong_gain: float | None
    is_blank: bool
    is_unlabelled_mosaic: bool
    flicker: float
    left_out: dict[str, int]
    outcome: Outcome | None

    @property
    def is_doubtful(self) -> bool:
        return self.is_unlabelled_mosaic or bool(self.outcome and self.outcome.faults)


def report_on(recording: Recording, outcome: Outcome | None = None) -> Report:
    return Report(
        saturation=recording.saturation,
        wrong_gain=recording.wrong_gain,
        is_blank=recording.is_blank,
        is_unlabelled_mosaic=bool(recording.is_unlabelled_mosaic),
        flicker=float(recording.flicker.size) if recording.flicker else 0.0,
        left_out=recording.left_out,
        outcome=outcome,
    )


def as_note(index: Index, report: Report) -> dict[str, Any]:
    return asdict(report) | {"index": index}


def from_note(note: dict[str, Any]) -> tuple[Index, Report]:
    values = dict(note)
    frame, channel = values.pop("index")
    if checked := values["outcome"]:
        values["outcome"] = Outcome(checked["width"], tuple(checked["first_faults"]), tuple(checked["faults"]))
    return (frame, channel), Report(**values)
