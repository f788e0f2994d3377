"""From noisy PSFs at scattered places to a smooth field of them.

At each node, a parabola is fitted to the PSFs around it, pixel by pixel. The weights fall slowly with the distance, so
a node in an empty part borrows from its neighbours.
"""

from dataclasses import dataclass

import numpy as np

from napari_blinddeconv.solver.arrays import TINY, Array
from napari_blinddeconv.solver.numerics import filters

NODES = 5  # along each axis
# As a share of half the frame, the distance over which PSFs are averaged.
_REACH = 0.5
# These shares of a node's weight damp its slopes and its curvatures.
_OF_SLOPES, _OF_CURVATURES = 0.002, 0.004
_DAMPING = np.repeat([0, _OF_SLOPES, _OF_CURVATURES], (1, 2, 3))
# A PSF counts half if it misses the field by this many times the median squared misfit.
_OUTLIER = 4
_ROUNDS = 3


@dataclass(frozen=True)
class Samples:
    """PSFs of one shape, their weights, and their places along Y and X, which run from -1 to 1 across the frame."""

    psfs: Array
    places: Array
    weights: Array

    def log_widths(self) -> Array:
        return np.asarray(-np.log(np.square(self.softened()).sum(1)) / 2)

    def softened(self) -> Array:
        """A row for each PSF, without the finest differences, which hardly matter."""
        return np.asarray(filters.gaussian(self.psfs, 1.0, (1, 2)).reshape(len(self.psfs), -1))


@dataclass(frozen=True)
class Smoothed:
    """`psfs` and their `errors` are by node along Y and X.

    `uniform` and `varying` are the typical shares of a sample's energy that one PSF and the field fail to predict.
    """

    psfs: Array
    errors: Array
    uniform: float
    varying: float


def smoothed_field(samples: Samples) -> Smoothed:
    places, rows = samples.places, samples.softened()
    others, weights = 1 - np.eye(len(places)), samples.weights
    for _ in range(_ROUNDS):  # each PSF is predicted from all the others
        predicting = smoother(places, places, weights * others)
        misfits = np.square(predicting @ rows - rows).sum(1)
        weights = samples.weights / (1 + np.square(misfits / (_OUTLIER * np.median(misfits) + TINY)))
    around_one = np.square((weights * others) @ rows / (others @ weights)[:, None] - rows).sum(1)
    energy = float(np.median(np.square(rows).sum(1)))
    uniform, varying = (np.exp(np.average(np.log(each + TINY), weights=weights)) for each in (around_one, misfits))

    to_nodes = smoother(np.indices((NODES, NODES)).reshape(2, -1).T * 2 / (NODES - 1) - 1, places, weights)
    scatter = np.square(samples.psfs - np.tensordot(predicting, samples.psfs, 1))
    psfs, variances = np.tensordot(to_nodes, samples.psfs, 1), np.tensordot(np.square(to_nodes), scatter, 1)
    shape = NODES, NODES, *psfs.shape[1:]
    return Smoothed(psfs.reshape(shape), np.sqrt(variances).reshape(shape), uniform / energy, varying / energy)


def smoother(targets: Array, places: Array, weights: Array, reach: float = _REACH) -> Array:
    """The matrix that takes values at `places` to those of the local parabolas at `targets`."""
    y, x = (((places[:, axis] - targets[:, axis, None]) / reach).astype(np.float32) for axis in (0, 1))
    near = np.asarray(weights, np.float32) / np.square(np.square(1 + (y * y + x * x) / 6))
    terms = np.stack([np.ones_like(y), y, x, y * y / 2, x * x / 2, x * y], axis=1)
    weighted = terms * (near / near.sum(1, keepdims=True))[:, None]
    for_level = np.linalg.inv(weighted @ terms.swapaxes(1, 2) + np.diag(_DAMPING))[:, :1].astype(np.float32)
    return np.asarray((for_level @ weighted)[:, 0])


def parabola(samples: Samples, values: Array, weights: Array) -> Array:
    """The tilted bowl that fits these values of the samples best, at each of them."""
    terms = np.column_stack([np.ones(len(values)), samples.places, np.square(samples.places).sum(1)])
    roots = np.sqrt(weights)
    return np.asarray(terms @ np.linalg.lstsq(terms * roots[:, None], values * roots)[0])


def across_frame(pixels: Array, frame: tuple[int, ...]) -> Array:
    """Pixel coordinates as the places of `Samples`."""
    return np.asarray(2 * pixels / np.subtract(frame, 1) - 1)
