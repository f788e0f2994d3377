"""One grey image or volume, and which of its pixels obey the blur model."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import wraps
from types import EllipsisType
from typing import Any, TypeVar, cast

import numpy as np

from napari_blinddeconv.solver.arrays import TINY, Array, Mask, Shape, dot, picked, quantile, thinned
from napari_blinddeconv.solver.model.holes import fill_smoothly
from napari_blinddeconv.solver.model.variation import Variation

# The background is bare if this share of a standardised view is within this distance of it.
_BACKGROUND_SHARE = 0.3
_BACKGROUND_DEPTH = 0.1

T = TypeVar("T")


def once(measure: Callable[[Observation], T]) -> Callable[[Observation], T]:
    """Make a measurement only once for each view."""

    @wraps(measure)
    def remembered(view: Observation) -> T:
        return view.remembered(measure, lambda: measure(view))

    return remembered


@dataclass(frozen=True)
class Background:
    """The level of the paper or the sky, and the side of it on which the features lie: 1 or -1."""

    level: float
    side: float
    bare: bool  # whether much of the view is the background itself

    def height(self, values: Array) -> Array:
        return np.asarray(self.side * (values - self.level))


@dataclass(frozen=True)
class Observation:
    """`seen` is the diagonal of M. Where `clipped` is set, `values` is only a lower bound on the light.

    Elsewhere outside `seen`, `values` holds no information, and may be NaN until it is standardised.
    """

    values: Array
    seen: Mask
    clipped: Mask
    spacing: tuple[float, ...]
    gain: float | None = None  # the noise's variance for each unit of `values`, if it is known
    # For a tile, its first corner in the whole image. For equal windows side by side along X, a row for each.
    corners: Array | None = None
    variation: Variation | None = None  # how the PSF departs from the one that a restorer is given
    reliability: Array | None = None  # each pixel's inverse variance, over what is usual at its brightness
    _memory: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def shape(self) -> Shape:
        return self.values.shape

    @property
    @once
    def height(self) -> float:
        """How far features typically are from 0: standardised, 1.5 in photographs and more for points."""
        power = np.square(picked(self.values, self.seen | self.clipped))
        return math.sqrt(dot(power, power) / max(float(power.sum()), TINY))

    @property
    @once
    def background(self) -> Background:
        sample = picked(self.values, self.seen)
        centred = sample - sample.mean()
        side = 1.0 if dot(np.square(centred), centred) >= 0 else -1.0
        heights = side * thinned(sample)
        level = quantile(heights, 0.1)
        is_bare = np.count_nonzero(heights < level + _BACKGROUND_DEPTH) > _BACKGROUND_SHARE * len(heights)
        return Background(side * level, side, bool(is_bare))

    @property
    @once
    def median(self) -> float:
        return quantile(self.values, 0.5, self.seen)

    @property
    @once
    def units(self) -> tuple[float, float]:
        """The mean and the deviation of the known pixels."""
        sample = picked(self.values, self.seen | self.clipped).astype(float)
        mean = float(sample.mean())
        sample -= mean
        return mean, math.sqrt(dot(sample, sample) / sample.size)

    def remembered(self, key: Hashable, measure: Callable[[], T]) -> T:
        if key not in self._memory:
            self._memory[key] = measure()
        return cast("T", self._memory[key])

    def positions(self, indices: Array) -> Array:
        """Where the pixels with these indices, one in each row, lie in the whole image."""
        if self.corners is None:
            return indices
        inside = indices.copy()
        window, inside[:, -1] = np.divmod(indices[:, -1], -(-self.shape[-1] // len(self.corners)))
        return np.asarray(inside + self.corners[window])

    def cropped(self, window: tuple[slice | EllipsisType, ...]) -> Observation:
        part = replace(self, values=self.values[window], seen=self.seen[window], clipped=self.clipped[window])
        if self.reliability is not None:
            part = replace(part, reliability=self.reliability[window])
        if self.variation is None:
            return part
        return replace(part, variation=self.variation.moved([cast("slice", span).start or 0 for span in window]))

    def windows(self) -> list[Observation]:
        """Those that lie side by side in it."""
        width = self.shape[-1] // (1 if self.corners is None else len(self.corners))
        return [self.cropped((..., slice(start, start + width))) for start in range(0, self.shape[-1], width)]

    def within(self, region: Mask) -> Observation:
        return replace(self, seen=self.seen & region, clipped=self.clipped & region)

    def standardised(self) -> tuple[Observation, float, float]:
        """A copy with mean 0 and deviation 1 and with its holes filled, then the mean and the deviation.

        Solving in these units makes every result independent of the data's scale and offset.
        """
        mean, deviation = self.units
        return self.scaled(mean, deviation or 1.0), mean, deviation

    def scaled(self, zero: float, unit: float) -> Observation:
        """A copy in other units, with its holes filled."""
        return self.remembered((zero, unit), lambda: self._scaled(zero, unit))

    def _scaled(self, zero: float, unit: float) -> Observation:
        known = self.seen | self.clipped
        centred = np.subtract(self.values if known.all() else np.where(known, self.values, zero), zero, dtype=float)
        values = np.multiply(centred, 1 / unit, np.empty(self.shape, np.float32))
        return replace(self, values=fill_smoothly(values, known), gain=self.gain and self.gain / unit)


def joined(views: Sequence[Observation], gap: int = 0) -> dict[str, Any]:
    """Their arrays side by side along X, with so many unseen columns between them."""
    margins = [(0, 0)] * (len(views[0].shape) - 1) + [(0, gap)]
    return {
        name: np.concatenate([np.pad(getattr(view, name), margins) for view in views], -1)[..., : -gap or None]
        for name in ("values", "seen", "clipped")
    }


def mean_of(views: Sequence[Observation]) -> Observation:
    """The mean of frames that are in register, which is seen where all of them are."""
    if len(views) == 1:
        return views[0]
    seen = np.logical_and.reduce([view.seen for view in views])
    values = np.asarray(sum(np.where(view.seen | view.clipped, view.values, 0) for view in views)) / len(views)
    return Observation(values, seen, np.zeros_like(seen), views[0].spacing)
