"""A saved FITS file: the image in the primary HDU, and then its mask, its errors, its tables and the provenance."""

import base64
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from napari_blinddeconv.io import fits_header, provenance
from napari_blinddeconv.io.access import Raw
from napari_blinddeconv.io.fits_sizes import BLOCK
from napari_blinddeconv.io.fits_values import STORED, Deviation, Scaled, bitpix_and_bzero
from napari_blinddeconv.io.stack import FILES, TIME, WCS_TABLES, Stack
from napari_blinddeconv.lazy import tasks
from napari_blinddeconv.lazy.copying import copy
from napari_blinddeconv.lazy.sources import Relabelled, Source
from napari_blinddeconv.solver.arrays import Array, Shape

PROVENANCE_TABLE = provenance.KEY.upper()
STATED_CARDS = "stated_cards"

_MOVED_AT_ONCE = 2**24  # bytes
_MOST_COLUMNS = 999


def create(path: Path, stack: Stack, dtype: np.dtype[Any], name: str) -> Source:
    """The image, under the header that it came with."""
    axes, shape, _ = _layout(stack)
    bits, zero = bitpix_and_bzero(dtype)
    path.touch()
    start = _append(path, _primary_header(stack, dtype), stack.data.size * dtype.itemsize)
    return Relabelled(Scaled(Raw(path, start, shape, STORED[bits]), 1, zero, None), axes, str(stack.axes))


def finish(path: Path, stack: Stack, dtype: np.dtype[Any], listen: tasks.Listener) -> None:
    header = _primary_header(stack, dtype)
    _replace_header(path, header, _padded(stack.data.size * dtype.itemsize))
    if stack.mask is not None:
        _append_image(path, stack, stack.mask, "DQ", "1 where the input was masked", listen)
    if stack.variance is not None:
        _append_image(path, stack, Deviation(stack.variance), "ERR", "each pixel's standard error", listen)
    with fits_header.quietly():
        if WCS_TABLES in stack.metadata:
            for hdu in fits.HDUList.fromstring(base64.b64decode(stack.metadata[WCS_TABLES]))[1:]:
                fits.append(path, hdu.data, hdu.header, verify=False)
        if files := stack.metadata.get(FILES):
            table = _table_of_frames(files)
            fits.append(path, table.data, table.header, verify=False)
    kept = {key: value for key, value in stack.metadata.items() if key not in (*fits_header.KEYS, WCS_TABLES)}
    kept[STATED_CARDS] = fits_header.stated_cards(header)
    line = provenance.as_text(replace(stack, metadata=kept)).encode("ascii")
    _append_table(path, PROVENANCE_TABLE, {"JSON": f"{len(line)}A"}, line, len(line), "how the image was made")


def _layout(stack: Stack) -> tuple[str, Shape, Shape]:
    """The axes and the shape as they are stored, and the shape that the header states.

    That keeps the axes of length 1 that the first file had, since its WCS counts them.
    """
    given = str(stack.axes)
    axes = "".join(sorted(given, key=("YX" if "Y" in given else "ZX").find))
    shape = tuple(stack.data.shape[given.index(axis)] for axis in axes)
    stated = tuple(stack.metadata.get("header_shape", ()))
    is_same_image = [n for n in stated if n > 1] == [n for n in shape if n > 1]
    return axes, shape, stated if is_same_image and len(stated) > len(shape) else shape


def _primary_header(stack: Stack, dtype: np.dtype[Any]) -> fits.Header:
    with fits_header.quietly():
        return fits_header.for_writing(stack, _layout(stack)[2], *bitpix_and_bzero(dtype))


def _padded(size: int) -> int:
    return math.ceil(size / BLOCK) * BLOCK


def _as_bytes(header: fits.Header) -> bytes:
    with fits_header.quietly():
        return str(header.tostring()).encode("ascii")


def _append(path: Path, header: fits.Header, size: int) -> int:
    """An HDU with room for this many bytes of data, and where they begin."""
    with path.open("ab") as file:
        file.write(_as_bytes(header))
        start = file.tell()
        file.truncate(start + _padded(size))
    return start


