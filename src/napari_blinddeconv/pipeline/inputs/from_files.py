"""What a `Stack` knows, turned into the arguments of `deconvolve`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_blinddeconv.io.stack import Stack
from napari_blinddeconv.lazy.interchange import source_of
from napari_blinddeconv.lazy.sources import Relabelled, reordered
from napari_blinddeconv.solver.arrays import Array, numeric
from napari_blinddeconv.tiling.axes import Layout


def known_options(stack: Stack, layout: Layout, given: Mapping[str, Any]) -> dict[str, Any]:
    """The options that the caller left open and the stack settles. Optics given as a dict complete the stack's."""
    facts = stack.metadata
    known = {"spacing": spacing_in(stack, layout), "gain": facts.get("gain"), "bayer": facts.get("bayer")}
    found = {name: value for name, value in known.items() if value is not None and given.get(name) is None}
    if isinstance(given.get("saturation"), str) and given["saturation"] == "auto" and "saturation" in facts:
        found["saturation"] = facts["saturation"]
    optics, own = facts.get("optics"), given.get("optics") or {}
    fits = isinstance(optics, Mapping) or (isinstance(optics, list) and len(optics) == layout.length("C"))
    if optics and fits and isinstance(own, Mapping):
        found["optics"] = (
            [{**(each or {}), **own} for each in optics] if isinstance(optics, list) else {**optics, **own}
        )
    return found


def spacing_in(stack: Stack, layout: Layout) -> tuple[float, ...] | None:
    """If the axes were named otherwise than in the file, only Y and X may still have a spacing."""
    count = len(layout.spatial)
    return tuple(stack.spacing[-count:]) if stack.spacing is not None and len(stack.spacing) >= count else None


def psf_in(stack: Stack, layout: Layout) -> Array:
    """With T and C in front, as `deconvolve` takes it."""
    data, axes = _without_colour(stack)
    if axes and {"T", "C"} & set(axes) and set(axes) - {"T", "C"} == set(layout.spatial):
        leading = "".join(axis for axis in "TC" if axis in layout.axes or Layout(axes, data.shape).length(axis) > 1)
        return reordered(data, axes, leading + layout.spatial)
    return data


def mask_in(stack: Stack, layout: Layout) -> object:
    data, axes = stack.data, stack.axes
    if axes and "S" in axes and data.shape != layout.shape:
        data, axes = _without_colour(stack)
    return (
        Relabelled(source_of("The mask", data), axes, layout.axes) if axes and set(axes) <= set(layout.axes) else data
    )


def _without_colour(stack: Stack) -> tuple[Array, str | None]:
    """Paint programs save in colour, perhaps on a transparent ground."""
    data, axes = numeric(stack.name or "The stack", stack.data), stack.axes
    if not axes or "S" not in axes:
        return data, axes
    place, own = axes.index("S"), Layout(axes, data.shape)
    grey = data.take(range(own.colours), place).mean(place)
    return np.asarray(grey * data.take(-1, place) if own.colours < own.length("S") else grey), axes.replace("S", "")
