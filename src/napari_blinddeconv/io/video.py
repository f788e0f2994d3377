"""AVI and MP4 as bursts of frames, through PyAV."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import av
import numpy as np

from napari_blinddeconv.errors import DamageError
from napari_blinddeconv.io import facts, limits
from napari_blinddeconv.io.access import Opened, Reader, by_frames
from napari_blinddeconv.io.assembly import Found
from napari_blinddeconv.solver.arrays import Array

# A frame that lies no more than this many ahead is decoded up to. For a further one, seeking is quicker.
_NEAR = 12
# A mono camera's video is often stored as colour. Its colours then differ by no more than this share of the range.
_GREY = 0.015
# Frames from all through the video are searched for colour, until this many pixels and this many lit frames are seen.
_JUDGED_PIXELS, _JUDGED_FRAMES = 2**23, 8


def read(path: Path) -> list[Found]:
    with _container(path) as container:
        if not container.streams.video:
            return []
        stream = container.streams.video[0]
        limits.check_piece(6 * stream.width * stream.height)
        frames = _Frames(path, container)
        stored = frames.at(0).format
        is_deep = any(part.bits > 8 for part in stored.components)
        layout = "rgb48le" if is_deep else "rgb24"
        if stored.name.startswith("gray") or not _has_colour(frames, layout):
            layout = "gray16le" if is_deep else "gray"
        first = _pixels(frames.at(0), layout)
        source = Opened(path, (frames.count, *first.shape), first.dtype, partial(_opened, layout), leading=1)
        place = facts.of_place({}, stream.average_rate and 1 / float(stream.average_rate))
        return [Found(source=source, letters="TYXS"[: source.ndim], metadata=place)]


def _has_colour(frames: "_Frames", layout: str) -> bool:
    """A blank frame, as at the start of a capture or in a fade, tells nothing."""
    pixels = lit = 0
    for index in _coarse_to_fine(frames.count):
        values = frames.at(index).to_ndarray(format=layout)[::2, ::2]
        tolerance, (red, green, blue) = _GREY * np.iinfo(values.dtype).max, np.moveaxis(values, -1, 0).astype(np.int32)
        if max(np.abs(red - green).max(), np.abs(blue - green).max(), np.abs(red - blue).max()) > tolerance:
            return True
        pixels += green.size
        lit += np.ptp(green) > 4 * tolerance
        if pixels >= _JUDGED_PIXELS and (lit >= _JUDGED_FRAMES or pixels >= 32 * _JUDGED_PIXELS):
            break
    return False


def _coarse_to_fine(count: int) -> list[int]:
    """Passes through the frames in ever smaller steps. Each goes forwards, as a decoder does best."""
    return sorted(range(count), key=lambda index: -(index & -index or count))


def _container(path: Path) -> Any:
    """The kind is named, since the decoder would otherwise also follow playlists to other files."""
    with path.open("rb") as file:
        start = file.read(8)
    is_avi = start.startswith(b"RIFF")
    if is_avi:
        limits.check_held(8 + int.from_bytes(start[4:], "little"), path.stat().st_size)
    return av.open(str(path), format="avi" if is_avi else "mp4")


class _Frames:
    """A video's frames by their number. They are quickest in order."""

    def __init__(self, path: Path, container: Any) -> None:
        self._container, self._stream = container, container.streams.video[0]
        with _container(path) as counted:  # apart, since a palette comes only once, with the first packet
            packets = [(each.pts, each.is_discard) for each in counted.demux(video=0) if each.size]
        is_avi = container.format.name == "avi"
        if not packets or (not is_avi and len(packets) < self._stream.frames):
            raise DamageError(f"it is truncated: it should hold {self._stream.frames} frames, but has {len(packets)}")
        times = [time for time, is_discarded in packets if not is_discarded]
        self.count = len(times)
        # AVI does not say when a frame is shown, so frames that are stored out of order can only be counted.
        can_seek = None not in times and not (is_avi and self._stream.codec_context.has_b_frames)
        self._times = sorted(times) if can_seek else []
        self._index = -1
        self._frame: Any = None
        self._decoded = container.decode(self._stream)
        self.at(0)  # the decoder keeps that palette

    def at(self, index: int) -> Any:
        if index < self._index or (self._times and index > self._index + _NEAR):
            self._rewind(index)
        while self._index < index:
            self._frame = next(self._decoded, None)
            if self._frame is None:
                raise DamageError(f"its frame {index} cannot be decoded")
            self._index = int(np.searchsorted(self._times, self._frame.pts)) if self._times else self._index + 1
        if self._index != index or self._frame.is_corrupt:
            raise DamageError(f"its frame {index} cannot be decoded")
        return self._frame

    def _rewind(self, index: int) -> None:
        """To a key frame some way before `index`, since a frame may also rest on the key frame before its own."""
        time = self._times[max(index - _NEAR, 0)] if self._times else 0
        self._container.seek(time, stream=self._stream)
        self._decoded, self._index = self._container.decode(self._stream), -1


def _pixels(frame: Any, layout: str) -> Array:
    """As a player shows it, which may be turned or mirrored."""
    if layout == "gray" and (frame.format.has_palette or frame.format.is_rgb):  # FFmpeg's own grey is off by 1
        values = frame.to_ndarray(format="rgb24")[..., 1]
    else:
        values = frame.to_ndarray(format=layout)
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is None:
        return np.asarray(values)
    # A pixel at (x, y) is shown at (x, y) times this.
    turn = np.frombuffer(bytes(matrix), np.int32).reshape(3, 3)[:2, :2]
    if abs(turn[0, 1]) > abs(turn[0, 0]):
        values, turn = values.swapaxes(0, 1), turn[::-1]
    return np.asarray(values[:: -1 if turn[1, 1] < 0 else 1, :: -1 if turn[0, 0] < 0 else 1])


@contextmanager
def _opened(layout: str, path: Path) -> Iterator[Reader]:
    with _container(path) as container:
        frames = _Frames(path, container)
        yield by_frames(1, lambda index: _pixels(frames.at(index[0]), layout))
