"""A PSF of any shape, such as camera shake: the winner of a contest, polished at full resolution and judged."""

import math
from dataclasses import replace

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.estimate import Judged, Verdict
from napari_blinddeconv.solver.model.methods import BlindProblem
from napari_blinddeconv.solver.model.observation import Observation, once
from napari_blinddeconv.solver.optimize.pyramid import Level, magnified, shrunk
from napari_blinddeconv.solver.search.contest import Contest, Entry
from napari_blinddeconv.solver.search.echoes import Echoes
from napari_blinddeconv.solver.search.evidence import Evidence
from napari_blinddeconv.solver.search.searches import POLISH, polished, unbroken
from napari_blinddeconv.solver.search.streaks import lamp_psf

# The searches compete on a view of about this many pixels, but on none under half the size, nor for small PSFs.
_CONTEST_PIXELS = 350**2
_ZOOMS = 0.5, 0.85
_LEAST_SUPPORT_TO_SHRINK = 25
# Confidence is the least of five signs, each of which rises from 0 to 1 between these values: the gain over no blur,
# the agreement with another search, the gain over the best that any search had, wholeness, and the echoes' match.
_GAINS = 0.01, 0.03
_AGREEMENTS, _SHARES_OF_BEST_MATCH = (0.55, 0.9), (0.8, 1.0)
_SHARES_OF_BEST_GAIN = 0.7, 0.95
_WHOLENESS = 0.65, 0.95
_MATCHES = 0.4, 0.5
# Only a shake over this many pixels long must show echoes. Without them, it may be a copy of the scene.
_LONG = 18
# A PSF with this share of its light in one pixel is just the softness of a sharp image's edges.
_POINT = 0.6
# A shake under this many pixels across leaves too few echoes.
_LEAST_FOR_ECHOES = 15
# Confidence in lamps rises between these matches. They were not fitted to the image, so they may trail by that much.
_LAMP_MATCHES = 0.25, 0.55
_LAMPS_LEAD = 0.1
# The evidence cannot tell two PSFs apart whose costs differ by less than this.
_AS_LIKELY = 0.005


def estimate(problem: BlindProblem, support: Shape) -> Judged:
    zoom, echoes = _contest_zoom(problem, support), echoes_in(problem, support)
    limit = problem.limit or support
    axes = len(support)
    small = replace(problem, view=shrunk(problem.view, (zoom,) * axes), noise=problem.noise * zoom)
    contest = Contest(small, psfs.scaled_support(support, zoom), psfs.scaled_support(limit, zoom), echoes)
    contest.run()
    winner = contest.ranked[0]
    if problem.scenery.is_night and (lamps := _from_lamps(problem, support, winner.match)):
        return lamps
    support = tuple(map(min, psfs.scaled_support(contest.support, 1 / zoom), limit))
    psf = winner.psf if zoom == 1 else _at_full_size(problem, winner, zoom, support)
    none = psfs.identity((1,) * axes)
    gain = contest.evidence.gain(winner.psf)
    if psf.max() > _POINT:
        return Judged(none, Verdict("none", 1.0, support))
    if gain <= _GAINS[0]:
        return Judged(none, Verdict("none", 0.0, support))
    psf = unbroken(problem, psf, support) if axes == 2 else psf
    return Judged(psf, Verdict("free-form", _confidence(contest, psf, echoes), support, match=winner.match))


def _confidence(contest: Contest, psf: Array, echoes: Echoes | None) -> float:
    """The least of five signs. `psf` is the winner's, as it is returned."""
    winner = contest.ranked[0]
    gain, best_gain = contest.evidence.gain(winner.psf), max(contest.evidence.gain(each.psf) for each in contest.ranked)
    seconded = np.interp(contest.agreement, _AGREEMENTS, (0, 1))
    if echoes and echoes.are_plain:  # they are a second opinion, as another search is
        share = winner.match / echoes.ceiling + _LAMPS_LEAD * (1 - contest.wholly_seen)
        seconded = max(seconded, np.interp(share, _SHARES_OF_BEST_MATCH, (0, 1)))
    match = winner.match if echoes and max(psfs.extent(psf)) > _LONG else 1
    signs = (
        (gain, _GAINS),
        (gain / best_gain, _SHARES_OF_BEST_GAIN),
        (psfs.wholeness(psf), _WHOLENESS),
        (match, _MATCHES),
    )
    return float(min(seconded, *(np.interp(sign, ends, (0, 1)) for sign, ends in signs)))


