"""`write`."""

import os
import warnings
from pathlib import Path

from numpy.typing import ArrayLike, DTypeLike

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io.protection import output_path
from napari_blinddeconv.io.stack import Stack
from napari_blinddeconv.pipeline.output import sky_writers, write_set
from napari_blinddeconv.pipeline.progress import Listener, Meter
from napari_blinddeconv.pipeline.psf_field import PsfField
from napari_blinddeconv.pipeline.results import PsfEstimate, Result

Place = str | os.PathLike[str]


def write(
    path: Place,
    result: Result | PsfEstimate | PsfField | Stack,
    *,
    psf: Place | None = None,
    stars: Place | None = None,
    starless: Place | None = None,
    sources: Place | None = None,
    error: ArrayLike | None = None,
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
        stars: Where to save a sky's stars alone.
        starless: Where to save it without them.
        sources: A .csv name for its table of stars. A FITS result always holds that, as the extension SOURCES.
        error: Each pixel's standard error, such as that of `assess`, for a FITS file's extension ERR.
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
    beside = {"psf": psf, "stars": stars, "starless": starless, "sources": sources}
    places = {name: None if place is None else _path(place) for name, place in beside.items()}
    for name in (name for name, place in places.items() if place and not isinstance(result, Result)):
        raise InputError(f"{name}= saves a part of a Result beside its image. Leave it out for anything else.")
    psf_path, known = places.pop("psf"), list(getattr(result, "warnings", ()))
    others = sky_writers(result, **places) if isinstance(result, Result) else {}
    lost = write_set(_path(path), result, psf_path, dtype, overwrite, Meter(progress), others=others, error=error)
    sentences = lost + [sentence for sentence in getattr(result, "warnings", ()) if sentence not in known]
    for sentence in sentences:
        warnings.warn(sentence, stacklevel=2)
    return sentences


def _path(place: object) -> Path:
    if not isinstance(place, str | os.PathLike):
        raise InputError(f"write needs a path first, and then what to save, but it got a {type(place).__name__}.")
    return output_path(place).absolute()
