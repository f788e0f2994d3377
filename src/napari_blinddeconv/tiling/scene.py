"""A whole input with its masks, read one piece at a time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.lazy.blocks import Window, inside, overlap, shape_of, window_of
from napari_blinddeconv.lazy.sources import Picked, Source, broadcast_part
from napari_blinddeconv.solver.arrays import Array, Mask, Shape
from napari_blinddeconv.solver.measures.stretch import Stretch
from napari_blinddeconv.solver.model.methods import Scenery
from napari_blinddeconv.solver.numerics import heartbeat
from napari_blinddeconv.solver.views.fading import Fading
from napari_blinddeconv.tiling import bayer, no_data
from napari_blinddeconv.tiling.axes import Layout
from napari_blinddeconv.tiling.inspection import Inspection
from napari_blinddeconv.tiling.piece import Camera, Piece


class _Latest(dict[tuple[int, int], tuple[Inspection, Piece]]):
    """The marked piece of the latest whole frame, with all that was measured on it. It is not sent to workers."""

    def __reduce__(self) -> tuple[type[_Latest], tuple[()]]:
        return _Latest, ()


@dataclass(frozen=True)
class View:
    """One frame, the matrix from its pixels to those of the fused image, and how each of its channels fades.

    `blur` is the covariance of its PSF, less one that all the views share.
    """

    scene: Scene
    matrix: Array
    blur: Array
    fadings: Sequence[Fading]


@dataclass(frozen=True)
class Scene:
    """The image and the masks have the axes `layout.order`. A mask has a length of 1 where it is the same throughout.

    Windows and pieces are on the solver's pixels, which for a Bayer mosaic are its cells.
    """

    layout: Layout
    image: Source
    excludes: tuple[Source, ...]
    region: Source | None
    camera: Camera
    gamma: float = 1.0
    white: float = 1.0  # the value that is the same with and without gamma
    stretches: Mapping[int, Sequence[Stretch]] = field(default_factory=dict)  # by channel and colour
    variance: Source | None = None  # like a mask, it may be the same along some axes
    positions: Array | None = None  # of the stars that the user wants measured, in the first frame
    # How far each colour is to be moved. Pieces are moved by the whole pixels, and the PSFs hold the rest.
    colour_shifts: Array | None = None
    channels_are_alike: bool = False  # whether they show one sky
    cube_scenery: Scenery | None = None  # if the channels are the planes of a spectral cube, what they show together
    # By frame and channel, the cameras of those whose own file states another gain or saturation.
    cameras: Mapping[tuple[int, int], Camera] = field(default_factory=dict)
    skew: Array | None = None  # how far a point moves along Y and X from one plane to the next
    untouched: tuple[int, ...] = ()  # the channels that are returned as they are
    shapes: Sequence[Shape] = ()  # by frame, if they differ. Each lies in the first corner of the sources.
    lies_on_first: bool = False  # whether the frames are fused where the first lies, and not the median one
    views: Sequence[View] = ()  # by frame, if they have pixels of their own. The first one's are the scene's.
    # By frame and channel, what this process has measured so far.
    inspections: dict[tuple[int, int], Inspection] = field(default_factory=dict, compare=False)
    latest: _Latest = field(default_factory=_Latest, init=False, repr=False, compare=False)

    @property
    def frames(self) -> int:
        return self.layout.length("T")

    @property
    def channels(self) -> int:
        return self.layout.length("C")

    @property
    def colours(self) -> int:
        return self.period**2 if self.camera.bayer else self.layout.colours

    @property
    def period(self) -> int:
        return bayer.period_of(self.camera.bayer)

    @property
    def strides(self) -> Shape:
        """How many of the image's pixels make one of the solver's, along each spatial axis."""
        return tuple(self.period if axis != "Z" else 1 for axis in self.layout.spatial)

    @property
    def shape(self) -> Shape:
        return tuple(-(-n // stride) for n, stride in zip(self.layout.spatial_shape, self.strides, strict=True))

    def forget(self) -> None:
        """All that was measured, since the input has changed."""
        self.latest.clear()
        self.inspections.clear()
        for view in self.views:
            view.scene.forget()

    def only(self, frames: list[int]) -> Scene:
        """These frames, with the shape of the first of them. Nothing is measured yet."""

        def picked(source: Source) -> Source:
            return source if source.shape[0] == 1 else Picked(source, frames)

        lengths = dict(zip(self.layout.spatial, self.shapes[frames[0]], strict=True)) if self.shapes else {}
        return replace(
            self,
            layout=self.layout.resized(T=len(frames), **lengths),
            image=Picked(self.image, frames),
            excludes=tuple(map(picked, self.excludes)),
            region=self.region and picked(self.region),
            variance=self.variance and picked(self.variance),
            shapes=self.shapes and [self.shapes[frame] for frame in frames],
            cameras={
                (new, channel): self.camera_of(frame, channel)
                for new, frame in enumerate(frames)
                for channel in range(self.channels)
            },
            inspections={},
        )

    def camera_of(self, frame: int, channel: int) -> Camera:
        return self.cameras.get((frame, channel), self.camera)

    def piece(self, frame: int, channel: int, window: Window, shift: Sequence[int] | None = None) -> Piece:
        """What lies in `window` once the frame is moved by `shift`."""
        shift = shift or [0] * len(window)
        if self.colour_shifts is None:
            return self._moved(frame, channel, window, shift)
        shifts = [tuple(each) for each in (shift + np.rint(self.colour_shifts).astype(int)).tolist()]
        moved = {each: self._moved(frame, channel, window, each) for each in {tuple(shift), *shifts}}
        return moved[tuple(shift)].with_colours_of([moved[each] for each in shifts])

    @property
    def colour_fractions(self) -> Array | None:
        """What is left of the `colour_shifts` in a piece."""
        return None if self.colour_shifts is None else self.colour_shifts - np.rint(self.colour_shifts)

    def _moved(self, frame: int, channel: int, window: Window, shift: Sequence[int]) -> Piece:
        wanted = tuple(slice(w.start - s, w.stop - s) for w, s in zip(window, shift, strict=True))
        held, corners = overlap(wanted, window_of(self.shape)), np.array([[part.start for part in window]])
        camera = self.camera_of(frame, channel)
        if min(shape_of(held)) <= 0:
            values = np.full((max(self.colours, self.layout.length("S")), *shape_of(window)), np.nan, np.float32)
            return Piece(camera, values, np.zeros(values[: self.colours].shape, bool), None, corners)
        values = self._by_colour(
            self.linear(_as_float32(self._read(self.image, frame, channel, held)), channel), np.nan
        )
        heartbeat.beat()
        usable = np.isfinite(values[: self.colours])
        for mask in self.excludes:
            usable &= ~self._mask(mask, frame, channel, held)[: self.colours]
        variance = None
        if self.variance:
            variance = self._variance(self.variance, frame, channel, held)
            usable &= np.isfinite(variance)
        piece = Piece(camera, values, usable, self.region_in(frame, channel, held), corners, variance)
        margins = [(part.start, n - part.stop) for part, n in zip(inside(held, wanted), shape_of(wanted), strict=True)]
        return piece if held == wanted else piece.padded(margins)

    def region_in(self, frame: int, channel: int, window: Window) -> Mask | None:
        return None if self.region is None else np.asarray(self._mask(self.region, frame, channel, window).any(0))

    def has_region_in(self, frame: int, channel: int, window: Window) -> bool:
        return self.region is None or bool(self._read(self.region, frame, channel, window).any())

    def linear(self, values: Array, channel: int) -> Array:
        """`values` have the samples in front."""
        if stretches := self.stretches.get(channel):
            undone = [stretch.undone(colour) for stretch, colour in zip(stretches, values, strict=False)]
            return np.stack([*undone, *values[len(undone) :]])
        return _powered(values, self.gamma, self.white)

    def as_given(self, values: Array, channel: int) -> Array:
        """A piece's values with the image's own encoding and pixels."""
        if stretches := self.stretches.get(channel):
            applied = [stretch.applied(colour) for stretch, colour in zip(stretches, values, strict=False)]
            return np.stack([*applied, *values[len(applied) :]])
        return _powered(self.on_pixels(values), 1 / self.gamma, self.white)

    def as_stored(self, frame: int, channel: int, window: Window) -> Array:
        return _as_float32(self._read(self.image, frame, channel, window))

    def with_encoding(self, **encoding: Any) -> Scene:
        """With a gamma or with stretches, which the levels of saturation then follow. Nothing is measured yet."""
        scene, cameras = replace(self, **encoding, inspections={}), dict(self.cameras)
        for frame, channel in np.ndindex(self.frames, self.channels):
            camera = self.camera_of(frame, channel)
            if isinstance(camera.saturation, float):
                levels = scene.linear(np.full((self.colours, 1), camera.saturation, np.float32), channel)
                cameras[frame, channel] = replace(camera, saturation=float(levels.min()))
        return replace(scene, cameras=cameras)

    def on_pixels(self, samples: Array) -> Array:
        return bayer.merged(samples) if self.camera.bayer else samples

    def cells_over(self, pixels: Window) -> Window:
        return tuple(slice(part.start // s, -(-part.stop // s)) for part, s in zip(pixels, self.strides, strict=True))

    def _read(self, source: Source, frame: int, channel: int, window: Window) -> Array:
        wanted = (
            slice(frame, frame + 1),
            slice(channel, channel + 1),
            slice(0, source.shape[2]),
            *self.pixels_of(window),
        )
        return np.asarray(broadcast_part(source, wanted)[0, 0])

    def _mask(self, source: Source, frame: int, channel: int, window: Window) -> Mask:
        return self._by_colour(self._spread(self._read(source, frame, channel, window) != 0, window), False)

    def _variance(self, source: Source, frame: int, channel: int, window: Window) -> Array:
        variance = np.asarray(no_data.as_nan(self._read(source, frame, channel, window)), float)
        if (variance < 0).any():
            raise InputError(
                f"The variance is negative in places, down to {np.nanmin(variance):g}. Give the square of each pixel's "
                "error, and NaN where there is none."
            )
        return self._by_colour(self._spread(variance, window), np.nan)[: self.colours]

    def _spread(self, values: Array, window: Window) -> Array:
        return np.broadcast_to(values, (self.layout.length("S"), *shape_of(self.pixels_of(window))))

    def _by_colour(self, samples: Array, fill: float) -> Array:
        return bayer.split(samples, fill, self.period) if self.camera.bayer else samples

    def pixels_of(self, window: Window) -> Window:
        parts = zip(window, self.strides, self.layout.spatial_shape, strict=True)
        return tuple(slice(part.start * stride, min(part.stop * stride, n)) for part, stride, n in parts)


def _as_float32(values: Array) -> Array:
    try:
        with np.errstate(over="raise"):
            return np.asarray(no_data.as_nan(values), np.float32)
    except FloatingPointError:
        raise InputError("The image has values beyond 3e38, which float32 cannot hold. Scale it down.") from None


def _powered(values: Array, exponent: float, white: float) -> Array:
    if exponent == 1:
        return values
    return np.asarray(np.sign(values) * white * np.abs(values / white) ** exponent, np.float32)
