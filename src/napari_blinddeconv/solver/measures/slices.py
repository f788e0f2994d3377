"""Rows, columns and planes that are out of step with their neighbours.

Blur makes each slice of an image much like the mean of the two beside it. A camera's column offsets, a mosaic's seams,
a scan's offset lines and a stage's wobble depart from that, and restoring would take them for strong detail. A specimen
departs from it too, but differently from place to place. So it is a fault only if both halves of the field agree on it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from napari_blinddeconv.solver.arrays import MEDIAN_SIZE, TINY, Array, Mask, dot
from napari_blinddeconv.solver.measures.hard_edges import shoulders_of
from napari_blinddeconv.solver.measures.noise import fine_noise_level
from napari_blinddeconv.solver.model.holes import fill_smoothly
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import filters

# The halves agree on stripes if their signs match by this many standard errors more than chance.
_SURE = 4.5
# Stripes under this share of the noise do no harm.
_FAINT = 0.25
# A seam is this many times the usual change from step to step, and the steps beside it are under this share of it.
_SEAM, _SEAM_SHOULDER = 7, 0.15
# A stripe is measured on about so many lines at most. Its power is compared with the scene's over so many frequencies.
_MOST_LINES, _BAND = 512, 9
# In pixels: slices are matched at this smoothing, and a smaller shift than this does no harm.
_SMOOTHING, _HARMLESS = 1.5, 0.25
# The halves agree on shifts if they differ by less than this share of their sum.
_AGREEING = 0.35
_ROUNDS = 4
# Of the planes' shifts. A slow drift cannot be told from a tilted specimen, and does no harm.
_DAMPING = 0.1
_FEWEST_SLICES = 8


@dataclass(frozen=True, eq=False)
class SliceFaults:
    """The axes along which stripes alternate, how far even rows lie ahead of their place, and each plane's shift."""

    striped: tuple[int, ...] = ()
    line_shift: float = 0.0
    plane_shifts: Array | None = None
    may_have_seams: bool = False

    @property
    def names(self) -> list[str]:
        found = {"stripes": self.striped, "offset scan lines": self.line_shift}
        return [name for name, size in found.items() if size] + ["planes that wobble"] * (self.plane_shifts is not None)

    def undone(self, view: Observation, corner: Array) -> Observation:
        """For a window that begins at this `corner` of the frame."""
        if not self.names or not view.seen.any():
            return view
        known = view.seen | view.clipped
        values = fill_smoothly(view.values, known)
        for axis in self.striped:
            values = values - _stripes(values, axis) * view.seen
        arrays = [values, view.seen, view.clipped]
        if self.line_shift:
            arrays = [_lines_moved(each, -self.line_shift * (-1) ** int(corner[-2])) for each in arrays]
        if self.plane_shifts is not None:
            arrays = [_planes_moved(each, -self.plane_shifts[corner[0] :]) for each in arrays]
        values, seen, clipped = arrays
        return replace(view, values=np.where(seen | clipped, values, view.values), seen=seen, clipped=clipped)


def slice_faults_in(view: Observation, first_row: int, plane_shifts: Array | None, is_whole: bool) -> SliceFaults:
    """Of one standardised window, which begins at this row of the frame."""
    if min(view.shape[-2:]) < 4 * _FEWEST_SLICES:
        return SliceFaults(plane_shifts=plane_shifts)
    halves = {axis: _steps(view.values, axis, 2) for axis in (-2, -1)}
    striped = tuple(
        axis
        for axis, (first, second) in halves.items()
        if _is_striped(first, second) and _stripes(view.values, axis).std() > _FAINT * fine_noise_level(view)
    )
    may_have_seams = not is_whole or any(_seam_steps(*steps).any() for steps in halves.values())
    return SliceFaults(striped, _line_shift(view.values) * (-1) ** first_row, plane_shifts, may_have_seams)


def seams_in(view: Observation) -> Array | None:
    """What stitching has added to each pixel, if anything: sudden steps and thin lines across the whole view."""
    if min(view.shape[-2:]) < 4 * _FEWEST_SLICES or not view.seen.any():
        return None
    values = fill_smoothly(view.values, view.seen | view.clipped)
    down, across = (np.append(0, _seam_steps(*_steps(values, axis, 2)).cumsum()) for axis in (-2, -1))
    seams = (down[:, None] + across).astype(np.float32)
    return seams - seams.mean() if seams.any() else None


def _seam_steps(first: Array, second: Array) -> Array:
    """Of the steps in the two halves, those that are alike in both, stand out, and have no shoulder."""
    steps = (first + second) / 2
    heights = np.abs(steps)
    stands_out = (heights > _SEAM * np.abs(np.diff(steps)).mean()) & (np.abs(first - second) < heights)
    if not stands_out.any():
        return np.zeros(len(steps), steps.dtype)
    is_hard = np.pad(shoulders_of(steps) < _SEAM_SHOULDER * heights[1:-1], 1)
    return np.asarray((steps - ndimage.median_filter(steps, 5)) * (stands_out & is_hard))


def wobble_in(planes: Array) -> Array | None:
    """A row with each plane's shift along Y and X, or None if they do not wobble."""
    if min(planes.shape) < _FEWEST_SLICES:
        return None
    smooth = filters.gaussian(planes, _SMOOTHING / 2, (-2, -1))
    if not _agree(*(_shifts_against_neighbours(half) for half in np.array_split(smooth, 2, -1))):
        return None
    bends = -np.diff(np.eye(len(planes)), 2, axis=0) / 2
    solving = np.linalg.solve(bends.T @ bends + _DAMPING**2 * np.eye(len(planes)), bends.T)
    shifts = np.zeros((len(planes), 2))
    for _ in range(_ROUNDS):
        shifts = solving @ (_shifts_against_neighbours(_planes_moved(smooth, -shifts)) + bends @ shifts)
    return shifts


