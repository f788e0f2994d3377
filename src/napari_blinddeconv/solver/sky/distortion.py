"""A smooth map from the pixels of one exposure to those of another, as two polynomials."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from napari_blinddeconv.solver.arrays import Array

# That of the distortions that headers state.
MOST_DEGREE = 5


@dataclass(frozen=True)
class Distortion:
    """`coefficients` are by the powers of Y and X and then by axis. Places count from `middle`, in units of `reach`."""

    coefficients: Array
    middle: Array
    reach: float

    @classmethod
    def between(cls, before: Array, after: Array, degree: int, weights: Array | None = None) -> "Distortion":
        """Places are rows of Y and X."""
        middle, reach = before.mean(0), max(float(np.ptp(before, axis=0).max()) / 2, 1.0)
        is_used = np.add.outer(range(degree + 1), range(degree + 1)) <= degree
        y, x = ((before - middle) / reach).T
        terms, weights = polynomial.polyvander2d(y, x, [degree] * 2), np.ones(len(y)) if weights is None else weights
        coefficients = np.zeros((*is_used.shape, 2))
        coefficients[is_used] = np.linalg.lstsq(terms[:, is_used.ravel()] * weights[:, None], after * weights[:, None])[
            0
        ]
        return cls(coefficients, middle, reach)

    def __call__(self, places: Array) -> Array:
        y, x = ((places - self.middle) / self.reach).T
        return np.asarray(polynomial.polyval2d(y, x, self.coefficients).T)

    def of_lattice(self, rows: Array, columns: Array) -> Array:
        """By axis, row and column."""
        down, across = (
            polynomial.polyvander((each - middle) / self.reach, len(self.coefficients) - 1)
            for each, middle in zip((rows, columns), self.middle, strict=True)
        )
        return np.asarray(np.einsum("arj,cj->arc", np.einsum("ri,ija->arj", down, self.coefficients), across))

    @property
    def linear(self) -> Array:
        """The matrix that it applies to an offset in the middle."""
        return np.asarray(np.column_stack([self.coefficients[1, 0], self.coefficients[0, 1]]) / self.reach)
