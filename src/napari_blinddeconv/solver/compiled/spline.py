"""Reading a quadratic spline at any places, and the adjoint of that."""

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.compiled.compiling import compiled, inlined


@inlined
def _taps(place: float, n: int, stride: int) -> tuple[tuple[int, int, int], tuple[float, float, float]]:
    """The offsets of the three nearest pixels along a periodic axis, and their weights."""
    middle = int(place + np.float32(0.5))
    before = middle - 1 if middle else n - 1
    after = middle + 1 if middle + 1 < n else 0
    half = np.float32(0.5)
    beyond = place - np.float32(middle) + half
    first, last = half * (np.float32(1) - beyond) ** 2, half * beyond**2
    return (before * stride, middle * stride, after * stride), (first, np.float32(1) - first - last, last)  # type: ignore[return-value]


@compiled
def visit(values: Array, scene: Array, places: tuple[Array, Array, Array], shape: Shape, is_adjoint: bool) -> None:
    """Add the `scene` at the `places` to the `values`, or the other way round. A flat scene has a depth of 0."""
    depth, height, width = shape
    for i in range(values.size):
        planes, along_z = _taps(places[0][i], depth, height * width)
        rows, along_y = _taps(places[1][i], height, width)
        columns, along_x = _taps(places[2][i], width, 1)
        total = values[i]
        for k in range(3 if depth else 1):
            for j in range(3):
                start = rows[j] + (planes[k] if depth else 0)
                weight = along_y[j] * (along_z[k] if depth else np.float32(1))
                a, b, c = np.uintp(start + columns[0]), np.uintp(start + columns[1]), np.uintp(start + columns[2])
                if is_adjoint:
                    scene[a] += weight * total * along_x[0]
                    scene[b] += weight * total * along_x[1]
                    scene[c] += weight * total * along_x[2]
                else:
                    total += weight * (along_x[0] * scene[a] + along_x[1] * scene[b] + along_x[2] * scene[c])
        values[i] = total
