"""Refining the affine matrix that takes a view's pixels to those of a reference, by Gauss-Newton steps on their detail.

Each view is blurred most along its own axis, which would pass for a stretch. So the difference of their PSFs'
covariances is fitted too, and each is blurred until both are alike. Large views are compared in patches: first a
binned copy of the whole, and then a few windows of their own pixels.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import TINY, Array, Mask, quantile, thinned
from napari_blinddeconv.solver.bursts.registration import shift_onto
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.placing import Placed, applied, are_inside, translation
from napari_blinddeconv.solver.numerics import filters, heartbeat
from napari_blinddeconv.solver.numerics.grid import Grid
from napari_blinddeconv.solver.numerics.resampling import binned, resample
from napari_blinddeconv.solver.numerics.spectra import decayed

# The detail is smoothed by these deviations in turn, in the narrowest pixels, and takes so many steps at each.
_FINENESS, _STEPS = (3.0, 2.0, 1.5, 1.2), 3
# It is compared on up to so many pixels, where the reference stands out more than at this quantile.
_POINTS, _STRONG = 12_000, 0.7
# The weight that holds back what the detail does not tell, such as the tilt of a thin stack.
_DAMPING = 1e-3
# A stretch or a shear is expected to be this large, and the detail counts as this many independent values against it.
_STRAIN, _INDEPENDENT = 0.01, 50
# The grid has a margin of so many pixels, and so many along the borders do not count.
_MARGIN, _BORDER = 8, 3
# Contrast under this share of the mean power is not raised further.
_FAINT = 0.5
# Two show one specimen if they match by the first. The second is enough unless it took a blur of more than so many
# pixels, under which any two specimens come to look alike.
_GOOD_MATCH, _LEAST_MATCH, _MOST_BLUR = 0.7, 0.3, 8
# A match is compared with that at this distance, in pixels.
_BESIDE = 6


@dataclass(frozen=True)
class Alignment:
    """`blur` is the covariance of the view's PSF less that of the reference's, on the reference's pixels.

    `match` is 1 if the two show the same things, and near 0 if they do not, or do not overlap.
    """

    matrix: Array
    blur: Array
    match: float = 0.0

    @property
    def holds(self) -> bool:
        is_plausible = np.abs(np.linalg.eigvalsh(self.blur)).max() < _MOST_BLUR**2
        return self.match > (_LEAST_MATCH if is_plausible else _GOOD_MATCH)


@dataclass(frozen=True)
class Patch:
    """One part of the scene in both. Each matrix takes the part's pixels to those of the whole recording."""

    reference: Placed
    view: Placed

    def between(self, matrix: Array) -> Array:
        """From the reference's part to the view's, if `matrix` takes the whole view to the whole reference."""
        return np.asarray(np.linalg.solve(matrix @ self.view.matrix, self.reference.matrix))

    def shared(self, matrix: Array, points: Array) -> tuple[Mask, Array]:
        """Which of the reference's points the view shows, and their places in it."""
        places, view = applied(self.between(matrix), points), self.view.view
        border = np.minimum(_BORDER, np.array(view.shape) // 4)
        is_shown = are_inside(places - border[:, None], tuple(view.shape - 2 * border))
        is_shown[is_shown] = view.seen[*np.rint(places[:, is_shown]).astype(int)]
        return is_shown, places[:, is_shown]


def roughly_aligned(whole: Patch, matrix: Array) -> Array:
    """With the shift that brings the two together, however far that is."""
    reference = whole.reference
    view = Placed(whole.view.view, np.linalg.inv(whole.between(matrix)))
    shift = shift_onto(reference.view, view.in_register(reference.view.shape, reference.view.spacing))
    return np.asarray(translation(reference.matrix[:-1, :-1] @ shift) @ matrix)


def aligned(patches: Sequence[Patch], start: Alignment) -> Alignment:
    matrix, blur = start.matrix, start.blur
    ndim, spacing = len(blur), patches[0].reference.view.spacing / patches[0].reference.matrix.diagonal()[:-1]
    for fineness in _FINENESS:
        comparisons = [_Comparison(patch, Alignment(matrix, blur), fineness) for patch in patches]
        for _ in range(_STEPS):
            heartbeat.beat()
            rows = np.concatenate([each.under(matrix) for each in comparisons], axis=1)
            (wanted, found), moved = rows[:2], (matrix @ np.linalg.inv(start.matrix))[:-1, :-1]
            if len(wanted) < matrix.size**2 or (product := wanted @ found) <= 0:
                return Alignment(matrix, blur)
            motion, amounts = _step(rows[2:], wanted, found * (wanted @ wanted) / product, moved, spacing)
            matrix = motion @ matrix
        upper = np.zeros_like(blur)
        upper[np.triu_indices(ndim)] = amounts
        blur = blur + upper + upper.T
    # Any two flat specimens correlate, so what counts is how much that falls once they are moved along Y or X.
    steps = _BESIDE * np.eye(ndim)[-2:] * patches[0].reference.matrix.diagonal()[:-1]
    beside = np.mean([_correlation(comparisons, translation(step) @ matrix) for step in (*steps, *-steps)]).clip(0)
    return Alignment(matrix, blur, float((_correlation(comparisons, matrix) - beside) / (1 - beside + TINY)))


def _correlation(comparisons: Sequence["_Comparison"], matrix: Array) -> float:
    wanted, found = np.concatenate([each.under(matrix)[:2] for each in comparisons], axis=1)
    return float(wanted @ found / (np.linalg.norm(wanted) * np.linalg.norm(found) + TINY))


class _Comparison:
    def __init__(self, patch: Patch, known: Alignment, fineness: float) -> None:
        self._patch, reference, view = patch, patch.reference.view, patch.view.view
        # In the reference's part and in space, the lacking blur goes to the one that is sharper along each axis.
        to_part, steps = np.linalg.inv(patch.reference.matrix[:-1, :-1]), np.diag(reference.spacing)
        variances, axes = np.linalg.eigh(steps @ to_part @ known.blur @ (steps @ to_part).T)
        width = fineness * max(min(reference.spacing), min(view.spacing))
        axes, to_view = np.linalg.solve(steps, axes), patch.between(known.matrix)[:-1, :-1]
        detail = _detail(reference, axes, variances.clip(0), width)
        self._detail = _detail(view, to_view @ axes, (-variances).clip(0), width)
        border = np.minimum(_BORDER, np.array(reference.shape) // 4)
        inner = tuple(slice(side, n - side) for side, n in zip(border, reference.shape, strict=True))
        self._points = points = strong_points(np.abs(detail[inner]), reference.seen[inner]) + border[:, None]

        def at(offset: Array) -> Array:
            return np.asarray(detail.take(np.ravel_multi_index(tuple(points + offset[:, None]), detail.shape, "clip")))

        units, pairs = np.eye(detail.ndim, dtype=int), list(combinations_with_replacement(range(detail.ndim), 2))
        slopes = [(at(unit) - at(-unit)) / 2 * to_part[axis, axis] for axis, unit in enumerate(units)]
        bends = [
            (at(units[a] + units[b]) - at(units[a] - units[b]) - at(units[b] - units[a]) + at(-units[a] - units[b]))
            / 4
            * to_part[a, a]
            * to_part[b, b]
            for a, b in pairs
        ]
        self._wanted, self._columns = (
            detail[*points],
            np.vstack([applied(patch.reference.matrix, points), slopes, bends]),
        )

    def under(self, matrix: Array) -> Array:
        """For each point that both show, a column: their two values, its place, and the derivatives there."""
        is_shown, places = self._patch.shared(matrix, self._points)
        found = ndimage.map_coordinates(self._detail, places, order=1, mode="nearest")
        return np.vstack([self._wanted[is_shown], found, self._columns[:, is_shown]])


def strong_points(strength: Array, seen: Mask) -> Array:
    """Some of the pixels that have most to compare, with a row for each axis."""
    chosen = np.flatnonzero(seen & (strength > quantile(strength, _STRONG)))
    return np.array(np.unravel_index(thinned(chosen, most=_POINTS) if chosen.size else chosen, seen.shape))


def _step(columns: Array, wanted: Array, found: Array, moved: Array, spacing: Array) -> tuple[Array, Array]:
    """The affine motion and the amounts of the second derivatives that explain the difference, beside a tilted gain.

    The view has `moved` by this matrix so far. What is no rotation in that must be borne out well.
    """
    ndim, count = len(spacing), len(found)
    places, slopes, bends = np.split(columns, [ndim, 2 * ndim])
    to_terms = translation(-places.mean(1))
    terms = np.vstack([applied(to_terms, places), np.ones(count)])
    rows = np.vstack([(slopes[:, None] * terms).reshape(-1, count), bends, wanted * terms])
    scale = _INDEPENDENT / (np.square(found - wanted).sum() + TINY)
    normal, right = scale * rows @ rows.T, scale * rows @ (found - wanted)
    ratios = spacing[:, None] / spacing
    strain = ((moved * ratios) @ (moved * ratios).T - np.eye(ndim)) / 2
    for a, b in np.ndindex(ndim, ndim):
        row = np.zeros(len(rows))
        row[a * (ndim + 1) + b] += ratios[a, b] / 2
        row[b * (ndim + 1) + a] += ratios[b, a] / 2
        normal += np.outer(row, row) / _STRAIN**2
        right -= row * strain[a, b] / _STRAIN**2
    change = np.linalg.solve(normal + np.diag(_DAMPING * normal.diagonal() + TINY), right)
    motion, moving = np.eye(ndim + 1), ndim * (ndim + 1)
    motion[:-1] += change[:moving].reshape(ndim, -1) @ to_terms
    return motion, change[moving : -len(terms)]


def _detail(view: Observation, axes: Array, variances: Array, width: float) -> Array:
    """A difference of Gaussians of this width, with these further variances along the columns of `axes`."""

    def transformed() -> tuple[Grid, Array]:
        grid = Grid([n + 2 * _MARGIN for n in view.shape], view.spacing)
        values = view.standardised()[0].values if view.seen.any() else np.zeros(view.shape, np.float32)
        margins = [(_MARGIN, total - n - _MARGIN) for n, total in zip(view.shape, grid.shape, strict=True)]
        return grid, grid.transform(np.pad(values, margins, "edge"))

    grid, spectrum = view.remembered(_detail, transformed)
    angles = [np.float32(2 * np.pi * f) for f in grid.frequencies]
    squares = [
        np.square(sum(step * angle for step, angle in zip(axis, angles, strict=True))) for axis in axes.T.tolist()
    ]
    fine = decayed(np.asarray(sum(squares)) * (width**2 / 2))
    exponents = (variance / 2 * each for variance, each in zip(variances.tolist(), squares, strict=True))
    further = decayed(np.asarray(sum(exponents)))
    detail = grid.invert(spectrum * (further * fine * (1 - fine)))[*(slice(_MARGIN, _MARGIN + n) for n in view.shape)]
    # Each view fades in its own way, so the contrast is evened out.
    sides = np.minimum(view.shape, _MARGIN).tolist()
    power = filters.gaussian(binned(np.square(detail), sides), 1.5)
    evenly = np.sqrt(power + _FAINT * power.mean() + TINY)
    return detail / resample(evenly, view.shape, np.divide(view.shape, power.shape).tolist())
