"""Finding the stretch that a sky was saved with, from its stars.

In linear light all stars have one profile, while a stretch makes the bright ones wider. One family of curves holds the
usual stretches: midtone transfer functions, logarithms, powers, and nearly the asinh. The curve is taken under which
the stars' profiles agree best.
"""

from dataclasses import dataclass

import numpy as np

from napari_blinddeconv.solver.arrays import TINY, Array, quantile
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import filters, heartbeat

# The shapes that are tried, and the logarithms of the contrast's fall from black to white. Under the least, it is none.
_SHAPES = np.linspace(-0.65, 1.0, 10)
_FALLS = np.linspace(0.05, 16, 17)
_LEAST_FALL = 1.2
# A profile is the medians of a star's pixels between these ranks of distance. The last group is its background.
_RANKS = 0, 5, 12, 21, 37, 61, 97, 149, 221, 330, 500, 700
_RADIUS = 15
_FEWEST_STARS, _MOST_STARS = 8, 60
_SURROUNDINGS = 6  # pixels
# Within this radius, stars have this correlation with each other under any stretch.
_COMPARED, _ALIKE = 10, 0.82
# A level counts from this many times the noise on, and stars differ by this share in the area above it.
_CLEAR = 3
_SCATTER = 0.06
# A stretch must leave at most the first share of the misfit, in the second of the peaks. Others are galaxies or pairs.
_BETTER, _STARS = 0.75, 0.67
# Few peaks agree by chance under some curve. Under this many, or so many for each unit of fall, it takes more.
_ENOUGH, _ENOUGH_BY_FALL = 30, 5
# Where the sky's texture is under the first of these shares of the range, only levels under the second count.
_ROOMY, _TOP = 1e-3, 0.7


@dataclass(frozen=True)
class Stretch:
    """From `black` to `white`, the contrast falls by the factor `exp(fall)`. Values near black keep their size.

    A `shape` of 1 is a midtone transfer function, 0 a logarithm, and `-1 / gamma` a power.
    """

    black: float
    white: float
    shape: float
    fall: float

    def undone(self, values: Array) -> Array:
        span = self.white - self.black
        return np.asarray(
            self.black + span * _linear((values - np.float64(self.black)) / span, self.shape, self.fall), np.float32
        )

    def applied(self, light: Array) -> Array:
        span, rate = self.white - self.black, _rate(self.shape, self.fall)
        height = (light - np.float64(self.black)) / span
        curved = -np.expm1(-self.shape * np.log1p(rate * height.clip(0))) / (self.shape * rate)
        return np.asarray(self.black + span * (curved + height.clip(None, 0)), np.float32)


def _rate(shape: Array | float, fall: Array | float) -> Array:
    return np.asarray(-np.expm1(-fall * shape / (1 + shape)) / shape)


def _linear(heights: Array, shape: Array | float, fall: Array | float) -> Array:
    """`heights` are 0 at black and 1 at white. Beyond those the curve goes on straight."""
    rate, within = _rate(shape, fall), heights.clip(0, 1)
    curved = np.expm1(-np.log1p(-shape * rate * within) / shape) / rate
    return np.asarray(curved + heights.clip(None, 0) + (heights - 1).clip(0) * np.exp(fall))


def stretch_in(view: Observation) -> Stretch | None:
    """Of a flat view in its own units. None if it is linear, or has too few stars to tell."""
    if min(view.shape) < 4 * _RADIUS or not view.seen.any():
        return None
    known = view.seen | view.clipped
    black, white = quantile(view.values, 0.01, view.seen), float(view.values[known].max())
    if white <= black:
        return None
    heights = np.where(known, view.values - np.float32(black), view.median - black) / np.float32(white - black)
    smooth = filters.gaussian(heights, 1.5)
    noise = quantile(np.abs(heights - smooth), 0.68, view.seen)
    places = _peaks(smooth, noise)
    if len(places) < _FEWEST_STARS or _likeness(smooth, places) < _ALIKE:
        return None
    profiles = _profiles(np.where(view.seen, heights, np.nan), smooth, places)
    shapes, falls = _SHAPES, _FALLS
    for _ in range(3):
        heartbeat.beat()
        misfits = np.multiply(*_misfits(profiles, noise, shapes, falls)).sum(-1)
        row, column = np.unravel_index(misfits.argmin(), misfits.shape)
        found = Stretch(black, white, float(shapes[row]), float(falls[column]))
        if found.fall < _LEAST_FALL:
            return None
        steps = np.linspace(-1, 1, 8)
        shapes = (found.shape + steps * (shapes[1] - shapes[0])).clip(_SHAPES[0], _SHAPES[-1])
        falls = found.fall + steps * (falls[1] - falls[0])
    if quantile(np.abs(smooth - filters.gaussian(smooth, _SURROUNDINGS)), 0.4, view.seen) < _ROOMY:
        # It may be linear and saturate softly, which bends only the top of the curve. So that is no evidence.
        profiles = np.where(profiles < _TOP, profiles, np.nan)[profiles[:, -1] < _TOP]
    (misfits,), freedom = _misfits(profiles, noise, np.array([found.shape]), np.array([_FALLS[0], found.fall]))
    stars = np.argsort(misfits.min(0), kind="stable")[: int(_STARS * len(freedom))]
    plain, best = (misfits * freedom)[:, stars].sum(-1)
    lack = max(_ENOUGH, _ENOUGH_BY_FALL * found.fall, len(freedom)) / max(len(freedom), 1)
    return found if best < _BETTER**lack * plain else None


