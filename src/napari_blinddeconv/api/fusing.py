"""The two steps for `frames="fuse"`: a PSF for each frame, and one image from all of them."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_blinddeconv.api.findings import Finding, Remark
from napari_blinddeconv.api.options import EFFORTS, Options
from napari_blinddeconv.api.steps import ESTIMATE_MEMORY, Psfs, collected, estimate_one
from napari_blinddeconv.errors import InputError
from napari_blinddeconv.lazy import tasks
from napari_blinddeconv.lazy.sources import Window, window_of
from napari_blinddeconv.solver import cores, estimation
from napari_blinddeconv.solver import psf as psfs
from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.fusion import Burst, Weighting
from napari_blinddeconv.solver.holes import too_wide
from napari_blinddeconv.solver.observation import Observation
from napari_blinddeconv.solver.problem import Verdict, finished, within
from napari_blinddeconv.solver.registration import shifts_of
from napari_blinddeconv.stacks.scene import Piece, Scene
from napari_blinddeconv.stacks.survey import WHOLE, Saturation, Survey
from napari_blinddeconv.stacks.tiles import FRAME_BYTES, budget, in_units
from napari_blinddeconv.stacks.windows import corner_windows

# Short exposures have wide halos, so without a bound their PSFs get this side, or a third of the image.
_SIDE = 41
# Frames whose PSFs are this similar to their mean differ too little to reveal their blur.
_ALIKE = 0.95
# The window in which frames are measured is at least this many PSFs wide.
_SUPPORTS = 3
# The share of a fusion's progress that goes to weighting the frames.
_WEIGHTING = 0.25


def support_for(shape: Shape, options: Options) -> Shape:
    return estimation.support_for(shape, options.psf_size or tuple(min(_SIDE, n // 3 + 1) for n in shape))


def window_sides(scene: Scene, options: Options) -> Shape:
    """Of the window in which all frames are registered and measured: the whole frame, if the memory holds them."""
    memory, support = max(budget(options.memory), ESTIMATE_MEMORY), support_for(scene.shape, options)
    sides, least = np.array(scene.shape), np.minimum(scene.shape, _SUPPORTS * np.array(support))

    def needed(sides: Array) -> float:
        return float(scene.frames * FRAME_BYTES * (sides + support).prod(dtype=float))

    if needed(least) > memory:
        raise InputError(
            f"Fusing {scene.frames} frames needs a memory of {in_units(1.01 * needed(least))}. Give that much, or "
            f"fuse the best {int(scene.frames * memory / needed(least))} of them."
        )
    while (needed(sides) > memory or math.prod(sides) > WHOLE) and (sides > least).any():
        axis = np.argmax(sides / least)
        sides[axis] = max(least[axis], sides[axis] * 15 // 16)
    return tuple(sides.tolist())


def estimate_all(scene: Scene, options: Options, listen: tasks.Listener, cluster: bool) -> Psfs:
    found = tasks.each(partial(_estimate, scene, options), range(scene.channels), listen, at_once=1, cluster=cluster)
    findings = {(frame, c): finding for c, channel in enumerate(found) for frame, finding in enumerate(channel)}
    # What is remarked on is the blur that the frames share, so it is said once.
    shared = collected({(0, c): findings[0, c] for c in range(scene.channels)}, (1, scene.channels), options)
    return replace(collected(findings, (scene.frames, scene.channels), options), warnings=shared.warnings)


class Frames:
    """One channel's frames in register. With their `kernels`, it is the scene behind them that is matched."""

    def __init__(self, scene: Scene, channel: int, options: Options, kernels: Array | None = None) -> None:
        self._scene, self._channel, sides = scene, channel, window_sides(scene, options)
        self.window = window_of(sides)
        if sides != scene.shape:
            self.window = Survey(scene, scene.frames // 2, channel).best_window(
                support_for(scene.shape, options), sides
            )
        self._saturations, greys = [], []
        for frame in range(scene.frames):
            cores.pulse()
            piece = scene.piece(frame, channel, self.window)
            self._saturations.append(Saturation(piece, sides == scene.shape))
            scene.levels[frame, channel] = self._saturations[-1].level
            greys.append(piece.grey(self._saturations[-1].level, anywhere=True))
        self._shifts = shifts_of(greys, kernels).tolist()

    def pieces(self, window: Window) -> list[tuple[Piece, float | None]]:
        """Each frame's part of `window`, and the level at which it clips."""
        pieces = [self._scene.piece(frame, self._channel, window, shift) for frame, shift in enumerate(self._shifts)]
        return [
            (piece, saturation.level_in(piece)) for piece, saturation in zip(pieces, self._saturations, strict=True)
        ]


@dataclass(frozen=True)
class _Measured:
    burst: Burst
    weighting: Weighting


