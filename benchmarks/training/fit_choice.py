"""Fit the choice among proposed PSFs: python benchmarks/training/fit_choice.py SCRATCH_FOLDER

Each generated recording is restored with every PSF that is proposed for it. A mean of PSFs restores about as the mean
of their results does, so the products of their errors give the gain of any mean. It takes about twenty minutes
on one core. Run it after any change to a proposal.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import optimize, special

import napari_blinddeconv as bd
from napari_blinddeconv.solver import estimation, restoration
from napari_blinddeconv.solver.choice.ballot import KINDS
from napari_blinddeconv.solver.choice.score import CONSTANTS
from napari_blinddeconv.solver.estimators.proposals import opened_ballot, propose_lenses, shake_in
from napari_blinddeconv.solver.measures.comparing import aligned
from napari_blinddeconv.solver.model.methods import Exposure, Settings
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics.filters import gaussian
from photographs import photograph
from planets import planet
from recordings import Recording, recording
from specimens import Array, Specimens

SEEDS = range(100, 108)  # none of which the network saw
_HELD_BACK = 1
_PER_SEED = 70
_PHOTOGRAPHS, _PLANETS = 0.23, 0.14
# What the square of a weight costs: of one that all kinds share, of one kind's departure from it, and of an odds'.
_SHARED_COST, _OWN_COST, _ODDS_COST = 0.001, 0.02, 0.01
# The network was fitted to scenes like these, so its lead here is more than on real ones. This many decibels for each
# nat draw the shares towards these proportions, and a missed shake counts this many times.
_EVENING, _MISSED_SHAKE = 1.5, 8
_PROPORTIONS = {"learned": 4, "pupil": 6, "seeing": 1, "refined": 4, "smooth": 5, "searched": 4}
# A result is harmed if it loses this many decibels. A loss counts twice, up to that many.
_HARM, _WORST = 0.2, 3
# A result is smoothed by each of these deviations, and the truth by the first. Under the second, it may be sharper.
_SMOOTHINGS = 1.0, 1.25
_BORDER = np.s_[8:-8, 8:-8]
_SHAKE = KINDS.index("shake")


def ballots(folder: Path, seed: int) -> list[Array]:
    """By recording: each kind's traits, which are zero if it was not proposed, and the products of their errors."""
    path = folder / f"choice{seed}.npz"
    if not path.exists():
        rng, found = np.random.default_rng(seed), []
        specimens = Specimens(rng, 72)
        while len(found) < _PER_SEED:
            side, kind = int(rng.choice([176, 224])), rng.random()
            if kind < _PHOTOGRAPHS:
                taken = photograph(rng, side)
            else:
                taken = (planet if kind < _PHOTOGRAPHS + _PLANETS else recording)(specimens, rng, side)
            if tried := _tried(taken):
                found.append(tried)
        np.savez(path, *map(np.array, zip(*found, strict=True)))
    return list(np.load(path).values())


def _tried(taken: Recording) -> list[Array] | None:
    view = Observation(taken.observed.astype(np.float32), taken.seen, ~taken.seen, (1.0, 1.0))
    support = estimation.support_for(view.shape, None)
    problem = estimation.pose(view, support, 1.0, bounded=False)
    if problem is None:
        return None
    if taken.cutoff:  # pixels of this size give these optics that cut-off
        calibrated = replace(problem.view, spacing=(taken.cutoff / 4,) * 2)
        problem = replace(problem, view=calibrated, optics=bd.Optics(na=1, wavelength_nm=500))
    shake = shake_in(problem, support)
    ballot = opened_ballot(problem, support, shake)
    propose_lenses(problem, support, ballot)
    if shake and shake.verdict.blur != "none":
        ballot.enter(shake)

    before = _errors(view.values, taken)
    traits, errors = np.zeros((len(KINDS), ballot.traits.shape[1])), np.zeros((len(KINDS), *before.shape))
    for proposal, row in zip(ballot.proposals, ballot.traits, strict=True):
        psf = aligned(proposal.psf, taken.psf, [max(n, 41) for n in proposal.psf.shape])
        image = restoration.restore([Exposure(view, psf, view)], bd.AutoRestorer(), Settings(scenery=problem.scenery))
        traits[KINDS.index(proposal.kind)], errors[KINDS.index(proposal.kind)] = row, _errors(image, taken)
    return [traits, np.einsum("ksp,lsp->skl", errors, errors) / np.square(before[0]).sum()]


