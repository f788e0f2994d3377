"""What sources do to those near them. A sweep down the rows finds the pairs many times faster than a k-d tree does."""

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Mask
from napari_blinddeconv.solver.compiled.compiling import compiled


def outshone(places: Array, fluxes: Array, distance: float, factor: float) -> Mask:
    """The sources that have one more than `factor` times as bright within `distance`."""
    return np.asarray(_from_others(places, fluxes, distance)[0] > factor * fluxes)


def glare(places: Array, light: Array, distance: float) -> Array:
    """At each source, the sum of the `light` within `distance`, each over 1 plus its squared distance."""
    return np.asarray(light + _from_others(places, light, distance)[1])


def _from_others(places: Array, light: Array, distance: float) -> Array:
    """Two rows: the most `light` of any other source within `distance`, and the glare of them all."""
    order = np.argsort(places[:, 0])
    ranked, found = np.zeros((2, 2, len(order)))
    ranked[0] = -np.inf
    _sweep(ranked, np.array([*places[order].T, light[order]], float), float(distance))
    found[:, order] = ranked
    return np.asarray(found)


@compiled
def _sweep(out: Array, sources: Array, distance: float) -> None:
    rows, columns, light = sources[0], sources[1], sources[2]
    for one in range(len(rows)):
        for other in range(one + 1, len(rows)):
            down, across = rows[other] - rows[one], columns[other] - columns[one]
            if down > distance:
                break
            square = down * down + across * across
            if square <= distance * distance:
                for target, source in ((one, other), (other, one)):
                    out[0, target] = max(out[0, target], light[source])
                    out[1, target] += light[source] / (square + 1)
