"""A spectrum in polar terms. An image's power falls with the radius, at a level that depends on the direction."""

import numpy as np

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.compiled.compiling import compiled
from napari_blinddeconv.solver.numerics.grid import Grid, length_of

# Directions are told apart on a circle or sphere of this radius, in pixels.
_DIRECTION_RADIUS = {2: 12, 3: 2}
# Power laws level off under this frequency, in cycles per pixel.
_KNEE = 0.01
# A direction's mean is drawn to the overall one with this weight, which matters only where it has few samples.
_OVERALL_WEIGHT = 0.1


class FrequencyPlane:
    def __init__(self, grid: Grid) -> None:
        scaled = (w * f for w, f in zip(grid.weights, grid.frequencies, strict=True))
        frequencies = np.stack(np.broadcast_arrays(*scaled)) * np.where(grid.multiplicity, 1, -1)
        self.radius = length_of(frequencies).astype(np.float32)
        reach = _DIRECTION_RADIUS[len(grid.shape)]
        on_sphere = np.rint(reach * frequencies / self.radius.clip(1e-9)).astype(int) + reach
        cube = (2 * reach + 1,) * len(grid.shape)
        self._direction = np.ravel_multi_index(tuple(on_sphere), cube).ravel().astype(np.uint16)

    def power_law(self, slope: float) -> Array:
        return np.asarray((self.radius + _KNEE) ** -slope)

    def mean_by_direction(self, values: Array, weights: Array) -> Array:
        """At each frequency, the weighted mean of the positive `values` that lie in its direction."""
        means = np.empty(self.radius.shape, np.float32)
        values, weights = (np.broadcast_to(each, means.shape).astype(np.float32).ravel() for each in (values, weights))
        _means(means.ravel(), values, weights, self._direction)
        return means


@compiled
def _means(out: Array, values: Array, weights: Array, direction: Array) -> None:
    totals, counts = np.zeros(direction.max() + 1), np.zeros(direction.max() + 1)
    for i in range(out.size):
        totals[direction[i]] += weights[i] * values[i]
        counts[direction[i]] += weights[i]
    overall = max(totals.sum() / max(counts.sum(), 1e-9), 1e-12)
    for index in range(len(totals)):
        totals[index] = (totals[index] + _OVERALL_WEIGHT * overall) / (counts[index] + _OVERALL_WEIGHT)
    for i in range(out.size):
        out[i] = totals[direction[i]]
