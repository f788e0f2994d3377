"""The choice among the candidates. Each step is linear in their features, and no rule overrules it."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files

import numpy as np
from scipy import special

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.choice.candidates import Candidate, Features, Kind
from napari_blinddeconv.solver.measures.comparing import aligned
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.estimate import Judged

WEIGHTS = files(__package__) / "score.json"
# A candidate with a smaller share is left out of the mean.
_LEAST_SHARE = 0.03


@dataclass(frozen=True)
class Score:
    """A row of weights for each kind of candidate, and one for the logarithm of the odds of harm."""

    weights: Mapping[str, Array]

    def wins_outright(self, kind: Kind, features: Features) -> bool:
        return bool(self.weights[kind] @ features > 0)

    def shares(self, features: Mapping[Kind, Features]) -> dict[Kind, float]:
        """Of each lens's PSF in their mean, which is better than any one since their errors differ."""
        shares = special.softmax([self.weights[kind] @ each for kind, each in features.items()]).tolist()
        return {kind: share for kind, share in zip(features, shares, strict=True) if share > _LEAST_SHARE}

    def confidence(self, features: Mapping[Kind, Features]) -> float:
        """1 if that mean is sure to help, and 0 if it is as likely to harm. No blur is then the better choice."""
        odds = sum(share * self.weights["harm"] @ features[kind] for kind, share in self.shares(features).items())
        return max(1 - 2 * float(special.expit(odds)), 0.0)


@cache
def fitted_score() -> Score:
    stored = json.loads(WEIGHTS.read_text(encoding="utf-8"))
    return Score({kind: np.array([row[name] for name in Features._fields]) for kind, row in stored.items()})


def averaged(candidates: Sequence[Candidate], shares: Mapping[Kind, float], confidence: float) -> Judged:
    """The mean by these shares. It is named for the candidate that has the largest."""
    parts = [each for each in candidates if each.kind in shares]
    best = max(parts, key=lambda each: shares[each.kind])
    shape = tuple(np.max([each.psf.shape for each in parts], axis=0).tolist())
    psf = np.sum([shares[each.kind] * aligned(each.psf, best.psf, shape) for each in parts], axis=0)
    optics = next((each.verdict.optics for each in parts if each.verdict.optics), None)
    verdict = replace(best.verdict, confidence=confidence, support=shape, optics=optics)
    return Judged(psfs.normalised(psf), replace(verdict, shares={kind: round(shares[kind], 2) for kind in shares}))
