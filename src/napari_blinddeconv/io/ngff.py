"""The axes of an OME-Zarr image, and where its pixels lie along them, in each version of the specification."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from napari_blinddeconv.solver.arrays import Array

NEWEST = 0, 6


def axes_of(multiscale: Mapping[str, Any]) -> list[dict[str, Any]]:
    """From version 0.6 on they are those of the coordinate system that the levels are placed in."""
    if systems := multiscale.get("coordinateSystems"):
        name = _name(multiscale["datasets"][0]["coordinateTransformations"][0].get("output"))
        return list(next((each for each in systems if each["name"] == name), systems[0])["axes"])
    return [axis if isinstance(axis, dict) else {"name": axis} for axis in multiscale.get("axes", "tczyx")]


def placement_of(multiscale: Mapping[str, Any], count: int) -> tuple[Array, Array]:
    """The step and the first pixel's position along each axis of the full-size level."""
    transforms = list(multiscale["datasets"][0].get("coordinateTransformations", ()))
    if "coordinateSystems" not in multiscale:  # with those, the image's own transforms lead to other systems
        transforms += multiscale.get("coordinateTransformations", ())
    scale, shift = np.ones(count), np.zeros(count)
    for transform in _in_order(transforms):
        scale = scale * transform.get("scale", 1)
        shift = shift * transform.get("scale", 1) + transform.get("translation", 0)
    return scale, shift


def _in_order(transforms: Iterable[Mapping[str, Any]]) -> Iterator[Mapping[str, Any]]:
    for transform in transforms:
        yield from _in_order(transform["transformations"]) if transform.get("type") == "sequence" else [transform]


def _name(system: Any) -> Any:
    """Drafts of version 0.6 give the bare name."""
    return system.get("name") if isinstance(system, Mapping) else system
