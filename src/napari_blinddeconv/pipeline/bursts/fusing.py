"""The second step for `frames="fuse"`: one image from all the frames."""

from dataclasses import dataclass

import numpy as np

from napari_blinddeconv.lazy.blocks import Window
from napari_blinddeconv.pipeline.bursts.frames import Frames
from napari_blinddeconv.pipeline.checking import Attempt
from napari_blinddeconv.pipeline.frame_solver import resolution_on_cells
from napari_blinddeconv.pipeline.options import EFFORTS, Options
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.bursts.fusion import Burst, Weighting
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.holes import too_wide
from napari_blinddeconv.solver.model.problem import finished
from napari_blinddeconv.solver.numerics import heartbeat
from napari_blinddeconv.tiling.piece import Piece
from napari_blinddeconv.tiling.scene import Scene

# The share of a fusion's progress that goes to weighting the frames.
_WEIGHTING = 0.25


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
        self.checked_window, self.shifts = self._frames.window, self._frames.shifts

    def attempt(self, window: Window, width: float) -> Attempt:
        """The fused samples, with the PSFs at this share of their width. Where no frame saw anything, the median."""
        scene, options = self._scene, self._options
        whole = window == self._frames.window
        out = np.median([scene.piece(frame, self._channel, window).values for frame in range(scene.frames)], axis=0)
        pieces = [] if whole else self._frames.pieces(window)
        narrowed = np.stack([psfs.narrowed(psf, width) for psf in self._kernels])
        resolution = resolution_on_cells(scene, options)
        images, views = [], []
        for colour, measured in enumerate(self._colours):
            if measured is None:
                continue
            burst = measured.burst
            if not whole:
                burst = Burst([piece.sample(colour) for piece in pieces], burst.raw, burst)
            kernels = narrowed[burst.kept]
            for state in burst.images(kernels, options.strength, EFFORTS[options.effort], measured.weighting):
                heartbeat.beat(_WEIGHTING + (1 - _WEIGHTING) * (colour + state.done) / scene.colours)
            known = np.logical_or.reduce([view.seen | view.clipped for view in burst.views])
            mean, deviation = burst.units
            image = psfs.at_resolution(state.array, resolution, scene.camera.spacing)
            fused = image * np.float32(deviation) + np.float32(mean)
            np.copyto(out[colour], fused, where=~too_wide(~known, psfs.extent(kernels[0])))
            images.append(image)
            views.append(burst.mean())
        # The mean of the frames is the image under the mean of their PSFs.
        return Attempt(np.asarray(out), images, views, [narrowed.mean(0)] * len(images), resolution)

    def _measured(self, pieces: list[Piece], colour: int) -> _Measured | None:
        views = [piece.sample(colour) for piece in pieces]
        if not any(view.seen.any() and np.ptp(view.values[view.seen]) for view in views):
            return None
        burst, share = Burst(views, self._frames.are_raw), _WEIGHTING / self._scene.colours
        states = burst.weighting(self._kernels[burst.kept], self._options.strength)
        return _Measured(burst, finished(states, lambda state: heartbeat.beat(share * (colour + state.done))))
