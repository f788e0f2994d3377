"""The one image of a sky's exposures as a source, any window of which is fitted to them when it is read."""

import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_blinddeconv.lazy.blocks import Window, around, blocks, inside, overlap, shape_of, widened
from napari_blinddeconv.lazy.sources import Source
from napari_blinddeconv.pipeline.fusion.exposure_survey import Light, Located, Surveyed, sky_plane
from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.model.placing import are_inside
from napari_blinddeconv.solver.numerics import heartbeat
from napari_blinddeconv.solver.numerics.grid import Grid
from napari_blinddeconv.solver.sky.stacking import Part, Seeing, stack_of
from napari_blinddeconv.tiling import bayer
from napari_blinddeconv.tiling.piece import Piece
from napari_blinddeconv.tiling.survey import inspection_of

# For each pixel of a block, the bytes that its fit needs, and those that keep an exposure's colour between the steps.
_FIT_BYTES, _KEPT_BYTES = 260, 40
# The sides of a block. Larger ones save little work.
_SIDES = 128, 1536
# The halo of a block, in FWHMs.
_HALO = 6
# The pixels of an exposure that show a block are sought on a lattice with this step.
_STEP = 16


@dataclass(frozen=True)
class Member:
    """An exposure in the stack. Its `seeing` has the weight of a pixel whose variance is 1."""

    frame: Surveyed
    located: Located
    seeing: Seeing
    transparency: float  # over the mean of all

    def seeing_under(self, light: Light) -> Seeing:
        return Seeing(self.seeing.spread, self.seeing.pitch, self.seeing.weight / light.variance)


