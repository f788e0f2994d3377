"""The proposed PSFs, with what speaks for and against each, measured against the network's."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.learned.forecast import Forecast
from napari_blinddeconv.solver.measures.comparing import distance
from napari_blinddeconv.solver.measures.noise import noise_model
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.estimate import Verdict
from napari_blinddeconv.solver.model.methods import BlindProblem
from napari_blinddeconv.solver.search.evidence import Evidence

Kind = Literal["learned", "cautious", "pupil", "seeing", "refined", "smooth", "searched", "shake"]
KINDS: tuple[Kind, ...] = get_args(Kind)
# The sizes of differences that matter: in the spectrum's likelihood, and in the costs of edges and of undershoot.
_UNITS = 0.004, 0.05, 0.02
# A usual error of the network's transfer function, and a usual noise.
_ERROR, _NOISE = 0.05, 0.05


@dataclass(frozen=True)
class Proposal:
    kind: Kind
    psf: Array
    verdict: Verdict


class Ballot:
    """The first of the `proposals` is the network's. None is larger than that one and than `support`."""

    def __init__(self, problem: BlindProblem, forecast: Forecast, learned: Proposal, support: Shape) -> None:
        self._evidence = Evidence(problem, tuple(map(max, support, learned.psf.shape)))
        self._learned, self._error = learned.psf, forecast.error
        self._costs = self._costs_of(learned.psf)
        self._lopsided, self._wide = _lopsidedness(learned.psf), _width(learned.psf)
        noise = noise_model(problem.view)
        self._colour = float(np.log(noise.spectrum.table).std())  # 0 for white noise
        self._of_image = [
            math.log(forecast.error / _ERROR),
            math.asinh(forecast.gain / 2) - 1.5,
            math.asinh(self._costs[0] / 5) / 2,
            math.log(problem.noise / _NOISE + 0.1),
            math.tanh(math.log1p(noise.gain / noise.floor) / 2),  # how much the noise rises with the light
            self._lopsided - 1,
            math.log(forecast.binning),
        ]
        self._entries = {learned.kind: (learned, np.array([1, *[0] * (len(_UNITS) + 6), *self._of_image]))}

    @property
    def proposals(self) -> list[Proposal]:
        """In the order of `KINDS`, whichever thread entered them first."""
        return [self._entries[kind][0] for kind in KINDS if kind in self._entries]

    @property
    def traits(self) -> Array:
        return np.array([self._entries[proposal.kind][1] for proposal in self.proposals])

    def enter(self, proposal: Proposal) -> None:
        self._entries[proposal.kind] = proposal, self.traits_of(proposal)

    def traits_of(self, proposal: Proposal) -> Array:
        psf = proposal.psf
        own = [
            *np.arcsinh(self._costs_of(psf) - self._costs),
            math.asinh(distance(psf, self._learned) / self._error),
            3 * math.tanh(math.log(_width(psf) / self._wide)),
            _lopsidedness(psf) - self._lopsided,
            3 * (psfs.wholeness(psf) - 1),
            proposal.verdict.confidence - 1,
            # A shake's searches assume white noise. In any other, a shake that the echoes do not bear out is suspect.
            3 * self._colour * (1 - (1 if proposal.verdict.match is None else proposal.verdict.match)),
        ]
        return np.array([1, *own, *self._of_image])

    def _costs_of(self, psf: Array) -> Array:
        return np.asarray(np.divide(self._evidence.terms(psf), _UNITS))


def _lopsidedness(psf: Array) -> float:
    return math.asinh(distance(psf, psfs.made_round(psf)) / _ERROR)


def _width(psf: Array) -> float:
    return float(np.square(ndimage.gaussian_filter(np.pad(psf, 4), 1.0)).sum() ** -0.5)
