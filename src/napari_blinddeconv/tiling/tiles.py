"""Cutting frames into tiles that fit a budget of memory."""

import math
from dataclasses import dataclass

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.lazy.blocks import Window, widened
from napari_blinddeconv.lazy.memory import limit
from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.recording import most_room
from napari_blinddeconv.solver.model.variation import MOST_MODES
from napari_blinddeconv.solver.numerics import cores
from napari_blinddeconv.solver.numerics.grid import fast_shape, fast_side

# The most that a restorer needs for each pixel of its grid, and what each further frame adds to a fusion.
PIXEL_BYTES = 110
FRAME_BYTES = 70
# A sky's star model needs this much more. In colour it measures 143 bytes in all.
_SKY_BYTES = 40
# Following the motion of a movie needs this much more.
_MOVIE_BYTES = 80
# Each mode of a varying blur has a spectrum and weights. A sky holds two sets, and using them takes two more arrays.
_MODE_BYTES = 16
# Larger tiles than this many pixels save little work and fit no cache, unless they are under this many halos wide.
_LARGEST = {2: 1300**2, 3: 24_000_000}
_HALOS = 10
# A stack with more voxels than this is always cut into tiles.
_MOST_WHOLE = 8_000_000
# Without a budget, its tiles have this many voxels. They take half as long again as large ones, in a third of the
# memory. With a budget, they are as large as fit into it this many times.
_LEAN = 2_600_000
_TILES_IN_A_BUDGET = 4
# For a GPU they have this many: enough to keep it busy, and few enough for the host's cores to share the rest.
_FOR_A_GPU = 12_000_000
# The array expressions keep more intermediate results than the compiled loops, and need this many times the memory.
ON_A_DEVICE = 1.5
# Either way a tile may be this many halos wide, or most of the work would go into the halos.
_LEAN_HALOS = 8
# The halo is this many times the extent of this share of the PSF's light, and at least so many pixels.
_REACH = {2: 2.0, 3: 1.0}
_SHARE = {2: 0.96, 3: 0.8}
_LEAST_HALO = {2: (32, 32), 3: (8, 16, 16)}
# Tiles start at multiples of this along Y and X, as the blocks of the local Wiener filter do.
STEP = 8
# Two cores on one tile are this much faster than one.
_SHARED_SPEED = 1.25


