"""The mean of a sky's colours and channels, in which its sources are clearest."""

from collections.abc import Iterable, Sequence

import numpy as np

from napari_blinddeconv.lazy.blocks import Window
from napari_blinddeconv.solver.measures.noise import fine_noise_level
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import inspection_of

# So many of a cube's planes stand for all.
_MOST_CHANNELS = 32
# No image counts as if its noise were under this share of its deviation.
_LEAST_NOISE = 1e-3


class WhiteLight:
    """Of one frame's `channels`. Each colour is weighted by its noise in `window`, where the `sample` lies."""

    def __init__(self, scene: Scene, frame: int, channels: Sequence[int], window: Window) -> None:
        picks = np.linspace(0, len(channels) - 1, min(len(channels), _MOST_CHANNELS)).round().astype(int)
        self._scene, self._frame, self._window = scene, frame, window
        self.channels = [channels[pick] for pick in picks]
        self._units: list[tuple[float, float] | None] = []
        self.sample = self._mean(self._measured(view) for view in self._views(window))

    def view(self, window: Window) -> Observation:
        return self.sample if window == self._window else self._mean(self._views(window))

    def _views(self, window: Window) -> Iterable[Observation]:
        for channel in self.channels:
            piece = inspection_of(self._scene, self._frame, channel).marked(
                self._scene.piece(self._frame, channel, window)
            )
            yield from map(piece.sample, range(self._scene.colours))

    def _measured(self, view: Observation) -> Observation:
        units = None
        if view.seen.any() and view.units[1]:
            units = view.median, view.units[1] * max(fine_noise_level(view.standardised()[0]), _LEAST_NOISE)
        self._units.append(units)
        return view

    def _mean(self, views: Iterable[Observation]) -> Observation:
        """It is seen wherever one of them is and none is clipped."""
        total = seen = clipped = np.zeros((), bool)
        variance = np.zeros((), np.float32)
        for number, view in enumerate(views):
            if number == 0:
                total, seen, clipped = np.zeros(view.shape, np.float32), *np.zeros((2, *view.shape), bool)
            if (units := self._units[number]) and view.seen.any():
                total += view.scaled(*units).values
                seen, clipped = seen | view.seen, clipped | view.clipped
                variance = variance + (1 if view.reliability is None else 1 / view.reliability)
        reliability = sum(map(bool, self._units)) / variance if variance.ndim else None
        return Observation(total, seen & ~clipped, clipped, view.spacing, corners=view.corners, reliability=reliability)
