"""Coarse-to-fine estimation: each level starts from the PSF of the one before."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.holes import fill_smoothly
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import heartbeat
from napari_blinddeconv.solver.numerics.resampling import resample

# The PSF's side on the coarsest level, and the least zoom at which a guess is still shown.
_COARSEST_SUPPORT = 5
_GUESS_SCALE = 0.3
# Room on each side of the support. PSFs are kept centred on their mass, and a lopsided one needs it.
_SLACK = 2
# A coarse pixel is seen if this share of the pixels under it is. Asking for all of them would let
# scattered holes wipe out the coarse levels.
_COVERAGE = 0.5


@dataclass(frozen=True)
class Level:
    view: Observation
    zoom: tuple[float, ...]

    @property
    def scale(self) -> float:
        return min(self.zoom)

    @property
    def finest(self) -> bool:
        return self.scale == 1


Refine = Callable[[Level, Array], Array]


def coarse_to_fine(
    view: Observation, support: Shape, refine: Refine, step: float = 2**0.5, guess: Array | None = None
) -> Array:
    """Run `refine` on levels `step` times apart, from no blur on the one where the PSF is about 5 pixels wide.

    With a `guess` it starts from that, on a level fine enough to show it.
    """
    count = max(0, math.ceil(math.log(max(support) / _COARSEST_SUPPORT, step)))
    if guess is not None:
        count = min(count, math.floor(-math.log(_GUESS_SCALE, step)))
    # An axis along which the PSF is already that small is not shrunk further.
    limits = [min(1.0, _COARSEST_SUPPORT / step / side) for side in support]
    zooms = [tuple(max(step**-index, limit) for limit in limits) for index in range(count, -1, -1)]
    psf, previous = (psfs.identity((1,) * len(support)), zooms[0]) if guess is None else (guess, zooms[-1])
    for zoom in zooms:
        shape = [(math.ceil(side * z) | 1) + 2 * min(_SLACK, side // 4) for side, z in zip(support, zoom, strict=True)]
        growth = [new / old for new, old in zip(zoom, previous, strict=True)]
        psf = psfs.resized(psf, shape) if zoom == previous else magnified(psf, growth, shape)
        psf, previous = refine(Level(shrunk(view, zoom), zoom), psf), zoom
        heartbeat.show(psf)
    return psf


def rising_weight(first: float, last: float, time: float) -> float:
    """The data's weight within a level, on a logistic curve (Kotera and Šroubek, eq. 7)."""
    return last / ((last / first - 1) * math.exp(-time) + 1)


def magnified(psf: Array, zoom: Sequence[float], shape: Sequence[int]) -> Array:
    return psfs.normalised(resample(psfs.centred(psf), shape, zoom, zero_outside=True))


def shrunk(view: Observation, zoom: tuple[float, ...]) -> Observation:
    """A smaller observation, whose pixels are means of seen pixels alone."""
    if min(zoom) == 1:
        return view
    return view.remembered((shrunk, zoom), lambda: _shrunk(view, zoom))


def _shrunk(view: Observation, zoom: tuple[float, ...]) -> Observation:
    shape = [max(1, int(n * z)) for n, z in zip(view.shape, zoom, strict=True)]
    coverage = resample(view.seen.astype(np.float32), shape, zoom)
    seen = coverage >= _COVERAGE * coverage[coverage > 0].mean() if coverage.any() else coverage > 0
    values = resample(view.values * view.seen, shape, zoom) / np.where(seen, coverage, 1)
    spacing = tuple(d / z for d, z in zip(view.spacing, zoom, strict=True))
    return Observation(fill_smoothly(values, seen), seen, np.zeros_like(seen), spacing)
