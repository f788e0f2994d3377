"""A PSF of any shape, such as camera shake: the winner of a contest, polished at full resolution and judged."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from napari_blinddeconv.solver.arrays import Shape
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.problem import Problem, State, Verdict, within
from napari_blinddeconv.solver.optimize.pyramid import Level, magnified, shrunk
from napari_blinddeconv.solver.search.contest import Contest
from napari_blinddeconv.solver.search.searches import POLISH, polished

# The searches compete on a view of about this many pixels, but on none under half the size, nor for small PSFs.
_CONTEST_PIXELS = 350 * 350
_ZOOMS = 0.5, 0.85
_LEAST_SUPPORT_TO_SHRINK = 25
# Confidence is the least of four signs, each of which rises from 0 to 1 between these values: the gain over no
# blur, the agreement with another search, the gain over the best that any search had, and wholeness.
_GAINS = 0.01, 0.03
_AGREEMENTS = 0.55, 0.9
_SHARES_OF_BEST_GAIN = 0.7, 0.95
_WHOLENESS = 0.65, 0.95
# A PSF with this share of its light in one pixel is just the softness of a sharp image's edges.
_POINT = 0.6


def estimate(problem: Problem, support: Shape) -> Iterator[State]:
    zoom = _contest_zoom(problem, support)
    limit = problem.limit or support
    axes = len(support)
    small = replace(problem, view=shrunk(problem.view, (zoom,) * axes), noise=problem.noise * zoom)
    contest = Contest(small, psfs.scaled_support(support, zoom), psfs.scaled_support(limit, zoom))
    yield from within(contest.run(), 0, 0.95 if zoom == 1 else 0.6)
    winner = contest.ranked[0]
    psf = winner.psf
    support = tuple(map(min, psfs.scaled_support(contest.support, 1 / zoom), limit))
    if zoom < 1:
        psf = magnified(psf, [1 / zoom] * axes, [n + 4 for n in psfs.scaled_support(psf.shape, 1 / zoom)])
        # Magnifying makes a PSF's trail fainter against its peak, so the floor is lowered to match.
        search = replace(winner.search, refit=replace(winner.search.refit, floor=zoom * winner.search.refit.floor))
        psf = yield from within(search.refine(problem, Level(problem.view, (1.0,) * axes), psf), 0.6, 0.75)
        psf = yield from within(polished(problem, psf, support, replace(POLISH, floor=zoom * POLISH.floor)), 0.75, 0.95)
    none = psfs.identity((1,) * axes)
    gain = contest.evidence.gain(winner.psf)
    if psf.max() > _POINT:
        yield State(none, 1.0, Verdict("none", 1.0, support))
    elif gain <= _GAINS[0]:
        yield State(none, 1.0, Verdict("none", 0.0, support))
    else:
        rival = max(contest.evidence.gain(entry.psf) for entry in contest.ranked)
        signs = gain, contest.agreement, gain / rival, psfs.wholeness(winner.psf)
        ranges = _GAINS, _AGREEMENTS, _SHARES_OF_BEST_GAIN, _WHOLENESS
        confidence = min(np.interp(sign, ends, (0, 1)) for sign, ends in zip(signs, ranges, strict=True))
        yield State(psf, 1.0, Verdict("free-form", float(confidence), support))


def _contest_zoom(problem: Problem, support: Shape) -> float:
    zoom = math.sqrt(_CONTEST_PIXELS / problem.view.values.size)
    worth_it = len(support) == 2 and zoom < _ZOOMS[1] and max(support) >= _LEAST_SUPPORT_TO_SHRINK
    return max(zoom, _ZOOMS[0]) if worth_it else 1.0
