"""The PSFs that are proposed for a flat image, with the features that speak for and against each."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.learned.network import Prediction
from napari_blinddeconv.solver.measures.comparing import distance
from napari_blinddeconv.solver.measures.noise import noise_model
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.estimate import Judged
from napari_blinddeconv.solver.model.methods import BlindProblem
from napari_blinddeconv.solver.search.evidence import Evidence

# A lens's PSFs are averaged. A shake, or the finding that there is none, wins outright or not at all.
Lens = Literal["learned", "cautious", "pupil", "seeing", "refined", "smooth", "searched"]
Kind = Lens | Literal["shake", "sharp"]
# The sizes of differences that matter: in the spectrum's likelihood, and in the costs of edges and of undershoot.
_UNITS = 0.004, 0.05, 0.02
# A usual error of the network's transfer function, and a usual noise in standardised units.
_USUAL = 0.05


@dataclass(frozen=True)
class Candidate(Judged):
    kind: Kind


class Features(NamedTuple):
    """Each is of about the size 1. Up to `predicted_error`, they compare a candidate with the network's PSF."""

    constant: float
    likelihood: float
    edges: float
    undershoot: float
    worse_in_both: float  # in likelihood and in edges
    distance: float
    width: float
    lopsidedness: float
    doubt: float  # of the search that found it
    echoed: float  # how long a shake is, as far as the image's echoes bear it out
    unechoed_in_coloured_noise: float  # a shake's searches assume white noise
    predicted_error: float
    predicted_gain: float
    likelihood_of_learned: float
    noise: float
    photon_noise: float
    lopsidedness_of_learned: float
    binning: float
    hidden: float  # how much of the image is masked or saturated


class Comparison:
    """Measures candidates, none of which is larger than `support` and than the network's `learned` PSF."""

    def __init__(self, problem: BlindProblem, prediction: Prediction, learned: Array, support: Shape) -> None:
        self._evidence = Evidence(problem, tuple(map(max, support, learned.shape)))
        self._problem, self._prediction, self._learned = problem, prediction, learned
        self._of_learned = self._measured(learned)

    def prepared(self, candidates: list[Candidate]) -> list[Candidate]:
        """The same ones, whose features then take far less time. This holds Python's lock only briefly."""
        for each in candidates:
            self._evidence.restore_ahead(each.psf)
        return candidates

    def features_of(self, candidate: Candidate) -> Features:
        psf, verdict, noise = candidate.psf, candidate.verdict, noise_model(self._problem.view)
        own = self._of_learned if psf is self._learned else self._measured(psf)
        likelihood, edges, undershoot = np.arcsinh(own - self._of_learned)[:3].tolist()
        width, lopsidedness = (own - self._of_learned)[3:].tolist()
        match = 1.0 if verdict.match is None else verdict.match
        return Features(
            constant=1,
            likelihood=likelihood,
            edges=edges,
            undershoot=undershoot,
            worse_in_both=max(min(-likelihood, edges), 0),
            distance=math.asinh(distance(psf, self._learned) / self._prediction.error),
            width=3 * math.tanh(width),
            lopsidedness=lopsidedness,
            doubt=2 * (1 - verdict.confidence),
            echoed=max(verdict.match or 0, 0) ** 2 * max(psfs.extent(psf)) / 4,
            unechoed_in_coloured_noise=3 * float(np.log(noise.spectrum.table).std()) * (1 - match),
            predicted_error=math.log(self._prediction.error / _USUAL),
            predicted_gain=math.asinh(self._prediction.gain / 2) - 1,
            likelihood_of_learned=math.asinh(self._of_learned[0] / 4) / 2,
            noise=math.asinh(self._problem.noise / _USUAL) - 1,
            photon_noise=math.tanh(math.log1p(noise.gain / noise.floor) / 2),
            lopsidedness_of_learned=self._of_learned[-1] - 1,
            binning=math.log(self._prediction.binning),
            hidden=3 * math.sqrt(1 - self._problem.view.seen.mean()),
        )

    def _measured(self, psf: Array) -> Array:
        """The three terms of the evidence, the logarithm of the width, and how far the PSF is from round."""
        width = -math.log(np.square(ndimage.gaussian_filter(np.pad(psf, 4), 1.0)).sum()) / 2
        lopsidedness = math.asinh(distance(psf, psfs.made_round(psf)) / _USUAL)
        return np.append(np.divide(self._evidence.terms(psf), _UNITS), [width, lopsidedness])
