"""`deskew`."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io import geometry
from napari_blinddeconv.io.stack import Stack
from napari_blinddeconv.lazy.blocks import Window, shape_of
from napari_blinddeconv.lazy.interchange import as_dask, source_of
from napari_blinddeconv.lazy.sources import Source, Wrapper
from napari_blinddeconv.pipeline import skews
from napari_blinddeconv.pipeline.results import Result
from napari_blinddeconv.solver.arrays import Array, Shape

# A polynomial through these neighbours interpolates a plane. That keeps its light and its centre of mass.
_NEIGHBOURS = range(-3, 4)


def deskew(result: Result) -> Result:
    """A skewed stack's result, resampled so that each plane lies where it belongs.

    The image grows by the whole skew, and is 0 where nothing was recorded. Its light is kept. Of a lazy result it is
    lazy too. The PSF stays as it was used, and so `assess` takes the result from before this step.

    Example:
        >>> upright = bd.deskew(bd.deconvolve(image[None].repeat(4, 0), skew=1.5))
    """
    if not isinstance(result, Result):
        raise InputError(f"deskew takes the Result of deconvolve, not a {type(result).__name__}.")
    if not is_skewed(result):
        raise InputError("The result has no skew to take out. If its stack is skewed, give deconvolve the skew.")
    stack, corner = _stack_of(result), corner_of(result)
    skew = geometry.skew_of(stack)
    shifts = _shifts_of(result) - corner

    def resampled(array: object) -> object:
        source = _Deskewed(source_of("The result", array), result.axes, shifts)
        return source.whole() if source.in_memory else source if isinstance(array, Source) else as_dask(source)

    mask = None if result.mask is None else resampled(result.mask)
    return replace(
        result, image=resampled(result.image), mask=mask, metadata=geometry.without_skew(stack, skew, corner)
    )


def is_skewed(result: Result) -> bool:
    return "Z" in result.axes and skews.stated_by(_stack_of(result)) is not None


def corner_of(result: Result) -> Array:
    """Where the resampled image begins along Y and X, in the pixels of the first plane."""
    return np.asarray(np.floor(_shifts_of(result).min(0)))


def _shifts_of(result: Result) -> Array:
    depth = result.image.shape[result.axes.index("Z")]
    return np.outer(np.arange(depth), -geometry.skew_of(_stack_of(result))).round(6)


def _stack_of(result: Result) -> Stack:
    return Stack(result.image, result.axes, result.spacing, metadata=result.metadata)


@dataclass(eq=False)
class _Deskewed(Wrapper):
    """Each plane is moved by its row of `shifts`, which are along Y and X and not below 0."""

    axes: str
    shifts: Array

    def __post_init__(self) -> None:
        self._moving = {
            self.axes.index(axis): each for axis, each in zip("YX", self.shifts.T, strict=True) if each.any()
        }
        self.shape = tuple(
            n + math.ceil(self._moving[axis].max()) if axis in self._moving else n
            for axis, n in enumerate(self.base.shape)
        )
        self.dtype = self.base.dtype

    @property
    def block(self) -> Shape:
        """Whole rows along the skew, so that no tile of a lazy result is solved twice."""
        return tuple(self.shape[axis] if axis in self._moving else side for axis, side in enumerate(self.base.block))

    def read(self, window: Window) -> Array:
        along_z = self.axes.index("Z")
        rows = tuple(
            slice(0, self.base.shape[axis]) if axis in self._moving else part for axis, part in enumerate(window)
        )
        planes = np.split(self.base.read(rows), shape_of(window)[along_z], along_z)
        for axis, shifts in self._moving.items():
            pairs = zip(planes, shifts[window[along_z]], strict=True)
            planes = [_moved(plane, axis, shift, window[axis], self.shape[axis]) for plane, shift in pairs]
        return np.concatenate(planes, along_z)


def _moved(plane: Array, axis: int, shift: float, wanted: slice, length: int) -> Array:
    whole = round(shift)
    if plane.dtype.kind == "f" and not math.isclose(shift, whole, abs_tol=1e-3):
        kernel = [math.prod((shift - whole - b) / (a - b) for b in _NEIGHBOURS if b != a) for a in _NEIGHBOURS]
        plane = ndimage.convolve1d(plane, kernel, axis, mode="nearest")
    margins = [(whole, length - whole - n) if each == axis else (0, 0) for each, n in enumerate(plane.shape)]
    return np.pad(plane, margins)[(*[slice(None)] * axis, wanted)]
