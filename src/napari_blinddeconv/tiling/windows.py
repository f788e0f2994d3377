"""Choosing the part of a stack to estimate a PSF from, so that the cost does not grow with the data."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_blinddeconv.lazy.blocks import Window, window_of
from napari_blinddeconv.solver.arrays import Shape
from napari_blinddeconv.solver.model.observation import Observation, joined
from napari_blinddeconv.solver.numerics import heartbeat

# A window has up to this many pixels, but is at least this many PSFs wide.
_PIXELS = {2: 700 * 700, 3: 1_500_000}
_SUPPORTS = {2: 7, 3: 4}
_MOST_FRAMES = 6
# A frame or a quarter with under this share of the best one's edges says little about its blur.
_POOR = 0.3
# A frame with this many times the usual grain is spoilt. Its faults would pass for edges.
_SPOILT = 2


def best_window(views: Iterable[Observation], support: Shape) -> Observation | None:
    """The windows with the most edges among all the views, as many as the budget holds. None if nothing is seen.

    They lie side by side, with gaps outside M between them, so that they are separate scenes under one PSF.
    """
    found = [best_in(view, support) for view in views if view.seen.any()]
    if not found:
        return None
    if len(found) > 2:
        grains = [_grain(view) for _, view in found]
        found = [each for each, grain in zip(found, grains, strict=True) if grain <= _SPOILT * np.median(grains)]
    best = sorted(found, key=lambda pair: -pair[0])[:_MOST_FRAMES]
    (top, first), rest = best[0], best[1 : _PIXELS[len(support)] // best[0][1].values.size]
    windows = [first] + [view for score, view in rest if score > _POOR * top and view.shape[:-1] == first.shape[:-1]]
    return replace(first, **joined(windows, support[-1]))


def _grain(view: Observation) -> float:
    """The power of the finest detail over that of all. Hits, stripes and interference raise it, and a specimen not."""
    values = view.standardised()[0].values
    return float(np.mean([np.square(np.diff(values, 2, axis)).sum() / values.size for axis in (-2, -1)]))


def corner_windows(view: Observation, support: Shape) -> list[Observation]:
    """A small window with many edges in each quarter of the field, except in quarters that are poor in them."""
    if not view.seen.any():
        return []
    view = _seen_part(view)
    halves = ((slice(n // 2), slice(n // 2, n)) for n in view.shape[-2:])
    return detailed_parts([view.cropped((..., *corner)) for corner in itertools.product(*halves)], support)


def detailed_parts(quarters: Iterable[Observation], support: Shape) -> list[Observation]:
    scored = [best_in(quarter, support, 0.15) for quarter in quarters if quarter.seen.any()]
    return [window for score, window in scored if score > _POOR * max(best for best, _ in scored)]


def _seen_part(view: Observation) -> Observation:
    return view.cropped(ndimage.find_objects((view.seen | view.clipped).view(np.uint8))[0])


def best_in(view: Observation, support: Shape, share: float = 1.0) -> tuple[float, Observation]:
    view = _seen_part(view)
    score, window = most_edges(view, support, window_shape(view.shape, support, share))
    return score, replace(view, **joined([view.cropped(window)]))  # a copy, so that the frame is freed


def most_edges(view: Observation, support: Shape, shape: Sequence[int]) -> tuple[float, Window]:
    """The sum of the slopes in the window of this shape that has the most, and that window."""
    slopes = np.zeros(view.shape, np.float32)
    for axis in (-2, -1):  # differences over several pixels, which edges fill and noise does not
        heartbeat.beat()
        lag = max(1, support[axis] // 8)
        pairs = view.seen & np.roll(view.seen, lag, axis)
        np.moveaxis(pairs, axis, 0)[:lag] = False
        slopes += np.abs(view.values - np.roll(view.values, lag, axis)) * pairs
    if tuple(shape) == view.shape:
        return float(slopes.sum(dtype=np.float64)), window_of(shape)
    scores = ndimage.uniform_filter(slopes, shape, mode="constant")
    scores = scores[tuple(slice(w // 2, w // 2 + n - w + 1) for w, n in zip(shape, view.shape, strict=True))]
    corner = np.unravel_index(scores.argmax(), scores.shape)
    window = tuple(slice(int(c), int(c) + w) for c, w in zip(corner, shape, strict=True))
    return float(scores.max()) * math.prod(shape), window


def window_shape(shape: Shape, support: Shape, share: float = 1.0) -> list[int]:
    window = list(shape)
    least = [_SUPPORTS[len(shape)] * side * share**0.25 for side in support]
    while math.prod(window) > share * _PIXELS[len(shape)]:
        axis = max(range(len(shape)), key=lambda a: window[a] / least[a])
        if window[axis] <= least[axis]:
            break
        window[axis] = window[axis] * 15 // 16
    return window
