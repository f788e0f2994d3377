"""The PSFs that are plausible for a flat image, from the cheapest to the dearest."""

from collections.abc import Generator
from dataclasses import replace

from napari_blinddeconv.solver.arrays import Shape
from napari_blinddeconv.solver.choice.ballot import Ballot, Proposal
from napari_blinddeconv.solver.estimators.optical import Optical, forecast_for
from napari_blinddeconv.solver.measures.scenery import counts_photons
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.problem import Problem, State, Verdict, rescaled, within
from napari_blinddeconv.solver.search import free_form, smooth_form
from napari_blinddeconv.solver.search.comparing import as_strong_as
from napari_blinddeconv.solver.search.parallel import in_parallel

# A cautious PSF is halfway from the network's to a round one, at this share of its width.
_NARROWED = 0.8
# A search that starts afresh pays only if the network expects an error this large.
_UNSURE = 0.07


def shake_in(problem: Problem, support: Shape) -> Generator[State, None, Proposal | None]:
    """An image that came straight from a detector is taken to have come through a lens. Any other may be shaken."""
    if problem.optics is not None or (counts_photons(problem.view) and not problem.is_night):
        return None
    for state in free_form.estimate(problem, support):
        yield State(state.array, 0.85 * state.done)
    assert state.verdict is not None
    return Proposal("shake", state.array, state.verdict)


def opened_ballot(problem: Problem, support: Shape, shake: Proposal | None) -> Ballot:
    """With the network's PSF alone, and with room to judge the `shake`."""
    forecast = forecast_for(problem)
    shape = support if problem.limit is None else forecast.psf.shape
    verdict = Verdict("learned", 1.0, shape, {"error": forecast.error})
    learned = Proposal("learned", psfs.normalised(psfs.resized(forecast.psf, shape)), verdict)
    room = tuple(map(max, support, shake.psf.shape)) if shake else support
    return Ballot(smooth_form.for_photons(problem), forecast, learned, room)


def propose_lenses(problem: Problem, support: Shape, ballot: Ballot) -> Generator[State, None, None]:
    forecast, learned = forecast_for(problem), ballot.proposals[0]
    cautious = psfs.narrowed((learned.psf + psfs.made_round(learned.psf)) / 2, _NARROWED)
    ballot.enter(Proposal("cautious", cautious, learned.verdict))
    if forecast.binning > 2:  # on so finely sampled an image, the searches below have little to go by
        return
    problem = smooth_form.for_photons(problem)
    start = psfs.normalised(psfs.resized(learned.psf, support))
    free, (pupil, fitted) = yield from in_parallel(
        within(smooth_form.refine(problem, start, support), 0, 0.6),
        rescaled(Optical().fit(problem, support, 1.0), 0.6, 0.8),
    )
    ballot.enter(
        Proposal("pupil", pupil, replace(fitted, confidence=1.0, values=fitted.values | learned.verdict.values))
    )
    seeing, fitted = yield from rescaled(Optical(model="moffat").fit(problem, support, 1.0), 0.8, 0.8)
    ballot.enter(Proposal("seeing", seeing, replace(learned.verdict, support=fitted.support)))
    verdict = replace(learned.verdict, blur="smooth")
    ballot.enter(Proposal("smooth", free, verdict))
    # A free PSF finds the shape of a drift, but lacks the faint wings that the network knows.
    ballot.enter(Proposal("refined", as_strong_as(free, learned.psf), verdict))
    if forecast.error > _UNSURE:
        searched = yield from within(smooth_form.search(problem, support), 0.8, 1)
        ballot.enter(Proposal("searched", searched, verdict))
