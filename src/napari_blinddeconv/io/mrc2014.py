"""MRC, through the mrcfile package."""

import struct
import warnings
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from mrcfile import utils

from napari_blinddeconv.io import facts, limits
from napari_blinddeconv.io.access import Raw
from napari_blinddeconv.io.assembly import Found

_HEADER = 1024
_IMOD_STAMP = 1146047817
_SIGNED_SINCE = 20140


def read(path: Path) -> list[Found]:
    with path.open("rb") as file:
        start = file.read(_HEADER)
    limits.check_held(_HEADER, len(start))
    order = ">" if start[212] == 0x11 else "<"
    limits.check_held(_HEADER + struct.unpack_from(f"{order}I", start, 92)[0], path.stat().st_size)
    # Many programs write an old or careless header, which mrcfile reads with a warning if it is permissive.
    with warnings.catch_warnings(action="ignore"), mrcfile.open(path, permissive=True, header_only=True) as file:
        header, sizes = file.header, file.voxel_size
    shape, dtype = utils.data_shape_from_header(header), utils.data_dtype_from_header(header)
    if header.mode == 0 and _has_unsigned_bytes(header, *struct.unpack_from(f"{order}ii", start, 152)):
        dtype = np.dtype(np.uint8)
    source = Raw(path, header.nbytes + int(header.nsymbt), shape, dtype)
    # Which of the cell's axes runs along the sections, the rows and the columns.
    mapping = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    along = "".join(" XYZ"[number] for number in mapping) if sorted(mapping) == [1, 2, 3] else "ZYX"
    is_flat = len(shape) == 2 or (len(shape) == 3 and header.ispg == 0)
    spatial = "ZYX" if is_flat else along
    steps, origin = {}, {}
    for axis, own, first in zip(spatial, along.lower(), ("nzstart", "nystart", "nxstart"), strict=True):
        steps[axis] = facts.micrometres(sizes[own], "angstrom")
        origin[axis] = facts.position(header.origin[own] or header[first] * sizes[own], "angstrom")
    letters = ("TYX" if is_flat else "T" + spatial)[-len(shape) :]
    return [Found(source=source, letters=letters, steps=steps, metadata=facts.of_place(origin))]


def _has_unsigned_bytes(header: Any, stamp: int, flags: int) -> bool:
    """IMOD says so in its flags. Of other programs before the 2014 standard, only the stated maximum tells."""
    if stamp == _IMOD_STAMP:
        return not flags & 1
    return bool(header.nversion < _SIGNED_SINCE and header.dmax > 127)