class Fusion:
    """What is measured once for all the tiles of one channel."""

    def __init__(self, scene: Scene, channel: int, options: Options, kernels: Array, given: bool) -> None:
        self._scene, self._channel, self._options, self._kernels = scene, channel, options, kernels
        self._frames = Frames(scene, channel, options, kernels if given else None)
        pieces = self._frames.pieces(self._frames.window)
        self._colours = [self._measured(pieces, colour) for colour in range(scene.colours)]

    def tile(self, window: Window) -> Array:
        """The fused samples. Where no frame saw anything, they are the frames' median."""
        scene, options, whole = self._scene, self._options, window == self._frames.window
        out = np.median([scene.piece(frame, self._channel, window).values for frame in range(scene.frames)], axis=0)
        pieces = [] if whole else self._frames.pieces(window)
        for colour, measured in enumerate(self._colours):
            if measured is None:
                continue
            burst = measured.burst if whole else Burst([p.sample(colour, level) for p, level in pieces], measured.burst)
            kernels, (mean, deviation) = self._kernels[burst.kept], burst.units
            for state in burst.images(kernels, options.strength, EFFORTS[options.effort], measured.weighting):
                cores.beat(_WEIGHTING + (1 - _WEIGHTING) * (colour + state.done) / scene.colours)
            known = np.logical_or.reduce([view.seen | view.clipped for view in burst.views])
            fused = state.array * np.float32(deviation) + np.float32(mean)
            np.copyto(out[colour], fused, where=~too_wide(~known, psfs.extent(kernels[0])))
        return np.asarray(out)

    def _measured(self, pieces: list[tuple[Piece, float | None]], colour: int) -> _Measured | None:
        views = [piece.sample(colour, level) for piece, level in pieces]
        if not any(view.seen.any() and np.ptp(view.values[view.seen]) for view in views):
            return None
        burst, share = Burst(views), _WEIGHTING / self._scene.colours
        states = burst.weighting(self._kernels[burst.kept], self._options.strength)
        return _Measured(burst, finished(states, lambda state: cores.beat(share * (colour + state.done))))


def _estimate(scene: Scene, options: Options, channel: int) -> list[Finding]:
    """What the frames' differences reveal, and if that is little, also the blur that is left in all of them."""
    support, effort, frames = (
        support_for(scene.shape, options),
        EFFORTS[options.effort],
        Frames(scene, channel, options),
    )
    views = [piece.grey(level) for piece, level in frames.pieces(frames.window)]
    if not any(view.seen.any() and estimation.pose(view, support, effort) for view in views):
        return [Finding(psfs.identity(support), support, ("featureless",)) for _ in views]
    burst = Burst(views)
    if not burst.raw and options.psf_size is None:
        support = psfs.scaled_support(support, 0.5)
    kernels = np.stack([psfs.identity(support)] * len(views))
    if len(burst.kept) > 1:
        for state in within(burst.psfs(support, effort), 0, 0.6):
            cores.beat(state.done, state.array[0])
        kernels[burst.kept] = state.array
    mean = kernels[burst.kept].mean(0)
    if np.median([psfs.similarity(psf, mean) for psf in kernels[burst.kept]]) > _ALIKE:
        rest = _common_blur(burst, kernels[burst.kept], options, channel)
        kernels = np.stack([psfs.normalised(psfs.resized(psfs.convolved(psf, rest), support)) for psf in kernels])
    remarks: tuple[Remark, ...] = ("cut off",) if psfs.fills_support(kernels.mean(0), support) else ()
    return [Finding(psf, support, remarks, Verdict("multi-frame", 1.0, support)) for psf in kernels]


def _common_blur(burst: Burst, kernels: Array, options: Options, channel: int) -> Array:
    """What the chosen method finds in the fused image, if it is sure of it."""
    weighting = finished(burst.weighting(kernels, 1.0), lambda _: cores.beat(0.6, kernels[0]))
    for state in within(burst.images(kernels, 1.0, EFFORTS[options.effort] / 2, weighting), 0.6, 0.7):
        cores.beat(state.done, kernels[0])
    seen = np.logical_or.reduce([view.seen for view in burst.views])
    fused = Observation(state.array, seen, np.zeros_like(seen), burst.views[0].spacing)
    bounded, support = (
        replace(options, psf_size=kernels.shape[1:]),
        estimation.support_for(seen.shape, kernels.shape[1:]),
    )
    found = estimate_one(
        [fused], support, bounded, channel, lambda done, psf: cores.beat(0.7 + 0.3 * done, psf),
        partial(corner_windows, fused),
    )  # fmt: skip
    return psfs.identity((1,) * seen.ndim) if found.doubtful else found.psf