def _replace_header(path: Path, header: fits.Header, size: int) -> None:
    """Warnings that came up while the image was solved may need another block, and the image then moves up."""
    text, start = _as_bytes(header), path.stat().st_size - size
    with path.open("r+b") as file:
        if len(text) > start:
            for offset in reversed(range(0, size, _MOVED_AT_ONCE)):
                file.seek(start + offset)
                part = file.read(min(_MOVED_AT_ONCE, size - offset))
                file.seek(len(text) + offset)
                file.write(part)
        elif len(text) < start:  # blank cards fill it up
            cards = text.rstrip().removesuffix(b"END")
            text = cards.ljust(start - 80) + b"END".ljust(80)
        file.seek(0)
        file.write(text)


def _append_image(path: Path, stack: Stack, source: Source, name: str, comment: str, listen: tasks.Listener) -> None:
    """An extension of the stack's shape: float32 if `source` is, and else bytes."""
    (axes, shape, stated), bits = _layout(stack), -32 if source.dtype.kind == "f" else 8
    sides = {f"NAXIS{number}": n for number, n in enumerate(reversed(stated), 1)}
    sizes = {"BITPIX": bits, "NAXIS": len(stated), **sides, "PCOUNT": 0, "GCOUNT": 1}
    header = fits.Header({"XTENSION": "IMAGE", **sizes, "EXTNAME": name, "COMMENT": comment})
    start = _append(path, header, math.prod(shape) * abs(bits) // 8)
    copy(source, Relabelled(Raw(path, start, shape, STORED[bits]), axes, str(stack.axes)), listen)


def append_sources(path: Path, columns: Mapping[str, Array]) -> None:
    """A table of whole and real numbers."""
    forms = {name: "K" if column.dtype.kind == "i" else "D" for name, column in columns.items()}
    rows = np.rec.fromarrays(
        list(columns.values()), [(name, {"K": ">i8", "D": ">f8"}[form]) for name, form in forms.items()]
    )
    _append_table(
        path, "SOURCES", forms, rows.tobytes(), rows.itemsize, "y and x count from 0, and ra and dec are ICRS degrees"
    )


def _table_of_frames(files: list[dict[str, Any]]) -> fits.BinTableHDU:
    """A row for each file of a folder: its name, its time, and the cards in which it differs from the others."""
    rows = []
    for file in files:
        cards = {card.keyword: card.value for card in fits_header.parsed(file.get("cards", "")).cards}
        stated = {key: value for key, value in cards.items() if key not in ("", "COMMENT", "HISTORY")}
        rows.append({"FILE": file.get("name")} | ({"DATE-OBS": file[TIME]} if TIME in file else {}) | stated)
    names = list(dict.fromkeys(name for row in rows for name in row))[:_MOST_COLUMNS]
    columns = [_column(name, [row.get(name) for row in rows]) for name in names]
    return fits.BinTableHDU.from_columns(columns, name="FRAMES")


def _column(name: str, values: list[Any]) -> fits.Column:
    values = [None if isinstance(value, fits.Undefined) else value for value in values]
    if all(value is None or isinstance(value, int | float) for value in values):
        return fits.Column(name, "D", array=np.array(values, float))
    texts = np.array([b"" if value is None else str(value).encode("unicode_escape") for value in values])
    return fits.Column(name, f"{texts.itemsize}A", array=texts)


def _append_table(path: Path, name: str, forms: Mapping[str, str], rows: bytes, width: int, comment: str) -> None:
    """Astropy's tables take longer to import than a small solve."""
    sizes = {"BITPIX": 8, "NAXIS": 2, "NAXIS1": width, "NAXIS2": len(rows) // width, "PCOUNT": 0, "GCOUNT": 1}
    header = fits.Header({"XTENSION": "BINTABLE", **sizes, "TFIELDS": len(forms)})
    for number, (column, form) in enumerate(forms.items(), 1):
        header.update({f"TTYPE{number}": column, f"TFORM{number}": form})
    header.update(EXTNAME=name, COMMENT=comment)
    with path.open("ab") as file:
        file.write(_as_bytes(header) + rows + bytes(-len(rows) % BLOCK))
