"""From a format's own array to stacks with our axes."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_blinddeconv.errors import printable
from napari_blinddeconv.io import facts, luts
from napari_blinddeconv.io.geometry import with_skew
from napari_blinddeconv.io.limits import check_shape
from napari_blinddeconv.io.stack import BY_CHANNEL, GUESSED_AXES, LUTS, ORIGIN, TIME_STEP, Stack
from napari_blinddeconv.lazy.sources import Relabelled, Source
from napari_blinddeconv.solver.arrays import Array

_OURS = "TCZYXS"
UNNAMED, NOT_SPACE = "?", "E"


@dataclass(kw_only=True)
class Found:
    """One array of a file. In `letters`, those of `apart` tell separate images apart.

    Any other letter but ours and `UNNAMED` is an axis that is not space, such as wavelength, angle or lifetime.
    """

    source: Source
    letters: str
    apart: str = ""
    name: str = ""
    steps: Mapping[str, float | None] = field(default_factory=dict)  # micrometres, by letter
    metadata: dict[str, Any] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)  # what this program wrote
    mask: Source | None = None
    variance: Source | None = None
    levels: Sequence[Source] = ()
    skew: Array | None = None  # the pixels that a point moves along Y and X from one plane to the next


def stacks_in(found: Found) -> list[Stack]:
    """One for each position or scene, without axes of length 1. Their arrays are still sources."""
    shape = found.source.shape
    check_shape(shape)
    letters, separate, named = _lettered(found)
    lengths = dict(zip(letters, shape, strict=True))
    axes = "".join(axis for axis in letters if axis not in separate and (lengths[axis] > 1 or axis in "YX"))
    if isinstance(found.provenance.get(LUTS), list):
        found.provenance[LUTS] = [luts.checked(lut) for lut in found.provenance[LUTS]]
    metadata = found.metadata | found.provenance | _edited(found)
    layout = metadata.pop("layout", None)
    if "Z" in letters and "Z" not in found.letters:
        metadata[GUESSED_AXES] = True
    axes = _as_written(layout, {axis: lengths[axis] for axis in axes}) or axes
    for key in BY_CHANNEL:
        if isinstance(metadata.get(key), list) and len(metadata[key]) != lengths.get("C", 1):
            del metadata[key]
    if "Y" not in axes:  # the models of the optics are for images across the axis
        metadata.pop("optics", None)
    spacing = _spacing(found.steps, layout, [axis for axis in "ZYX" if axis in axes]) if named else None
    stacks = []
    for index in itertools.product(*(range(lengths[axis]) for axis in separate)):
        at = dict(zip(separate, index, strict=True))
        data, mask, variance, *levels = (
            source and Relabelled(source, letters, axes, at)
            for source in (found.source, found.mask, found.variance, *found.levels)
        )
        name = " ".join([found.name, *(f"position {i}" for axis, i in at.items() if lengths[axis] > 1)]).strip()
        stack = Stack(data, axes if named else None, spacing, name, dict(metadata), mask, tuple(levels), None, variance)
        is_skewed = found.skew is not None and set("ZYX") <= set(str(stack.axes))
        stacks.append(replace(stack, metadata=with_skew(stack, np.asarray(found.skew))) if is_skewed else stack)
    return stacks


def _lettered(found: Found) -> tuple[str, str, bool]:
    """A distinct letter for each axis, those that tell images apart, and whether the rest are all ours.

    One unnamed axis of pages is taken for Z. An axis that is not space is taken for channels, or if there are
    channels already, tells images apart.
    """
    letters = ""
    separate = ""
    unnamed = []
    for index, (axis, n) in enumerate(zip(found.letters, found.source.shape, strict=True)):
        if axis in _OURS and axis not in letters and (n > 1 or axis != "C"):
            letters += axis
            continue
        placeholder = chr(ord("a") + index)
        letters += placeholder
        if axis == UNNAMED and n > 1:
            unnamed.append(placeholder)
        elif n > 1:
            separate += placeholder
    other = [each for each, axis in zip(letters, found.letters, strict=True) if axis not in found.apart + _OURS]
    if "C" not in letters and (channels := next((each for each in other if each in separate), None)):
        letters, separate = letters.replace(channels, "C"), separate.replace(channels, "")
    if len(unnamed) == 1 and "Z" not in letters:
        letters = letters.replace(unnamed.pop(), "Z")
    return letters, separate, not unnamed


def _edited(found: Found) -> dict[str, Any]:
    """What another program has changed in the format's own fields since this one wrote the file."""
    edited = {key: found.metadata[key] for key in (ORIGIN, TIME_STEP) if key in found.metadata}
    names, written = found.metadata.get("channel_names"), found.provenance.get("channel_names")
    if names and isinstance(written, list) and names != [printable(name) for name in written]:
        edited["channel_names"] = names
    shown, written = found.metadata.get(LUTS), found.provenance.get(LUTS)
    if shown and isinstance(written, list) and list(map(luts.as_colour, shown)) != list(map(luts.as_colour, written)):
        edited[LUTS] = shown
    return edited


def _as_written(layout: Any, lengths: dict[str, int]) -> str | None:
    """The axes that this program was given, unless another has changed the image since."""
    try:
        written = dict(zip(layout["axes"], layout["shape"], strict=True))
    except (TypeError, KeyError, ValueError):
        return None
    same = all(written.get(axis, 1) == lengths.get(axis, 1) for axis in {*written, *lengths})
    return "".join(written) if same and set(written) <= set(_OURS) else None


def _spacing(steps: Mapping[str, float | None], layout: Any, spatial: list[str]) -> tuple[float, ...] | None:
    """The format's own spacing, or the one in our provenance, which is not rounded, unless the two disagree."""
    stated = [steps.get(axis) for axis in spatial]
    written = layout.get("spacing") if isinstance(layout, dict) else None
    if isinstance(written, list) and len(written) == len(spatial) and all(map(facts.number, written)):
        pairs = zip(stated, written, strict=True)
        if all(step is None or np.isclose(step, exact, rtol=1e-4, atol=0) for step, exact in pairs):
            stated = written
    if not all(map(facts.number, stated)):
        return None
    return tuple(float(step or math.nan) for step in stated)
