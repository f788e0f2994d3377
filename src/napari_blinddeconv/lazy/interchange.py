"""Sources from the arrays that users give, whether NumPy's, zarr's or dask's, and dask arrays from sources."""

from __future__ import annotations

import sys
import uuid
import weakref
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.lazy.blocks import Window
from napari_blinddeconv.lazy.sources import Indexed, Source
from napari_blinddeconv.solver.arrays import Array, numeric


class Graph(Indexed):
    """Any dask array. Each window is computed on its own, so memory does not depend on how the chunks lie."""

    def read(self, window: Window) -> Array:
        values = self.array[window].compute(scheduler="synchronous")
        return numeric("The array", values)


class Persisted(Graph):
    """A dask array with chunks in a cluster's memory. Whoever reads a window fetches the chunks for it."""

    def __init__(self, array: Any) -> None:
        import distributed

        distributed.wait(array)
        client = distributed.get_client()
        name = f"blinddeconv-{uuid.uuid4().hex}"
        futures = distributed.futures_of(array)
        client.publish_dataset(futures, name=name)  # a future is of no use inside a pickle
        weakref.finalize(self, _unpublish, client, name).atexit = False
        held = {future.key: (partial(_fetched, name, index),) for index, future in enumerate(futures)}
        super().__init__(type(array)(dict(array.dask) | held, array.name, array.chunks, array.dtype))


def is_lazy(value: object) -> bool:
    dask = sys.modules.get("dask.array")
    zarr = sys.modules.get("zarr")
    return isinstance(value, (Source, getattr(dask, "Array", ()), getattr(zarr, "Array", ())))


def source_of(name: str, value: Any) -> Source:
    """What a user gave as an array. A lazy one is not read."""
    if type(value).__name__ == "DataArray":  # xarray's, which may wrap a dask array
        value = value.data
    if isinstance(value, Source):
        return value
    if not is_lazy(value):
        return Indexed(numeric(name, value))
    numeric(name, np.empty(0, value.dtype))
    if not all(isinstance(n, int | np.integer) for n in value.shape):
        raise InputError(f"{name} has chunks of unknown size. Call its compute_chunk_sizes() first.")
    if not hasattr(value, "dask"):
        return Indexed(_anchored(value))
    if "distributed" in sys.modules and sys.modules["distributed"].futures_of(value):
        return Persisted(value)
    return _wrapped(value) or Graph(_with_anchored_stores(value))


def as_dask(source: Source) -> Any:
    """`source_of` undoes this."""
    import dask.array

    empty = np.empty((0,) * source.ndim, source.dtype)
    name = f"blinddeconv-{uuid.uuid4().hex}"
    return dask.array.from_array(source, source.block, name, asarray=False, fancy=False, meta=empty)


def _held(array: Any) -> dict[str, Any]:
    """The sources and zarr arrays that a dask array reads, by the name of the layer that holds each."""
    roots = (name for name, needed in array.dask.dependencies.items() if not needed)
    layers = {name: array.dask.layers[name] for name in roots}
    return {name: layer[name] for name, layer in layers.items() if len(layer) == 1 and is_lazy(layer.get(name))}


def _wrapped(array: Any) -> Source | None:
    """What the dask array only cuts into chunks, if it does no more. Reading that directly spares whole chunks."""
    originals = list(_held(array).values())
    is_plain = len(array.dask.layers) == 2 and [(each.shape, each.dtype) for each in originals] == [
        (array.shape, array.dtype)
    ]
    return source_of("The array", originals[0]) if is_plain else None


def _anchored(array: Any) -> Any:
    """A zarr array by its absolute path, since a worker has a working folder of its own."""
    root = getattr(getattr(array, "store", None), "root", None)
    if not isinstance(root, Path) or root.is_absolute():
        return array
    if not (root / array.path).exists():
        raise InputError(f"{root} is not in the working folder any more. Open the zarr array by its absolute path.")
    return sys.modules["zarr"].open_array(root.absolute(), path=array.path, mode="r")


def _with_anchored_stores(array: Any) -> Any:
    from dask.highlevelgraph import HighLevelGraph

    layers: Any = dict(array.dask.layers) | {name: {name: _anchored(held)} for name, held in _held(array).items()}
    return type(array)(HighLevelGraph(layers, array.dask.dependencies), array.name, array.chunks, array.dtype)


def _fetched(name: str, index: int) -> Any:
    from distributed import get_client

    return get_client().get_dataset(name)[index].result()


def _unpublish(client: Any, name: str) -> None:
    if client.status == "running":
        client.loop.add_callback(client.unpublish_dataset, name)  # it may be called on the loop's own thread
