"""A series of files as the frames of one stack. Each file keeps its own mask, variance and facts."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io import facts, formats, sky_coordinates
from napari_blinddeconv.io.access import Opened, Reader, refusing
from napari_blinddeconv.io.stack import FILES, ORIGIN, PLACEMENT, TIME, WCS_TABLES, Stack
from napari_blinddeconv.lazy.blocks import Window, shape_of
from napari_blinddeconv.lazy.sources import Source
from napari_blinddeconv.solver.arrays import Array, Shape

Opener = Callable[[Path], list[Stack]]  # gives stacks whose data are sources

_OF_THE_CAMERA = "gain", "saturation"
# Frames have a time step, and planes a spacing, if each interval is within this share of their mean.
EVEN = 0.1


@dataclass(frozen=True)
class _Frame:
    """One of the images in a file. Its `stack` is None for a picture, which is not decoded until it is read."""

    path: Path
    index: int
    metadata: dict[str, Any]
    stack: Stack | None


def in_folder(folder: Path, opener: Opener, to_fuse: bool = False) -> list[Stack]:
    """Of the image files, with frame2 before frame10. Hidden files and those of other kinds are skipped.

    So is what this program has saved there, unless the folder holds nothing else: then its results are the frames.
    Files of different shapes are a stack each, if they have sky coordinates or are `to_fuse`.
    """
    from natsort import natsorted, ns  # most runs open no folder

    paths = [path for path in folder.iterdir() if formats.by_name(path) and not path.name.startswith(".")]
    if not paths:
        raise InputError(f"The folder {folder} holds no image. Give a folder of frames, or an image file.")
    paths = natsorted(formats.without_maps(paths), key=lambda path: path.name, alg=ns.IGNORECASE)
    files = [_frames_in(path, opener) for path in paths]
    recordings, results = ([f for f in files if f[0].metadata.get("kind") == kind] for kind in (None, "result"))
    files = recordings or results or files
    stacks = [replace(first.stack, name=formats.stem(first.path)) for first, *_ in files if first.stack]
    differ = len(stacks) == len(files) and len({stack.data.shape for stack in stacks}) > 1
    if differ and (to_fuse or all(sky_coordinates.are_stated(stack.metadata) for stack in stacks)):
        return stacks
    return _stacks(files, opener)


def series(paths: Sequence[Path], opener: Opener) -> list[Stack]:
    return _stacks([_frames_in(path, opener) for path in formats.without_maps(paths)], opener)


def _frames_in(path: Path, opener: Opener) -> list[_Frame]:
    with refusing(path):
        if path.is_file() and (kind := formats.by_content(path)) in (formats.PICTURES, formats.AVIF):
            return [_Frame(path, 0, kind.module.notes_in(path), None)]
    return [_Frame(path, index, stack.metadata, stack) for index, stack in enumerate(opener(path))]


def _stacks(files: list[list[_Frame]], opener: Opener) -> list[Stack]:
    """The files' first images make one stack. Their further ones make a stack for each name, shape and type."""
    further: dict[object, list[_Frame]] = {}
    for frame in (frame for frames in files for frame in frames[1:]):
        assert frame.stack is not None
        key = frame.stack.name or frame.index, frame.stack.data.shape, frame.stack.data.dtype
        further.setdefault(key, []).append(frame)
    return [_stacked(frames, opener) for frames in ([frames[0] for frames in files], *further.values())]


def _stacked(frames: list[_Frame], opener: Opener) -> Stack:
    first = frames[0].stack or opener(frames[0].path)[0]
    if first.axes is None or "T" in first.axes:
        raise InputError(
            f"{frames[0].path} is more than one frame, so {frames[0].path.parent} is no folder of frames. "
            "Open its files apart."
        )
    for frame in frames:
        _check_alike(frame, first, frames[0].path)
    places = [(frame.path, frame.index) for frame in frames]
    paths = tuple(frame.path for frame in frames)
    pixels = partial(_pixels, places, opener, first.data.shape, first.data.dtype)
    source = Opened(paths[0].parent, (len(frames), *first.data.shape), first.data.dtype, pixels, 1, paths)

    def companion(name: str, dtype: type) -> Source | None:
        held = [
            place if getattr(frame.stack, name, None) else None for place, frame in zip(places, frames, strict=True)
        ]
        opened = partial(_companions, name, dtype, held, opener)
        return replace(source, dtype=np.dtype(dtype), opener=opened) if any(held) else None

    mask, variance = companion("mask", np.uint8), companion("variance", np.float64)
    axes, metadata = (
        "T" + first.axes,
        joint_metadata([frame.path.name for frame in frames], [frame.metadata for frame in frames]),
    )
    return replace(first, data=source, axes=axes, metadata=metadata, mask=mask, variance=variance, levels=())


