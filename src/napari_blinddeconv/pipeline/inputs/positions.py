"""The positions of the stars that the user wants measured."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io import sky_coordinates
from napari_blinddeconv.pipeline.options import Options
from napari_blinddeconv.solver.arrays import Array, numeric
from napari_blinddeconv.tiling.axes import Layout


def checked_positions(given: Any, layout: Layout, options: Options, metadata: Mapping[str, Any]) -> Array:
    """Rows of Y and X. Some may lie outside the image, as those of a catalogue do."""
    if layout.spatial != "YX" or options.restorer.name not in ("auto", "sky") or options.frames == "fuse":
        raise InputError(
            'positions are for flat skies under the restorer "auto" or "sky", and without fusing. Drop them.'
        )
    is_table = _names_in(given) or isinstance(given, Mapping)
    places = _from_columns(given, metadata) if is_table else _numbers("positions", given)
    if places.ndim != 2 or places.shape[1] != 2:
        raise InputError(
            f"positions has the shape {places.shape}. Give a row of y and x for each star, or a table with the columns "
            "y and x, or ra and dec."
        )
    if not ((places > -0.5) & (places < np.subtract(layout.spatial_shape, 0.5))).all(1).any():
        raise InputError(f"None of the {len(places)} positions lies in the image. Give y and then x, in pixels from 0.")
    return places


def _numbers(name: str, given: Any) -> Array:
    values = numeric(name, given).astype(float)
    if not np.isfinite(values).all():
        raise InputError(f"{name} lacks a number in row {np.argwhere(~np.isfinite(values))[0][0]}. Drop that row.")
    return values


def _names_in(table: Any) -> list[str]:
    """Of an astropy Table, a dict, a pandas DataFrame or a structured array."""
    return list(table.keys() if hasattr(table, "keys") else getattr(getattr(table, "dtype", None), "names", None) or ())


def _from_columns(table: Any, metadata: Mapping[str, Any]) -> Array:
    names = {str(name).strip().lower(): name for name in _names_in(table)}
    # napari saves a Points layer with numbered axes.
    axes = sorted(name for name in names if name.startswith("axis-"))[-2:]
    pair = next(
        (pair for pair in (("y", "x"), axes, ("ra", "dec")) if len(pair) == 2 and set(pair) <= set(names)), None
    )
    if pair is None:
        raise InputError(
            f"positions has numbers in the columns {', '.join(names) or 'none'}. It needs y and x, "
            "or ra and dec in degrees, with a number in every row."
        )
    columns = [_numbers(f"The column {name} of positions", table[names[name]]) for name in pair]
    if {"id", "frame"} <= set(names):  # a result's sources have each star many times
        first = np.unique(np.asarray(table[names["id"]]), return_index=True)[1]
        columns = [column[first] for column in columns]
    if pair[0] != "ra":
        return np.column_stack(columns)
    places = sky_coordinates.to_pixels(metadata, *columns)
    if places is None:
        raise InputError("positions has ra and dec, but the image has no WCS. Plate-solve it, or give y and x.")
    return places