def _peaks(smooth: Array, noise: float) -> Array:
    """Those that stand highest over their surroundings."""
    detail = smooth - filters.gaussian(smooth, _SURROUNDINGS)
    inside = np.pad(np.ones(np.subtract(smooth.shape, 2 * _RADIUS), bool), _RADIUS)
    places = filters.peaks(smooth, inside & (detail > _CLEAR * noise), 2 * _SURROUNDINGS + 1)
    return places.take(np.argsort(-detail[tuple(places.T)], kind="stable")[:_MOST_STARS], axis=0)


def _likeness(smooth: Array, places: Array) -> float:
    """The typical peak's correlation with the median one. Under a strong enough curve, any picture shows points."""
    offsets = np.indices((2 * _RADIUS + 1,) * 2).reshape(2, -1) - _RADIUS
    stamps = smooth[tuple(places.T[:, :, None] + offsets[:, None, np.hypot(*offsets) < _COMPARED])]
    stamps -= stamps.mean(1, keepdims=True)
    stamps /= np.linalg.norm(stamps, axis=1, keepdims=True) + TINY
    median = np.median(stamps, axis=0)
    return float(np.median(stamps @ median) / (np.linalg.norm(median) + TINY))


def _profiles(heights: Array, smooth: Array, places: Array) -> Array:
    """A row for each peak whose background is seen. What is not seen is NaN."""
    offsets = np.indices((2 * _RADIUS + 1,) * 2).reshape(2, -1) - _RADIUS
    y, x = places.T[:, :, None] + offsets[:, None]
    half = (smooth[tuple(places.T)] + np.median(smooth[y, x], axis=1)) / 2
    top = (smooth[y, x] - half[:, None]).clip(0) * (np.hypot(*offsets) < _SURROUNDINGS)
    centres = top @ offsets.T / (top.sum(1, keepdims=True) + TINY)
    order = np.argsort(np.square(offsets - centres[:, :, None]).sum(1), axis=1, kind="stable")
    groups = np.split(np.take_along_axis(heights[y, x], order, 1), _RANKS[1:], axis=1)[:-1]
    ranked = [np.sort(group, axis=1) for group in groups]
    profiles = np.stack([each[:, each.shape[1] // 2] for each in ranked], axis=1).astype(float)
    return np.asarray(profiles[np.isfinite(profiles[:, -1])])


def _misfits(profiles: Array, noise: float, shapes: Array, falls: Array) -> tuple[Array, Array]:
    """By shape, fall and peak: how far its profile is from a multiple of the common one. And each peak's freedom."""
    shape, fall = shapes[:, None, None, None], falls[:, None, None]
    counts = np.diff(_RANKS)[:-1]
    is_clear = np.nan_to_num(profiles[:, :-1] - profiles[:, -1:]) > _CLEAR * noise / np.sqrt(counts) + noise / 2
    levels = np.where(is_clear, profiles[:, :-1], 1)
    sky = _linear(profiles[:, -1:], shape, fall)
    light = (_linear(levels, shape, fall) - sky).clip(TINY)
    logarithms = np.log(light)
    # Errors are those of the areas, so that no curve gains by flattening all profiles.
    middles = np.convolve(_RANKS[:-1], (0.5, 0.5), "valid")
    steps = np.abs(np.diff(logarithms) / np.diff(np.log(middles))) * (is_clear[:, 1:] & is_clear[:, :-1])
    slopes = np.maximum(*(np.pad(steps, [(0, 0)] * 3 + [ends]) for ends in ((0, 1), (1, 0))))
    of_noise = (light - (_linear(levels - noise / np.sqrt(counts), shape, fall) - sky)) / light
    weights = is_clear * (slopes > 0) / (np.square((_SCATTER + 1 / middles) * slopes) + np.square(of_noise) + TINY)
    freedom = np.maximum(is_clear.sum(1) - 1, 1)[:, None]
    trusted, common = weights, np.zeros(1)
    for _ in range(8):
        own = (weights * (logarithms - common)).sum(-1, keepdims=True) / (weights.sum(-1, keepdims=True) + TINY)
        common = (trusted * (logarithms - own)).sum(-2, keepdims=True) / (trusted.sum(-2, keepdims=True) + TINY)
        squares = (weights * np.square(logarithms - own - common)).sum(-1, keepdims=True) / freedom
        trusted = weights / (1 + squares)  # galaxies and pairs
    return np.log1p(squares[..., 0]), freedom[:, 0]
