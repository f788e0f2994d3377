"""Why joint MAP over image and PSF favours no blur (Levin et al., section 2 and appendix B)."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.evaluation import inputs
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.recording import MaskedBlur
from napari_blinddeconv.solver.numerics.grid import length_of
from napari_blinddeconv.solver.optimize.image_step import ImageStep

_ITERATIONS = 60


def sharp_window_share(
    image: ArrayLike, windows: Sequence[int] = (15, 25, 45), *, blur: float = 3.0, exponent: float = 0.5
) -> Array:
    """For each window size, the share of windows in which a sparse prior prefers `image` to a blurred copy.

    The prior is `sum(|difference|^exponent)`, and `blur` the deviation of a Gaussian in pixels (figure 2).
    """
    sharp = inputs.grey("The image", image, (2,))
    sides = inputs.wholes("windows", windows)
    if max(sides) >= min(sharp.shape):
        raise InputError(f"A window of {max(sides)} pixels does not fit the image's {sharp.shape}. Use smaller ones.")
    power = inputs.positive("exponent", exponent)
    costs = [
        np.abs(np.diff(values, axis=0))[:, :-1] ** power + np.abs(np.diff(values, axis=1))[:-1] ** power
        for values in (sharp, ndimage.gaussian_filter(sharp, inputs.positive("blur", blur)))
    ]
    table = np.pad(costs[1] - costs[0], (1, 0)).cumsum(0).cumsum(1)
    return np.array([(table[n:, n:] - table[:-n, n:] - table[n:, :-n] + table[:-n, :-n] > 0).mean() for n in sides])


def joint_map_scores(
    blurred: ArrayLike, widths: Sequence[int], weights: Sequence[float], *, exponent: float = 0.5
) -> Array:
    """The joint MAP score for each weight (rows) and each width of a horizontal box (columns), as in figure 15.

    The score is the least `weight * misfit^2 + |gradient|^exponent` for each pixel, with the image scaled to a
    deviation of 1. Lower is likelier. Low weights favour the true width, and realistic ones no blur.
    """
    values = inputs.grey("The blurred image", blurred, (2,))
    everywhere = np.ones(values.shape, bool)
    view = Observation(values, everywhere, ~everywhere, (1.0, 1.0)).standardised()[0]
    sides = inputs.wholes("widths", widths)
    factors = [inputs.positive("weights", weight) for weight in weights]
    if not 0 < inputs.positive("exponent", exponent) <= 1:
        raise InputError(f"exponent must be at most 1, not {exponent!r}.")
    blur = MaskedBlur(view, (1, max(sides) | 1))
    scores = np.empty((len(factors), len(sides)))
    for row, column in np.ndindex(scores.shape):
        box = inputs.kernel("The box", np.ones((1, sides[column])))
        latent = ImageStep(blur, 0.5, min(1.0, 5 / factors[row]))
        latent.start(box)
        latent.iterate(exponent, 0.5 / factors[row], _ITERATIONS)
        misfit = blur.operator(box).forward(latent.image) - blur.observed
        scores[row, column] = (factors[row] * misfit**2 + length_of(latent.edges) ** exponent)[blur.seen].mean()
    return scores
