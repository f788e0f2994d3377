"""L-BFGS on large float32 arrays.

Its steps lengthen slowly from a given scale, which keeps a fit that stops early near its start. SciPy's do not, and
cost a burst's PSFs several decibels.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from napari_blinddeconv.solver.arrays import Array, dot

Objective = Callable[[Array], tuple[float, Array]]

# So many steps are remembered, at two arrays each. A step that fails is shortened up to so many times.
_MEMORY = 4
_HALVINGS = 8


def descend(objective: Objective, start: Array, scale: float, steps: int) -> Array:
    """The point after so many steps, or once no step lowers the cost. `scale` is near the inverse Hessian."""
    point = start
    cost, slope = objective(start)
    history: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
    for _ in range(steps):
        direction = -slope
        shares = []
        for step, change, curvature in reversed(history):
            shares.append(dot(step, direction) / curvature)
            direction -= shares[-1] * change
        direction *= scale
        for (step, change, curvature), share in zip(history, reversed(shares), strict=True):
            direction += (share - dot(change, direction) / curvature) * step
        fall = dot(slope, direction)
        length = 1.0
        for _ in range(_HALVINGS):
            new_cost, new_slope = objective(point + direction)
            if new_cost < cost + 1e-4 * length * fall:
                break
            direction *= 0.3
            length *= 0.3
        else:
            break
        change = new_slope - slope
        if (curvature := dot(direction, change)) > 0:
            history.append((direction, change, curvature))
            # Along this step, the inverse Hessian was too large or too small by about this much.
            scale *= float(np.clip(-length * length * fall / curvature, 0.25, 4)) ** 0.5
        point = point + direction
        cost, slope = new_cost, new_slope
    return point
