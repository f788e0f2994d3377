"""Levenberg and Marquardt's fit of a few parameters, each with a Gaussian prior.

SciPy's cannot use that each window of a field depends on only a few combinations of them, and so takes far longer.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.numerics import heartbeat

Misfits = Callable[[Array], Array]

_DIFFERENCE = 4e-3  # parameters are logarithms, radians or pixels
# A fit ends once its cost falls by less than this share, or once so many ever shorter steps have failed.
_PROGRESS = 2e-3
_TRIES = 5
_FIRST_DAMPING = 1e-3  # the same for all parameters, or those that the data hardly fix would leap


@dataclass(frozen=True)
class Fitted:
    cost: float
    values: Array
    curvature: Array | None = None  # of the cost, which is the inverse of the values' covariance


def least_squares(
    terms: Sequence[tuple[Misfits, Array]], start: Array, usual: Array, holds: Array, steps: int
) -> Fitted:
    """Minimise half the squares of `holds * (values - usual)`, and of each term's `misfits(matrix @ values)`."""

    def tried(values: Array) -> tuple[Fitted, list[Array]]:
        heartbeat.beat()
        parts = [misfits(matrix @ values) for misfits, matrix in terms]
        return Fitted(sum(float(part @ part) for part in (*parts, holds * (values - usual))) / 2, values), parts

    (best, parts), damping, normal = tried(start), _FIRST_DAMPING, np.diag(holds**2)
    for _ in range(steps):
        before = best
        normal, gradient = np.diag(holds**2), holds**2 * (best.values - usual)
        for (misfits, matrix), part in zip(terms, parts, strict=True):
            changes = [misfits(matrix @ best.values + step) - part for step in _DIFFERENCE * np.eye(len(matrix))]
            slopes = matrix.T @ changes / _DIFFERENCE
            normal, gradient = normal + slopes @ slopes.T, gradient + slopes @ part
        for _ in range(_TRIES):
            damped = normal + damping * normal.diagonal().max() * np.eye(len(normal))
            moved, moved_parts = tried(best.values - np.linalg.solve(damped, gradient))
            if moved.cost < best.cost:
                best, parts, damping = moved, moved_parts, damping / 3
                break
            damping *= 10
        if best.cost > (1 - _PROGRESS) * before.cost:
            break
    return replace(best, curvature=normal)


def fitted(misfits: Misfits, start: Array, usual: Array, holds: Array, steps: int) -> Fitted:
    """`least_squares` with one term, which takes all the values."""
    return least_squares([(misfits, np.eye(len(start)))], start, usual, holds, steps)
