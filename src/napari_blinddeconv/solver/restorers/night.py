"""The restorer for night photographs, whose lamps no PSF explains exactly.

A camera's tone curve, its compression and a slight roll each err by a few percent of a lamp, which is more than the
scene beside it. Least squares turns that into rings. Richardson and Lucy's steps (with saturated pixels as lower
bounds, after Whyte, Sivic and Zisserman, 2014) err in proportion to the light at each place instead. They act here on
the light above a floor that follows the darkest pixels nearby, so that no ring can fall below those.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from napari_blinddeconv.solver.arrays import ROUNDING, Array, namespace, thinned
from napari_blinddeconv.solver.model.methods import Exposure, Restorer, Settings
from napari_blinddeconv.solver.model.parameters import iteration_count
from napari_blinddeconv.solver.model.passband import band_limited
from napari_blinddeconv.solver.model.psf import extent
from napari_blinddeconv.solver.model.recording import MaskedBlur, most_room
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.optimize.rebalancing import passes_for, rebalanced
from napari_blinddeconv.solver.optimize.richardson_lucy import richardson_lucy

# The floor is this share of the darkest light nearby, less this share of the range from black to white.
_FLOOR, _LEEWAY = 0.8, 0.01
# Each step is raised to this power, which saves a third of them. At 2 they diverge.
_HASTE = 1.5
# The weight of total variation, which is quadratic for slopes under this share of the light.
_SMOOTHING, _SOFT = 0.005, 0.03
_MOST_SMOOTHING = 0.05


@dataclass(frozen=True, kw_only=True)
class Night(Restorer):
    """For a camera's pictures of saturated lamps: it sharpens less than local-wiener, and does not ring around them."""

    name = "night"
    takes_a_device = takes_cutoffs = True

    iterations: int = iteration_count(20, "Richardson-Lucy steps. More are sharper and grainier.")

    def restore(self, exposures: Sequence[Exposure], settings: Settings) -> Array:
        (exposure,) = exposures
        psf, sample = exposure.psf, exposure.sample
        blur = MaskedBlur(exposure.view, most_room(psf.shape), settings.xp)
        values = exposure.view.values
        black, white = np.quantile(thinned(sample.values, sample.seen | sample.clipped), [0.001, 1]).tolist()
        leeway = _LEEWAY * (white - black) + ROUNDING
        darkest = filters.gaussian(filters.least(filters.box(values, 3, (-2, -1)), max(extent(psf)) // 2 | 1), 2)
        floor = blur.extended(np.minimum(black + _FLOOR * (darkest - black), values) - leeway)
        smoothing, count = min(settings.strength * _SMOOTHING, _MOST_SMOOTHING), settings.iterations(self.iterations)

        def smoothly(light: Array, change: Array) -> Array:
            xp, slopes = namespace(light), blur.grid.gradient(light)
            slopes /= xp.sqrt(xp.sum(slopes**2, axis=0) + (_SOFT * light + leeway / 3) ** 2)
            roughness = blur.grid.gradient_adjoint(slopes)
            return cast("Array", light * xp.clip(1 + change, 0.01, None) ** _HASTE / (1 + smoothing * roughness))

        recording = blur.recording(psf)
        misfit = replace(recording, background=floor).misfit
        light = richardson_lucy(recording.operator, misfit, blur.observed - floor, count, leeway / 100, smoothly)
        light = band_limited(recording.operator, light, settings.cutoffs)
        return rebalanced([recording], psf, light + floor, light + leeway, passes_for(sample))[blur.frame]
