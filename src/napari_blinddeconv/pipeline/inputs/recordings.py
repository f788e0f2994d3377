"""A list of recordings as the frames of one stack."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io import folders
from napari_blinddeconv.io.geometry import world_matrix
from napari_blinddeconv.io.stack import FILES, GUESSED_AXES, Stack
from napari_blinddeconv.lazy.interchange import source_of
from napari_blinddeconv.lazy.sources import Broadcast, Indexed, Padded, Relabelled, Source, Stacked
from napari_blinddeconv.pipeline.inputs import from_files
from napari_blinddeconv.pipeline.inputs.image_and_masks import fitted_to
from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.tiling.axes import Layout, layout_of


@dataclass(frozen=True)
class Recordings:
    """`stack` holds the `parts`, each in the first corner of a frame that is large enough for all."""

    stack: Stack
    parts: Sequence[Stack]
    layouts: Sequence[Layout] = ()  # of the parts, if there are several

    @property
    def shapes(self) -> list[Shape]:
        """Along the spatial axes, if they differ."""
        shapes = [layout.spatial_shape for layout in self.layouts]
        return shapes if len(set(shapes)) > 1 else []

    def worlds(self, layout: Layout) -> list[Array] | None:
        """For each frame, the matrix from its pixels to a space that all share. None if nothing tells them apart."""
        each = [(part, part.metadata) for part in self.parts]
        if not self.layouts and len(files := self.stack.metadata.get(FILES, ())) == layout.length("T"):
            each = [(self.stack, file) for file in files]
        worlds = [world_matrix(stack, layout.spatial, facts) for stack, facts in each]
        return None if all(np.allclose(world, worlds[0]) for world in worlds) else worlds

    def side_by_side(self, name: str, given: object) -> object:
        """A list with a mask or a variance for each part, as one array. Anything else is left as it is."""
        if not (self.layouts and isinstance(given, list | tuple)):
            return given
        if len(given) != len(self.parts):
            raise InputError(
                f"{name} has {len(given)} entries for {len(self.parts)} recordings. Give one for each, or None."
            )
        return _joined(name, given, self.layouts)


def recordings_in(image: object, options: Mapping[str, object]) -> Recordings:
    """Arrays of one shape are taken together, as an array with one more axis."""
    is_list = isinstance(image, list | tuple) and (
        any(isinstance(each, Stack) for each in image) or len({getattr(each, "shape", ()) for each in image}) > 1
    )
    parts = [each if isinstance(each, Stack) else Stack(each) for each in (image if is_list else [image])]  # type: ignore[attr-defined]
    if len(parts) == 1:
        return Recordings(parts[0], parts)
    names = [
        part.path.name if part.path and part.path.is_file() else part.name or str(n) for n, part in enumerate(parts)
    ]
    axes = options["axes"].upper().removeprefix("T") if isinstance(options["axes"], str) else options["axes"]
    layouts = [layout_of(source_of("The image", part.data).shape, axes or part.axes) for part in parts]
    _check_alike(names, parts, layouts, is_fused=str(options["frames"]).lower() == "fuse")
    stack = replace(
        parts[0],
        data=_joined("The image", [part.data for part in parts], layouts),
        axes="T" + layouts[0].axes,
        metadata=folders.joint_metadata(names, [part.metadata for part in parts]) | {GUESSED_AXES: False},
        mask=_joined("The mask", [part.mask for part in parts], layouts),
        variance=_joined("The variance", [part.variance for part in parts], layouts),
        levels=(),
    )
    return Recordings(stack, [replace(part, axes=own.axes) for part, own in zip(parts, layouts, strict=True)], layouts)


def _check_alike(names: list[str], parts: list[Stack], layouts: list[Layout], is_fused: bool) -> None:
    first = layouts[0]
    for name, part, layout in zip(names, parts, layouts, strict=True):
        found = f"The recording {name} has the axes {layout.axes} {layout.shape}"
        if "T" in layout.axes:
            raise InputError(f"{found}, so it is several frames. List single frames, or give it by itself.")
        if (layout.spatial, *map(layout.length, "CS")) != (first.spatial, *map(first.length, "CS")):
            raise InputError(
                f"{found}, but {names[0]} has {first.axes} {first.shape}. Give them the same channels and axes."
            )
        if layout.spatial_shape != first.spatial_shape and not is_fused:
            raise InputError(f'{found}, but {names[0]} has {first.shape}. Give frames="fuse", or take them one by one.')
        if len({each.metadata["bayer"] for each in (part, parts[0]) if each.metadata.get("bayer")}) > 1:
            raise InputError(
                f"The recordings {name} and {names[0]} have different Bayer patterns. Demosaic them first."
            )


def _joined(name: str, arrays: Sequence[Any], layouts: Sequence[Layout]) -> Source | None:
    """Along a new first axis. An array that is None is 0, which says nothing as a mask or as a variance."""
    if all(each is None for each in arrays):
        return None
    axes, sources = layouts[0].axes, []
    largest = tuple(max(layout.length(axis) for layout in layouts) for axis in axes)
    for given, layout in zip(arrays, layouts, strict=True):
        array = from_files.mask_in(given, layout) if isinstance(given, Stack) else given
        fitted = fitted_to(layout, name, Indexed(np.zeros((), bool)[None]) if array is None else array)
        whole = Broadcast(Relabelled(fitted, layout.order, axes), tuple(map(layout.length, axes)))
        sources.append(Padded(whole, largest))
    return Stacked(sources, 0)
