"""Whether one PSF holds across the field."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.methods import BlindProblem
from napari_blinddeconv.solver.numerics import cores
from napari_blinddeconv.solver.search.contest import EDGES
from napari_blinddeconv.solver.search.evidence import Evidence
from napari_blinddeconv.solver.search.searches import polished

# Two PSFs differ if they are less similar than this, and each gains this much evidence over the other in its own
# part. A part's own PSF must gain more over the common one, which had all the data to go on.
_SIMILAR = 0.7
_MUTUAL_MARGIN = 0.02
_MARGIN = 0.05
# If even the worst part gives a PSF this similar to the common one, all is well.
_SAME = 0.85
# A part must be this many PSFs wide, and have this many pixels, to be compared.
_LEAST_WIDTHS = 4
_LEAST_PIXELS = 135**2


def differs(parts: Sequence[BlindProblem], psf: Array) -> bool:
    """Search anew in the part that `psf` explains worst and in the one opposite, and return whether they disagree."""
    sides = psfs.extent(psf)
    large = (part for part in parts if part.view.values.size >= _LEAST_PIXELS)
    wide = [part for part in large if (np.divide(part.view.shape, sides) >= _LEAST_WIDTHS).all()]
    if len(wide) < 2:
        return False
    judges = [Evidence(part, psf.shape) for part in wide]
    worst = int(np.argmin([judge.gain(psf) for judge in judges]))
    opposite = len(wide) - 1 - worst
    if opposite == worst:  # the middle part
        opposite = 0
    here, there = cores.both(*(partial(search_in, wide[at], max(sides)) for at in (worst, opposite)))
    if psfs.similarity(here, psf) < _SIMILAR and judges[worst].cost(psf) - judges[worst].cost(here) > _MARGIN:
        return True
    if psfs.similarity(here, psf) > _SAME:
        return False
    gain_here = judges[worst].cost(there) - judges[worst].cost(here)
    gain_there = judges[opposite].cost(here) - judges[opposite].cost(there)
    return psfs.similarity(here, there) < _SIMILAR and min(gain_here, gain_there) > _MUTUAL_MARGIN


def search_in(part: BlindProblem, side: int) -> Array:
    support = tuple(min(int(1.5 * side) + 6, n // 3) | 1 for n in part.view.shape)
    return polished(part, EDGES.run(part, support), support)
