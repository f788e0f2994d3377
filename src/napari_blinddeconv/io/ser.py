"""SER video, as planetary capture programs write it."""

import math
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_blinddeconv.errors import DamageError
from napari_blinddeconv.io import facts, limits
from napari_blinddeconv.io.access import Raw
from napari_blinddeconv.io.assembly import Found
from napari_blinddeconv.lazy.blocks import Window, window_of
from napari_blinddeconv.lazy.sources import Source, Wrapper
from napari_blinddeconv.solver.arrays import Array

_HEADER = 178
_MONO = 0
_RGB = 100
_BGR = 101
_MOSAICS = dict(zip((8, 9, 10, 11, 16, 17, 18, 19), facts.BAYER_PATTERNS, strict=True))
# The byte order that the flag names is overruled if the other makes the image this many times smoother.
_SMOOTHER = 1.5
# It is judged on about this many pixels from each of this many frames.
_JUDGED_PIXELS, _JUDGED_FRAMES = 2**18, 16
# After the frames may come a time for each: 8 bytes that count tenths of a microsecond since the year 1.
_TIME_BYTES, _TICKS = 8, 10_000_000
_SINCE_1990, _UNTIL_2200 = (year * 365.25 * 86400 * _TICKS for year in (1990, 2200))


def read(path: Path) -> list[Found]:
    with path.open("rb") as file:
        header = file.read(_HEADER)
    if len(header) < _HEADER:
        raise DamageError("it is cut short in its header")
    colour, flag, width, height, depth, counted = struct.unpack_from("<6i", header, 18)
    if colour not in (_MONO, _RGB, _BGR, *_MOSAICS):
        raise DamageError(f"its header names the unknown colour format {colour}")
    if not 1 <= depth <= 16:
        raise DamageError(f"its header claims {depth} bits for each pixel")
    frame = (height, width, 3) if colour in (_RGB, _BGR) else (height, width)
    limits.check_shape(frame)
    frame_bytes = math.prod(frame) * (1 if depth <= 8 else 2)
    frames = _frames_held(path, counted, frame_bytes)
    shape = (frames, *frame)
    source: Source = Raw(path, _HEADER, shape, "u1" if depth <= 8 else "<u2")
    if depth > 8 and _is_big_endian(source, flag != 0):
        source = Raw(path, _HEADER, shape, ">u2")
    metadata: dict[str, Any] = {"bayer": _MOSAICS[colour]} if colour in _MOSAICS else {}
    if times := _times(path, frames, frame_bytes):
        metadata |= facts.of_place({}, facts.mean_step([(time - times[0]) / _TICKS for time in times]))
    if colour == _BGR:
        source = _Reversed(source)
    return [Found(source=source, letters="TYXS"[: len(shape)], metadata=metadata)]


def _frames_held(path: Path, counted: int, frame_bytes: int) -> int:
    """A capture that was interrupted leaves a header that counts too few frames, or none."""
    room = path.stat().st_size - _HEADER
    if counted < 0 or room < (counted + 1) * frame_bytes or _times(path, counted, frame_bytes):
        return counted
    with_times = room // (frame_bytes + _TIME_BYTES)
    if with_times == counted > 0 or _times(path, with_times, frame_bytes):  # some programs write times of zero
        return with_times
    return room // frame_bytes


def _times(path: Path, frames: int, frame_bytes: int) -> list[int]:
    """The times that follow this many frames, if that is what follows them."""
    start = _HEADER + frames * frame_bytes
    if frames < 1 or start + frames * _TIME_BYTES > path.stat().st_size:
        return []
    times = np.fromfile(path, "<i8", frames, offset=start)
    return list(times.tolist()) if ((times > _SINCE_1990) & (times < _UNTIL_2200)).all() else []


def _is_big_endian(little: Source, flagged: bool) -> bool:
    """The specification says that the flag is set for little-endian data. Most programs set it for big-endian.

    So the order that gives a clearly smoother image is taken, and otherwise that of most programs.
    """
    frames, height = little.shape[:2]
    step = 1 + math.prod(little.shape[1:]) // _JUDGED_PIXELS
    judged = np.unique(np.linspace(0, frames - 1, _JUDGED_FRAMES).astype(int))
    rows = np.concatenate([little[frame, frame % min(step, height) :: step].copy() for frame in judged])
    if not flagged and not (rows & 255).any():  # 8 bits at the top of 16 are smoother the wrong way round
        return False
    # Pixels two apart have the same colour in a mosaic too.
    as_little, as_big = (np.abs(v[:, 2:] - v[:, :-2].astype(float)).sum() for v in (rows, rows.byteswap()))
    return bool(as_little * _SMOOTHER >= as_big if flagged else as_big * _SMOOTHER < as_little)


@dataclass(eq=False)
class _Reversed(Wrapper):
    """BGR samples as RGB."""

    def __post_init__(self) -> None:
        self.shape = self.base.shape
        self.dtype = self.base.dtype

    def read(self, window: Window) -> Array:
        return self.base.read((*window[:-1], *window_of([3])))[..., ::-1][..., window[-1]]
