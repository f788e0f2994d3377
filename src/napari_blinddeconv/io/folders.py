"""A series of files as the frames of one stack."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io import formats
from napari_blinddeconv.io.access import Opened, Reader
from napari_blinddeconv.io.stack import Stack
from napari_blinddeconv.lazy.blocks import Window, shape_of
from napari_blinddeconv.solver.arrays import Array

Opener = Callable[[Path], list[Stack]]  # gives stacks whose data are sources


def frames_in(folder: Path) -> list[Path]:
    """The image files, with frame2 before frame10. Hidden files and those of other kinds are skipped."""
    from natsort import natsorted, ns  # most runs open no folder

    files = [path for path in folder.iterdir() if formats.by_name(path) and not path.name.startswith(".")]
    if not files:
        raise InputError(f"The folder {folder} holds no image. Give a folder of frames, or an image file.")
    return natsorted(files, key=lambda path: path.name, alg=ns.IGNORECASE)


def series(folder: Path, files: Sequence[Path], opener: Opener) -> Stack:
    """The shape, type and metadata are the first file's. Each of the others is checked against it when it is read.

    If the first file has a mask, each frame has its own file's.
    """
    first = opener(files[0])[0]
    if first.axes is None or "T" in first.axes:
        raise InputError(
            f"{files[0]} is more than one frame, so {folder} is no folder of frames. Open its files apart."
        )
    shape = len(files), *first.data.shape
    frames = partial(_opened, tuple(files), opener)
    source = Opened(folder, shape, first.data.dtype, partial(frames, _pixels_in), 1, tuple(files))
    mask = None
    if first.mask is not None:
        mask = replace(source, dtype=first.mask.dtype, opener=partial(frames, _mask_in))
    metadata = {name: value for name, value in first.metadata.items() if name != "header_shape"}
    return replace(first, data=source, axes="T" + first.axes, name="", metadata=metadata, mask=mask, levels=())


def _pixels_in(frame: Stack, window: Window) -> Array:
    return np.asarray(frame.data.read(window))


def _mask_in(frame: Stack, window: Window) -> Array:
    return np.zeros(shape_of(window), np.uint8) if frame.mask is None else np.asarray(frame.mask.read(window))


@contextmanager
def _opened(files: Sequence[Path], opener: Opener, part: Callable[[Stack, Window], Array], _: Path) -> Iterator[Reader]:
    first = opener(files[0])[0].data

    def frame(path: Path, window: Window) -> Array:
        stack = opener(path)[0]
        data = stack.data
        if (data.shape, data.dtype) != (first.shape, first.dtype):
            raise InputError(
                f"{path} holds {data.dtype} {data.shape}, but {files[0].name} holds {first.dtype} {first.shape}. "
                "Move the files that are no frames out of the folder."
            )
        return part(stack, window)

    yield lambda window: np.stack([frame(path, window[1:]) for path in files[window[0]]])
