"""SER video, as planetary capture programs write it."""

import struct
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_blinddeconv.errors import DamageError
from napari_blinddeconv.io import facts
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


def read(path: Path) -> list[Found]:
    with path.open("rb") as file:
        header = file.read(_HEADER)
    if len(header) < _HEADER:
        raise DamageError("it is cut short in its header")
    colour, flag, width, height, depth, frames = struct.unpack_from("<6i", header, 18)
    if colour not in (_MONO, _RGB, _BGR, *_MOSAICS):
        raise DamageError(f"its header names the unknown colour format {colour}")
    if not 1 <= depth <= 16:
        raise DamageError(f"its header claims {depth} bits for each pixel")
    if frames == 0:
        raise DamageError("its header counts no frames, as when a capture is interrupted")
    shape = (frames, height, width, 3) if colour in (_RGB, _BGR) else (frames, height, width)
    source: Source = Raw(path, _HEADER, shape, "u1" if depth <= 8 else "<u2")
    if depth > 8 and _is_big_endian(source, flag != 0):
        source = Raw(path, _HEADER, shape, ">u2")
    metadata = {"bayer": _MOSAICS[colour]} if colour in _MOSAICS else {}
    if colour == _BGR:
        source = _Reversed(source)
    return [Found(source=source, letters="TYXS"[: len(shape)], metadata=metadata)]


def _is_big_endian(little: Source, flagged: bool) -> bool:
    """The specification says that the flag is set for little-endian data. Most programs set it for big-endian.

    So the order that gives a clearly smoother image is taken, and otherwise that of most programs.
    """
    frames, height = little.shape[:2]
    rows = little[frames // 2, max(0, height // 2 - 16) : height // 2 + 16]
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
