"""The steps of ADMM, each of which changes its first arrays in place.

A splitting `w = A x` with the scaled multiplier `a` is stored as one array, `target = w - a`, which is all that the
update of `x` needs. Substituting the multiplier's update gives `target += prox(2 A x - target) - A x`. Scaling that
increment by 1 to 2 is over-relaxation.
"""

from typing import cast

from napari_blinddeconv.solver.arrays import TINY, Array, Mask, Spectrum, namespace
from napari_blinddeconv.solver.compiled import admm
from napari_blinddeconv.solver.compiled.admm import Shrinkage
from napari_blinddeconv.solver.numerics.grid import Grid, faster_as
from napari_blinddeconv.solver.numerics.spectra import squared

# The restorers' over-relaxation. It changes how fast ADMM converges, not what it converges to.
RELAXATION = 1.7


@faster_as(admm.split_gradient)
def split_gradient(
    grid: Grid, target: Array, edges: Array, image: Array, shrinkage: Shrinkage, relaxation: float
) -> None:
    """`edges = gradient`, under a prior on its length. So `edges` is the gradient with its weak parts removed."""
    xp, (top, fall, a, b, c, d) = namespace(image), shrinkage
    slopes = grid.gradient(image)
    reflected = 2 * slopes - target
    t = xp.clip((xp.sum(reflected**2, axis=0) + TINY) ** -0.5, None, top / fall)
    kept = xp.minimum(top - fall * t, 1 - t * (a + t * (b + t * (c + t * d))))
    edges[...] = xp.clip(kept, 0, None) * reflected
    target += relaxation * (edges - slopes)


@faster_as(admm.split_ink)
def split_ink(grid: Grid, pull: Array, target: Array, ink: Array, image: Array, prior: tuple[float, ...]) -> None:
    """`ink = image`, which lies on one side of a level, or on it. This splitting's share is added to `pull`."""
    xp, (level, side, threshold, penalty) = namespace(image), prior
    height = side * (2 * image - target - level)
    kept = xp.minimum(height, 3 * (height - threshold))  # a jump would amplify rounding
    ink[...] = level + side * xp.clip(kept, 0, None)
    target += ink - image
    pull += penalty * target


@faster_as(admm.reflect)
def reflect(grid: Grid, out: Spectrum, target: Spectrum, image: Spectrum, otf: Spectrum) -> None:
    out[...] = 2 * otf * image - target


@faster_as(admm.fill_in)
def fill_in(grid: Grid, values: Array, observed: Array, seen: Mask, clipped: Mask) -> None:
    """Put the observation in where it is seen, and where it is clipped but still the greater."""
    values[...] = namespace(values).where(seen | (clipped & (observed > values)), observed, values)


@faster_as(admm.solve_image)
def solve_image(
    grid: Grid, prior: Spectrum, filled: Spectrum, spectra: tuple[Array, ...], weights: tuple[float, ...]
) -> None:
    """The splitting `w = H image` moves towards the `filled` observation, and then the image follows both splittings.

    That solves `(H'H + balance stiffness) image = H' target + balance prior`. A copy of the image is left in `prior`.
    """
    (target, image, otf, stiffness), (balance, penalty, relaxation) = spectra, weights
    target += relaxation * data_increment(target, otf * image, filled, penalty)
    image[...] = (namespace(otf).conj(otf) * target + balance * prior) / (squared(otf) + balance * stiffness)
    prior[...] = image


def data_increment(target: Array, predicted: Array, filled: Array, penalty: float) -> Array:
    """For `w = predicted`, under `|M w - observed|^2 / 2`. Outside M, `filled` is `2 predicted - target`."""
    return cast("Array", predicted - target + (filled - 2 * predicted + target) / (1 + penalty))
