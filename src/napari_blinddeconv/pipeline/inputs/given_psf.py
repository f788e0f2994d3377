"""A PSF that the user gives: checked, and resampled if its pixels differ, but never moved or cleaned unasked.

One in the FFT's order has its origin in a corner, and is unwrapped.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io.stack import Stack
from napari_blinddeconv.pipeline import fields
from napari_blinddeconv.pipeline.estimate import Psfs
from napari_blinddeconv.pipeline.inputs import from_files
from napari_blinddeconv.pipeline.options import Options
from napari_blinddeconv.pipeline.psf_field import PsfField, at_centre, field_in
from napari_blinddeconv.solver.arrays import Array, numeric
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.numerics.resampling import resample
from napari_blinddeconv.tiling.axes import Layout

# Negative PSF values with less than this share of the light are rounding, and not worth a warning.
_NEGLIGIBLE = 1e-3
# A PSF is off centre if its mass and its peak both are, by more than this many pixels.
_OFF_CENTRE = 1.5
# It has a background if the level of its rim accounts for this share of the light. Smaller PSFs have no dark rim.
_MUCH_BACKGROUND = 0.25
_RIMMED = 15
_LARGEST_GROWTH = 4
# In the FFT's order, the middle of each line through the peak is under this share of it, and the ends this much higher.
_DARK_MIDDLE, _LIT_ENDS = 0.25, 1.5
_SHORTEST_WRAPPED = 5
_WAY_OUT = "clean_psf or --clean-psf"
_IS_OFF_CENTRE = f"The PSF is off centre, so the result is shifted. To centre it, use {_WAY_OUT}."


def given_psfs(psf: object, layout: Layout, options: Options, spacing_is_given: bool) -> Psfs:
    if psf_field := field_in(psf):
        fields.check_given(psf_field, layout, options)
        return Psfs(at_centre(psf_field)[None], psf_field=None if options.field == "uniform" else psf_field)
    if isinstance(psf, list | tuple) and _is_one_for_each_frame(psf, layout, options):
        return _by_frame(psf, layout, options, spacing_is_given)
    if isinstance(psf, list | tuple) and _is_one_for_each_channel(psf, layout):
        return _by_channel(psf, layout, options, spacing_is_given)
    return Psfs(*_checked(from_files.psf_in(psf, layout) if isinstance(psf, Stack) else psf, layout, options))


def unwrapped(psf: Array) -> Array:
    """With its origin in the middle, if it is plainly in the FFT's order: its peak wraps round from end to end."""
    peak: Any = np.unravel_index(psf.argmax(), psf.shape)
    if min(psf.shape[-2:]) < _SHORTEST_WRAPPED:
        return psf
    if not any(peak) and np.count_nonzero(psf) == 1:
        return np.fft.fftshift(psf)
    lines = [psf[(*peak[:axis], slice(None), *peak[axis + 1 :])] for axis in range(psf.ndim)]
    *along_z, along_y, along_x = map(_wraps, lines)
    # A streak that is cropped tightly may have bright ends along one axis, but not along both.
    axes = [0] * any(along_z) + [-2, -1] * (along_y and along_x)
    return np.fft.fftshift(psf, axes) if axes else psf


