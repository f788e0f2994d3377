"""The default method: it proposes the PSFs that are plausible, chooses among them, and says how sure that is."""

from dataclasses import dataclass, replace

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.choice.ballot import Proposal
from napari_blinddeconv.solver.choice.score import chosen, is_shaken
from napari_blinddeconv.solver.estimators.optical import Optical, forecast_for
from napari_blinddeconv.solver.estimators.proposals import opened_ballot, propose_lenses, shake_in
from napari_blinddeconv.solver.estimators.stars import Stars
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.estimate import Judged, Verdict
from napari_blinddeconv.solver.model.methods import BlindProblem, Estimator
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

    def estimate(self, problem: BlindProblem, support: Shape) -> Judged:
        scenery = problem.scenery
        if problem.bead_um or scenery.shows_points:
            stars = Stars().estimate(problem, support)
            if problem.bead_um or _are_points(problem, stars):
                return stars
        if len(support) == 2 and min(problem.view.shape) >= _SMALLEST:
            return _chosen_among_proposals(problem, support)
        if problem.optics is not None or scenery.counts_photons or (len(support) == 3 and problem.calibrated):
            return Optical().fit(smooth_form.for_photons(problem), support)
        return free_form.estimate(problem, support)


def _are_points(problem: BlindProblem, stars: Judged) -> bool:
    points = stars.verdict.points
    assert points is not None
    are_many = points.sources >= _LEAST_POINTS and points.share_of_sources >= _LEAST_SHARE
    if stars.psf.ndim == 3 or min(problem.view.shape) < _SMALLEST or not points.sources:
        return are_many
    if are_many and points.spread > _UNEVEN:
        return True
    return _reach(stars.psf) < _TOO_WIDE * _reach(forecast_for(problem).psf)


def _reach(psf: Array) -> float:
    return float(np.sqrt(np.prod(psfs.extent(psf, 0.5))))


def _chosen_among_proposals(problem: BlindProblem, support: Shape) -> Judged:
    shake = shake_in(problem, support)
    if shake and _lacks_its_echoes(problem, support, shake):
        shake = replace(shake, verdict=replace(shake.verdict, confidence=0.0))
    if shake and _needs_no_ballot(problem, shake):
        psf, verdict = shake.psf, shake.verdict
    else:
        ballot = opened_ballot(problem, support, shake)
        if shake and shake.verdict.blur != "none" and is_shaken(ballot, shake):
            psf, verdict = shake.psf, shake.verdict
        else:
            propose_lenses(problem, support, ballot)
            psf, verdict = chosen(ballot)
    if shake and _misses_a_shake(problem, support, psf, verdict):
        verdict = replace(verdict, confidence=0.0, missed=True)
    return Judged(psf, verdict)


def _lacks_its_echoes(problem: BlindProblem, support: Shape, shake: Proposal) -> bool:
    """A long shake repeats every edge. If the image does not show that, the PSF may be a copy of the specimen."""
    if shake.verdict.blur != "free-form" or free_form.echoes_in(problem, support) is None:
        return False
    return max(psfs.extent(shake.psf)) > _LONG and (shake.verdict.match or 0) < _UNEXPLAINED


def _needs_no_ballot(problem: BlindProblem, shake: Proposal) -> bool:
    """The network knows no long shakes, so it is not asked about those that the echoes bear out."""
    if shake.verdict.blur == "none":
        return forecast_for(problem).gain < _LITTLE_GAIN
    is_long = max(psfs.extent(shake.psf)) > _LONG
    return shake.verdict.blur == "lamps" or (is_long and (shake.verdict.match or 0) > _BORNE_OUT)


def _misses_a_shake(problem: BlindProblem, support: Shape, psf: Array, verdict: Verdict) -> bool:
    echoes = free_form.echoes_in(problem, support)
    if echoes is None or echoes.strength < _PLAIN_ECHOES or verdict.blur == "lamps":
        return False
    return free_form.match_of(psf, problem, support) < _UNEXPLAINED
