"""The PSFs that are plausible for a flat image, from the cheapest to the dearest."""

from dataclasses import replace

from napari_blinddeconv.solver.arrays import Shape
from napari_blinddeconv.solver.choice.ballot import Ballot, Proposal
from napari_blinddeconv.solver.estimators.optical import Optical, forecast_for, model_shape
from napari_blinddeconv.solver.measures.comparing import as_strong_as
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.estimate import Verdict
from napari_blinddeconv.solver.model.methods import BlindProblem
from napari_blinddeconv.solver.numerics import cores
from napari_blinddeconv.solver.search import free_form, smooth_form

# A cautious PSF is halfway from the network's to a round one, at this share of its width.
_NARROWED = 0.8
# A search that starts afresh pays only if the network expects an error this large.
_UNSURE = 0.07


def shake_in(problem: BlindProblem, support: Shape) -> Proposal | None:
    """An image that came straight from a detector is taken to have come through a lens. Any other may be shaken."""
    if problem.optics is not None or (problem.scenery.counts_photons and not problem.scenery.is_night):
        return None
    found = free_form.estimate(problem, support)
    return Proposal("shake", found.psf, found.verdict)


def opened_ballot(problem: BlindProblem, support: Shape, shake: Proposal | None) -> Ballot:
    """With the network's PSF alone, and with room to judge the `shake`."""
    forecast = forecast_for(problem)
    shape = support if problem.limit is None else forecast.psf.shape
    verdict = Verdict("learned", 1.0, shape, error=forecast.error)
    learned = Proposal("learned", psfs.normalised(psfs.resized(forecast.psf, shape)), verdict)
    room = tuple(map(max, support, shake.psf.shape)) if shake else support
    return Ballot(smooth_form.for_photons(problem), forecast, learned, room)


def propose_lenses(problem: BlindProblem, support: Shape, ballot: Ballot) -> None:
    forecast, learned = forecast_for(problem), ballot.proposals[0]
    narrowed = psfs.narrowed((learned.psf + psfs.made_round(learned.psf)) / 2, _NARROWED)
    cautious = Proposal("cautious", narrowed, learned.verdict)
    if forecast.binning > 2:  # on so finely sampled an image, the searches below have little to go by
        ballot.enter(cautious)
        return
    problem = smooth_form.for_photons(problem)
    smooth = replace(learned.verdict, blur="smooth")

    def freely() -> None:
        start = psfs.normalised(psfs.resized(learned.psf, support))
        free = smooth_form.refine(problem, start, support)
        ballot.enter(cautious)
        ballot.enter(Proposal("smooth", free, smooth))
        # A free PSF finds the shape of a drift, but lacks the faint wings that the network knows.
        ballot.enter(Proposal("refined", as_strong_as(free, learned.psf), smooth))

    _, models = cores.both(freely, lambda: _models(problem, support, learned.verdict))
    for model in models:
        ballot.enter(model)
    if forecast.error > _UNSURE:
        searched = smooth_form.search(problem, support)
        ballot.enter(Proposal("searched", searched, smooth))


def _models(problem: BlindProblem, support: Shape, learned: Verdict) -> list[Proposal]:
    pupil, values = Optical().of_few_parameters(problem, support)
    seeing, _ = Optical(model="moffat").of_few_parameters(problem, support)
    shape = model_shape(problem, support)
    return [
        Proposal("pupil", pupil, Verdict("optical", 1.0, shape, values, error=learned.error)),
        Proposal("seeing", seeing, replace(learned, support=shape)),
    ]
