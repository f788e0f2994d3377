"""Finding hot, stuck and dead pixels and cosmic rays: what is sharper than anything that came through the optics.

Light falls off gradually, so the pixels beside a real point stand above the pixels beyond them. They form its
shoulder. A defect has none along Y or along X. How much shoulder to expect is measured on the image's own sharpest
features, so that undersampled stars and spots are not taken for defects.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from napari_blinddeconv.solver.arrays import (
    MEDIAN_SIZE,
    ROUNDING,
    TINY,
    Array,
    Mask,
    exact_quantile,
    holed,
    median_of_finite,
    thinned,
)
from napari_blinddeconv.solver.measures.hard_edges import enclosed_by, hard_edges, least_hard_step
from napari_blinddeconv.solver.measures.noise import noise_model
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import cores, filters

# A pixel is compared with the roughness in a square of this side around it.
_SIDE = 9
_REACH = _SIDE // 2
# Pixels are looked at closely if they stand out by this many times the mean roughness there.
_SUSPECT = 3.5
# A defect stands out by this many local deviations, and lacks a shoulder by that many.
_HEIGHT = 6.0
_LACK = 2.5
# It has less than this part of the shoulder that real features have.
_MOST_SHOULDER = 0.4
# A shoulder as a share of the peak: that of a point 2.4 pixels wide, and the least that any optics leave.
_WELL_SAMPLED = 0.6
_LEAST_SHOULDER = 0.12
# A shoulder can be measured if it is this many local deviations high. This quantile of at least so many is taken.
_CLEAR_SHOULDER = 4
_SHARPEST = 0.2
_FEWEST = 3
# From this share of the pixels on, outliers may be single photons. From that share on, they are the picture itself.
_MANY = 5e-4
_TOO_MANY = 0.05
# Hard edges are sought if real features have this shoulder.
_SOFT = 0.3
# A bad column or row hides in steep light. Gaps up to this long are closed between stretches of at least that length.
_LONGEST_GAP = 25
_STRETCH = 7
# An image is mostly flat if this share of neighbours differ by less than that share of the range of its values.
_MOSTLY = 0.4

Places = tuple[Array, ...]
T = TypeVar("T")


@dataclass(frozen=True)
class Defects:
    """All that did not come through the optics, and the part of that which is to come back as it was."""

    all: Mask
    drawn: Mask

    @classmethod
    def none_in(cls, pixels: Mask) -> "Defects":
        return cls(np.zeros_like(pixels), np.zeros_like(pixels))


@dataclass(frozen=True)
class DefectRule:
    """What tells defects from light in one image. It is local, so tiles find the same ones as the whole."""

    shoulder: float  # of the sharpest real features, as a share of their peak
    quantum: float  # the least deviation, such as that of one count
    hard_step: float | None = None  # the least height of one, if they are sought too

    def defects_in(self, values: Array, usable: Mask) -> Defects:
        return self.with_hard_edges(_Outliers(values, usable).defects(self), values, usable)

    def with_hard_edges(self, points: Mask, values: Array, usable: Mask) -> Defects:
        if self.hard_step is None:
            return Defects(points, np.zeros_like(points))
        values = holed(values, usable)
        edges = hard_edges(values, self.hard_step)
        # So many of them are the picture's own.
        if _share(edges) >= _TOO_MANY:
            edges[...] = False
        things, drawn = enclosed_by(edges, values, points)
        return Defects((points | things) & usable, drawn & usable)


def find_defects(view: Observation, psf_shoulder: float | None = None) -> tuple[DefectRule | None, Defects]:
    """The rule for this image and the defects in it. Without a rule, defects cannot be told from the picture."""
    usable = view.seen | view.clipped
    none = Defects.none_in(usable)
    if min(view.shape[-2:]) < _SIDE or not view.seen.any():
        return None, none
    steps = np.diff(np.unique(thinned(view.values, usable)))
    if not steps.size or _is_drawn(view.values, steps):
        return None, none
    outliers = _Outliers(view.values, usable)
    rule = DefectRule(min(outliers.shoulder(), 1.0 if psf_shoulder is None else psf_shoulder), float(steps.min()))
    if rule.shoulder < _LEAST_SHOULDER:
        return None, none
    points = outliers.defects(rule)
    if _share(points) > _MANY:
        standard, _, deviation = view.standardised()
        rule = replace(rule, quantum=max(rule.quantum, noise_model(standard).gain * deviation))
        points = outliers.defects(rule)
    if _share(points) > _TOO_MANY:
        return None, none
    if rule.shoulder > _SOFT:
        rule = replace(rule, hard_step=least_hard_step(holed(view.values, usable)))
    return rule, rule.with_hard_edges(points, view.values, usable)


def _share(mask: Mask) -> float:
    return np.count_nonzero(mask) / mask.size


def _is_drawn(values: Array, steps: Array) -> bool:
    """Whether an image is mostly flat, and yet its lowest values are not evenly spaced, as counts are."""
    is_counted = steps.size > 1 and math.isclose(steps[0], steps[1], rel_tol=1e-3)
    with np.errstate(invalid="ignore"):
        flat = np.abs(np.diff(values)) < ROUNDING * steps.sum()
    return bool(_share(flat) > _MOSTLY and not is_counted)


def shoulder_of(psf: Array) -> float:
    """The least shoulder that a point has under this PSF."""
    padded = np.pad(psf, 3)
    peak = tuple(np.array([at]) for at in np.unravel_index(padded.argmax(), padded.shape))
    shoulders = []
    for axis in (-2, -1):
        top, near, far = _levels(_lines(padded, peak, axis), 3, 3)
        shoulders.append(float(((near - far) / (top - far + TINY))[0]))
    return min(shoulders)


class _Outliers:
    """The pixels that stand out from the mean of their two neighbours, along Y or along X."""

    def __init__(self, values: Array, usable: Mask) -> None:
        *planes, height, width = values.shape
        self._values = np.full((*planes, height + 2 * _REACH, width + 2 * _REACH), np.nan, np.float32)
        self._inner = np.s_[..., _REACH:-_REACH, _REACH:-_REACH]
        self._values[self._inner] = holed(values, usable)
        self._roughness: dict[int, Array] = {}
        self._suspects = self._along_both(self._suspects_along)
        self._deviations = self._along_both(lambda axis: self._local_deviation(self._suspects[axis]))

    def _along_both(self, measure: Callable[[int], T]) -> dict[int, T]:
        along_y, along_x = cores.both_if_large(self._values.size, partial(measure, -2), partial(measure, -1))
        return {-2: along_y, -1: along_x}

    def _suspects_along(self, axis: int) -> Places:
        roughness = self._roughness[axis] = np.abs(filters.correlated(self._values, np.array([-0.5, 1, -0.5]), [axis]))
        mean = filters.box(np.fmax(roughness, 0), _SIDE, (-2, -1))
        return np.unravel_index(np.flatnonzero(roughness > _SUSPECT * mean), mean.shape)

    def shoulder(self) -> float:
        """The shoulder of the sharpest features that clearly have one."""
        shares = []
        for axis, places in self._suspects.items():
            top, near, far = _levels(_upright(_lines(self._values, places, axis)), 3, 3)
            clear = near - far > _CLEAR_SHOULDER * self._deviations[axis]
            shares.append((near - far)[clear] / (top - far)[clear])
        found = np.concatenate(shares)
        found = found[found > _LEAST_SHOULDER]
        return min(exact_quantile(found, _SHARPEST), _WELL_SAMPLED) if len(found) >= _FEWEST else _WELL_SAMPLED

    def defects(self, rule: DefectRule) -> Mask:
        found = np.zeros(self._values.shape, bool)
        for axis, places in self._suspects.items():
            lines = _upright(_lines(self._values, places, axis))
            deviation = np.maximum(self._deviations[axis], rule.quantum)
            bad = _lacks_shoulder(lines, 3, 3, rule.shoulder, deviation)
            for first, last in ((2, 3), (3, 4)):  # beside a point between two pixels, the shoulder is lower
                bad |= _lacks_shoulder(lines, first, last, rule.shoulder**2, deviation)
            found[tuple(index[bad] for index in places)] = True
            # Charge spills from a defect into its neighbours.
            for side in (-1, 1):
                spilt = bad & (lines[:, 3 + side] - lines[:, 3 + 2 * side] > _HEIGHT * deviation)
                found[_moved(tuple(index[spilt] for index in places), axis, side)] = True
        return np.asarray(_with_whole_lines(found[self._inner]) & np.isfinite(self._values[self._inner]))

    def _local_deviation(self, places: Places) -> Array:
        """From the median roughness along both axes, which a track of defects does not raise."""
        steps = np.arange(-_REACH, _REACH + 1)
        square = (steps[:, None] * self._values.shape[-1] + steps).ravel()
        indices = np.ravel_multi_index(places, self._values.shape)[:, None] + square
        return median_of_finite(np.hstack([each.take(indices) for each in self._roughness.values()])) / MEDIAN_SIZE


def _with_whole_lines(found: Mask) -> Mask:
    if np.count_nonzero(found) < 2 * _STRETCH:
        return found
    for stretch, gap in (((_STRETCH, 1), (_LONGEST_GAP, 1)), ((1, _STRETCH), (1, _LONGEST_GAP))):
        stretches = filters.dilated(filters.eroded(found, stretch), stretch)
        if stretches.any():
            found = found | filters.eroded(filters.dilated(stretches, gap), gap)
    return found


def _moved(places: Places, axis: int, step: int) -> Places:
    moved = list(places)
    moved[axis] = moved[axis] + step
    return tuple(moved)


def _lines(values: Array, places: Places, axis: int) -> Array:
    """For each place, a row of the seven values around it along `axis`."""
    steps = np.arange(-3, 4) * (values.shape[-1] if axis == -2 else 1)
    return values.take(np.ravel_multi_index(places, values.shape)[:, None] + steps)


def _upright(lines: Array) -> Array:
    """Dips turned into peaks."""
    return np.asarray(lines * np.sign(2 * lines[:, 3] - lines[:, 2] - lines[:, 4])[:, None])


def _levels(lines: Array, first: int, last: int) -> tuple[Array, Array, Array]:
    """The mean of the columns `first` and `last`, of the two beside them, and of the two beyond those."""
    top, near, far = ((lines[:, first - step] + lines[:, last + step]) / 2 for step in range(3))
    return top, near, far


def _lacks_shoulder(lines: Array, first: int, last: int, expected: float, deviation: Array) -> Mask:
    top, _, far = _levels(lines, first, last)
    lowest_top = np.minimum(lines[:, first], lines[:, last])
    stands_out = lowest_top - np.maximum(lines[:, first - 1], lines[:, last + 1]) > _HEIGHT * deviation
    # Both sides must be level. A neighbouring star hides the shoulder on one side, or turns it into a dip.
    shoulder = np.maximum(
        *(np.abs(lines[:, at] - lines[:, at + step]) for at, step in ((first - 1, -1), (last + 1, 1)))
    )
    due = expected * (top - far)
    return np.asarray(stands_out & (shoulder < _MOST_SHOULDER * due) & (due - shoulder > _LACK * deviation))
