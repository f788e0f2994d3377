"""PNG, JPEG and AVIF. They are decoded whole."""

import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import ExifTags, Image

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io import facts, limits, provenance
from napari_blinddeconv.io.assembly import Found
from napari_blinddeconv.lazy.sources import Indexed
from napari_blinddeconv.solver.arrays import Array, Shape

# EXIF orientation: whether to swap rows and columns, and then which axes to flip.
_ORIENTATIONS = {
    2: (False, (1,)),
    3: (False, (0, 1)),
    4: (False, (0,)),
    5: (True, ()),
    6: (True, (1,)),
    7: (True, (0, 1)),
    8: (True, (0,)),
}
# Deflate packs 1032 bytes into one at most, and a byte may hold 8 pixels.
_MOST_PIXELS_PER_BYTE = 8 * 1032
_PNG_HEADER = 33  # the signature and the IHDR chunk


def read(path: Path) -> list[Found]:
    """The picture as a viewer shows it: upright, and with a palette's colours."""
    with _opened(path) as picture:
        limits.check_piece(picture.width * picture.height, path.stat().st_size, _MOST_PIXELS_PER_BYTE)
        swap, flips = _ORIENTATIONS.get(picture.getexif().get(ExifTags.Base.Orientation, 1), (False, ()))
        if picture.format == "PNG":  # Pillow would cut 16-bit colour to 8 bits
            data = imagecodecs.png_decode(path.read_bytes())
        elif picture.format == "AVIF":  # and these too
            data = imagecodecs.avif_decode(path.read_bytes(), index=0)
        else:
            data = np.asarray(picture if picture.mode == "L" else picture.convert("RGB"))
        notes = _notes(picture)
    upright = np.flip(data.swapaxes(0, 1) if swap else data, flips)
    return [Found(source=Indexed(upright, (path,)), letters="YXS"[: data.ndim], metadata=notes)]


def notes_in(path: Path) -> dict[str, Any]:
    """The metadata that `read` would give, without decoding the pixels."""
    with _opened(path) as picture:
        return _notes(picture)


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning), Image.open(path) as picture:
        yield picture


def _notes(picture: Image.Image) -> dict[str, Any]:
    exif = Image.Exif()
    exif.load(picture.info.get("exif", b""))  # `getexif` would decode a PNG
    comment = picture.info.get("Comment") or picture.info.get("comment", b"").decode(errors="replace")
    taken = exif.get_ifd(ExifTags.IFD.Exif).get(ExifTags.Base.DateTimeOriginal)
    return facts.of_time(taken) | provenance.from_text(comment)


def check_fits(suffix: str, shape: Shape, axes: str | None, dtype: np.dtype[np.generic]) -> None:
    """Refuse an image that this format could not hold in its own units."""
    png = suffix == ".png"
    samples = shape[-1] if axes == "YXS" else 1
    if axes not in ("YX", "YXS") or samples not in ((1, 2, 3, 4) if png else (1, 3)):
        raise InputError(f"A {suffix} file cannot hold the axes {axes} {shape}. Write a .tif file.")
    if dtype.name not in (("uint8", "uint16") if png else ("uint8",)):
        raise InputError(
            f"A {suffix} file cannot hold {dtype.name} values unscaled. Write a .tif file, or give the dtype uint8."
        )


def write(path: Path, data: Array, suffix: str, kind: str | None) -> None:
    """A comment says what `kind` of output it is, so that it is not taken for a recording."""
    comment = provenance.only_kind(kind).encode() if kind else b""
    if suffix == ".png":
        encoded = bytes(imagecodecs.png_encode(np.ascontiguousarray(data)))
        path.write_bytes(encoded[:_PNG_HEADER] + (comment and _text_chunk(comment)) + encoded[_PNG_HEADER:])
    else:
        picture = Image.fromarray(data.reshape(data.shape[:2]) if data.shape[2:] == (1,) else data)
        picture.save(path, "JPEG", quality=95, subsampling=0, comment=comment)


def _text_chunk(comment: bytes) -> bytes:
    chunk = b"tEXtComment\0" + comment
    return struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
