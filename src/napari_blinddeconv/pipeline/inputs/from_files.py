"""What a `Stack` knows, turned into the arguments of `deconvolve`."""

from collections.abc import Mapping

import numpy as np

from napari_blinddeconv.io.stack import Stack
from napari_blinddeconv.lazy.interchange import source_of
from napari_blinddeconv.lazy.sources import Relabelled, reordered
from napari_blinddeconv.solver.arrays import Array, numeric
from napari_blinddeconv.tiling.axes import Layout


def known_options(stack: Stack, psf: object, layout: Layout, given: Mapping[str, object]) -> dict[str, object]:
    """The options that the caller left open, and that the image's stack or the PSF's settles."""
    facts = stack.metadata
    stated = {"spacing": spacing_in(stack, layout), "gain": facts.get("gain"), "bayer": facts.get("bayer")}
    known: dict[str, object] = {
        name: value for name, value in stated.items() if value is not None and given[name] is None
    }
    if isinstance(given["saturation"], str) and given["saturation"] == "auto" and "saturation" in facts:
        known["saturation"] = facts["saturation"]
    optics = _completed_optics(facts.get("optics"), given["optics"] or {}, layout)
    if optics:
        known["optics"] = optics
    has_spacing = given["spacing"] is not None or "spacing" in known
    if isinstance(psf, Stack) and given["psf_spacing"] is None and has_spacing:
        known["psf_spacing"] = spacing_in(psf, layout)
    return known


def _completed_optics(stated: object, given: object, layout: Layout) -> object:
    """The optics that a file states, with the fields of a given dict over them. None if the file's are of no use."""
    if not stated or not isinstance(given, Mapping):
        return None
    if isinstance(stated, Mapping):
        return {**stated, **given}
    if isinstance(stated, list) and len(stated) == layout.length("C"):
        return [{**(channel or {}), **given} for channel in stated]
    return None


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
    if axes and set(axes) <= set(layout.axes):
        return Relabelled(source_of("The mask", data), axes, layout.axes)
    return data


def _without_colour(stack: Stack) -> tuple[Array, str | None]:
    """Paint programs save in colour, perhaps on a transparent ground."""
    data = numeric(stack.name or "The stack", stack.data)
    axes = stack.axes
    if not axes or "S" not in axes:
        return data, axes
    place = axes.index("S")
    layout = Layout(axes, data.shape)
    grey = data.take(range(layout.colours), place).mean(place)
    has_alpha = layout.colours < layout.length("S")
    if has_alpha:
        grey = grey * data.take(-1, place)
    return np.asarray(grey), axes.replace("S", "")
