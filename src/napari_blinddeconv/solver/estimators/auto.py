"""The default method: it proposes the PSFs that are plausible, chooses among them, and says how sure that is."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.choice.ballot import Proposal
from napari_blinddeconv.solver.choice.score import chosen, is_shaken
from napari_blinddeconv.solver.estimators.optical import Optical, forecast_for
from napari_blinddeconv.solver.estimators.proposals import opened_ballot, propose_lenses, shake_in
from napari_blinddeconv.solver.estimators.stars import Stars
from napari_blinddeconv.solver.measures.scenery import counts_photons, is_sky, is_sparse
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.problem import Estimator, Problem, State, Verdict, rescaled, within
from napari_blinddeconv.solver.search import free_form, smooth_form

# Sources are points if this many match each other, and they are this share of all. Cells never match as well.
_LEAST_POINTS = 4
_LEAST_SHARE = 0.15
# Stars differ in brightness by more than this factor. Sources that do not may be spheres, and then they are this
# many times as wide as the network's PSF. Fewer sources than above count only if they are not that wide.
_UNEVEN = 2.5
_TOO_WIDE = 1.25
# An image under this many pixels wide has too few frequencies for the network.
_SMALLEST = 40
_FOR_POINTS = 0.05
# A free search can collapse to no blur. It is believed if the network expects to gain under this many decibels.
_LITTLE_GAIN = 2.0
# No lens gives a PSF that is this many pixels long and matches the echoes this well.
_LONG, _BORNE_OUT = 18, 0.55
# Echoes of this strength are plain evidence of a shake, which a PSF with under this match has missed.
_PLAIN_ECHOES, _UNEXPLAINED = 0.8, 0.45


@dataclass(frozen=True, kw_only=True)
class Auto(Estimator):
    """Takes the PSF from stars or beads, or else chooses among a learned PSF, fitted optics and free searches."""

    name = "auto"

    def estimate(self, problem: Problem, support: Shape) -> Iterator[State]:
        if problem.bead_um:
            yield from Stars().estimate(problem, support)
            return
        if is_sky(problem.view) if len(support) == 2 else is_sparse(problem.view):
            *states, stars = Stars().estimate(problem, support)
            yield from within(states, 0, _FOR_POINTS)
            if _are_points(problem, stars):
                yield stars
                return
        for state in _of_specimen(problem, support):
            yield replace(state, done=_FOR_POINTS + (1 - _FOR_POINTS) * state.done)


def _are_points(problem: Problem, stars: State) -> bool:
    assert stars.verdict is not None
    count, share, spread = (stars.verdict.values.get(name, 0) for name in ("sources", "share_of_sources", "spread"))
    are_many = count >= _LEAST_POINTS and share >= _LEAST_SHARE
    if stars.array.ndim == 3 or min(problem.view.shape) < _SMALLEST or not count:
        return bool(are_many)
    if are_many and spread > _UNEVEN:
        return True
    return _reach(stars.array) < _TOO_WIDE * _reach(forecast_for(problem).psf)


def _reach(psf: Array) -> float:
    return float(np.sqrt(np.prod(psfs.extent(psf, 0.5))))


def _of_specimen(problem: Problem, support: Shape) -> Iterator[State]:
    if len(support) == 2 and min(problem.view.shape) >= _SMALLEST:
        yield from _chosen_among_proposals(problem, support)
    elif problem.optics is not None or counts_photons(problem.view) or (len(support) == 3 and problem.calibrated):
        psf, verdict = yield from Optical().fit(smooth_form.for_photons(problem), support, 1.0)
        yield State(psf, 1.0, verdict)
    else:
        yield from free_form.estimate(problem, support)


def _chosen_among_proposals(problem: Problem, support: Shape) -> Iterator[State]:
    shake = yield from shake_in(problem, support)
    if shake and _lacks_its_echoes(problem, support, shake):
        shake = replace(shake, verdict=replace(shake.verdict, confidence=0.0))
    if shake and _needs_no_ballot(problem, shake):
        psf, verdict = shake.psf, shake.verdict
    else:
        ballot = opened_ballot(problem, support, shake)
        if shake and shake.verdict.blur != "none" and is_shaken(ballot, shake):
            psf, verdict = shake.psf, shake.verdict
        else:
            yield from rescaled(propose_lenses(problem, support, ballot), 0.85 if shake else 0, 1)
            psf, verdict = chosen(ballot)
    if shake and _misses_a_shake(problem, support, psf, verdict):
        verdict = replace(verdict, confidence=0.0, values=verdict.values | {"missed": True})
    yield State(psf, 1.0, verdict)


def _lacks_its_echoes(problem: Problem, support: Shape, shake: Proposal) -> bool:
    """A long shake repeats every edge. If the image does not show that, the PSF may be a copy of the specimen."""
    if shake.verdict.blur != "free-form" or free_form.echoes_in(problem, support) is None:
        return False
    return max(psfs.extent(shake.psf)) > _LONG and bool(shake.verdict.values["match"] < _UNEXPLAINED)


def _needs_no_ballot(problem: Problem, shake: Proposal) -> bool:
    """The network knows no long shakes, so it is not asked about those that the echoes bear out."""
    if shake.verdict.blur == "none":
        return forecast_for(problem).gain < _LITTLE_GAIN
    is_long = max(psfs.extent(shake.psf)) > _LONG
    return shake.verdict.blur == "lamps" or (is_long and shake.verdict.values["match"] > _BORNE_OUT)


def _misses_a_shake(problem: Problem, support: Shape, psf: Array, verdict: Verdict) -> bool:
    echoes = free_form.echoes_in(problem, support)
    if echoes is None or echoes.strength < _PLAIN_ECHOES or verdict.blur == "lamps":
        return False
    return free_form.match_of(psf, problem, support) < _UNEXPLAINED