def _check_alike(frame: _Frame, first: Stack, first_path: Path) -> None:
    if frame.stack is None:
        return
    check_fits(frame.path, frame.stack, first.data.shape, first.data.dtype, first_path)
    patterns = frame.metadata.get("bayer"), first.metadata.get("bayer")
    steps = frame.stack.spacing, first.spacing
    if all(patterns) and patterns[0] != patterns[1]:
        what = f"the Bayer pattern {patterns[0]}, but {first_path.name} has {patterns[1]}"
    elif steps[0] and steps[1] and not np.allclose(steps[0][-2:], steps[1][-2:], rtol=0.01):
        what = f"pixels of {steps[0][-1]:g} µm, but {first_path.name} has {steps[1][-1]:g} µm"
    else:
        return
    raise InputError(f"{frame.path} has {what}, so they are no frames of one stack. Open them apart.")


def check_fits(path: Path, stack: Stack, shape: Shape, dtype: np.dtype[Any], first_path: Path) -> None:
    if (stack.data.shape, stack.data.dtype) != (shape, dtype):
        raise InputError(
            f"{path} holds {stack.data.dtype} {stack.data.shape}, but {first_path.name} holds {dtype} {shape}. "
            "Move the files that are no frames out of the folder."
        )


def joint_metadata(names: Sequence[str], each: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The first file's, less the camera's facts that do not hold for all. `FILES` has each file's own."""
    differing = [name for name in _OF_THE_CAMERA if any(own.get(name) != each[0].get(name) for own in each)]
    metadata = {name: value for name, value in each[0].items() if name not in ("header_shape", *differing)}
    if pattern := next((own["bayer"] for own in each if own.get("bayer")), None):
        metadata["bayer"] = pattern
    files = [
        {"name": name} | {key: own[key] for key in (*_OF_THE_CAMERA, TIME, ORIGIN, PLACEMENT, WCS_TABLES) if key in own}
        for name, own in zip(names, each, strict=True)
    ]
    if any("header" in own for own in each):
        from napari_blinddeconv.io.fits_header import own_cards  # astropy is loaded by now

        for file, cards in zip(files, own_cards([own.get("header", "") for own in each]), strict=True):
            file["cards"] = cards
    times = facts.seconds_after_first(files)
    step = facts.mean_step(times)
    is_even = step and np.allclose(np.diff(times), step, rtol=EVEN, atol=0)
    return metadata | facts.of_place({}, step if is_even else None) | {FILES: files}


@contextmanager
def _pixels(
    places: Sequence[tuple[Path, int]], opener: Opener, shape: Shape, dtype: np.dtype[Any], _: Path
) -> Iterator[Reader]:
    """A file is open only while it is read, since a folder may hold more than can be open at once."""

    def frame(path: Path, index: int, window: Window) -> Array:
        stack = opener(path)[index]
        check_fits(path, stack, shape, dtype, places[0][0])
        return np.asarray(stack.data.read(window))

    yield lambda window: np.stack([frame(*place, window[1:]) for place in places[window[0]]])


@contextmanager
def _companions(
    name: str, dtype: type, places: Sequence[tuple[Path, int] | None], opener: Opener, _: Path
) -> Iterator[Reader]:
    """The files' masks or variances. For a file that has none they are 0, which says nothing."""

    def frame(place: tuple[Path, int] | None, window: Window) -> Array:
        if place is None:
            return np.zeros(shape_of(window), dtype)
        return np.asarray(getattr(opener(place[0])[place[1]], name).read(window))

    yield lambda window: np.stack([frame(place, window[1:]) for place in places[window[0]]])