def _agree(first: Array, second: Array) -> bool:
    size, difference = (float(np.sqrt(np.mean(np.square(each)))) for each in (first + second, first - second))
    return size > 2 * _HARMLESS and difference < _AGREEING * size


def _shifts_against_neighbours(planes: Array) -> Array:
    """Of all but the outer planes, by least squares. A change of brightness or of focus is no shift."""
    beside = (planes[2:] + planes[:-2]) / 2
    slopes = np.stack(np.gradient((planes[1:-1] + beside) / 2, axis=(1, 2)), 1)[..., 2:-2, 2:-2]
    slopes = slopes.reshape(len(beside), 2, -1)
    slopes -= slopes.mean(2, keepdims=True)
    normal = slopes @ slopes.swapaxes(1, 2)
    damping = _DAMPING**2 * normal.trace(axis1=1, axis2=2).mean() + TINY  # for empty planes
    normal += damping * np.eye(2, dtype=np.float32)
    departures = (beside - planes[1:-1])[:, 2:-2, 2:-2].reshape(len(beside), -1, 1)
    return np.asarray(np.linalg.solve(normal, slopes @ departures)[..., 0])


def _line_shift(values: Array) -> float:
    """Odd rows lie as far behind their place."""
    planes = values.reshape(-1, *values.shape[-2:])
    planes = planes[:: max(planes.size // _MOST_LINES**2, 1), :_MOST_LINES, :_MOST_LINES]
    smooth, shift = filters.gaussian(planes, _SMOOTHING, [-1]), 0.0
    for _ in range(_ROUNDS):
        halves = np.array([_of_even_lines(half) for half in np.array_split(_lines_moved(smooth, -shift), 2, -1)])
        if not shift and not _agree(*halves):
            return 0.0
        shift += float(halves.mean()) / 2
    return shift


def _of_even_lines(planes: Array) -> float:
    """How far they lie ahead of the odd ones. Rows are taken in turns with either sign, so that a slant cancels."""
    departures, means = (filters.correlated(planes, np.array([side, 1, side]), [1]) for side in (-0.5, 0.5))
    slopes = filters.correlated(means, np.array([-1, 0, 1]) / 4, [2])[:, 1:-1]
    by_row = np.einsum("zyx,zyx->y", departures[:, 1:-1], slopes)
    return float(by_row[::2].sum() - by_row[1::2].sum()) / (dot(slopes, slopes) + TINY)


def _lines_moved(values: Array, shift: float) -> Array:
    if not shift:
        return values
    moved = np.empty_like(values)
    for first, sign in enumerate((1, -1)):
        moved[..., first::2, :] = _moved(values[..., first::2, :], sign * shift, -1)
    return moved


def _planes_moved(values: Array, shifts: Array) -> Array:
    return np.stack([_moved(_moved(plane, y, 0), x, 1) for plane, (y, x) in zip(values, shifts, strict=False)])


def _moved(values: Array | Mask, shift: float, axis: int) -> Array:
    """By Lanczos's interpolation, which leaves the noise nearly white. What comes in over the border is its mirror."""
    places = np.arange(-(reach := int(abs(shift)) + 4), reach + 1) + shift
    if values.dtype == bool:
        return np.asarray(filters.correlated(values.astype(np.float32), 1.0 * (np.rint(places) == 0), [axis]) > 0.5)
    taps = np.sinc(places) * np.sinc(places / 4) * (np.abs(places) < 4)
    return filters.correlated(values, taps / taps.sum(), [axis])


def _steps(values: Array, axis: int, halves: int = 1) -> list[Array]:
    """The typical step from each row or column to the next, in each part of the field."""
    lines = np.moveaxis(values.reshape(-1, *values.shape[-2:]), axis, 0)
    found = []
    for part in np.array_split(lines, halves, -1):
        count = part[0].size
        step = max(count * halves // _MOST_LINES, 1)
        planes, places = np.divmod(np.arange(0, count, step), part.shape[-1])
        steps = np.diff(part.reshape(len(part), -1) if step == 1 else part[:, planes, places], axis=0)
        middle = np.sort(steps)[:, steps.shape[1] // 2]
        steps -= middle[:, None]
        even = np.full(steps.shape[1], 1 / steps.shape[1], np.float32)
        spread = (np.abs(steps) @ even)[:, None]
        found.append(middle + np.minimum(np.maximum(steps, -spread), spread) @ even)
    return found


def _is_striped(first: Array, second: Array) -> bool:
    """From the steps in the two halves. Most slices must have an offset, so a few edges of the scene do not count."""
    # Adding neighbours cancels a mosaic's colours.
    first, second = (np.diff(steps[1:] + steps[:-1], 3) for steps in (first, second))
    return bool(np.sign(first * second)[::2].sum() > _SURE * np.sqrt(len(first) / 2))


def _stripes(values: Array, axis: int) -> Array:
    """By Wiener's filter. Their power is the same at all frequencies, and at the highest it is all that there is."""
    spectrum = fft.dct(np.append(0, _steps(values, axis)[0].cumsum()), norm="ortho")
    power = np.square(spectrum)
    of_stripes = np.median(power[-len(power) // 3 :]) / MEDIAN_SIZE**2
    spectrum *= (of_stripes / (ndimage.uniform_filter1d(power, _BAND) + TINY)).clip(0, 1)
    return np.expand_dims(fft.idct(spectrum, norm="ortho").astype(np.float32), -1 if axis == -2 else 0)
