"""Opening any supported file or folder."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_blinddeconv.errors import InputError, printable
from napari_blinddeconv.io import folders, formats, plane_files, plane_names, urls
from napari_blinddeconv.io.access import refusing
from napari_blinddeconv.io.assembly import stacks_in
from napari_blinddeconv.io.stack import Stack
from napari_blinddeconv.lazy.interchange import as_dask
from napari_blinddeconv.lazy.origins import is_zarr
from napari_blinddeconv.lazy.sources import Indexed, Source

UNFINISHED = ".unfinished"

# Files with up to this many bytes of pixels are read at once, so that damage shows at once.
_SMALL = 16_000_000


def read(path: str | os.PathLike[str]) -> list[Stack]:
    """The images in a file, a folder of frames or an OME-Zarr store, which may be at an http or https URL.

    Large images are read only where they are used. The content decides the format, not the name.
    A name such as `folder/cells_{c}_{z}.tif` states which numbers in the files' names are channels and planes.

    Raises:
        InputError: If the file is missing, damaged or of another kind, or holds no image.

    Example:
        >>> stack = bd.read("result.tif")[0]
        >>> stack.axes
        'YX'
    """
    return [_with_dask(stack) for stack in read_sources(path)]


def read_sources(path: str | os.PathLike[str], to_fuse: bool = False) -> list[Stack]:
    """`read`, with sources in place of dask's arrays. Importing dask takes longer than a small solve."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read needs the path of a file or folder, not a {type(path).__name__}.")
    if url := urls.url_of(path):
        return [replace(stack, path=None) for stack in _finished(urls.as_path(url), _at_url(url))]
    place = Path(path).expanduser().absolute()
    if plane_names.is_pattern(place):
        with refusing(place.parent):
            return _finished(place.parent, plane_files.by_pattern(place, _opened))
    with refusing(place):
        if place.is_dir() and not is_zarr(place):
            return _finished(place, planes_in(place) or folders.in_folder(place, _opened, to_fuse))
        return _finished(place, _opened(place))


def planes_in(folder: Path) -> list[Stack]:
    """Empty unless it has one file for each plane or channel."""
    return plane_files.in_folder(folder, _opened)


def _at_url(url: str) -> list[Stack]:
    from napari_blinddeconv.io.web_store import WebStore  # most runs need no network

    store = WebStore(url)
    if not url.startswith(("http:", "https:")):
        raise InputError(f"Only http and https URLs can be read, not {store}. Give its https URL, or download it.")
    try:
        stacks = [stack for found in formats.ZARR.module.read(store) for stack in stacks_in(found)]
    except InputError:
        raise
    except Exception as error:  # zarr has errors of its own for each thing that it does not find
        raise InputError(
            f"No OME-Zarr store can be read at {store} ({printable(error).rstrip('.') or type(error).__name__}). "
            "Check the URL with its password or token, or download the file."
        ) from error
    if not stacks:
        raise InputError(f"{store} holds no image. Give the URL of an image, a well or a plate.")
    return stacks


def plate_in(path: str) -> Any:
    """The `Plate` of a store whose images are fields of one."""
    from napari_blinddeconv.io.web_store import WebStore

    url = urls.url_of(path)
    return formats.ZARR.module.plate_at(WebStore(url) if url else Path(path).expanduser())


def read_series(paths: Sequence[Path]) -> list[Stack]:
    """Files as the frames of one stack."""
    return [_with_dask(stack) for stack in _finished(paths[0].parent, folders.series(paths, _opened))]


def _opened(path: Path) -> list[Stack]:
    if any(part.endswith(".zarr" + UNFINISHED) for part in path.parts[-2:]):
        raise InputError(f"{path} is an unfinished run. Run it again with the same input and options to finish it.")
    with refusing(path):
        kind = formats.ZARR if path.is_dir() else formats.by_content(path)
        stacks = [stack for found in kind.module.read(path) for stack in stacks_in(found)]
    if not stacks:
        raise InputError(f"{path} holds no image, only tables or other data. Choose the file with the pixels.")
    return stacks


def _finished(path: Path, stacks: list[Stack]) -> list[Stack]:
    small = sum(stack.data.nbytes for stack in stacks) <= _SMALL

    def finished(index: int, stack: Stack) -> Stack:
        name = formats.stem(path)
        if len(stacks) > 1:
            name += f" {stack.name or index}"
        stack = _converted(stack, lambda source: Indexed(source.whole(), source.paths)) if small else stack
        return replace(stack, path=path, name=printable(name))

    return [finished(index, stack) for index, stack in enumerate(stacks)]


def _with_dask(stack: Stack) -> Stack:
    return _converted(stack, as_dask)


def _converted(stack: Stack, convert: Callable[[Source], Any]) -> Stack:
    mask, variance = (None if each is None else convert(each) for each in (stack.mask, stack.variance))
    return replace(
        stack, data=convert(stack.data), mask=mask, variance=variance, levels=tuple(map(convert, stack.levels))
    )
