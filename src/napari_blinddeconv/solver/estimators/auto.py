"""The default method: it proposes the PSFs that are plausible, chooses among them, and says how sure that is."""

from dataclasses import dataclass, replace

import numpy as np

from napari_blinddeconv.solver.arrays import Shape
from napari_blinddeconv.solver.choice.candidates import Candidate
from napari_blinddeconv.solver.choice.score import Score, averaged, fitted_score
from napari_blinddeconv.solver.estimators.optical import Optical, prediction_for
from napari_blinddeconv.solver.estimators.proposals import Proposals, competes, shake_in
from napari_blinddeconv.solver.estimators.stars import Stars
from napari_blinddeconv.solver.measures.sources import FEWEST_POINTS, RESOLVED, UNEVEN
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.estimate import Judged, Verdict
from napari_blinddeconv.solver.model.methods import BlindProblem, Estimator
from napari_blinddeconv.solver.search import free_form, smooth_form

# Sources are points if enough match each other, and they are this share of all. Cells never match as well.
_LEAST_SHARE = 0.15
# An image under this many pixels wide has too few frequencies for the network.
_SMALLEST = 40
# Confidence falls to 0 between these errors that the network expects. The score has seen few scenes so hard.
_ERRORS = 0.08, 0.15
# No blur is a finding, and not a last resort, if the network's PSF has this share of its light in one pixel.
_NEARLY_A_POINT = 0.2
# A shake with this confidence and this match with the echoes wins without a score, which saves its time.
_SURE, _PLAIN_MATCH = 0.9, 0.65


@dataclass(frozen=True, kw_only=True)
class Auto(Estimator):
    """Takes the PSF from stars or beads, or else chooses among a learned PSF, fitted optics and free searches."""

    name = "auto"

    def estimate(self, problem: BlindProblem, support: Shape) -> Judged:
        scenery = problem.scenery
        if scenery.shows_points and _are_points(problem, stars := Stars().estimate(problem, support)):
            return stars
        if len(support) == 2 and min(problem.view.shape) >= _SMALLEST:
            return _of_flat_image(problem, support)
        if problem.optics is not None or scenery.counts_photons or (len(support) == 3 and problem.calibrated):
            return Optical().fit(smooth_form.for_photons(problem), support)
        return free_form.estimate(problem, support)


def _are_points(problem: BlindProblem, stars: Judged) -> bool:
    """Few sources, even ones and a microscope's count only if they are not much wider than the network's PSF."""
    points = stars.verdict.points
    assert points is not None
    are_many = points.sources >= FEWEST_POINTS and points.share_of_sources >= _LEAST_SHARE
    if stars.psf.ndim == 3 or min(problem.view.shape) < _SMALLEST or not points.sources:
        return are_many
    is_a_specimen = problem.calibrated or problem.optics is not None
    if are_many and points.spread > UNEVEN and not is_a_specimen:
        return True
    return psfs.mean_fwhm(stars.psf) < RESOLVED * psfs.mean_fwhm(prediction_for(problem).psf)


def _of_flat_image(problem: BlindProblem, support: Shape) -> Judged:
    shake = shake_in(problem, support)
    if shake and (shake.verdict.blur == "lamps" or _is_plain(shake.verdict)):  # lamps are pictures of the PSF
        return shake
    rival = shake if shake and competes(shake, problem) else None
    found = _chosen(Proposals(problem, support, rival), rival, fitted_score())
    if shake and free_form.misses_echoes(found.psf, problem, support):
        return Judged(found.psf, replace(found.verdict, confidence=0.0, missed=True))
    return found


def _is_plain(shake: Verdict) -> bool:
    """No lens leaves such echoes, so none needs to be proposed."""
    return shake.confidence > _SURE and (shake.match or 0) > _PLAIN_MATCH


def _chosen(proposals: Proposals, shake: Candidate | None, score: Score) -> Judged:
    if shake and score.wins_outright(shake.kind, proposals.features_of(shake)):
        return shake
    lenses = proposals.lenses()
    features = {candidate.kind: each for candidate, each in lenses}
    if confidence := score.confidence(features):
        trust = float(np.interp(proposals.prediction.error, _ERRORS, (1, 0)))
        return averaged([candidate for candidate, _ in lenses], score.shares(features), min(confidence, trust))
    is_sharp = proposals.learned.psf.max() > _NEARLY_A_POINT
    return Judged(psfs.identity((1, 1)), Verdict("none", float(is_sharp), proposals.learned.verdict.support))
