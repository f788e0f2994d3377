"""Levin, Weiss, Durand and Freeman, "Understanding and evaluating blind deconvolution algorithms", appendix A.

Under the prior of equation 25 the image's gradient is white, so its observed spectrum is the PSF's.
Real spectra fall faster, and long edges put streaks in them. So the prior here has a slope, and its
scale beta is fitted for each direction (as Goldstein and Fattal do), in rounds with the PSF.
Of two mirror images, the one that restores to a sparser gradient wins. The paper counts negative
pixels, which depends on the data's offset.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from napari_blinddeconv.solver.arrays import TINY, Array, Shape
from napari_blinddeconv.solver.measures.noise import noise_colour
from napari_blinddeconv.solver.measures.whittle import FrequencyPlane
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.estimate import Estimate
from napari_blinddeconv.solver.model.methods import BlindProblem, Estimator
from napari_blinddeconv.solver.model.parameters import iteration_count, parameter
from napari_blinddeconv.solver.model.recording import MaskedBlur
from napari_blinddeconv.solver.numerics import heartbeat
from napari_blinddeconv.solver.numerics.grid import Grid, length_of
from napari_blinddeconv.solver.numerics.spectra import power_of, squared
from napari_blinddeconv.solver.optimize.image_step import ImageStep
from napari_blinddeconv.solver.optimize.psf_fit import PsfFit

# Beta is fitted between about these frequencies, in cycles per pixel.
_LOWEST, _HIGHEST = 0.02, 0.3
# This many of the best-fitting starts, and their mirror images, are restored to choose between them.
_FINALISTS = 8
_CHOICE_WEIGHT = 0.003
_CHOICE_PENALTIES = 0.1, 0.003
_CHOICE_ITERATIONS = 6
# Gerchberg and Saxton's alternating projections stall in local minima, so the first steps reflect
# instead (Luke, 2005).
_REFLECTIONS = 100
_FEEDBACK = 0.95
_PROJECTIONS = 20
# A frequency far below its magnitude has a phase that rounding decides. Raising it only part of the way keeps
# such errors from growing into another PSF.
_SOFTNESS = 0.3
_NOISE_LEVELS = 1e-4, 10  # the least and the most that may be asked for


@dataclass(frozen=True, kw_only=True)
class MarginalGaussian(Estimator):
    """The PSF alone, with the image integrated out exactly under a Gaussian prior (Levin et al.)."""

    name = "marginal-gaussian"

    slope: float = parameter(0.7, "How fast the gradient's power falls with frequency; 0 in the paper.", within=(0, 3))
    rounds: int = iteration_count(3, "Rounds of fitting the prior and then the PSF.")
    starts: int = iteration_count(10, "Random phases from which the PSF is retrieved in each round.")
    first_noise: float = parameter(0.08, "The noise level that EM starts from; eta.", within=_NOISE_LEVELS)
    last_noise: float = parameter(0.015, "The noise level that it falls to.", within=_NOISE_LEVELS)
    psf_floor: float = psfs.floor_parameter(0.04)
    alternations: int = iteration_count(8, "Expectation and maximisation steps in each round.")

    def estimate(self, problem: BlindProblem, support: Shape) -> Estimate:
        rng = np.random.default_rng(0)
        blur = MaskedBlur(problem.view, support)
        grid = blur.grid
        plane = FrequencyPlane(grid)
        decay = plane.power_law(self.slope + len(support) - 2)  # each further dimension adds 1 to the slope
        power = power_of(grid.transform(blur.observed_gradient * blur.seen_gradient)) / np.count_nonzero(blur.seen)
        noise = problem.noise**2 * noise_colour(problem.view, grid)
        signal = power - noise * grid.laplacian
        psf = psfs.identity(support)
        squared_mtf = 1 / (1 + (1.4 * max(support) * plane.radius) ** 2)
        for index in range(self.rounds):
            floor = (noise + self.last_noise**2) * grid.laplacian + TINY
            trust = _trust(plane, squared_mtf if index else 1.0)
            beta = plane.mean_by_direction(power / (decay * squared_mtf + floor), trust)
            whitened = signal / (beta * decay)  # eq. 30
            whitened.flat[0] = whitened.flat[1]
            # Keeping only the lags that the support allows smooths the spectrum.
            starts = _retrieved(grid.correlation(whitened, support), support, problem.iterations(self.starts), rng)
            found = sorted(starts, key=lambda start: start[0])  # section 6.1
            finalists = [psfs.despeckled(kernel, self.psf_floor) for _, kernel in found[:_FINALISTS]]
            finalists += [np.flip(kernel) for kernel in finalists]
            if index > 0:
                finalists.append(psf)
            psf = min(finalists, key=lambda kernel: _restored_spread(problem, blur, kernel))
            # Section 6.3: a high noise level hides the fine detail at first.
            for deviation in np.geomspace(self.first_noise, self.last_noise, problem.iterations(self.alternations)):
                psf = _em_step(blur, psf, power, plane, beta, decay, noise + float(deviation) ** 2)
            psf = psfs.despeckled(psf, self.psf_floor)
            squared_mtf = squared(grid.otf(psf))
            heartbeat.show(psf)
        return Estimate(psf)


def _trust(plane: FrequencyPlane, squared_mtf: Array | float) -> Array:
    """How much each frequency says about the prior, behind a PSF with this squared MTF."""
    in_band = (plane.radius < _HIGHEST) * plane.radius / (plane.radius + _LOWEST)
    return np.asarray(in_band * (squared_mtf / (squared_mtf + 0.02)) ** 2)


def _em_step(
    blur: MaskedBlur, psf: Array, power: Array, plane: FrequencyPlane, beta: Array, decay: Array, noise: Array
) -> Array:
    """Equations 31 and 32, then the quadratic programme of section 6.2, with each direction weighted alike."""
    otf = blur.grid.otf(psf)
    floor = noise * blur.grid.laplacian + TINY
    squared_mtf = squared(otf)
    expected = beta * decay
    weights = _trust(plane, squared_mtf)
    expected *= float((weights * power / (expected * squared_mtf + floor)).sum() / max(weights.sum(), TINY))
    gain = expected / (expected * squared_mtf + floor)
    fit = PsfFit(blur.grid, gain * (gain * squared_mtf * power + floor) / beta, gain * otf * power / beta, psf.shape)
    return psfs.normalised(fit.solve(psf))


def _restored_spread(problem: BlindProblem, blur: MaskedBlur, psf: Array) -> float:
    """Mirror images are equally likely, but the wrong one rings, which raises the gradient's L1 over its L2 norm."""
    latent = ImageStep(blur, *_CHOICE_PENALTIES)
    latent.start(psf)
    latent.iterate(2, (_CHOICE_WEIGHT + problem.noise**2) / 2, _CHOICE_ITERATIONS)
    lengths = length_of(latent.gradient)[blur.seen]
    return float(lengths.mean() / np.sqrt(np.square(lengths).mean() + TINY))


def _retrieved(
    correlation: Array, support: Shape, starts: int, rng: np.random.Generator
) -> Iterator[tuple[float, Array]]:
    """From each random start, the misfit and a PSF with about this autocorrelation."""
    grid = Grid([2 * n + n // 2 for n in support], (1.0,) * len(support))
    magnitude = np.sqrt(grid.otf(correlation).real.clip(0))
    inside = grid.place(np.ones(support, np.float32)) > 0
    for _ in range(starts):
        psf = grid.place(rng.random(support, np.float32) ** 4)
        for step in range(_REFLECTIONS + _PROJECTIONS):
            spectrum = grid.transform(psf)
            spectrum *= magnitude / (np.abs(spectrum) + _SOFTNESS * magnitude + TINY)
            fitted = grid.invert(spectrum)
            if step < _REFLECTIONS:
                psf = np.where(inside & (2 * fitted > psf), fitted, _FEEDBACK * psf + (1 - 2 * _FEEDBACK) * fitted)
            else:
                psf = fitted.clip(0) * inside
        yield float(np.square(np.abs(grid.transform(psf)) - magnitude).sum()), grid.cut(psf, support)
