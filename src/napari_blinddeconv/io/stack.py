"""An array with what a file says about it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

GUESSED_AXES = "guessed_axes"
ORIGIN, TIME_STEP, TIME = "origin_um", "time_step_s", "time"
FILES, LUTS, IMAGEJ_MODE, BOUNDS = "files", "luts", "imagej_mode", "bounds"
WCS_TABLES, PLACEMENT = "wcs_tables", "placement"
FIELD = "plate_field"
# The metadata that says where and when an image was taken and how it is shown, and so holds for its result too.
INHERITED = (
    *(ORIGIN, TIME_STEP, TIME, FILES, PLACEMENT),
    *("header", "header_shape", WCS_TABLES, "xisf_properties"),
    *("channel_names", LUTS, IMAGEJ_MODE, BOUNDS),
)
# The metadata that may be a list with an entry for each channel.
BY_CHANNEL = "channel_names", "optics", LUTS
# More channels than this stay in one of napari's layers, with a slider.
MOST_LAYERS = 8


@dataclass(frozen=True, eq=False)
class Stack:
    """An image or a stack, as `read` gives it and as `deconvolve` and `write` take it.

    Attributes:
        data: The array. From `read`, it is a lazy dask array.
        axes: One of the letters T C Z Y X S for each axis, or None if the file does not name them.
        spacing: Micrometres per pixel along Z, Y and X, or None if unknown.
        name: The file's name without its suffix, and the image's own if the file holds several.
        metadata: Plain JSON values, each only if known: `channel_names`; `optics`, as a dict or a list with one for
            each channel; `luts`, each channel's colour as "RRGGBB" or as 256 of those, and `imagej_mode`; `gain`;
            `saturation`; `bayer`; `bounds`, the values of black and white; `guessed_axes`, if unnamed pages were
            taken for Z; `origin_um`, where the first pixel lies along each axis; `time`, in ISO form; `time_step_s`;
            a FITS `header` with its `header_shape` and `wcs_tables`; and `xisf_properties`. A folder has `files`,
            with each frame's `name`, `time`, `gain`, `saturation`, `origin_um` and own header `cards`. A plate's
            image has `plate_field`, such as "B/3/0".
            A file that this program saved also has its `kind`, `recipe`, `warnings` and `doubtful`.
        mask: Not zero where the file marks pixels as bad, or None.
        levels: Ever smaller copies of `data`, if the file has them.
        path: The file or folder that it was read from. None for a URL.
        variance: Each pixel's variance, from a FITS file's ERR, VAR, STAT or weight extension, or None.
        affine: To fuse it with other stacks, the homogeneous matrix that takes its indices along Z, Y and X to a space
            that they share. By default it follows from the spacing and from where its file or its layer lies.
    """

    data: Any
    axes: str | None = None
    spacing: tuple[float, ...] | None = None
    name: str = ""
    metadata: dict[str, Any] = field(default_factory=dict, repr=False)
    mask: Any = field(default=None, repr=False)
    levels: tuple[Any, ...] = field(default=(), repr=False)
    path: Path | None = None
    variance: Any = field(default=None, repr=False)
    affine: Any = field(default=None, repr=False)


def steps_of(stack: Stack) -> dict[str, float]:
    """The spacing by the letter of each spatial axis. It is empty if unknown."""
    return dict(zip([axis for axis in "ZYX" if axis in str(stack.axes)], stack.spacing or (), strict=False))
