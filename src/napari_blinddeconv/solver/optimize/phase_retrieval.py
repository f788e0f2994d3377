"""PSFs with a given power spectrum, no negative values and a bounded support."""

from collections.abc import Iterator

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.numerics.grid import Grid

# Gerchberg and Saxton's alternating projections stall in local minima, so the first steps reflect
# instead (Luke, 2005).
_REFLECTIONS = 100
_FEEDBACK = 0.95
_PROJECTIONS = 20
# A frequency far below its magnitude has a phase that rounding decides. Raising it only part of the way keeps
# such errors from growing into another PSF.
_SOFTNESS = 0.3


def retrieved(
    correlation: Array, support: Shape, starts: int, rng: np.random.Generator
) -> Iterator[tuple[float, Array]]:
    """From each random start, the misfit and a kernel with about the autocorrelation `correlation`."""
    grid = Grid([2 * n + n // 2 for n in support], (1.0,) * len(support))
    magnitude = np.sqrt(grid.otf(correlation).real.clip(0))
    inside = grid.place(np.ones(support, np.float32)) > 0
    for _ in range(starts):
        psf = grid.place(rng.random(support, np.float32) ** 4)
        for step in range(_REFLECTIONS + _PROJECTIONS):
            spectrum = grid.transform(psf)
            spectrum *= magnitude / (np.abs(spectrum) + _SOFTNESS * magnitude + 1e-9)
            fitted = grid.invert(spectrum)
            if step < _REFLECTIONS:
                psf = np.where(inside & (2 * fitted > psf), fitted, _FEEDBACK * psf + (1 - 2 * _FEEDBACK) * fitted)
            else:
                psf = fitted.clip(0) * inside
        yield float(np.square(np.abs(grid.transform(psf)) - magnitude).sum()), grid.cut(psf, support)
