"""The frames that are to be fused: the window in which they are measured, and their shifts."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.lazy.blocks import Window, window_of
from napari_blinddeconv.pipeline.estimate import ESTIMATE_MEMORY
from napari_blinddeconv.pipeline.options import Options
from napari_blinddeconv.solver import estimation
from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.bursts.registration import shifts_of
from napari_blinddeconv.solver.bursts.warps import are_borne_out, still_seen, warped, warps_of
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import heartbeat
from napari_blinddeconv.solver.numerics.grid import fast_shape
from napari_blinddeconv.tiling.inspection import measured
from napari_blinddeconv.tiling.piece import Piece
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import WHOLE, Survey
from napari_blinddeconv.tiling.tiles import FRAME_BYTES, PIXEL_BYTES, budget, halo_for, in_units

# Short exposures have wide halos, so without a bound their PSFs get this side, or a third of the image.
_SIDE = 41
# The window in which frames are measured is at least this many PSFs wide.
_SUPPORTS = 3
# Frames seem warped if their warps have this RMS in pixels. PSFs that differ from frame to frame can pass for warps,
# and straightening would spoil them. Compressed frames have no such PSFs to lose.
_WARPED, _WARPED_IF_COMPRESSED = 0.85, 0.3
_JUDGED = 8  # frames
_FEWEST_TO_WARP, _SMALLEST_TO_WARP = 4, 96


def support_for(shape: Shape, options: Options) -> Shape:
    return estimation.support_for(shape, options.psf_size or tuple(min(_SIDE, n // 3 + 1) for n in shape))


def most_frames(shape: Shape, options: Options) -> int:
    """How many the budget holds, in the smallest tile: one whose halo is that of a PSF that fills the support."""
    support = np.array(support_for(shape, options))
    halo = np.array(halo_for(np.ones((1, 1, *support))))
    pixels = math.prod(fast_shape((np.minimum(shape, 3 * halo + support) + support).tolist()))
    return int((budget(options.memory) / pixels - PIXEL_BYTES) / FRAME_BYTES)


def window_sides(scene: Scene, options: Options) -> Shape:
    """Of the window in which all frames are registered and measured: the whole frame, if the memory holds them."""
    memory, support = max(budget(options.memory), ESTIMATE_MEMORY), support_for(scene.shape, options)
    sides, least = np.array(scene.shape), np.minimum(scene.shape, _SUPPORTS * np.array(support))

    def needed(sides: Array) -> float:
        return float(scene.frames * FRAME_BYTES * (sides + support).prod(dtype=float))

    if needed(least) > memory:
        raise InputError(
            f"Fusing {scene.frames} frames needs a memory of {in_units(1.01 * needed(least))}. Give that much, or "
            "fuse fewer of them, as with keep=0.5."
        )
    while (needed(sides) > memory or math.prod(sides) > WHOLE) and (sides > least).any():
        axis = np.argmax(sides / least)
        sides[axis] = max(least[axis], sides[axis] * 15 // 16)
    return tuple(sides.tolist())


class Frames:
    """One channel's frames in register. With their `kernels`, it is the scene behind them that is matched."""

    def __init__(self, scene: Scene, channel: int, options: Options, kernels: Array | None = None) -> None:
        self._scene, self._channel, sides = scene, channel, window_sides(scene, options)
        self.window = window_of(sides)
        if sides != scene.shape:
            self.window = Survey(scene, scene.frames // 2, channel).best_window(
                support_for(scene.shape, options), sides
            )
        self._inspections, greys = [], []
        for frame in range(scene.frames):
            heartbeat.beat()
            inspection, piece = measured(scene.piece(frame, channel, self.window), scene.shape)
            scene.inspections[frame, channel] = inspection
            self._inspections.append(inspection)
            greys.append(piece.grey(anywhere=True))
        shifts = shifts_of(greys, kernels)
        self.shifts = (shifts - shifts[0] * scene.lies_on_first).tolist()
        seen = (inspection for inspection in self._inspections if not inspection.is_blank)
        self.scenery = next(seen, self._inspections[0]).scenery
        are_raw = self.scenery.counts_photons
        self.seem_warped = self.are_warped = False
        if kernels is None and len(sides) == 2 and scene.frames >= _FEWEST_TO_WARP and min(sides) >= _SMALLEST_TO_WARP:
            pieces = self._shifted(self.window)
            judged = _standardised(pieces[:: -(-len(pieces) // _JUDGED)])
            warps, size = warps_of(judged)
            self.seem_warped = size > (_WARPED if are_raw else _WARPED_IF_COMPRESSED)
            self.are_warped = self.seem_warped and (not are_raw or are_borne_out(judged, warps))
            self._warps = warps_of(_standardised(pieces))[0] if self.are_warped else np.empty(0)

    @cached_property
    def samples(self) -> list[Piece]:
        """What is measured on."""
        return self._straightened(self.window)

    def checked_window(self) -> Window:
        return self.window

    def pieces_in(self, window: Window) -> list[Piece]:
        """Each frame's part of `window`, marked, and without its local warp."""
        return self.samples if window == self.window else self._straightened(window)

    def _straightened(self, window: Window) -> list[Piece]:
        pieces = self._shifted(window)
        if not self.are_warped:
            return pieces
        warps = self._warps if window == self.window else warps_of(_standardised(pieces))[0]
        return [straightened(piece, warps[frame]) for frame, piece in enumerate(pieces)]

    def _shifted(self, window: Window) -> list[Piece]:
        return [
            inspection.marked(self._scene.piece(frame, self._channel, window, shift))
            for frame, (inspection, shift) in enumerate(zip(self._inspections, self.shifts, strict=True))
        ]


def _standardised(pieces: list[Piece]) -> list[Observation]:
    greys = [piece.grey(anywhere=True) for piece in pieces]
    return [
        grey.standardised()[0] if grey.seen.any() else replace(grey, values=np.zeros(grey.shape, np.float32))
        for grey in greys
    ]


def straightened(piece: Piece, warp: Array) -> Piece:
    """Saturated pixels keep their value, so that they still count as saturated."""
    values, usable = piece.values.copy(), piece.usable.copy()
    for colour in range(len(usable)):
        view = piece.sample(colour)
        if view.seen.any():
            filled = np.where(piece.usable[colour], view.values, np.median(view.values[view.seen]))
            values[colour] = warped(filled, warp, 3)
            np.copyto(values[colour], warped(filled, warp, 0), where=warped(view.clipped, warp, 0))
            usable[colour] = still_seen(piece.usable[colour], warp)
    return replace(piece, values=values, usable=usable)
