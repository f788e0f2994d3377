"""A stack whose PSF leans, as a stage-scanned light sheet's does.

A prior compares each voxel with the one in the next plane, which in such a stack shows another place. So the stack is
solved upright. Its planes are only rolled round the periodic grid by whole pixels, which loses nothing.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from napari_blinddeconv.solver.arrays import Array, namespace
from napari_blinddeconv.solver.model.operators import Blur
from napari_blinddeconv.solver.model.recording import Recording

# The PSF's axis is fitted where it has this share of its peak.
_CORE = 0.1


@dataclass(frozen=True)
class Lean:
    """The whole pixels by which a point moves along Y and X from plane to plane, in a stack of this `depth`."""

    steps: tuple[int, ...] = ()
    depth: int = 0

    @classmethod
    def of(cls, psf: Array, depth: int) -> "Lean":
        core = psf >= _CORE * psf.max()
        if np.count_nonzero(core.any((1, 2))) < 2:
            return cls()
        moments = np.cov(np.nonzero(core), aweights=psf[core])
        return cls(tuple(np.rint(moments[0, 1:] / moments[0, 0]).astype(int).tolist()), depth)

    def upright(self, values: Array) -> Array:
        return self._rolled(values, -1, self.depth)

    def as_recorded(self, values: Array) -> Array:
        return self._rolled(values, 1, self.depth)

    def upright_recording(self, recording: Recording) -> Recording:
        if not any(self.steps):
            return recording
        grid, background = recording.operator.grid, recording.background
        psf = self._rolled(grid.invert(grid.xp.asarray(recording.operator.otf, copy=True)), -1, 1)
        return replace(
            recording,
            data=self.upright(recording.data),
            weights=self.upright(recording.weights),
            clipped=self.upright(recording.clipped),
            operator=Blur(grid, (self.depth, *grid.shape[1:]), grid.transform(psf)),
            background=background if isinstance(background, float) else self.upright(background),
        )

    def _rolled(self, values: Array, sign: int, depth: int) -> Array:
        """Half of the grid's planes beyond the `depth` lie before the first."""
        if not any(self.steps):
            return values
        xp, count = namespace(values), values.shape[0]
        rolled = xp.empty_like(values)
        for index in range(count):
            height = index if 2 * index < count + depth else index - count
            rolled[index] = xp.roll(values[index], tuple(sign * height * step for step in self.steps), axis=(0, 1))
        return cast("Array", rolled)
