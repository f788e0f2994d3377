"""A folder with one file for each plane or channel, as one stack for each position."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io import facts, plane_names
from napari_blinddeconv.io.access import Opened, Reader
from napari_blinddeconv.io.folders import EVEN, Opener, check_fits, joint_metadata
from napari_blinddeconv.io.plane_names import Place
from napari_blinddeconv.io.stack import BY_CHANNEL, LUTS, ORIGIN, Stack
from napari_blinddeconv.lazy.blocks import Window, shape_of
from napari_blinddeconv.solver.arrays import Shape

Grid = dict[tuple[int, ...], Path]  # by the indices along the axes that the names give


def in_folder(folder: Path, opener: Opener) -> list[Stack]:
    """Empty unless the names number planes or channels. What this program has saved there is skipped."""
    numbered = _grouped({path: plane_names.place_of(path, folder) for path in plane_names.files_in(folder)})
    if not any({"C", "Z"} & set(numbers) or next(iter(places)).parent != folder for places, numbers in numbered):
        return []
    stacks = []
    for places, numbers in sorted(numbered, key=lambda group: -len(group[1])):  # projections come last
        first = opener(next(iter(places)))[0]
        if first.axes is None or set(first.axes) & set(numbers):
            return []
        stacks.append(_stacked(folder, places, numbers, first, opener))
    recordings, results = ([s for s in stacks if s.metadata.get("kind") == kind] for kind in (None, "result"))
    return recordings or results or stacks


def by_pattern(pattern: Path, opener: Opener) -> list[Stack]:
    folder = pattern.parent
    named = (path for path in folder.iterdir() if not path.name.startswith("."))
    matching = {path: place for path in named if (place := plane_names.place_by(pattern.name, path.name))}
    if not matching:
        raise InputError(
            f"No file in {folder} is named like {pattern.name}. Write the whole name, with {{t}}, {{c}}, {{z}} and "
            "{p} in place of the frame, the channel, the plane and the position."
        )
    stacks = []
    for places, numbers in _grouped(matching):
        first = opener(path := next(iter(places)))[0]
        if first.axes is None or set(first.axes) & set(numbers):
            raise InputError(f"{path} has such an axis already. Put {{p}} in the pattern to open the files apart.")
        stacks.append(_stacked(folder, places, numbers, first, opener))
    return stacks


def _grouped(places: dict[Path, Place]) -> list[tuple[dict[Path, Place], dict[str, list[str]]]]:
    """The files of each position, and their numbers."""
    from natsort import natsorted, ns  # most runs open no folder

    groups: dict[tuple[str, ...], dict[Path, Place]] = {}
    for path in natsorted(places, key=str, alg=ns.IGNORECASE):
        groups.setdefault((places[path].rest, *sorted(places[path].numbers)), {})[path] = places[path]
    return [(group, _numbers_in(group)) for group in groups.values()]


def _numbers_in(places: dict[Path, Place]) -> dict[str, list[str]]:
    """For each axis that has several, in their order."""
    from natsort import natsorted

    each = {axis: {place.numbers.get(axis, "") for place in places.values()} for axis in "TCZ"}
    return {axis: natsorted(numbers) for axis, numbers in each.items() if len(numbers) > 1}


def _stacked(
    folder: Path, places: dict[Path, Place], numbers: dict[str, list[str]], first: Stack, opener: Opener
) -> Stack:
    name, axes = next(iter(places.values())).rest, "".join(numbers)
    grid: Grid = {}
    for path, place in places.items():
        index = tuple(numbers[axis].index(place.numbers[axis]) for axis in axes)
        if grid.setdefault(index, path) != path:
            raise InputError(
                f"By their names, {grid[index]} and {path.name} hold the same plane. Move one of them out of the "
                f"folder, or state what the numbers mean, as in {folder / 'cells_{t}_{c}_{z}.tif'}."
            )
    if not axes:
        return replace(first, name=name)
    counts = tuple(map(len, numbers.values()))
    pixels = partial(_pixels, grid, opener, first.data.shape, first.data.dtype)
    source = Opened(folder, (*counts, *first.data.shape), first.data.dtype, pixels, len(axes), tuple(places))
    mask = None
    if len(grid) < np.prod(counts):
        mask = replace(source, dtype=np.dtype(np.uint8), opener=partial(_missing, grid, len(axes)))

    def files_along(axis: str) -> dict[str, dict[str, Any]]:
        """The name and the metadata of the first file at each step."""
        firsts = {index[axes.index(axis)]: path for index, path in sorted(grid.items(), reverse=True)}
        return {str(path.relative_to(folder)): opener(path)[0].metadata for _, path in sorted(firsts.items())}

    metadata, spacing = dict(first.metadata), first.spacing
    if "T" in axes:
        frames = files_along("T")
        metadata = joint_metadata(list(frames), list(frames.values()))
    if "C" in axes:
        metadata = {key: value for key, value in metadata.items() if key not in BY_CHANNEL}
        metadata |= _of_channels(numbers["C"], list(files_along("C").values()))
    if "Z" in axes:
        step = _step_between(list(files_along("Z").values()))
        spacing = (step, *spacing) if step and spacing else None
    return Stack(source, axes + str(first.axes), spacing, name, metadata, mask)


def _of_channels(numbers: list[str], each: list[dict[str, Any]]) -> dict[str, Any]:
    names = [
        own.get("channel_names", [None if number.isdigit() else number])[0]
        for number, own in zip(numbers, each, strict=True)
    ]
    return facts.of_channels(names, [own.get("optics") for own in each], [own.get(LUTS, [None])[0] for own in each])


def _step_between(planes: list[dict[str, Any]]) -> float | None:
    steps = np.diff([own.get(ORIGIN, {}).get("Z", 0) for own in planes])
    return facts.number(abs(steps.mean())) if np.allclose(steps, steps.mean(), rtol=EVEN, atol=0) else None


def _indices_in(window: Window) -> Iterator[tuple[int, ...]]:
    return product(*(range(along.start, along.stop) for along in window))


@contextmanager
def _pixels(grid: Grid, opener: Opener, shape: Shape, dtype: np.dtype[Any], _: Path) -> Iterator[Reader]:
    """A file is open only while it is read. A plane without one is 0."""

    def read(window: Window) -> Any:
        outer, inner = window[: -len(shape)], window[-len(shape) :]
        values = np.zeros(shape_of(window), dtype)
        for plane, index in zip(values.reshape(-1, *shape_of(inner)), _indices_in(outer), strict=True):
            if index in grid:
                stack = opener(grid[index])[0]
                check_fits(grid[index], stack, shape, dtype, next(iter(grid.values())))
                plane[...] = stack.data.read(inner)
        return values

    yield read


@contextmanager
def _missing(grid: Grid, leading: int, _: Path) -> Iterator[Reader]:
    def read(window: Window) -> Any:
        missing = [index not in grid for index in _indices_in(window[:leading])]
        return np.repeat(missing, np.prod(shape_of(window[leading:]))).reshape(shape_of(window))

    yield read
