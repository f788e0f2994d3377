"""An array with what a file says about it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

GUESSED_AXES = "guessed_axes"
ORIGIN, TIME_STEP = "origin_um", "time_step_s"
# The metadata that says where an image lies in the world, and so holds for its result too.
PLACE = ORIGIN, TIME_STEP, "header", "header_shape", "wcs_tables", "xisf_properties", "placement"


@dataclass(frozen=True, eq=False)
class Stack:
    """An image or a stack, as `read` gives it and as `deconvolve` and `write` take it.

    Attributes:
        data: The array. From `read`, it is a lazy dask array.
        axes: One of the letters T C Z Y X S for each axis, or None if the file does not name them.
        spacing: Micrometres per pixel along Z, Y and X, or None if unknown.
        name: The file's name without its suffix, and the image's own if the file holds several.
        metadata: Plain JSON values, each only if known: `channel_names`; `optics`, as a dict or a list with one for
            each channel; `gain`; `saturation`; `bayer`; `guessed_axes`, if unnamed pages were taken for Z;
            `origin_um`, where the first pixel lies along each axis; `time_step_s`; a FITS `header` with its
            `header_shape` and `wcs_tables`; and `xisf_properties`. A file that this program saved also has its `kind`,
            `recipe`, `warnings` and `doubtful`.
        mask: Not zero where the file marks pixels as bad, or None.
        levels: Ever smaller copies of `data`, if the file has them.
        path: The file or folder that it was read from. None for a URL.
    """

    data: Any
    axes: str | None = None
    spacing: tuple[float, ...] | None = None
    name: str = ""
    metadata: dict[str, Any] = field(default_factory=dict, repr=False)
    mask: Any = field(default=None, repr=False)
    levels: tuple[Any, ...] = field(default=(), repr=False)
    path: Path | None = None


def steps_of(stack: Stack) -> dict[str, float]:
    """The spacing by the letter of each spatial axis. It is empty if unknown."""
    return dict(zip([axis for axis in "ZYX" if axis in str(stack.axes)], stack.spacing or (), strict=False))
