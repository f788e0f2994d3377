"""The PSFs that are plausible for a flat image, from the cheapest to the dearest."""

import math
from collections.abc import Sequence
from dataclasses import replace

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.choice.candidates import Candidate, Comparison, Features, Kind
from napari_blinddeconv.solver.estimators.optical import Optical, model_shape, prediction_for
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
# A pupil with less aberration than this, in radians RMS, adds nothing to the network's PSF.
_IN_FOCUS = 0.5
# A free PSF with less than this share of its light in one piece has copied the specimen.
_WHOLE = 0.8
# A model with less than this share of the network's width has fitted the noise.
_COLLAPSED = 0.25


def shake_in(problem: BlindProblem, support: Shape) -> Candidate | None:
    """An image that came straight from a detector is taken to have come through a lens. Any other may be shaken."""
    if problem.optics is not None or (problem.scenery.counts_photons and not problem.scenery.is_night):
        return None
    found = free_form.estimate(problem, support)
    return Candidate(found.psf, found.verdict, "sharp" if found.verdict.blur == "none" else "shake")


def competes(shake: Candidate, problem: BlindProblem) -> bool:
    """A shake that its own searches have no confidence in is no candidate, unless there are lamps that show it."""
    return shake.kind == "sharp" or shake.verdict.confidence > 0 or problem.scenery.is_night


class Proposals:
    """The network's PSF, and the others that a lens may have made. They can be compared with a `shake`."""

    def __init__(self, problem: BlindProblem, support: Shape, shake: Candidate | None) -> None:
        self._problem, self._support = smooth_form.for_photons(problem), support
        self.prediction = prediction_for(problem)
        shape = support if problem.limit is None else self.prediction.psf.shape
        verdict = Verdict("learned", 1.0, shape, error=self.prediction.error)
        self.learned = Candidate(psfs.normalised(psfs.resized(self.prediction.psf, shape)), verdict, "learned")
        room = tuple(map(max, support, shake.psf.shape)) if shake else support
        comparison = Comparison(self._problem, self.prediction, self.learned.psf, room)
        self.features_of, self._prepared = comparison.features_of, comparison.prepared

    def lenses(self) -> list[tuple[Candidate, Features]]:
        psf, verdict = self.learned.psf, self.learned.verdict
        first = self.learned, Candidate(psfs.narrowed((psf + psfs.made_round(psf)) / 2, _NARROWED), verdict, "cautious")
        if self.prediction.binning > 2:  # on so finely sampled an image, the searches below have little to go by
            return self._measured(first)
        # Two threads that both run Python gain nothing, so each time the second does what is compiled.
        models, free = cores.both(self._models, lambda: self._prepared([*first, *self._free()]))
        measured, _ = cores.both(lambda: self._measured(free), lambda: self._prepared(models))
        return measured + self._measured(models)

    def _measured(self, candidates: Sequence[Candidate]) -> list[tuple[Candidate, Features]]:
        return [(each, self.features_of(each)) for each in candidates]

    def _free(self) -> list[Candidate]:
        problem, support, learned = self._problem, self._support, self.learned.psf
        free = smooth_form.refine(problem, psfs.normalised(psfs.resized(learned, support)), support)
        # A free PSF finds the shape of a drift, but lacks the faint wings that the network knows.
        found: dict[Kind, Array] = {"smooth": free, "refined": as_strong_as(free, learned)}
        if psfs.wholeness(free) < _WHOLE:
            found.clear()
        if self.prediction.error > _UNSURE:
            found["searched"] = smooth_form.search(problem, support)
        return [Candidate(psf, replace(self.learned.verdict, blur="smooth"), kind) for kind, psf in found.items()]

    def _models(self) -> list[Candidate]:
        verdict = replace(self.learned.verdict, support=model_shape(self._problem, self._support))
        pupil, fit = Optical().of_few_parameters(self._problem, self._support)
        seeing = Candidate(
            Optical(model="moffat").of_few_parameters(self._problem, self._support)[0], verdict, "seeing"
        )
        found = [seeing]
        if math.hypot(fit.defocus or 0, fit.astigmatism or 0, fit.coma or 0) >= _IN_FOCUS:
            found.insert(0, Candidate(pupil, replace(verdict, blur="optical", optics=fit), "pupil"))
        return [each for each in found if psfs.mean_fwhm(each.psf) > _COLLAPSED * psfs.mean_fwhm(self.learned.psf)]
