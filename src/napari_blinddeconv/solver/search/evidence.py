"""How well a PSF explains an observation, by a measure that does not favour no blur.

It joins three things that a wrong PSF gets wrong. The observed power spectrum must be the PSF's times a power
law: that is Whittle's likelihood. The restored image must keep to one side of its background, which ringing does
not. And its edges must be few.
"""

from collections.abc import Callable

import numpy as np

from napari_blinddeconv.solver.arrays import ROUNDING, TINY, Array, Shape, quantile, thinned
from napari_blinddeconv.solver.measures.background import smoothed
from napari_blinddeconv.solver.measures.noise import noise_colour
from napari_blinddeconv.solver.measures.whittle import FrequencyPlane, gradient_power, surprise
from napari_blinddeconv.solver.model.methods import BlindProblem
from napari_blinddeconv.solver.model.psf import identity
from napari_blinddeconv.solver.model.recording import MaskedBlur
from napari_blinddeconv.solver.numerics import cores, filters
from napari_blinddeconv.solver.numerics.grid import length_of
from napari_blinddeconv.solver.numerics.spectra import squared
from napari_blinddeconv.solver.optimize.image_step import ImageStep

# The weights of the last two terms, fitted so that candidates for photographs rank as their true errors do.
# They count for more where the background is bare.
_WEIGHTS = {False: (1.2, 0.1), True: (2.6, 0.19)}
_HIDDEN = 0.7
# The cost of each non-zero pixel of the PSF, in nats over the whole view. It keeps long edges from adding streaks.
_PIXEL_COST = 8
# The slopes that the sharp gradient's spectrum may have.
_SLOPES = 0.0, 0.7, 1.4
# This noise variance is added to the observed and the modelled spectrum, to hide weak artefacts such as JPEG's blocks.
_VEIL = 2e-3
# How far sharpening may raise the tallest feature.
_OVERSHOOT = 1.5
# No real PSF's spectrum has exact zeros.
_LEAK = 1e-3
# In pixels. Haze is wider than this, and the ringing of a PSF's core is finer.
_HAZE_SCALE = 2.5


def undershoot(problem: BlindProblem, psf: Array) -> float:
    """The restored light below the image's darkest level, over that above it.

    It is large if `psf` has more haze than the image.
    """
    blur = MaskedBlur(problem.view, psf.shape)
    restored = filters.gaussian(_filtered(blur, psf, 0.01 + problem.noise**2 / 2), _HAZE_SCALE)
    heights = thinned(restored, blur.seen) - quantile(smoothed(problem.view), 0.02, problem.view.seen)
    return float(-heights.clip(None, 0).sum() / (heights.clip(0).sum() + TINY))


def _filtered(blur: MaskedBlur, psf: Array, weight: float) -> Array:
    """A linear restoration, which rings freely."""
    latent = ImageStep(blur, 0.3, 0.004)
    latent.start(psf)
    latent.iterate(2, weight, 6)
    return latent.image


def _once_for_each_psf(cost: Callable[["Evidence", Array], float]) -> Callable[["Evidence", Array], float]:
    def remembered(evidence: "Evidence", psf: Array) -> float:
        key = cost, psf.shape, psf.tobytes()
        if key not in evidence._costs:
            evidence._costs[key] = cost(evidence, psf)
        return evidence._costs[key]

    return remembered


class Evidence:
    def __init__(self, problem: BlindProblem, support: Shape) -> None:
        self._blur = blur = MaskedBlur(problem.view, support)
        self._noise = problem.noise**2
        self._background = problem.view.background
        self._tallest = _OVERSHOOT * float(self._background.height(blur.observed[blur.seen]).max())
        self._plane = plane = FrequencyPlane(blur.grid)
        self._laws = [plane.by_direction(plane.power_law(slope)) for slope in _SLOPES]
        self._costs: dict[tuple[object, Shape, bytes], float] = {}
        veil = _VEIL * blur.grid.laplacian + ROUNDING
        self._power = plane.by_direction(gradient_power(blur) + veil)
        self._floor = plane.by_direction(
            self._noise * noise_colour(problem.view, blur.grid) * blur.grid.laplacian + veil
        )

    def cost(self, psf: Array, clarity: float = 0.0) -> float:
        """In about nats for each pixel. Only differences between PSFs have a meaning, and lower is better.

        The `clarity` of a shake's echoes is from 0 to 1. They leave only a PSF's half turn open, which the edges tell.
        A long shake also hides the background's level, so that term counts for less.
        """
        gain, edges, background = self.terms(psf)
        background_weight, edge_weight = _WEIGHTS[self._background.bare]
        background_weight, edge_weight = background_weight * (1 - _HIDDEN * clarity), edge_weight * (1 + clarity)
        complexity = _PIXEL_COST * np.count_nonzero(psf) / np.count_nonzero(self._blur.seen)
        return complexity - gain + background_weight * background + edge_weight * edges

    def terms(self, psf: Array) -> tuple[float, float, float]:
        """The `gain`, the cost of the edges, and that of straying from the background."""
        others, edges = cores.both(lambda: [self.gain(psf), self._background_cost(psf)], lambda: self._edge_cost(psf))
        gain, background = others
        return gain, edges, background

    def gain(self, psf: Array) -> float:
        """How much likelier the spectrum is under `psf` than under no blur.

        The other terms rank PSFs that sharpen about as much, and would count all the detail that returns against it.
        """
        return self._spectral_cost(identity((1,) * psf.ndim)) - self._spectral_cost(psf)

    def restore_ahead(self, psf: Array) -> None:
        """The part of `terms` that is compiled, and so can run beside another thread's Python."""
        self._edge_cost(psf)
        self._background_cost(psf)

    @_once_for_each_psf
    def _spectral_cost(self, psf: Array) -> float:
        squared_mtf = self._plane.by_direction(squared(self._blur.grid.otf(psf)) + _LEAK)
        return min(self._whittle_cost(squared_mtf * law) for law in self._laws)

    def _whittle_cost(self, shape: Array) -> float:
        signal = shape * np.float32(self._power.mean() / shape.mean())
        for _ in range(3):  # fits the level in each direction
            total = signal + self._floor
            signal *= self._plane.mean_in_row(self._power / total, signal / total)
        return float(surprise(self._power, signal + self._floor).mean())

    @_once_for_each_psf
    def _background_cost(self, psf: Array) -> float:
        """How far the restored image strays from its background, as it does when it rings."""
        heights = self._background.height(_filtered(self._blur, psf, 0.001 + self._noise / 2)[self._blur.seen])
        # Ringing must not pass for contrast, so heights count towards it only as far as they are plausible.
        contrast = np.square(heights.clip(0, self._tallest)).mean()
        return float(np.log((np.abs(heights).mean() + TINY) / np.sqrt(contrast + TINY)))

    @_once_for_each_psf
    def _edge_cost(self, psf: Array) -> float:
        """The logarithm of how many edges the restored image has."""
        latent = ImageStep(self._blur, 0.5, 0.03, fill_every=4)
        latent.start(psf)
        latent.iterate(0.5, 1 / 300 + self._noise, 12)
        return float(np.log(np.sqrt(length_of(latent.edges)[self._blur.seen]).mean() + 1e-3))