def echoes_in(problem: BlindProblem, support: Shape) -> Echoes | None:
    """At the contest's zoom."""
    zoom = _contest_zoom(problem, support)
    side = min(psfs.scaled_support(support, zoom))
    if len(support) != 2 or side < _LEAST_FOR_ECHOES:
        return None
    view = shrunk(_with_lamps(problem.unmasked or problem.view), (zoom, zoom))
    return view.remembered((Echoes, side), lambda: Echoes(view, side))


def match_of(psf: Array, problem: BlindProblem, support: Shape) -> float:
    """How well a PSF of the view's own pixels matches its echoes."""
    echoes, zoom = echoes_in(problem, support), _contest_zoom(problem, support)
    return echoes.match(magnified(psf, (zoom, zoom), (echoes.side,) * 2)) if echoes else 0.0


def misses_echoes(psf: Array, problem: BlindProblem, support: Shape) -> bool:
    """Whether the image is plainly shaken, and not as `psf` has it."""
    echoes = echoes_in(problem, support)
    return bool(echoes and echoes.are_plain and match_of(psf, problem, support) < np.mean(_MATCHES))


def is_borne_out(psf: Array, problem: BlindProblem) -> bool:
    """Whether the image is plainly shaken as `psf` has it, and not as its half turn has."""
    support = (max(psf.shape),) * 2
    echoes = echoes_in(problem, support)
    if not echoes or not echoes.are_plain or match_of(psf, problem, support) < _MATCHES[1]:
        return False
    evidence = Evidence(problem, support)
    return evidence.cost(psf, 1) < evidence.cost(np.flip(psf), 1) + _AS_LIKELY


def _at_full_size(problem: BlindProblem, winner: Entry, zoom: float, support: Shape) -> Array:
    axes = len(support)
    psf = magnified(winner.psf, [1 / zoom] * axes, [n + 4 for n in psfs.scaled_support(winner.psf.shape, 1 / zoom)])
    # Magnifying makes a PSF's trail fainter against its peak, so the floor is lowered to match.
    search = replace(winner.search, refit=replace(winner.search.refit, floor=zoom * winner.search.refit.floor))
    psf = search.refine(problem, Level(problem.view, (1.0,) * axes), psf)
    return polished(problem, psf, support, replace(POLISH, floor=zoom * POLISH.floor))


def _from_lamps(problem: BlindProblem, support: Shape, to_beat: float) -> Judged | None:
    view = _with_lamps(problem.unmasked or problem.view)
    psf = lamp_psf(view, min(support), lambda streak: match_of(streak, problem, support))
    if psf is None:
        return None
    match = match_of(psf, problem, support)
    if match < max(to_beat - _LAMPS_LEAD, _LAMP_MATCHES[0]):
        return None
    confidence = float(np.interp(match, _LAMP_MATCHES, (0, 1)))
    return Judged(psf, Verdict("lamps", confidence, support, match=match))


@once
def _with_lamps(view: Observation) -> Observation:
    """Saturated lights show the shape of a shake, though not its weights."""
    return replace(view, seen=view.seen | view.clipped, clipped=np.zeros_like(view.seen)).standardised()[0]


def _contest_zoom(problem: BlindProblem, support: Shape) -> float:
    zoom = math.sqrt(_CONTEST_PIXELS / problem.view.values.size)
    worth_it = len(support) == 2 and zoom < _ZOOMS[1] and max(support) >= _LEAST_SUPPORT_TO_SHRINK
    return max(zoom, _ZOOMS[0]) if worth_it else 1.0
