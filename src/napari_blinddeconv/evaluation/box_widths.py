"""Levin et al.'s 1-D experiment (section 4.1): which scores find the width of a box blur?"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.evaluation import inputs
from napari_blinddeconv.evaluation.mixture import Mixture
from napari_blinddeconv.solver.arrays import Array

# Signals are this short so that the exact marginal, a sum of 3^9 Gaussians, can be computed.
_LENGTH = 10
_GAUSSIANS = 3
_EXPONENT = 0.8
_REWEIGHTINGS = 30
# In the reweighted score, the steepest share of the observed differences has its prior's weight cut to this.
_EDGE_SHARE = 0.2
_EDGE_RELIEF = 0.1
_BINS = 60
_HISTOGRAM_SIGNALS = 20_000


@dataclass(frozen=True, kw_only=True, eq=False)
class WidthScores:
    """How each approach scores each width of a box. Lower is likelier.

    Attributes:
        widths: The widths that were tried.
        scores: For each approach, one row for each signal and one column for each width. The approaches are
            "joint-map", "reweighted-map", "zero-sheet", "exact", "gaussian", "laplace", "variational"
            and "independent". A box of width 1 has no zeros, so its "zero-sheet" score is infinite.
    """

    widths: tuple[int, ...]
    scores: dict[str, Array] = field(repr=False)

    @property
    def best(self) -> dict[str, int]:
        """The width that each approach picks from all the signals."""
        return {name: self.widths[int(rows.mean(0).argmin())] for name, rows in self.scores.items()}

    def posterior(self, samples: int) -> Array:
        """The exact probability of each width from `samples` signals: one row for each such group (figure 6)."""
        rows = self.scores["exact"]
        groups = len(rows) // inputs.whole("samples", samples)
        if not groups:
            raise InputError(f"samples={samples} is more than the {len(rows)} signals. Score more of them.")
        return np.asarray(special.softmax(-rows[: groups * samples].reshape(groups, samples, -1).sum(1), axis=1))


def score_box_widths(
    image: ArrayLike,
    *,
    width: int = 5,
    widths: Sequence[int] = (1, 2, 3, 4, 5, 6, 7),
    count: int = 1000,
    noise: float = 0.01,
    seed: int = 0,
) -> WidthScores:
    """Cut `count` signals of 10 pixels from a sharp image, blur them cyclically with a box, and score `widths`.

    `noise` is the deviation of the noise that is added, in the image's units. The priors are fitted to
    the differences of the sharp signals.
    """
    values = inputs.grey("The image", image, (2,))
    tried = inputs.wholes("widths", widths)
    if max(inputs.whole("width", width), *tried) >= _LENGTH or len(values) < _LENGTH:
        raise InputError(f"Signals are {_LENGTH} pixels long. Use narrower boxes, and an image at least that tall.")
    rng = np.random.default_rng(seed)
    noise = inputs.positive("noise", noise)
    columns = np.lib.stride_tricks.sliding_window_view(values, _LENGTH, axis=0)

    def random_signals(size: int) -> Array:
        return np.asarray(columns[tuple(rng.integers(0, n, size) for n in columns.shape[:2])])

    sharp = random_signals(inputs.whole("count", count))
    others = random_signals(_HISTOGRAM_SIGNALS)
    slopes = np.diff(sharp)
    if not slopes.any():
        raise InputError("The image is flat along its columns. Use a photograph.")
    blurred = sharp @ _box(width).T + rng.normal(0, noise, sharp.shape)

    # The unknowns are a signal's differences. Its mean says nothing, and is projected out.
    basis = linalg.null_space(np.ones((1, _LENGTH)))
    summing = np.tri(_LENGTH, _LENGTH - 1, -1)
    observed = blurred @ basis
    sparse = Mixture.fitted(slopes, _GAUSSIANS)
    gaussian = Mixture(np.ones(1), np.square(slopes).mean(keepdims=True)[0])
    weight = np.full(slopes.shape, 1 / (_EXPONENT * np.mean(np.abs(slopes) ** _EXPONENT)))
    found = []
    for side in tried:
        model = basis.T @ _box(side) @ summing
        plain, mode = _joint_map(model, observed, noise, weight)
        edges = np.abs(mode) > np.quantile(np.abs(mode), 1 - _EDGE_SHARE)
        expected = others @ _box(side).T + rng.normal(0, noise, others.shape)
        scores = {
            "joint-map": plain,
            "reweighted-map": _joint_map(model, observed, noise, np.where(edges, _EDGE_RELIEF, 1) * weight)[0],
            "zero-sheet": _power_at_zeros(blurred, side),
            "exact": sparse.exact(model, observed, noise),
            "gaussian": gaussian.exact(model, observed, noise),
            "laplace": sparse.laplace(model, observed, noise),
            "variational": sparse.variational(model, observed, noise),
            "independent": _cross_entropy(np.diff(blurred), np.diff(expected)),
        }
        found.append(scores)
    return WidthScores(widths=tried, scores={name: np.stack([row[name] for row in found], 1) for name in found[0]})


def _box(width: int) -> Array:
    return np.asarray(linalg.circulant(np.arange(_LENGTH) < width) / width)


def _joint_map(model: Array, observed: Array, noise: float, weights: Array) -> tuple[Array, Array]:
    """Equation 6 at its minimum over the differences, and that minimiser."""
    normal = model.T @ model / noise**2
    pull = observed @ model / noise**2
    precision = np.ones(pull.shape)
    for _ in range(_REWEIGHTINGS):
        mode = np.linalg.solve(normal + precision[:, None] * np.eye(len(normal)), pull[..., None])[..., 0]
        precision = weights * _EXPONENT * np.abs(mode).clip(1e-3 * noise) ** (_EXPONENT - 2)
    misfit = np.square(mode @ model.T - observed).sum(1) / (2 * noise**2)
    return misfit + (weights * np.abs(mode) ** _EXPONENT).sum(1), mode


def _power_at_zeros(blurred: Array, width: int) -> Array:
    if width == 1:
        return np.full(len(blurred), np.inf)
    waves = np.exp(2j * np.pi * np.outer(np.arange(_LENGTH), np.arange(1, width) / width))
    return np.asarray(np.square(np.abs((blurred - blurred.mean(1, keepdims=True)) @ waves)).mean(1))


def _cross_entropy(observed: Array, expected: Array) -> Array:
    """Equation 19: the observed differences, taken as independent draws from the expected histogram."""
    edges = np.quantile(np.abs(observed), np.arange(1, _BINS) / _BINS)
    counts = np.bincount(np.searchsorted(edges, np.abs(expected).ravel()), minlength=_BINS) + 1
    return np.asarray(-np.log(counts / counts.sum())[np.searchsorted(edges, np.abs(observed))].sum(1))
