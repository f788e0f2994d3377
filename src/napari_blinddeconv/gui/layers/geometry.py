"""Where a layer's pixels are: its axes, its spacing and its place in the world."""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from napari.layers import Image, Layer
from napari.utils.transforms import CompositeAffine

from napari_blinddeconv.io import facts
from napari_blinddeconv.io.stack import GUESSED_AXES
from napari_blinddeconv.lazy.interchange import source_of
from napari_blinddeconv.pipeline.inputs.pages import axes_shown
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.tiling.axes import layout_of

TRANSFORMS = "scale", "translate", "rotate", "shear", "affine"
_AXIS_NAMES = {"t": "T", "time": "T", "frame": "T", "c": "C", "channel": "C", "z": "Z", "y": "Y", "x": "X"}


_SHOWN: WeakKeyDictionary[Image, tuple[tuple[object, ...], str]] = WeakKeyDictionary()


def full_resolution(layer: Layer) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def axes_of(layer: Image) -> str | None:
    """The axes as the layer's labels name them, or else the usual ones for 2-D and 3-D. None if unknown.

    Pages that their file does not name are what their pixels show.
    """
    axes = named_axes(layer) or {2: "YX", 3: "ZYX"}.get(layer.ndim)
    axes = axes + "S" if axes and layer.rgb else axes
    is_guessed = layer.metadata.get(GUESSED_AXES) or (layer.source.path and named_axes(layer) is None)
    if not axes or not is_guessed:
        return axes
    if _SHOWN.get(layer, ((), ""))[0] != (key := (axes, id(layer.data))):
        source = source_of("The layer", full_resolution(layer))
        _SHOWN[layer] = key, axes_shown(source, layout_of(source.shape, axes))
    return _SHOWN[layer][1]


def named_axes(layer: Layer) -> str | None:
    """As its labels or its metadata name them. An XZ scan is taken for a flat image."""
    letters = "".join(_AXIS_NAMES.get(str(label).lower(), "?") for label in layer.axis_labels)
    if "?" in letters:
        letters = str(layer.metadata.get("axes", "?")).upper().removesuffix("S")
    letters = letters if "Y" in letters else letters.replace("Z", "Y")
    return letters if len(letters) == layer.ndim and {"Y", "X"} <= set(letters) <= set("TCZYX") else None


def spacing_of(layer: Layer, axes: str) -> tuple[float, ...] | None:
    """A pixel's sides along Z, Y and X, in micrometres if the layer has units of length. None without a scale."""
    places = [axes.index(axis) for axis in "ZYX" if axis in axes[: layer.ndim]]
    steps = np.abs(layer.scale)
    if not np.array_equal(layer.affine.linear_matrix, np.eye(layer.ndim)):
        steps = pixel_sides(layer).round(12)
    spacing = tuple(float(steps[i]) * (conversion(layer.units[i], "micrometer") or 1) for i in places)
    # Finer pixels of an image without a scale still have none.
    plain = 1 / layer.metadata["upsample"] if "upsample" in layer.metadata and "recipe" in layer.metadata else 1
    calibrated = any(steps[i] not in (1, plain) or conversion(layer.units[i], "micrometer") for i in places)
    if calibrated:
        return spacing
    # A result has the scale of its source, but its metadata keeps a spacing that was typed in for the run.
    typed = layer.metadata.get("spacing") if "recipe" in layer.metadata else None
    if typed and len(typed) >= len(places):
        return tuple(typed[-len(places) :])
    return None


def place_of(layer: Layer, axes: str) -> dict[str, Any]:
    """The metadata that keeps the layer's place. File formats hold no rotation or flip, so those go in as they are."""
    matrix = to_world(layer)
    units = [conversion(unit, "micrometer") or 1 for unit in layer.units]
    found = facts.of_place(dict(zip(axes, matrix[:-1, -1] * units, strict=False)))
    linear = matrix[:-1, :-1]
    if not np.allclose(linear, np.abs(np.diag(linear.diagonal()))) or (found and spacing_of(layer, axes) is None):
        own = placement(layer)
        found["placement"] = {name: np.asarray(own[name]).tolist() for name in TRANSFORMS}
        found["placement"]["units"] = [str(unit) for unit in layer.units]
    return found


def stored_placement(stored: object, ndim: int) -> dict[str, Any]:
    """What `place_of` kept, if it suits a layer with this many dimensions."""
    if not isinstance(stored, dict) or np.shape(stored.get("affine", ())) != (ndim + 1, ndim + 1):
        return {}
    return {name: np.array(stored[name]) for name in TRANSFORMS} | {"units": stored["units"]}


def conversion(unit: Any, to: Any) -> float | None:
    """How many of `to` make one `unit`. None if they measure different things."""
    return float((1 * unit).to(to).magnitude) if unit.is_compatible_with(to) else None


def to_world(layer: Layer) -> Array:
    """The homogeneous matrix from the layer's pixel indices to world coordinates, in the layer's own units."""
    origin = np.array(layer.data_to_world(np.zeros(layer.ndim)))
    matrix = np.eye(layer.ndim + 1)
    matrix[:-1, :-1] = np.transpose([layer.data_to_world(step) - origin for step in np.eye(layer.ndim)])
    matrix[:-1, -1] = origin
    return matrix


def pixel_sides(layer: Layer) -> Array:
    """The length in the world of one step along each axis, in the layer's own units."""
    return np.asarray(np.linalg.norm(to_world(layer)[:-1, :-1], axis=0))


def pixels_to(layer: Layer, other: Layer) -> Array:
    """The homogeneous matrix from one layer's pixel indices to another's, along the last axes, which they share."""
    shared = min(layer.ndim, other.ndim)
    last = np.s_[-shared - 1 :, -shared - 1 :]
    units = zip(layer.units[-shared:], other.units[-shared:], strict=True)
    same_units = np.diag([*(conversion(ours, theirs) or 1 for ours, theirs in units), 1])
    return np.asarray(np.linalg.solve(to_world(other)[last], same_units @ to_world(layer)[last]))


def moved(place: dict[str, Any], corner: Sequence[float]) -> dict[str, Any]:
    """A `placement` whose first pixel lies on the pixel `corner` of the one that is given."""
    physical = CompositeAffine(**{key: place[key] for key in ("scale", "translate", "rotate", "shear")})
    return place | {"translate": physical(list(corner))}


def finer(place: dict[str, Any], axes: str, factor: int) -> dict[str, Any]:
    """A `placement` for pixels that are this many times finer along Y and X, and that cover the same field."""
    factors = np.array([factor if axis in "YX" else 1 for axis in axes])
    return moved(place, ((1 / factors - 1) / 2).tolist()) | {"scale": place["scale"] / factors}


def looks(layer: Image) -> dict[str, Any]:
    return {name: getattr(layer, name) for name in ("rgb", "colormap", "gamma", "contrast_limits", "blending")}


def placement(layer: Layer) -> dict[str, Any]:
    """The keyword arguments that put a new layer exactly on this one."""
    arrays = {name: np.array(getattr(layer, name)) for name in ("scale", "translate", "rotate", "shear")}
    return arrays | {
        "affine": layer.affine.affine_matrix.copy(),
        "units": layer.units,
        "axis_labels": layer.axis_labels,
    }
