"""A window of one frame and channel, which is handed to the solver as grey images or volumes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Mask
from napari_blinddeconv.solver.measures.black import Black
from napari_blinddeconv.solver.measures.flicker import Flicker
from napari_blinddeconv.solver.measures.slices import SliceFaults, seams_in
from napari_blinddeconv.solver.model.observation import Observation, joined
from napari_blinddeconv.solver.numerics import heartbeat
from napari_blinddeconv.solver.numerics.resampling import repeated
from napari_blinddeconv.tiling import bayer

# A colour is left out if it alone is saturated in this share of the pixels, unless the rest have under this share
# of the contrast, and so are mostly noise.
_MUCH_HIDDEN = 0.02
_FAINT = 0.25


@dataclass(frozen=True)
class Camera:
    """What is known of how a scene was recorded, and what is to be looked for."""

    spacing: tuple[float, ...]
    saturation: float | Literal["auto"] | None
    gain: float | None = None  # electrons for each unit of the values
    bayer: str | None = None
    finds_defects: bool = False
    stacked: bool = False  # whether each frame is the mean of many
    looks_at_the_sky: bool = False  # whether the file has sky coordinates
    pitch: int | None = None  # if the frame stands for a sky's exposures, the side of their pixels in its own
    psf_shoulder: float | None = None  # that of a given PSF, as `defects.shoulder_of` measures it


def _nowhere() -> Mask:
    return np.zeros((), bool)


@dataclass(frozen=True)
class Piece:
    """In linear light. `values` and the masks have the samples in front; the masks only the colours, not alpha.

    The fields after `variance` are filled in by an `Inspection`.
    """

    camera: Camera
    values: Array
    usable: Mask
    region: Mask | None
    corners: Array
    variance: Array | None = None  # as it was stated
    reliability: Array | None = None
    blacks: Sequence[Black | None] = ()  # by colour
    empty: Mask = field(default_factory=_nowhere)
    defects: Mask = field(default_factory=_nowhere)
    saturation: float | None = None
    flicker: Flicker | None = None
    slice_faults: SliceFaults = SliceFaults()  # noqa: RUF009

    @property
    def light(self) -> Array:
        """The usable values, in a row."""
        return np.asarray(self.values[: len(self.usable)][self.usable])

    @cached_property
    def clipped(self) -> Mask:
        if self.saturation is None:
            return np.zeros_like(self.usable)
        return np.asarray(self.usable & (self.values[: len(self.usable)] >= self.saturation))

    def sample(self, colour: int) -> Observation:
        """One colour, with its slices in step and equally exposed. It remembers what is measured on it."""
        if colour not in self._samples:
            self._samples[colour] = self._levelled(colour)
        return self._samples[colour]

    @cached_property
    def _samples(self) -> dict[int, Observation]:
        return {}

    def _levelled(self, colour: int) -> Observation:
        heartbeat.beat()
        values, clipped = self.values[colour], self.clipped[colour]
        if self.flicker:
            offset = np.float32(self.flicker.offset)
            values = (values - offset) / np.where(self.unlit, 1, self._exposure()) + offset
        gain = self.camera.gain and 1 / self.camera.gain
        view = Observation(values, self.usable[colour] & ~clipped, clipped, self.camera.spacing, gain, self.corners)
        if self.reliability is not None:
            view = replace(view, reliability=self.reliability[colour])
        if self.slice_faults.names:
            parts = [self.slice_faults.undone(*each) for each in zip(view.windows(), self.corners, strict=True)]
            view = replace(view, **joined(parts))
        if self.slice_faults.may_have_seams and len(self.corners) == 1 and (seams := seams_in(view)) is not None:
            self._seams[colour] = seams
            view = replace(view, values=view.values - seams)
        return view

    @cached_property
    def _seams(self) -> dict[int, Array]:
        """By colour, what was taken off its sample."""
        return {}

    def as_recorded(self, restored: Sequence[Array]) -> Array:
        """The restored colours, with each plane's exposure, seams, black, empty areas and alpha as they were.

        They may be on finer pixels.
        """
        finer = partial(repeated, factor=restored[0].shape[-1] // self.values.shape[-1])
        out = finer(self.values.copy())
        colours = out[: len(restored)]
        for colour, image in zip(colours, restored, strict=True):
            colour[...] = image
        for number, seams in self._seams.items():
            colours[number] += finer(seams)
        if self.flicker:
            colours[...] = (colours - np.float32(self.flicker.offset)) * self._exposure()[..., :1] + self.flicker.offset
        for colour, black in zip(colours, self.blacks, strict=False):
            if black:
                np.maximum(colour, np.float32(black.level), out=colour)
        if self.empty.any():
            np.copyto(colours, finer(self.values[: len(restored)]), where=finer(self.empty))
        return out

    def grey(self, anywhere: bool = False) -> Observation:
        """What the PSF is estimated from: the mean of the colours, inside the region unless `anywhere`.

        A mosaic's colours lie apart, so their mean would be more blurred than each. One of them stands for all.
        """
        colours = [bayer.brightest_site(self.camera.bayer)] if self.camera.bayer else range(len(self.usable))
        return self._mean_of(colours, anywhere)

    def least_clipped_grey(self) -> Observation:
        """Like `grey`, without the colours whose saturation would hide much of what the others show."""
        if self.camera.bayer or self.saturation is None:
            return self.grey()
        colours = sorted(range(len(self.usable)), key=lambda colour: np.count_nonzero(self.clipped[colour]))
        contrasts = [self.sample(colour).units[1] if self.usable[colour].any() else 0 for colour in colours]
        while len(colours) > 1 and max(contrasts[: len(colours) - 1]) > _FAINT * max(contrasts):
            if (self.clipped[colours[-1]] & ~self.clipped[colours[:-1]].any(0)).mean() < _MUCH_HIDDEN:
                break
            colours.pop()
        return self._mean_of(sorted(colours), anywhere=False)

    def _mean_of(self, colours: Sequence[int], anywhere: bool) -> Observation:
        samples = [self.sample(colour) for colour in colours]
        seen = np.logical_and.reduce([sample.seen for sample in samples])
        clipped = np.logical_or.reduce([sample.clipped for sample in samples])
        if self.region is not None and not anywhere:
            seen &= self.region
            clipped &= self.region
        clipped &= np.logical_and.reduce([sample.seen | sample.clipped for sample in samples])
        values = np.asarray(sum(np.where(seen | clipped, sample.values, 0) / len(samples) for sample in samples))
        gain = self.camera.gain and 1 / (self.camera.gain * len(samples))
        return Observation(values, seen, clipped, self.camera.spacing, gain)

    def padded(self, margins: Sequence[tuple[int, int]]) -> Piece:
        """Of a piece that is not yet marked."""
        values, usable = np.pad(self.values, [(0, 0), *margins], "edge"), np.pad(self.usable, [(0, 0), *margins])
        region = None if self.region is None else np.pad(self.region, margins)
        variance = None if self.variance is None else np.pad(self.variance, [(0, 0), *margins], "edge")
        return replace(self, values=values, usable=usable, region=region, variance=variance)

    def with_colours_of(self, pieces: Sequence[Piece]) -> Piece:
        """Each colour from another unmarked piece."""
        values, usable = self.values.copy(), self.usable.copy()
        variance = None if self.variance is None else self.variance.copy()
        for colour, piece in enumerate(pieces):
            values[colour], usable[colour] = piece.values[colour], piece.usable[colour]
            if variance is not None and piece.variance is not None:
                variance[colour] = piece.variance[colour]
        return replace(self, values=values, usable=usable, variance=variance)

    @property
    def unlit(self) -> Mask:
        return self._exposure() == 0 if self.flicker else _nowhere()

    def _exposure(self) -> Array:
        """By plane and column, since windows that lie side by side may begin at different planes."""
        assert self.flicker is not None
        planes, _, width = self.values.shape[1:]
        first_planes = np.repeat(self.corners[:, 0], width // len(self.corners))
        return np.asarray(self.flicker.exposure[np.arange(planes)[:, None, None] + first_planes])


def median_of(pieces: Sequence[Piece]) -> Piece:
    """Of frames in register: what stands in their one image where it is not restored."""
    if len(pieces) == 1:
        return pieces[0]
    return replace(pieces[0], values=np.median([piece.values for piece in pieces], axis=0), empty=_nowhere())


def side_by_side(pieces: Sequence[Piece]) -> Piece:
    """Unmarked pieces of one shape along X, each followed by a column that is not usable."""
    apart = [piece.padded([(0, 0)] * (piece.values.ndim - 2) + [(0, 1)]) for piece in pieces]
    values = np.concatenate([piece.values for piece in apart], -1)
    usable = np.concatenate([piece.usable for piece in apart], -1)
    variances = [piece.variance for piece in apart if piece.variance is not None]
    corners = np.concatenate([piece.corners for piece in pieces])
    return Piece(pieces[0].camera, values, usable, None, corners, np.concatenate(variances, -1) if variances else None)