class Coadd(Source):
    """Along its first axis the image and its variance, each with the axes of one frame of a scene.

    It lies on the `reference`, on pixels that are `factor` times finer, and has the sky of that and the mean
    transparency of all. `memory` is for each of the blocks that are fitted at once.
    """

    def __init__(self, members: Sequence[Member], reference: Member, factor: int, memory: float) -> None:
        self._members, self._reference, self._factor, self._memory = members, reference, factor, memory
        self._scene, self.dtype = reference.frame.scene, np.dtype(np.float32)
        layout = self._scene.layout.finer(factor)
        self.shape = (2, *map(layout.length, layout.order[1:]))
        self._halo = math.ceil(_HALO * max(each.seeing.fwhm for each in members))
        side = math.sqrt(memory / 2 / (_FIT_BYTES + _KEPT_BYTES * self._scene.colours)) - 2 * self._halo
        self._side = int(np.clip(side, *_SIDES))
        self._planes: dict[tuple[int, int, int], Array] = {}
        self._latest = _Latest()

    @property
    def block(self) -> Shape:
        """The sides are cut evenly."""
        period = self._scene.period
        sides = (math.ceil(n / math.ceil(n / period / self._side) / period) * period for n in self.shape[-2:])
        return 2, 1, self.shape[2], *sides

    @property
    def at_once(self) -> int:
        return 2

    @property
    def paths(self) -> tuple[Path, ...]:
        return self._scene.image.paths

    def read(self, window: Window) -> Array:
        """The image and its variance are asked for in turn, so each thread keeps its latest window."""
        if self._latest.window != window[1:]:
            both = (slice(0, 2), window[1], slice(0, self.shape[2]), *window[3:])
            values = np.empty(shape_of(both), self.dtype)
            for block in blocks(self.shape, self.block, both):
                part = overlap(block, both)
                values[inside(part, both)] = self._fitted(part[1].start, part[3:])[:, None]
            self._latest.window, self._latest.values = window[1:], values
        return self._latest.values[window[0], :, window[2]]

    def saturation(self, channel: int) -> float | None:
        """The lowest level at which an exposure clips, in the image's units."""
        levels = [
            (light.saturation - light.sky) / each.transparency + self._base(channel, colour).sky
            for each in self._members
            for colour, light in enumerate(each.frame.lights[channel])
            if light and math.isfinite(light.saturation)
        ]
        return min(levels, default=None)

    def _base(self, channel: int, colour: int) -> Light:
        """The reference's, or if that has recorded nothing in this colour, another's."""
        lights = (each.frame.lights[channel][colour] for each in (self._reference, *self._members))
        return next(filter(None, lights))

    def _fitted(self, channel: int, pixels: Window) -> Array:
        scene, halo, cells = self._scene, self._halo, self._scene.cells_over(pixels)
        grid, corner = Grid([n + 2 * halo for n in shape_of(cells)], (1.0, 1.0)), [span.start - halo for span in cells]
        windows = [self._window_behind(each, corner, grid.shape) for each in self._members]
        is_kept = _KEPT_BYTES * len(windows) * grid.size * scene.colours / self._factor**2 < self._memory / 2
        kept: dict[int, Piece] = {}

        def parts(colour: int) -> Iterator[Part]:
            for number, (member, window) in enumerate(zip(self._members, windows, strict=True)):
                if window and member.frame.lights[channel][colour]:
                    heartbeat.beat()
                    own = member.frame.scene
                    piece = kept.get(number) or inspection_of(own, 0, channel).marked(own.piece(0, channel, window))
                    if is_kept:
                        kept[number] = piece
                    yield self._part(number, piece, window, (channel, colour), corner, grid)

        # Alpha stays opaque.
        layers = np.ones((2, max(scene.colours, self.shape[2]), *shape_of(cells)), np.float32)
        layers[0] *= np.nanmax(scene.piece(0, channel, (slice(0, 1),) * 2).values[-1], initial=1)
        core, level = tuple(slice(halo, halo + n) for n in shape_of(cells)), self.saturation(channel)
        for colour in range(scene.colours):
            lights = [(each, each.frame.lights[channel][colour]) for each in self._members]
            seeings = [each.seeing_under(light) for each, light in lights if light]
            if not seeings:
                layers[:, colour] = np.nan
                continue
            stack = stack_of(lambda colour=colour: parts(colour), grid, seeings)  # type: ignore[misc]
            image = stack.image[core] + self._base(channel, colour).sky
            layers[0, colour] = np.where(stack.clipped[core], np.maximum(image, level or -np.inf), image)
            layers[1, colour] = np.divide(
                1, stack.weights[core], where=np.isfinite(image), out=np.full_like(image, np.nan)
            )
        held = slice(None), *inside(pixels, tuple(slice(span.start * scene.period, 0) for span in cells))
        return np.stack([scene.as_given(layers[0], channel)[held], scene.on_pixels(layers[1])[held]])

    def _places(self, member: Member, rows: Array, columns: Array, corner: Sequence[int]) -> Array:
        """Of an exposure's pixels, on a grid that begins at this `corner` of the image."""
        first = (self._factor - 1) / 2 - np.reshape(corner, (2, 1, 1))
        return np.asarray(
            self._factor * member.located.placement.distortion.of_lattice(rows, columns) + first, np.float32
        )

    def _window_behind(self, member: Member, corner: Sequence[int], shape: Shape) -> Window | None:
        held, margin = member.located.window, math.ceil(_STEP * member.seeing.pitch)
        rows, columns = (np.arange(span.start, span.stop, _STEP) for span in held)
        places = self._places(member, rows, columns, corner) + margin
        down, across = are_inside(places, tuple(n + 2 * margin for n in shape)).nonzero()
        window = around(np.stack([rows[down], columns[across]]), member.frame.scene.shape) if len(down) else None
        return window and overlap(widened(window, (_STEP, _STEP), member.frame.scene.shape), held)

    def _part(
        self, number: int, piece: Piece, window: Window, index: tuple[int, int], corner: Sequence[int], grid: Grid
    ) -> Part:
        member, (channel, colour) = self._members[number], index
        light, base, view = member.frame.lights[channel][colour], self._base(*index), piece.sample(colour)
        assert light is not None
        if (number, *index) not in self._planes:
            self._planes[number, *index] = sky_plane(light, base, member.located.placement)
        # Stars were found in one colour of a mosaic, and the others lie beside that in both.
        offset = bayer.offsets_of(self._scene.camera.bayer, self._scene.colours)[colour]
        rows, columns = (np.arange(span.start, span.stop) + step for span, step in zip(window, offset, strict=True))
        level, down, across = self._planes[number, *index] / self._reference.transparency
        sky = (level + base.sky / self._reference.transparency + down * rows[:, None]).astype(np.float32) + np.float32(
            across * columns
        )
        known = view.seen | view.clipped
        values = np.where(known, view.values / np.float32(member.transparency) - sky, 0)
        weights = known * np.float32(member.transparency**2 / light.variance)
        if view.reliability is not None:
            weights *= view.reliability
        places = self._places(member, rows, columns, corner + offset)
        return Part(
            values, weights, view.clipped, light.gain / member.transparency, places, member.seeing_under(light), grid
        )


class _Latest(threading.local):
    """It is not sent to workers."""

    window: Window | None = None
    values: Array

    def __reduce__(self) -> tuple[Any, ...]:
        return _Latest, ()
