"""How the views of a specimen fade with depth, each against the mean of all.

The logarithm of a view's light over the reference's is taken as a quadratic in space. It is fitted to light that is
smoothed far beyond the PSFs, which then no longer matter.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import TINY, Array, Shape, quantile
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.placing import applied, places_of
from napari_blinddeconv.solver.views.alignment import Patch, strong_points

# The light is smoothed to a FWHM of this many of the narrowest pixels. There is none at this quantile of it.
_SMOOTHING, _DARK = 10, 0.01
# The weight that holds back the slopes and the curvature where the specimen fills little of the field.
_DAMPING = 1e-3
# A fading is kept at this many nodes along each axis.
_NODES = 17


@dataclass(frozen=True)
class Fading:
    """A view's share of the light at nodes that span its `shape`, and the level at which it has no light."""

    nodes: Array
    shape: Shape
    dark: float

    def within(self, window: Sequence[slice]) -> Array:
        shares = self.nodes
        for axis, (span, n) in enumerate(zip(window, self.shape, strict=True)):
            places = np.linspace(0, _NODES - 1, n, dtype=np.float32)[span, None]
            weights = (1 - np.abs(places - np.arange(_NODES, dtype=np.float32))).clip(0)
            shares = np.moveaxis(np.tensordot(weights, shares, (1, axis)), 0, axis)
        return shares


def fadings_of(wholes: Sequence[Patch], matrices: Sequence[Array], shapes: Sequence[Shape]) -> list[Fading]:
    """Each of the `wholes` has all of the reference and all of one view, the first of which is the reference."""
    ratios = [_Ratio(whole, matrix) for whole, matrix in zip(wholes, matrices, strict=True)]
    fadings = []
    for own, matrix, shape in zip(ratios, matrices, shapes, strict=True):
        to_view = np.diag([*((n - 1) / (_NODES - 1) for n in shape), 1])
        places = np.array(places_of(matrix @ to_view, (_NODES,) * len(shape)))
        shares = own.at(places) / np.mean([each.at(places) for each in ratios], axis=0)
        fadings.append(Fading(shares.astype(np.float32), shape, own.dark))
    return fadings


class _Ratio:
    """Of a view's light to the reference's. It stays within the values that were measured."""

    def __init__(self, whole: Patch, matrix: Array) -> None:
        reference, view = whole.reference.view, whole.view.view
        width = _SMOOTHING * max(min(part.spacing) for part in (reference, view))
        (wanted, _), (light, self.dark) = _light(reference, width), _light(view, width)
        self._sides = whole.reference.matrix.diagonal()[:-1] * reference.shape
        points = strong_points(wanted, reference.seen)
        is_shown, places = whole.shared(matrix, points)
        points = points[:, is_shown]
        pair = np.stack([wanted[*points], ndimage.map_coordinates(light, places, order=1, mode="nearest")]).clip(TINY)
        terms, weights = self._terms(applied(whole.reference.matrix, points)), pair.min(0) * (pair.min(0) > TINY)
        weighted = terms * weights / (weights.sum() + TINY)
        damping = np.diag([TINY, *[_DAMPING] * (len(terms) - 1)])
        self._fit = np.linalg.solve(weighted @ terms.T + damping, weighted @ np.log(pair[1] / pair[0]))
        fitted = self._fit @ terms
        self._bounds = fitted.min(initial=self._fit[0]), fitted.max(initial=self._fit[0])

    def at(self, places: Array) -> Array:
        return np.asarray(np.exp(np.tensordot(self._fit, self._terms(places), 1).clip(*self._bounds)))

    def _terms(self, places: Array) -> Array:
        factors = [
            np.ones(places.shape[1:]),
            *(2 * along / n - 1 for along, n in zip(places, self._sides, strict=True)),
        ]
        return np.array([one * other for one, other in combinations_with_replacement(factors, 2)])


def _light(view: Observation, width: float) -> tuple[Array, float]:
    """Above the dark level, and that level."""

    def measure() -> tuple[Array, float]:
        if not view.seen.any():
            return np.zeros(view.shape, np.float32), 0.0
        smooth = psfs.at_resolution(view.scaled(0, 1).values, width / view.spacing[-1], view.spacing)
        dark = quantile(smooth, _DARK, view.seen)
        return smooth - np.float32(dark), dark

    return view.remembered((_light, width), measure)
