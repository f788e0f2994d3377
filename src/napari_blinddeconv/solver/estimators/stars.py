"""The PSF from the point sources in the image."""

from dataclasses import dataclass, replace

import numpy as np

from napari_blinddeconv.solver.arrays import Shape
from napari_blinddeconv.solver.instruments.beads import without_bead
from napari_blinddeconv.solver.measures.noise import noise_model
from napari_blinddeconv.solver.measures.sources import point_sources, without_background
from napari_blinddeconv.solver.measures.star_average import stacked
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.estimate import Judged, PointSources, Verdict
from napari_blinddeconv.solver.model.methods import BlindProblem, Estimator
from napari_blinddeconv.solver.model.parameters import parameter
from napari_blinddeconv.solver.numerics import heartbeat
from napari_blinddeconv.solver.sky.psf_refinement import refined, shape_with_wings

# Without a bound from the user, sources are sought up to this wide.
_REACH = 49
# A PSF is cut out this many footprints wide, plus this many pixels.
_FOOTPRINTS = 2.2
_MARGIN = 12
# Confidence rises from 0 to 1 between these counts of sources that match.
_MATCHES = 1, 6
_REFINEMENTS = 2
# Stars that the fit has found count as a share of at most so many sources.
_AMONG = 25
# A PSF that turns out to reach this many times as far is refined once more.
_WORTH_WIDENING = 1.4


@dataclass(frozen=True, kw_only=True)
class Stars(Estimator):
    """The mean of the stars or beads, without the saturated, blended and extended ones."""

    name = "stars"

    most_sources: int = parameter(40, "How many of the brightest point sources are used.", within=(1, 80))

    def estimate(self, problem: BlindProblem, support: Shape) -> Judged:
        view = problem.view if len(support) == 3 else without_background(problem.view)
        sources, total = point_sources(view, problem.noise, (_REACH,) * len(support))
        if not sources:
            return Judged(psfs.identity((1,) * len(support)), Verdict("stars", 0.0, support, points=PointSources(0)))
        sides = np.median([source.sides for source in sources], axis=0)
        limit = support if problem.limit is None else tuple((n - 1) | 1 for n in view.shape)
        shape = tuple(min(int(_FOOTPRINTS * side + _MARGIN) | 1, most) for side, most in zip(sides, limit, strict=True))
        noise = noise_model(problem.view)
        noise = replace(noise, dark=0.0) if len(support) == 2 else noise
        used = sources[: self.most_sources]
        psf, matches = stacked(view, noise, used, shape)
        points = PointSources(matches, matches / len(used) * len(sources) / total, sources[0].peak / sources[-1].peak)
        if len(support) == 2:
            shape = shape_with_wings(psf, limit)
            whole = (problem.unmasked or problem.view).standardised()[0]
            for _ in range(_REFINEMENTS):
                heartbeat.show(psf)
                psf, fluxes = refined(whole, psf, shape)
            if max(wider := shape_with_wings(psf, limit)) > _WORTH_WIDENING * max(shape):
                (psf, fluxes), shape = refined(whole, psf, wider), wider
            if len(fluxes) > matches:  # among galaxies, the stars show only once those are modelled
                points = PointSources(
                    len(fluxes), min(len(fluxes) / min(total, _AMONG), 1), float(fluxes.max() / fluxes.min())
                )
        if problem.bead_um:
            psf = without_bead(psf, problem.bead_um, view.spacing)
        # One bead alone is what it seems to be. A few alike among many others may be any kind of object.
        confidence = 1.0 if matches == total else np.interp(points.sources, _MATCHES, (0, 1))
        return Judged(psf, Verdict("stars", float(confidence), shape, points=points))
