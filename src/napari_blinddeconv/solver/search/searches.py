"""The ways in which `auto` looks for a free-form PSF, and polishes one."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import TINY, Array, Shape
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.methods import BlindProblem
from napari_blinddeconv.solver.model.recording import MaskedBlur
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.optimize.image_step import DATA_PENALTY, PRIOR_PENALTY, ImageStep
from napari_blinddeconv.solver.optimize.priors import MOST_LIGHT
from napari_blinddeconv.solver.optimize.psf_fit import PsfFit, normal_spectra
from napari_blinddeconv.solver.optimize.pyramid import Level, coarse_to_fine, rising_weight

# With more than this share of the view hidden, one fit moves the PSF too little.
_MOSTLY_HIDDEN = 0.25
# The prior's exponent, the image's iterations for each PSF step, and those steps on each level.
_EXPONENT = 0.5
_ITERATIONS = 4
_ALTERNATIONS = 8
# On levels finer than this the shape is mostly settled, and a hurried search runs only the later half of the weights.
_SETTLED = 0.6
# On levels finer than this the PSF has its extent, and gets only this many pixels on each side to grow into.
_FOUND = 0.45
_GROWTH = 3
# Beside the ink's prior, that on the gradient has this share of its usual weight.
_INK_GRADIENT_SHARE = 0.3
_INK_PENALTY = 0.5

# Polishing has this much room on each side of the PSF, and its own counts, weight of the data and exponent.
_ROOM = 4
_POLISH_ALTERNATIONS = 5
_POLISH_ITERATIONS = 3
_POLISH_WEIGHT = 600
_POLISH_EXPONENT = 0.2
# The deviation in pixels by which the finished PSF is smoothed, and the share of its peak under which it is then cut.
_LENS_BLUR, _FAINTEST = 0.43, 0.004


@dataclass(frozen=True)
class Refit:
    """The fit of `M (psf * edges)` to the observed gradient.

    What the edges leave out is texture, which is blurred by the PSF too. So each frequency is weighted by
    `1 / (|otf|^2 + whitening)`, which sharpens the fit but lets a wrong PSF run away; infinity turns it off.
    `smoothing` times the noise's variance damps the PSF's fine detail. `pruning` is an L1 weight that is
    lighter beside the PSF's light, so that faint trails outlive speckle.
    """

    whitening: float
    smoothing: float
    pruning: float
    floor: float

    def __call__(self, blur: MaskedBlur, edges: Array, psf: Array, noise: float) -> Array:
        grid = blur.grid
        damping = np.float32(self.smoothing * noise**2 * grid.size) * grid.laplacian
        fits = 1 if blur.seen_share > 1 - _MOSTLY_HIDDEN else 2
        for _ in range(fits):
            power, cross, misfit = normal_spectra(blur, edges, psf, damping, self.whitening)
            sparsity: Array | float = 0.0
            if self.pruning:
                variance = misfit / (2 * max(blur.seen_share, 0.01))  # of each of the PSF's pixels
                near = filters.gaussian(psf, 1.0)
                sparsity = self.pruning * variance / (near + 0.03 * near.max() + TINY)
            psf = PsfFit(grid, power, cross, psf.shape).solve(psf, sparsity, MOST_LIGHT)
        return psfs.despeckled(psf, self.floor)


POLISH = Refit(whitening=0.1, smoothing=0.1, pruning=2, floor=0.025)
_LENIENT = Refit(whitening=0.1, smoothing=0.5, pruning=0.5, floor=0.01)


@dataclass(frozen=True)
class Search:
    """Coarse-to-fine alternating MAP, with the data's weight rising on each level as in `map-admm`.

    A lower `penalty` keeps fewer edges. With an `ink` threshold the image is also held to a flat background,
    which finds the PSF in text and other thin lines, where a prior on edges alone shrinks it.
    `patience` gives the coarse levels more alternations, in which long paths can unfold.
    """

    first_weight: float
    last_weight: float
    penalty: float
    refit: Refit
    ink: float = 0.0
    patience: float = 0.0
    hurried: bool = True

    def run(self, problem: BlindProblem, support: Shape, guess: Array | None = None) -> Array:
        return coarse_to_fine(problem.view, support, partial(self.refine, problem), guess=guess)

    def refine(self, problem: BlindProblem, level: Level, psf: Array) -> Array:
        if level.scale > _FOUND and psf.max() < 1:
            lit = psfs.centred(psf)
            psf = psfs.resized(lit, np.minimum(np.add(lit.shape, 2 * _GROWTH), psf.shape).tolist())
        blur = MaskedBlur(level.view, psf.shape)
        noise = problem.noise * level.scale
        background = problem.view.background if self.ink else None
        latent = ImageStep(
            blur, DATA_PENALTY, self.penalty, background=background, ink_penalty=_INK_PENALTY, fill_every=_ITERATIONS
        )
        alternations = problem.iterations(_ALTERNATIONS / level.scale**self.patience)
        steps = np.linspace(0, 4, alternations, endpoint=False).tolist()
        if level.scale > _SETTLED and self.hurried and max(psf.shape) > 15:
            steps = steps[len(steps) // 2 :]
        for step in steps:
            weight = rising_weight(self.first_weight, self.last_weight, step)
            variance = 1 / (weight * level.scale**0.5) + noise**2
            latent.start(psf)
            if background:
                latent.threshold = self.ink * (self.last_weight / weight) ** 0.5
                latent.iterate(_EXPONENT, _INK_GRADIENT_SHARE * variance, _ITERATIONS)
                edges = blur.grid.gradient(latent.ink)
            else:
                latent.iterate(_EXPONENT, variance, _ITERATIONS)
                edges = latent.edges
            psf = self.refit(blur, edges, psf, noise)
        return psf


def polished(problem: BlindProblem, psf: Array, support: Shape, refit: Refit = POLISH) -> Array:
    """Sparse edges find a PSF's shape but thicken it. More of the image's detail then thins it."""
    psf = psfs.confined(psf, support)
    psf = psfs.resized(psf, [n + 2 * min(_ROOM, side // 2) for n, side in zip(psf.shape, support, strict=True)])
    blur = MaskedBlur(problem.view, psf.shape)
    latent = ImageStep(blur, DATA_PENALTY, PRIOR_PENALTY, fill_every=_POLISH_ITERATIONS)
    variance = 1 / _POLISH_WEIGHT + problem.noise**2
    for index in range(-2, problem.iterations(_POLISH_ALTERNATIONS)):  # the first two only settle the image
        latent.start(psf)
        latent.iterate(_POLISH_EXPONENT, variance, _POLISH_ITERATIONS)
        if index >= 0:
            psf = refit(blur, (latent.edges + latent.gradient) / 2, psf, problem.noise)
    return psfs.confined(psf, support)


def unbroken(problem: BlindProblem, psf: Array, support: Shape) -> Array:
    """A fit to sharp edges breaks a shake's trail into beads, which a lens would have blurred into one line.

    So the PSF is put on its centre of mass, smoothed, polished so that its faint parts return, and smoothed again.
    """
    centre = np.array(ndimage.center_of_mass(psf))
    psf = psfs.shifted(np.pad(psf, 1), np.rint(centre) - centre)
    if problem.effort >= 1 and problem.view.seen.mean() > 1 - _MOSTLY_HIDDEN / 2:
        psf = polished(problem, _smoothed(psf), support, _LENIENT)
    return psfs.confined(psfs.despeckled(_smoothed(psf), _FAINTEST), support)


def _smoothed(psf: Array) -> Array:
    return np.asarray(ndimage.gaussian_filter(np.pad(psf, 2), _LENS_BLUR))
