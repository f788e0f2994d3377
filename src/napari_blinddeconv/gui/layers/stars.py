"""Skies in the viewer: their stars as points, and which way up they lie."""

from typing import Any

import napari
import numpy as np
from napari.layers import Image, Layer, Points

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.gui.layers import geometry
from napari_blinddeconv.pipeline.results import Result
from napari_blinddeconv.solver.arrays import Array

# A star's circle is this many FWHMs across.
_CIRCLE = 3


def positions_on(image: Image, points: Points) -> Array | dict[str, Array]:
    """The points in the image's pixels. Those of a result's sources keep their ids, so that each star counts once."""
    if not len(points.data):
        raise InputError(f"{points.name} has no points. Click on the stars to measure, or choose no layer for them.")
    matrix = geometry.pixels_to(points, image)
    moved = np.column_stack([points.data[:, 1 - len(matrix) :], np.ones(len(points.data))]) @ matrix.T
    places = moved[:, -3:-1]
    if {"id", "frame"} <= set(points.features):
        return {"y": places[:, 0], "x": places[:, 1]} | {
            name: points.features[name].to_numpy() for name in ("id", "frame")
        }
    return np.asarray(places)


def points_for(result: Result, axes: str, name: str, placement: dict[str, Any]) -> Points:
    """With the table's columns as features. `axes` are the image layer's."""
    table = result.sources
    colours = int(table["channel"].max(initial=0)) + 1
    channels = result.image.shape[result.axes.index("C")] if "C" in axes else 1
    columns = {"T": table["frame"], "C": table["channel"] // -(-colours // channels), "Y": table["y"], "X": table["x"]}
    return Points(
        np.column_stack([np.asarray(columns[axis], float) for axis in axes]),
        ndim=len(axes),
        name=name,
        features={column: np.asarray(table[column]) for column in table.colnames},
        size=_CIRCLE * max(result.details[0]["fwhm_px"]),
        face_color="transparent",
        border_color="lime",
        border_width=0.06,
        **placement,
    )


def turn_bottom_up() -> None:
    """Show the first row at the bottom, as DS9 does, for as long as the viewer has a layer from a FITS file.

    The camera is turned and not the layer, so that masks and points still lie on their pixels.
    """
    viewer = napari.current_viewer()
    if viewer is None or viewer.scene.camera.orientation2d[0] == "up":
        return
    camera, layers = viewer.scene.camera, viewer.layers
    before = camera.orientation2d

    def turn_back() -> None:
        if not any(map(_is_of_a_sky, layers)):
            layers.events.removed.disconnect(turn_back)
            camera.orientation2d = before

    camera.orientation2d = "up", before[1]
    layers.events.removed.connect(turn_back)


def _is_of_a_sky(layer: Layer) -> bool:
    return "header_shape" in layer.metadata