@dataclass(frozen=True, kw_only=True)
class Plan:
    """How the restoration is cut up. `print` shows it as a sentence.

    Attributes:
        shape: The spatial shape of one frame and channel. For a Bayer mosaic, all sizes count its 2 x 2 cells.
        tile: The spatial shape of the part of the result that one task makes.
        halo: How many more pixels a task reads on each side.
        tiles: The number of tasks, over all frames and channels.
        overhead: How many times each pixel is solved on average, because halos overlap.
        tile_memory: The bytes that one task needs at most.
        memory: The budget in bytes, for each process.
    """

    shape: Shape
    tile: Shape
    halo: Shape
    tiles: int
    overhead: float
    tile_memory: int
    memory: int

    @property
    def at_once(self) -> int:
        """How many tasks run at a time in this process."""
        return max(1, min(cores.available(), self.memory // self.tile_memory))

    def __str__(self) -> str:
        tile, halo = (" x ".join(map(str, sides)) for sides in (self.tile, self.halo))
        overlap = f", with a halo of {halo} and {self.overhead - 1:.0%} overhead" if self.tile != self.shape else ""
        running = min(self.at_once, self.tiles)
        return (
            f"{self.tiles} tile{'s' * (self.tiles > 1)} of {tile} pixels{overlap}. A tile needs "
            f"{in_units(self.tile_memory)}, and {running} at a time fit in {in_units(self.memory)}."
        )


def planned(
    shape: Shape,
    parts: int,
    support: Shape,
    halo: Shape,
    given_memory: int | None,
    frames: int = 1,
    sky: bool = False,
    varying: bool = False,
    upsample: int = 1,
    is_movie: bool = False,
    device_memory: int | None = None,
) -> Plan:
    """The tiles that take the least time, for `parts` frames and channels, each fused from `frames` frames.

    The budget is shared by two tiles where that is faster. More cores run more tiles if it holds them, but do not
    change the tiles, so that the result is the same on every machine. With a GPU, a tile also fits `device_memory`
    if any tile does.
    """
    memory = budget(given_memory)
    each = PIXEL_BYTES + FRAME_BYTES * (frames - 1)
    if varying:
        each += _MODE_BYTES * (MOST_MODES[len(shape)] + 2)
    if sky:
        each += _SKY_BYTES
    each = each * upsample**2 + _MOVIE_BYTES * is_movie
    margin = most_room(support)
    pixels = math.prod(fast_shape(np.add(shape, margin).tolist()))
    is_small = math.prod(shape) <= _MOST_WHOLE and pixels <= _LARGEST[len(shape)]
    on_device = device_memory / ON_A_DEVICE / each if device_memory else math.inf
    if is_small and pixels * each <= memory and pixels <= on_device:
        return tiled(shape, parts, shape, halo, pixels * each, memory)
    axes = enumerate(zip(shape, margin, halo, _steps(len(shape)), strict=True), 1)
    cuts = [_cuts(*axis, is_row=number == len(shape), in_stack=len(shape) == 3) for number, axis in axes]
    largest, total = (math.prod(np.ix_(*(cut[:, column] for cut in cuts))) for column in (1, 2))
    needed = np.asarray(largest) * each
    if needed.min() > memory:
        fused = f" to fuse {frames} frames" if frames > 1 else ""
        raise InputError(
            f"A memory of {in_units(memory)} cannot hold one tile{fused} with a PSF of {' x '.join(map(str, support))} "
            f"pixels, which needs {in_units(1.01 * needed.min())}. Give more memory, or a smaller PSF"
            f"{' or fewer frames' * (frames > 1)}."
        )
    most = max(_LARGEST[len(shape)], math.prod(_HALOS * h for h in halo[-2:]))
    if len(shape) == 3 and math.prod(shape) > _MOST_WHOLE:
        lean = given_memory // _TILES_IN_A_BUDGET // each if given_memory else _LEAN
        if device_memory:
            lean = min(memory // _TILES_IN_A_BUDGET // each, _FOR_A_GPU)
        depth = min(shape[0], _LEAN_HALOS * halo[0]) + margin[0]
        most = min(most, max(lean, depth * math.prod(_LEAN_HALOS * h for h in halo[-2:])))
    worthwhile = largest <= max(min(most, on_device), np.min(largest))
    paired = (2 * needed <= memory) & ((parts > 1) | (total > largest))
    time = np.where((needed <= memory) & worthwhile, total / np.where(paired, 2, _SHARED_SPEED), np.inf)
    best = np.unravel_index(time.argmin(), time.shape)
    return tiled(
        shape, parts, tuple(int(cut[i, 0]) for cut, i in zip(cuts, best, strict=True)), halo, int(needed[best]), memory
    )


def tiled(shape: Shape, parts: int, tile: Shape, halo: Shape, tile_memory: int, memory: int) -> Plan:
    spans = [_spans(*axis) for axis in zip(shape, tile, halo, strict=True)]
    return Plan(
        shape=shape, tile=tile, halo=tuple(h * (len(s) > 1) for h, s in zip(halo, spans, strict=True)),
        tiles=parts * math.prod(map(len, spans)), overhead=math.prod(int(s.sum()) for s in spans) / math.prod(shape),
        tile_memory=tile_memory, memory=memory,
    )  # fmt: skip


def halo_for(kernels: Array) -> Shape:
    """How far the edge of a tile makes itself felt, under the widest of a stack of PSFs."""
    ndim = kernels.ndim - 2
    extents = [psfs.extent(psf, _SHARE[ndim]) for row in kernels for psf in row]
    reach = np.maximum(_REACH[ndim] * np.max(extents, axis=0), _LEAST_HALO[ndim])
    return tuple(math.ceil(pixels / step) * step for pixels, step in zip(reach, _steps(ndim), strict=True))


def with_halo(window: Window, plan: Plan) -> Window:
    return widened(window, plan.halo, plan.shape)


def budget(memory: int | None) -> int:
    """Without a budget from the user, half of what the process may use."""
    return memory or limit() // 2


def in_units(size: float) -> str:
    power = int(np.clip(math.log(max(size, 1) * 1.001, 1000), 1, 5))
    return f"{size / 1000**power:.3g} {'kMGTP'[power - 1]}B"


def _steps(ndim: int) -> Shape:
    return (1, STEP, STEP)[-ndim:]


def _cuts(n: int, room: int, halo: int, step: int, is_row: bool, in_stack: bool) -> Array:
    """For each way to cut an axis, uncut first: a tile's side, the longest grid's, and the sum of all grids'."""
    counts = np.unique(np.geomspace(1, max(1, n / halo), 80).round()).tolist()
    sides = {math.ceil(n / count / step) * step for count in counts}
    if in_stack:  # its tiles are narrow, so it pays to widen them until they fill their grid
        margin = 2 * halo + room
        sides |= {(fast_side(side + margin, is_row) - margin) // step * step for side in sides}
    rows = []
    for side in sorted({min(n, side) for side in sides}, reverse=True):
        spans, repeats = np.unique(_spans(n, side, halo), return_counts=True)
        grids = np.array([fast_side(int(span) + room, is_row) for span in spans])
        rows.append((side, grids.max(), grids @ repeats))
    return np.array(rows, float)


def _spans(n: int, side: int, halo: int) -> Array:
    starts = np.arange(0, n, side)
    return np.asarray(np.minimum(starts + side + halo, n) - np.maximum(starts - halo, 0))