def _wraps(line: Array) -> bool:
    n, reach = len(line), len(line) // 8
    if n < _SHORTEST_WRAPPED or reach < line.argmax() < n - 1 - reach:
        return False
    middle = max(line[n // 2 - reach : n // 2 + reach + 1].max(), 0)
    return bool(middle < _DARK_MIDDLE * line.max() and min(line[0], line[-1]) > _LIT_ENDS * middle)


def _is_one_for_each_channel(psf: Sequence[object], layout: Layout) -> bool:
    """Arrays of one shape are taken together, as an array with one more axis."""
    if any(isinstance(each, Stack | PsfField) for each in psf):
        return True
    return "C" in layout.axes and len({getattr(each, "shape", ()) for each in psf}) > 1


def _is_one_for_each_frame(psf: Sequence[object], layout: Layout, options: Options) -> bool:
    """Where there are as many channels as frames, they are the channels'."""
    return options.frames == "fuse" and len(psf) == layout.length("T") != layout.length("C")


def _by_frame(each: Sequence[object], layout: Layout, options: Options, spacing_is_given: bool) -> Psfs:
    found = _apart(each, layout.without("T"), options, spacing_is_given)
    shape = np.max([one.kernels.shape[1:] for one in found], axis=0).tolist()
    kernels = [
        [psfs.resized(one.kernels[0, c % one.kernels.shape[1]], shape[1:]) for c in range(shape[0])] for one in found
    ]
    return Psfs(np.array(kernels), [warning for one in found for warning in one.warnings])


def _apart(each: Sequence[object], layout: Layout, options: Options, spacing_is_given: bool) -> list[Psfs]:
    """They may differ in size and in spacing."""
    found = []
    for psf in each:
        if field_in(psf):
            raise InputError("A PSF field cannot be one of several PSFs. Give one field that holds all channels.")
        own = options
        if isinstance(psf, Stack) and options.spacing and not spacing_is_given:
            own = replace(options, psf_spacing=from_files.spacing_in(psf, layout))
        found.append(given_psfs(psf, layout, own, spacing_is_given))
    return found


def _by_channel(each: Sequence[object], layout: Layout, options: Options, spacing_is_given: bool) -> Psfs:
    if len(each) != layout.length("C"):
        colours = f' Colours share a PSF, unless they are named C, as in axes="{layout.axes.replace("S", "C")}".'
        raise InputError(
            f"There are {len(each)} PSFs, but the image has {layout.length('C')} channel{'s' * ('C' in layout.axes)}. "
            f"Give one PSF for all, or one for each in their order.{colours * ('S' in layout.axes)}"
        )
    found = _apart(each, layout.without("C"), options, spacing_is_given)
    frames, _, *sides = np.max([one.kernels.shape for one in found], axis=0).tolist()
    kernels = [
        [psfs.resized(one.kernels[frame % len(one.kernels), 0], sides) for one in found] for frame in range(frames)
    ]
    has_centred = any(_IS_OFF_CENTRE not in one.warnings for one in found)
    warnings = [each for one in found for each in one.warnings if not (has_centred and each == _IS_OFF_CENTRE)]
    return Psfs(np.array(kernels), warnings)


def _checked(given: object, layout: Layout, options: Options) -> tuple[Array, list[str]]:
    """Normalised odd kernels along the leading axes T and C, either of which may have length 1; and warnings."""
    stack = _stacked(numeric("The PSF", given), layout).astype(np.float64)
    if not np.isfinite(stack).all():
        raise InputError("The PSF holds NaN or infinite values. Replace them with zeros.")
    spatial = tuple(range(2, stack.ndim))
    lit = stack.clip(0)
    positive = lit.sum(spatial)
    negative = positive - stack.sum(spatial)
    if ((positive == 0) & (negative == 0)).any():
        raise InputError("The PSF is all zero. It must hold the image of a point of light.")
    if (positive <= negative).any():
        raise InputError("The PSF's values are mostly negative. It must hold the image of a point of light.")
    warnings = []
    if (negative > _NEGLIGIBLE * positive).any():
        warnings.append("The PSF's negative values were set to zero. Check how its background was subtracted.")
    odd = [n | 1 for n in stack.shape[2:]]
    kernels = [psfs.resized(psfs.normalised(unwrapped(psf)), odd) for row in lit for psf in row]
    # The PSFs of frames that are fused carry the frames' shifts, and those of channels their shift against another.
    by_channel = np.reshape([_off_centre(psf) for psf in kernels], stack.shape[:2]).any(0)
    if options.frames != "fuse" and by_channel.all():
        warnings.append(_IS_OFF_CENTRE)
    if any(_has_background(psf) for psf in kernels):
        warnings.append(f"The PSF has a background, which exaggerates the contrast. To remove it, use {_WAY_OUT}.")
    if options.psf_grid and options.psf_spacing and not np.allclose(options.psf_grid, options.psf_spacing, 0.005, 0):
        zoom = np.divide(options.psf_spacing, options.psf_grid).tolist()
        if max(np.multiply(zoom, odd) / np.maximum(layout.spatial_shape, odd)) > _LARGEST_GROWTH:
            raise InputError(
                "At this psf_spacing the PSF is far larger than the image. Give both spacings in micrometres."
            )
        shape = [math.ceil(n * z) | 1 for n, z in zip(odd, zoom, strict=True)]
        kernels = [psfs.normalised(resample(psf, shape, zoom, zero_outside=True)) for psf in kernels]
    return np.reshape(kernels, (*stack.shape[:2], *kernels[0].shape)), warnings


def _has_background(psf: Array) -> bool:
    """It is read in the focal plane, since the cone of a widefield PSF reaches the rim of the others."""
    focal_plane = psf[np.unravel_index(psf.argmax(), psf.shape)[:-2]]
    return min(focal_plane.shape) >= _RIMMED and psfs.background(focal_plane) * psf.size > _MUCH_BACKGROUND


def _off_centre(psf: Array) -> bool:
    middle = np.array(psf.shape) // 2
    if np.abs(np.unravel_index(psf.argmax(), psf.shape) - middle).max() <= _OFF_CENTRE:
        return False
    return bool(np.abs(ndimage.center_of_mass(psf) - middle).max() > _OFF_CENTRE)


def _stacked(psf: Array, layout: Layout) -> Array:
    leading = psf.ndim - len(layout.spatial)
    if not 0 <= leading <= sum(axis in layout.axes for axis in "TC") or psf.size == 0:
        hint = 'If the image is a z-stack, pass axes="ZYX".'
        if layout.spatial == "ZYX" and leading < 0:
            hint = 'To restore each plane on its own, name that axis T, as in axes="TYX".'
        elif len(layout.shape) == 2 or psf.ndim != 3:
            hint = "Give it one dimension for each of them."
        raise InputError(
            f"The PSF has {psf.ndim} dimensions {psf.shape}, but the image's spatial axes are {layout.spatial}. {hint}"
        )
    if leading == 1:
        psf = psf[None] if "C" in layout.axes else psf[:, None]
    stack = psf[None, None] if leading == 0 else psf
    for axis, word, count in zip("TC", ("frames", "channels"), stack.shape, strict=False):
        if count not in (1, layout.length(axis)):
            raise InputError(
                f"There are PSFs for {count} {word}, but the image has {layout.length(axis)}. "
                "Give one PSF for all, or one for each, with T before C in front of the spatial axes."
            )
    return stack
