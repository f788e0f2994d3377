"""How one field of stars lies on another: shifted, turned, scaled or mirrored.

Triangles of bright neighbours keep their shape under all of those. Each pair of like triangles proposes a motion, and
the one that brings the most stars together is fitted to all of them (Valdes et al., 1995).
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import spatial

from napari_blinddeconv.solver.arrays import TINY, Array

# Triangles are made of this many of the brightest stars, each with this many neighbours.
_BRIGHTEST, _NEIGHBOURS = 40, 6
_MOST_PROPOSALS = 150
# So many stars must come together, and this share of those that could.
_FEWEST, _LEAST_SHARE = 5, 0.2


@dataclass(frozen=True)
class Motion:
    """An affine map: rows of Y, X and 1 are multiplied by `matrix`."""

    matrix: Array

    def __call__(self, places: Array) -> Array:
        return np.asarray(places @ self.matrix[:2] + self.matrix[2])

    @classmethod
    def between(cls, before: Array, after: Array) -> "Motion":
        return cls(np.linalg.lstsq(np.column_stack([before, np.ones(len(before))]), after)[0])

    def refitted_rigidly(self, before: Array, after: Array, weights: Array) -> "Motion":
        """A shift, a turn and a scale that bring the places together. It is mirrored if this one is."""
        axes = np.array([1, 1j if np.linalg.det(self.matrix[:2]) > 0 else -1j])
        terms = np.column_stack([before @ axes, np.ones(len(before))]) * weights[:, None]
        turn, shift = np.linalg.lstsq(terms, after @ np.array([1, 1j]) * weights)[0]
        rows = np.append(turn * axes, shift)
        return Motion(np.column_stack([rows.real, rows.imag]))


def matched(before: Array, after: Array, tolerance: float) -> Motion | None:
    """From places to places, the brightest first. Stars match if they come within `tolerance`. None if too few do.

    A few stars can only tell a shift.
    """
    if not (len(before) and len(after)):
        return None
    bright, tree = before[:_BRIGHTEST], spatial.KDTree(after[: 2 * _BRIGHTEST])
    shifts = (after[:_FEWEST, None] - before[None, :_FEWEST]).reshape(-1, 2)
    proposals = [Motion(np.vstack([np.eye(2), shift])) for shift in shifts[np.argsort(np.hypot(*shifts.T))]]

    def counts() -> Array:
        return np.asarray((tree.query(np.stack([each(bright) for each in proposals]))[0] < tolerance).sum(1))

    possible = min(len(bright), len(after))
    if 2 * counts().max() <= possible or possible >= _FEWEST > counts().max():
        proposals += _by_triangles(bright, after[:_BRIGHTEST]) if possible >= _FEWEST else []
    best = int(counts().argmax())
    if counts()[best] < max(min(_FEWEST, possible // 2 + 1), _LEAST_SHARE * possible):
        return None
    motion, tree = proposals[best], spatial.KDTree(after)
    for _ in range(3):
        distances, nearest = tree.query(motion(before))
        close = distances <= min(tolerance, 3 * np.median(distances[distances < tolerance]) + 1e-3)
        if close.sum() >= 2 * _FEWEST:
            motion = Motion.between(before[close], after[nearest[close]])
        else:
            shift = (after[nearest[close]] - motion(before[close])).mean(0)
            motion = Motion(motion.matrix + np.vstack([np.zeros((2, 2)), shift]))
    return motion


def _by_triangles(before: Array, after: Array) -> list[Motion]:
    (corners, shapes), (other_corners, other_shapes) = _triangles(before), _triangles(after)
    distances, nearest = spatial.KDTree(other_shapes).query(shapes)
    motions = (Motion.between(corners[k], other_corners[nearest[k]]) for k in np.argsort(distances)[:_MOST_PROPOSALS])
    # A sky is not sheared, nor shrunk to a point on which all stars would match.
    return [
        each for each in motions if np.linalg.cond(each.matrix[:2]) < 1.1 and abs(np.linalg.det(each.matrix[:2])) > 0.04
    ]


def _triangles(places: Array) -> tuple[Array, Array]:
    """Their corners, by the length of the opposite side, and the ratios of their sides."""
    groups = spatial.KDTree(places).query(places, min(_NEIGHBOURS, len(places)))[1]
    corners = places[np.unique([sorted(three) for group in groups for three in combinations(group, 3)], axis=0)]
    sides = np.linalg.norm(np.roll(corners, 1, 1) - np.roll(corners, 2, 1), axis=2)
    order = np.argsort(sides, axis=1)
    sides = np.take_along_axis(sides, order, 1)
    return np.take_along_axis(corners, order[:, :, None], 1), sides[:, :2] / (sides[:, 2:] + TINY)
