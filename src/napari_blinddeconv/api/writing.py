"""`write`."""

import os
import warnings
from pathlib import Path

from numpy.typing import DTypeLike

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io.protection import output_path
from napari_blinddeconv.io.stack import Stack
from napari_blinddeconv.pipeline.output import write_set
from napari_blinddeconv.pipeline.progress import Listener, Meter
from napari_blinddeconv.pipeline.psf_field import PsfField
from napari_blinddeconv.pipeline.results import PsfEstimate, Result

Place = str | os.PathLike[str]


def write(
    path: Place,
    result: Result | PsfEstimate | PsfField | Stack,
    *,
    psf: Place | None = None,
    dtype: DTypeLike | None = None,
    overwrite: bool = False,
    progress: Listener | None = None,
) -> list[str]:
    """Save a result's image, an estimate's PSF, a PSF field or a stack, with its axes, spacing, metadata and recipe.

    A lazy image is restored tile by tile, straight into the file, on an active dask.distributed Client if there is
    one. The file appears only once it is whole, and only one run at a time can write it. An interrupted run into
    OME-Zarr goes on where it stopped.

    Args:
        path: Its suffix chooses the format: .ome.tif, .tif (for ImageJ), .ome.zarr, .fits, .xisf, .png or .jpg.
        result: What to save.
        psf: Where to save a result's PSF too.
        dtype: The type to convert the values to, such as "uint16". They are rounded and clipped, but never scaled.
            A type that would flatten the image is refused.
        overwrite: Replace files that exist, and start an interrupted run afresh. An input is never replaced.
        progress: Called with a `Progress` along the way. Raising in it cancels.

    Returns:
        Sentences about values that were lost to `dtype`, and the warnings that came up while a lazy result was
        restored, which that result then has too. All are also given as Python warnings.

    Example:
        >>> bd.write("sharp.ome.tif", result, psf="psf.tif")
        []
    """
    if psf is not None and not isinstance(result, Result):
        raise InputError("psf= saves the PSF of a Result beside its image. Leave it out for anything else.")
    known = list(getattr(result, "warnings", ()))
    lost = write_set(_path(path), result, None if psf is None else _path(psf), dtype, overwrite, Meter(progress))
    sentences = lost + [sentence for sentence in getattr(result, "warnings", ()) if sentence not in known]
    for sentence in sentences:
        warnings.warn(sentence, stacklevel=2)
    return sentences


def _path(place: object) -> Path:
    if not isinstance(place, str | os.PathLike):
        raise InputError(f"write needs a path first, and then what to save, but it got a {type(place).__name__}.")
    return output_path(place).absolute()
