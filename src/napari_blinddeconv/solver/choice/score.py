"""The choice among the proposals, and how likely it does harm. Each step is linear in the proposals' traits.

A lens's PSFs are averaged by their scores, since their errors differ. A camera's shake wins outright or not at all.
"""

import json
import math
from dataclasses import replace
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from scipy import special

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.choice.ballot import Ballot, Proposal
from napari_blinddeconv.solver.measures.comparing import aligned
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.estimate import Verdict

CONSTANTS = files(__package__) / "score.json"
# A proposal with a smaller share is left out of the mean.
_LEAST_SHARE = 0.03
_IN_FOCUS = 0.5  # radians RMS
_WHOLE = 0.8  # of a PSF's light, in its largest piece
# A shake that its own searches doubt needs this much more in log odds, since a wrong one rings.
_UNSURE_SHAKE = 2.0
# Confidence falls from 1 to 0 as the risk of harm rises to this. From there on, no blur is the better choice.
_HOPELESS = 0.5
# Trust in the network falls between these errors that it expects. Scenes that it finds so hard are too rare to fit to.
_ERRORS = 0.08, 0.15
# No blur is a finding, and not a last resort, if the network's PSF has this share of its light in one pixel.
_NEARLY_A_POINT = 0.2


def is_shaken(ballot: Ballot, shake: Proposal) -> bool:
    """Never if the network's PSF both explains the spectrum better and leaves fewer edges."""
    traits = ballot.traits_of(shake)
    likelihood, edges = traits[1:3]
    odds = traits @ _constants()["shake"] - _UNSURE_SHAKE * (1 - shake.verdict.confidence)
    return bool(odds > 0 and (likelihood > 0 or edges < 0))


def chosen(ballot: Ballot) -> tuple[Array, Verdict]:
    """The mean of the proposals by their shares. It is named for the one that has the largest."""
    weights = np.array([_constants()["score"][proposal.kind] for proposal in ballot.proposals])
    scores = (weights * ballot.traits).sum(1)
    shares = special.softmax(np.where([_is_barred(proposal) for proposal in ballot.proposals], -np.inf, scores))
    trust = float(np.interp(ballot.proposals[0].verdict.error or 0, _ERRORS, (1, 0)))
    if ballot.proposals[-1].kind == "searched":  # the only one that does not come from the network's
        shares *= trust
        shares[-1] += 1 - trust
    best = ballot.proposals[shares.argmax()]
    risk = float(special.expit(shares @ ballot.traits @ _constants()["harm"]))
    if risk >= _HOPELESS:
        is_sharp = ballot.proposals[0].psf.max() > _NEARLY_A_POINT
        return psfs.identity((1, 1)), Verdict("none", float(is_sharp), best.verdict.support)

    parts = [(each, float(share)) for each, share in zip(ballot.proposals, shares, strict=True) if share > _LEAST_SHARE]
    shape = tuple(np.max([each.psf.shape for each, _ in parts], axis=0).tolist())
    psf = psfs.normalised(np.sum([share * aligned(each.psf, best.psf, shape) for each, share in parts], axis=0))
    optics = next((each.verdict.optics for each, _ in parts if each.verdict.optics), None)
    values = {each.kind: round(share, 2) for each, share in parts}
    confidence = min(1 - risk / _HOPELESS, trust)
    return psf, replace(best.verdict, confidence=confidence, support=shape, optics=optics, shares=values)


def _is_barred(proposal: Proposal) -> bool:
    """A free PSF in pieces has copied the specimen. A pupil in focus adds nothing to the network's PSF."""
    if proposal.kind in ("smooth", "refined"):
        return psfs.wholeness(proposal.psf) < _WHOLE
    sizes = (getattr(proposal.verdict.optics, name, 0) for name in ("defocus", "astigmatism", "coma"))
    return proposal.kind == "pupil" and math.hypot(*sizes) < _IN_FOCUS


@cache
def _constants() -> dict[str, Any]:
    return dict(json.loads(CONSTANTS.read_text(encoding="utf-8")))
