"""The default method, which tells from the data and the optics which kind of blur it faces."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from napari_blinddeconv.solver.arrays import Shape
from napari_blinddeconv.solver.estimators.optical import Optical
from napari_blinddeconv.solver.estimators.stars import Stars
from napari_blinddeconv.solver.measures.scenery import counts_photons, is_sky, is_sparse
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.problem import Estimator, Problem, State, Verdict, within
from napari_blinddeconv.solver.search import free_form, smooth_form
from napari_blinddeconv.solver.search.evidence import Evidence
from napari_blinddeconv.solver.search.parallel import in_parallel

# Sources are points if this many match each other, and they are this share of all. Cells never match as well.
_LEAST_POINTS = 4
_LEAST_SHARE = 0.15
# Fewer sources give way to a PSF that explains the spectrum this much better.
_BEATS_SOURCES = 0.005
# The pupil stands if it is the same as the free PSF, or similar and explains the spectrum at most this much worse.
_SAME = 0.95
_SIMILAR = 0.88
_SLACK = 0.0015
# Smooth specimens make the pupil's PSF too wide. If the spectrum is undecided, such a one shows by this much more
# cost in edges.
_RINGS = 0.12
# A free PSF in pieces has copied the specimen. Nothing then confirms the pupil.
_WHOLE = 0.8
_DOUBTED = 0.4


@dataclass(frozen=True, kw_only=True)
class Auto(Estimator):
    """Takes the PSF from stars, fits optics or searches freely, as the image calls for, and judges the result."""

    name = "auto"

    def estimate(self, problem: Problem, support: Shape) -> Iterator[State]:
        if is_sky(problem.view) if len(support) == 2 else is_sparse(problem.view):
            *states, stars = Stars().estimate(problem, support)
            yield from within(states, 0, 0.05)
            assert stars.verdict is not None
            count, share = (stars.verdict.values.get(name, 0) for name in ("sources", "share_of_sources"))
            if count >= _LEAST_POINTS and share >= _LEAST_SHARE:
                yield stars
                return
            if len(support) == 2 and problem.optics is None and count:
                doubted = replace(stars.verdict, confidence=min(stars.verdict.confidence, _DOUBTED))
                yield from _from_few_sources(problem, support, replace(stars, verdict=doubted))
                return
        optical = problem.optics is not None or counts_photons(problem.view)
        for state in _through_optics(problem, support) if optical else free_form.estimate(problem, support):
            yield replace(state, done=0.05 + 0.95 * state.done)


def _from_few_sources(problem: Problem, support: Shape, stars: State) -> Iterator[State]:
    """A sky with few stars has nothing better. But in a specimen, the one source may be a cell's body."""
    if counts_photons(problem.view):
        for other in _through_optics(problem, support):
            yield State(other.array, 0.05 + 0.95 * other.done)
        evidence = Evidence(smooth_form.for_photons(problem), support)
        if evidence.gain(other.array) > evidence.gain(stars.array) + _BEATS_SOURCES:
            stars = other
    yield stars


def _through_optics(problem: Problem, support: Shape) -> Iterator[State]:
    """In 2-D the model competes with a free PSF, which also finds drift. In 3-D a free one misses the haze."""
    problem = smooth_form.for_photons(problem)
    if len(support) == 3:
        model, verdict = yield from Optical().fit(problem, support, 1.0)
        yield State(model, 1.0, verdict)
        return
    free, (model, verdict) = yield from in_parallel(
        within(smooth_form.search(problem, support), 0, 0.95), Optical().fit(problem, support, 1.0)
    )
    evidence, similarity = Evidence(problem, support), psfs.similarity(model, free)
    shortfall = evidence.gain(free) - evidence.gain(model)
    if psfs.wholeness(free) < _WHOLE:
        verdict = replace(verdict, confidence=min(verdict.confidence, _DOUBTED))
    elif similarity < _SIMILAR or (similarity < _SAME and shortfall > _SLACK):
        model, verdict = free, Verdict("smooth", float(evidence.gain(free) > 0), support)
    elif 0 < shortfall <= _SLACK and evidence.edge_cost(model) > evidence.edge_cost(free) + _RINGS:
        model, verdict.values["refined"] = smooth_form.mixed(model, free), True
    yield State(model, 1.0, verdict)
