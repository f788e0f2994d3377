"""The scene behind a list of recordings: one image, an image under a varying blur, a burst, or several views.

It minimises the sum over the recordings of `weights * (flux * operator(scene) + background - data)^2 / 2`, plus a
prior. The unknown is the scene's square root, so the scene never falls below 0, and points get no dark rings. The
problem has a minimum, so more iterations do no harm.

The method is Polyak's heavy ball, with steps and momenta that follow Brakhage's nu-method, under a bound on the
curvature at each pixel. Nothing in a step depends on distant pixels, so tiles agree with the whole.
"""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass

from napari_blinddeconv.solver.arrays import TINY, Array, Mask, Spectrum, namespace
from napari_blinddeconv.solver.compiled import photon as loops
from napari_blinddeconv.solver.model.operators import Blur, jointly, unmatched
from napari_blinddeconv.solver.model.recording import Recording
from napari_blinddeconv.solver.numerics.grid import Grid, faster_as
from napari_blinddeconv.solver.optimize.charbonnier import Charbonnier

# Steps grow between these multiples of the inverse curvature. From 2 (1 + momentum) on, they would diverge.
_FIRST_STEP, _LONGEST_STEP = 1.8, 3.7
_MOST_MOMENTUM = 0.95
# The momentum is 1/2 after this many iterations. Sooner gathers points faster, but overshoots in smooth specimens.
_DELAY = 3
# The sharper kernel's share of a back projector is the square of this many iterations over those that are run. A larger
# share converges sooner, but further from the minimum. The kernel is smoothed by this deviation.
_SHARP_ITERATIONS = 5
_SHARP_SMOOTHING = 0.6


@dataclass(frozen=True)
class Problem:
    recordings: Sequence[Recording]
    prior: Charbonnier
    is_sharpened: bool = False  # whether the misfit of its one uniform blur is spread back by a sharper kernel


def solve(problem: Problem, start: Array, count: int) -> Array:
    """The scene after `count` iterations. They overwrite `start`, which is a first guess above 0."""
    recordings, prior, xp = problem.recordings, problem.prior, namespace(start)
    blurs, grid = [each.operator for each in recordings], recordings[0].operator.grid
    blur = unmatched(blurs[0], _sharper(blurs[0], count)) if problem.is_sharpened else jointly(blurs)
    # The light is counted in photons, and each recording's flux turns those into its own units.
    terms = [(*_data_and_level(each), each.weights, each.clipped, each.flux * prior.photon) for each in recordings]
    signals = (flux * weights * (data - level) for data, level, weights, _, flux in terms)
    support = blur.adjoint([each.spread(signal) for each, signal in zip(recordings, signals, strict=True)])
    bounds = _curvature_bounds(problem)
    light = start
    light /= prior.photon
    root, velocity = xp.sqrt(light), xp.zeros_like(light)
    for index in range(count):
        misfits = blur.forward(light)
        for number, (each, term) in enumerate(zip(recordings, terms, strict=True)):
            misfit = each.sampled(misfits[number])
            (_weigh_anywhere if each.sampling else weigh)(grid, misfit, *term)
            misfits[number] = each.spread(misfit)
        light = blur.adjoint(misfits)
        momentum = min(index / (index + _DELAY), _MOST_MOMENTUM)
        step = _FIRST_STEP + (_LONGEST_STEP - _FIRST_STEP) * index / (index + _DELAY / 3)
        advance(grid, light, (root, velocity, support), prior.gradient(root), (momentum, step, *bounds))
    light *= prior.photon
    return light


def _data_and_level(recording: Recording) -> tuple[Array, float]:
    """An even background is not taken off, which saves a copy."""
    data, background = recording.data, recording.background
    return (data, background) if isinstance(background, float) else (data - background, 0.0)


def _sharper(blur: Blur, count: int) -> Spectrum:
    """A back projector that passes more detail than the blur does, and so needs fewer iterations (Guo et al., 2020).

    It mixes in the PSF's square, which is narrower and has no haze. A Wiener filter converges faster still, but near a
    border its negative values make the iteration diverge.
    """
    grid, share = blur.grid, min(_SHARP_ITERATIONS / count, 1) ** 2
    square = grid.invert(grid.xp.asarray(blur.otf, copy=True)) ** 2
    sharp = grid.transform(square / grid.xp.sum(square))
    sharp *= share * grid.xp.exp(-(_SHARP_SMOOTHING**2) / 2 * grid.laplacian)
    return sharp + (1 - share) * blur.otf


def _curvature_bounds(problem: Problem) -> tuple[float, float]:
    """The prior's greatest curvature, and how much of the lesser of that and the data's adds to the greater."""
    stiffness, count = problem.prior.stiffness, len(problem.recordings)
    xp = namespace(stiffness)
    stiffest = float(xp.max(stiffness)) + TINY
    squared_mtf = sum(each.operator.squared_mtf() for each in problem.recordings) / count
    return stiffest, float(xp.max(squared_mtf + stiffness / stiffest)) - 1


@faster_as(loops.weigh)
def weigh(grid: Grid, blurred: Array, data: Array, level: float, weights: Array, clipped: Mask, flux: float) -> None:
    """Turn the blurred light into the cost's derivative with respect to it. A clipped pixel cannot have too much."""
    excess = flux * blurred + level - data
    blurred[...] = flux * weights * namespace(excess).where(clipped & (excess > 0), 0.0, excess)


_weigh_anywhere = inspect.unwrap(weigh)  # the compiled loop runs over the grid


@faster_as(loops.advance)
def advance(grid: Grid, light: Array, state: tuple[Array, ...], of_prior: Array, settings: tuple[float, ...]) -> None:
    """One step of the root. `light` comes in as the data's derivative with respect to it, and leaves as the new light.

    `support` is the weighted signal, spread back by the PSF. With it, that derivative bounds the data's curvature.
    """
    xp, (root, velocity, support), (momentum, step, stiffest, overlap) = namespace(light), state, settings
    slope = 2 * root * light + grid.gradient_adjoint(of_prior)
    of_data = xp.clip(4 * (support + light), 0, None) + 2 * xp.abs(light)
    curvature = xp.clip(of_data, stiffest, None) + overlap * xp.clip(of_data, None, stiffest)
    velocity[...] = xp.maximum(momentum * velocity - step * slope / curvature, -loops.DEEPEST_FALL * root)
    root[...] = xp.clip(root + velocity, loops.LEAST_ROOT, None)
    light[...] = root**2