def _errors(image: Array, taken: Recording) -> Array:
    """A row for each smoothing, less what a small shift explains."""
    truth = gaussian(taken.truth, _SMOOTHINGS[0])
    slopes = np.stack([along[_BORDER].ravel() for along in np.gradient(truth)], 1)
    misfits = np.stack([(gaussian(image, width) - truth)[_BORDER].ravel() for width in _SMOOTHINGS], 1)
    return (misfits - slopes @ np.linalg.lstsq(slopes, misfits)[0]).T


def _shares(traits: Array, weights: Array) -> Array:
    is_lens = (traits[..., 0] != 0) & (np.arange(len(KINDS)) != _SHAKE)
    return special.softmax(np.where(is_lens, (traits * weights).sum(2), -1e9), axis=1)


def _gains(shares: Array, products: Array) -> Array:
    """In decibels, by recording and smoothing."""
    return -10 * np.log10(np.einsum("nk,nskl,nl->ns", shares, products, shares) + 1e-9)


def fitted_score(traits: Array, products: Array) -> Array:
    """The weights under which the mean of the lenses' PSFs gains most."""
    costs = np.array([_SHARED_COST, *[_OWN_COST] * len(KINDS)])[:, None]
    even = traits[..., 0] * [_PROPORTIONS.get(kind, 0) for kind in KINDS]
    even /= even.sum(1, keepdims=True)

    def loss(flat: Array) -> tuple[float, Array]:
        parts = flat.reshape(len(costs), -1)
        shares = _shares(traits, parts[0] + parts[1:])
        gains = _gains(shares, products)
        counts = 1 + ((gains < 0) & (gains > -_WORST))
        relative = np.einsum("nskl,nl->nsk", products, shares) * 10 ** (gains[..., None] / 10)
        by_score = 20 / np.log(10) * shares * (counts[..., None] * (relative - 1)).mean(1) + _EVENING * (shares - even)
        slopes = (by_score[..., None] * traits).mean(0)
        gradient = np.vstack([slopes.sum(0), slopes]) + 2 * costs * parts
        worth = (gains + gains.clip(-_WORST, 0)).mean(1) + _EVENING * (even * np.log(shares + 1e-30)).sum(1)
        return float((costs * parts**2).sum() - worth.mean()), gradient.ravel()

    parts = optimize.minimize(loss, np.zeros(len(costs) * traits.shape[2]), jac=True).x.reshape(len(costs), -1)
    return parts[0] + parts[1:]


def fitted_odds(traits: Array, happened: Array, stakes: Array | None = None) -> Array:
    def loss(weights: Array) -> float:
        odds = traits @ weights
        surprise = np.average(np.logaddexp(0, odds) - happened * odds, weights=stakes)
        return float(surprise + _ODDS_COST * np.square(weights[1:]).sum())

    return optimize.minimize(loss, np.zeros(traits.shape[1])).x


def main(folder: Path) -> None:
    traits, products = map(np.concatenate, zip(*(ballots(folder, seed) for seed in SEEDS), strict=True))
    seen = np.arange(len(traits)) >= _HELD_BACK * _PER_SEED
    alone, shaken = (_gains(np.eye(len(KINDS))[[kind] * len(traits)], products).max(1) for kind in (0, _SHAKE))
    has_shake = traits[:, _SHAKE, 0] != 0
    for_lenses = seen & ~(has_shake & (shaken > alone + _WORST))
    weights = fitted_score(traits[for_lenses], products[for_lenses])
    shares = _shares(traits, weights)
    averaged = _gains(shares, products).max(1)

    lead = (shaken - averaged)[seen & has_shake]
    stakes = np.abs(lead).clip(0, 2 * _WORST) * np.where(lead > 0, _MISSED_SHAKE, 1)
    shake = fitted_odds(traits[seen & has_shake, _SHAKE], lead > 0, stakes)
    is_shaken = has_shake & (traits[:, _SHAKE] @ shake > 0)
    signs = np.einsum("nk,nkt->nt", shares, traits)
    harm = fitted_odds(signs[seen & ~is_shaken], averaged[seen & ~is_shaken] < -_HARM)
    gained = np.where(is_shaken, shaken, np.where(signs @ harm > 0, 0, averaged))
    for name, part in (("Fitted", seen), ("Held back", ~seen)):
        for chooser, gains in (("the network", alone[part]), ("the choice", gained[part])):
            print(f"{name}: {chooser} gains {gains.mean():.2f} dB, and harms {(gains < -_HARM).mean():.1%}")
    by_kind = {kind: row for kind, row in zip(KINDS, weights.round(3).tolist(), strict=True) if kind != "shake"}
    constants = {"score": by_kind, "shake": shake.round(3).tolist(), "harm": harm.round(3).tolist()}
    Path(str(CONSTANTS)).write_text(json.dumps(constants).replace("], ", "],\n") + "\n", encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
