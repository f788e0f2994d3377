"""Telling arrays apart by their values, whatever their type and their chunks."""

import hashlib

import numpy as np

from napari_blinddeconv.lazy.sources import Source
from napari_blinddeconv.solver.arrays import Array

# An array is probed in this many windows of this side.
_PROBES = 8
_PROBE_SIDE = 64


def digest_of(*parts: object) -> str:
    """Of arrays, and of whatever else `repr` tells apart."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(_described(part) if isinstance(part, np.ndarray) else repr(part).encode())
    return digest.hexdigest()[:24]


def _described(array: Array) -> bytes:
    values = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
    return repr((values.shape, values.dtype.name)).encode() + hashlib.sha256(values.data).digest()


def probed(source: Source) -> str:
    """A quick digest: of the shape, and of windows along the diagonal. Unfinished runs of format 1 store it."""
    digest = hashlib.sha256(repr(source.shape).encode())
    sides = (1, 1, 4, *[1] * (source.ndim - 5), _PROBE_SIDE, _PROBE_SIDE)[-source.ndim :]
    room = np.maximum(np.subtract(source.shape, sides), 0)
    for corner in (room * index // (_PROBES - 1) for index in range(_PROBES)):
        window = tuple(slice(at, at + side) for at, side in zip(corner, sides, strict=True))
        digest.update(source[window].astype("<f8").tobytes())
    return digest.hexdigest()
