"""Whether one shake holds across a photograph, and its PSF if the camera rolled.

The PSF is sought anew in each window. All of those are then explained by one set of poses, each a shift and an angle
(Whyte et al., 2010; Hirsch et al., 2011). The poses give the PSF at any place, and guide the windows in turn.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.estimation import pose
from napari_blinddeconv.solver.fields.smoothing import NODES
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.methods import BlindProblem, Scenery
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.operators import Operator
from napari_blinddeconv.solver.numerics import cores
from napari_blinddeconv.solver.optimize.richardson_lucy import richardson_lucy
from napari_blinddeconv.solver.search.contest import EDGES
from napari_blinddeconv.solver.search.evidence import Evidence
from napari_blinddeconv.solver.search.searches import polished

# Two PSFs differ if they are less similar than this, and each gains this much evidence over the other in its own
# part. A part's own PSF must gain more over the common one, which had all the data to go on.
_SIMILAR = 0.7
_MUTUAL_MARGIN = 0.02
_MARGIN = 0.05
# If even the worst part gives a PSF this similar to the common one, all is well.
_SAME = 0.85
# A part must be this many PSFs wide, and have this many pixels, to be compared.
_LEAST_WIDTHS = 4
_LEAST_PIXELS = 135**2
# The roll may move the corners by up to this many pixels either way, in this many angles.
_REACH, _ANGLES = 9, 19
_ROUNDS, _STEPS = 4, 60
_LEAST_LIGHT = 1e-4
# What is under this share of a PSF's peak is the fit's haze.
_FAINT = 0.04
# A field pays if it lowers the windows' mean cost by this many nats for each pixel.
_PAYING = 0.012
# If no node is this similar to the PSF of the whole view, the windows' searches have stalled.
_RELATED = 0.7


def differs(parts: Sequence[BlindProblem], psf: Array) -> bool:
    """Search anew in the part that `psf` explains worst and in the one opposite, and return whether they disagree."""
    sides = psfs.extent(psf)
    large = (part for part in parts if part.view.values.size >= _LEAST_PIXELS)
    wide = [part for part in large if (np.divide(part.view.shape, sides) >= _LEAST_WIDTHS).all()]
    if len(wide) < 2:
        return False
    judges = [Evidence(part, psf.shape) for part in wide]
    worst = int(np.argmin([judge.gain(psf) for judge in judges]))
    opposite = len(wide) - 1 - worst
    if opposite == worst:  # the middle part
        opposite = 0
    here, there = cores.mapped(lambda at: search_in(wide[at], max(sides)), (worst, opposite))
    if psfs.similarity(here, psf) < _SIMILAR and judges[worst].cost(psf) - judges[worst].cost(here) > _MARGIN:
        return True
    if psfs.similarity(here, psf) > _SAME:
        return False
    gain_here = judges[worst].cost(there) - judges[worst].cost(here)
    gain_there = judges[opposite].cost(here) - judges[opposite].cost(there)
    return psfs.similarity(here, there) < _SIMILAR and min(gain_here, gain_there) > _MUTUAL_MARGIN


def search_in(part: BlindProblem, side: int) -> Array:
    support = tuple(min(int(1.5 * side) + 6, n // 3) | 1 for n in part.view.shape)
    return polished(part, EDGES.run(part, support), support)


def roll_field(views: Sequence[Observation], frame: Shape, psf: Array, forced: bool) -> Array | None:
    """PSFs by node, which are larger than `psf`. None if one PSF does as well."""
    side = max(psfs.extent(psf, 0.98)) + 2 * _REACH | 1
    posed = [(view, pose(view, (side, side), 1.0, Scenery())) for view in views if min(view.shape) > 2 * side]
    problems = [problem for _, problem in posed if problem]
    if 2 * len(problems) < len(views):
        return None
    places = np.array([view.positions(np.array([view.shape]) // 2)[0] for view, problem in posed if problem])
    roll, uniform = _Roll(frame, side), psfs.normalised(psfs.resized(psf, (side, side)))
    local = [search_in(problem, side - _REACH | 1) for problem in problems]
    local = [psfs.normalised(psfs.resized(each, (side, side), psfs.centre_of_mass(each))) for each in local]
    for _ in range(_ROUNDS):
        roll.fit(np.array(list(map(_refined, problems, local))), places)
        local = list(roll.psfs_at(places))
    judges = [Evidence(problem, (side, side)) for problem in problems]
    gain = np.mean([judge.cost(uniform) - judge.cost(own) for judge, own in zip(judges, local, strict=True)])
    if gain < _PAYING and not forced:
        return None
    nodes = np.indices((NODES, NODES)).reshape(2, -1).T * np.subtract(frame, 1) / (NODES - 1)
    field = roll.psfs_at(nodes)
    if max(psfs.similarity(own, psf) for own in field) < _RELATED and not forced:
        return None
    return field.reshape(NODES, NODES, side, side)


def _refined(problem: BlindProblem, psf: Array) -> Array:
    """Around its centre of mass, which a roll about the mean pose does not move."""
    found = polished(problem, psf, psf.shape)
    return psfs.normalised(psfs.resized(found, psf.shape, psfs.centre_of_mass(found)))


class _Roll:
    """The time that the camera spent at each angle and shift."""

    def __init__(self, frame: Shape, side: int) -> None:
        self._middle, self._side = np.subtract(frame, 1) / 2, side
        self._angles = np.linspace(-_REACH, _REACH, _ANGLES) / np.hypot(*self._middle)
        self._poses = np.ones((_ANGLES, side, side))

    def fit(self, local: Array, places: Array) -> None:
        start = np.ones((_ANGLES, 1, 1)) * (local.mean(0) + _LEAST_LIGHT) / _ANGLES
        self._poses = richardson_lucy(
            self._seen_at(places), lambda seen: (local - seen) / len(local), start, _STEPS, _LEAST_LIGHT
        )

    def psfs_at(self, places: Array) -> Array:
        seen = self._seen_at(places).forward(self._poses)
        return np.array([psfs.normalised(np.where(psf > _FAINT * psf.max(), psf, 0)) for psf in seen])

    def _seen_at(self, places: Array) -> Operator:
        """From the poses to the PSFs at these places."""
        shifts, shape = self._shifts(places), self._poses.shape[1:]
        return Operator(
            lambda poses: fft.irfft2(np.einsum("payx,ayx->pyx", shifts, fft.rfft2(poses)), shape),
            lambda seen: fft.irfft2(np.einsum("payx,pyx->ayx", shifts.conj(), fft.rfft2(seen)), shape),
        )

    def _shifts(self, places: Array) -> Array:
        """By place and angle, the spectrum of the shift that the roll causes there."""
        y, x = (places - self._middle).T
        down = _linear_shift(np.outer(x, self._angles), fft.fftfreq(self._side))
        across = _linear_shift(np.outer(-y, self._angles), fft.rfftfreq(self._side))
        return np.asarray(down[..., :, None] * across[..., None, :])


def _linear_shift(distances: Array, frequencies: Array) -> Array:
    """Linear interpolation keeps the light positive."""
    whole, part = np.divmod(distances[..., None], 1)
    step = np.exp(-2j * np.pi * frequencies)
    return np.asarray(step**whole * (1 - part + part * step))
