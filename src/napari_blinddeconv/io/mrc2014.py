"""MRC, through the mrcfile package."""

import warnings
from pathlib import Path

import mrcfile
from mrcfile import utils

from napari_blinddeconv.io import facts
from napari_blinddeconv.io.access import Raw
from napari_blinddeconv.io.assembly import Found


def read(path: Path) -> list[Found]:
    # Many programs write an old or careless header, which mrcfile reads with a warning if it is permissive.
    with warnings.catch_warnings(action="ignore"), mrcfile.open(path, permissive=True, header_only=True) as file:
        header = file.header
        shape = utils.data_shape_from_header(header)
        dtype = utils.data_dtype_from_header(header)
        source = Raw(path, header.nbytes + int(header.nsymbt), shape, dtype)
        steps = {axis: facts.micrometres(file.voxel_size[axis.lower()], "angstrom") for axis in "ZYX"}
        letters = "TYX" if len(shape) == 3 and header.ispg == 0 else "TZYX"[-len(shape) :]
        return [Found(source=source, letters=letters, steps=steps)]
