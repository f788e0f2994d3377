"""The restorer for night photographs, whose lamps no PSF explains exactly.

A camera's tone curve, its compression and a slight roll each err by a few percent of a lamp, which is more than the
scene beside it. Least squares turns that into rings. Richardson and Lucy's steps (with saturated pixels as lower
bounds, after Whyte, Sivic and Zisserman, 2014) err in proportion to the light at each place instead. They act here on
the light above a floor that follows the darkest pixels nearby, so that no ring can fall below those.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from napari_blinddeconv.solver.arrays import Array, thinned
from napari_blinddeconv.solver.model.operator import MaskedBlur
from napari_blinddeconv.solver.model.parameters import parameter
from napari_blinddeconv.solver.model.problem import Problem, Restorer, State
from napari_blinddeconv.solver.model.psf import extent
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.restorers.photon import with_all_light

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

    iterations: int = parameter(20, "Richardson-Lucy steps. More are sharper and grainier.", within=(1, 10_000))

    def restore(self, problem: Problem, psf: Array, strength: float) -> Iterator[State]:
        blur, sample = MaskedBlur(problem.view, psf.shape), problem.sample
        grid, otf = blur.grid, blur.grid.otf(psf)
        black, white = np.quantile(thinned(sample.values, sample.seen | sample.clipped), [0.001, 1]).tolist()
        leeway = np.float32(_LEEWAY * (white - black) + 1e-6)
        darkest = filters.gaussian(filters.least(filters.box(blur.observed, 3, (-2, -1)), max(extent(psf)) // 2 | 1), 2)
        floor = np.minimum(black + _FLOOR * (darkest - black), blur.observed) - leeway
        observed = light = blur.observed - floor
        smoothing, count = min(strength * _SMOOTHING, _MOST_SMOOTHING), problem.iterations(self.iterations)
        for index in range(count):
            excess = observed / blur.predict(light, otf).clip(leeway / 100) - 1
            excess *= blur.seen | (blur.clipped & (excess > 0))
            slopes = grid.gradient(light)
            slopes /= np.sqrt(np.square(slopes).sum(0) + np.square(_SOFT * light + leeway / 3))
            bend = sum(slope - np.roll(slope, 1, axis) for axis, slope in enumerate(slopes))
            light = light * (1 + blur.predict(excess, otf.conj())).clip(0.01) ** _HASTE / (1 - smoothing * bend)
            yield State((light + floor)[blur.frame], (index + 1) / (count + 1))
        yield State(with_all_light(blur, psf, light + floor, light + leeway, sample)[blur.frame], 1.0)
