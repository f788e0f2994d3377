"""The PSF from the point sources in the image."""

from dataclasses import dataclass, replace

from napari_blinddeconv.solver.arrays import Shape
from napari_blinddeconv.solver.instruments.beads import MOST_BEADS
from napari_blinddeconv.solver.measures.noise import noise_model
from napari_blinddeconv.solver.measures.sources import REACH, point_sources, spread_of, without_background
from napari_blinddeconv.solver.measures.star_average import shape_for, stacked
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.estimate import Judged, PointSources, Verdict
from napari_blinddeconv.solver.model.methods import BlindProblem, Estimator
from napari_blinddeconv.solver.model.parameters import parameter
from napari_blinddeconv.solver.numerics import heartbeat
from napari_blinddeconv.solver.sky.psf_refinement import refined, shape_with_wings

# Stars that the fit has found count as a share of at most so many sources.
_AMONG = 25
# A PSF that turns out to reach this many times as far is refined once more.
_WORTH_WIDENING = 1.4


@dataclass(frozen=True, kw_only=True)
class Stars(Estimator):
    """The mean of the stars or beads, without the saturated, blended and extended ones."""

    name = "stars"

    most_sources: int = parameter(
        40, "How many of the brightest point sources are used. A sky gives 80 at most.", within=(1, MOST_BEADS)
    )

    def estimate(self, problem: BlindProblem, support: Shape) -> Judged:
        view = problem.view if len(support) == 3 else without_background(problem.view)
        sources, total = point_sources(view, problem.noise, (REACH,) * len(support))
        if not sources:
            return Judged(psfs.identity((1,) * len(support)), Verdict("stars", 0.0, support, points=PointSources(0)))
        limit = support if problem.limit is None else tuple((n - 1) | 1 for n in view.shape)
        shape = shape_for(sources, limit)
        noise = noise_model(problem.view)
        noise = replace(noise, dark=0.0) if len(support) == 2 else noise
        used = sources[: self.most_sources]
        psf, matching = stacked([view] * len(used), noise, used, shape)
        matches = int(matching.sum())
        spread = spread_of([source.peak for source in sources])
        points = PointSources(matches, matches / len(used) * len(sources) / total, spread)
        if len(support) == 2:
            shape = shape_with_wings(psf, limit)
            whole = (problem.unmasked or problem.view).standardised()[0]
            for is_rough in (True, False):
                heartbeat.show(psf)
                psf, fluxes = refined(whole, psf, shape, is_rough=is_rough)
            if max(wider := shape_with_wings(psf, limit)) > _WORTH_WIDENING * max(shape):
                (psf, fluxes), shape = refined(whole, psf, wider), wider
            if len(fluxes) > matches:  # among galaxies, the stars show only once those are modelled
                points = PointSources(len(fluxes), min(len(fluxes) / min(total, _AMONG), 1), spread_of(fluxes.tolist()))
        return Judged(psf, Verdict("stars", points.confidence(matches == total), shape, points=points))
