"""Fit the choice among the candidates for a PSF: python benchmarks/training/fit_choice.py SCRATCH_FOLDER

Each generated recording is restored with every PSF that is proposed for it. A mean of PSFs restores about as the mean
of their results does, so the products of their errors give the gain of any mean. The proposals, their features and
the choice that is scored at the end are the product's own code. It takes 10 minutes on two cores. Run it after
any change to a proposal or a feature.
"""

import json
import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import get_args

import numpy as np
from scipy import optimize, special

import napari_blinddeconv as bd
from napari_blinddeconv.solver import estimation, restoration
from napari_blinddeconv.solver.choice.candidates import Features, Lens
from napari_blinddeconv.solver.choice.score import WEIGHTS, Score
from napari_blinddeconv.solver.estimators.proposals import Proposals, competes, shake_in
from napari_blinddeconv.solver.measures.comparing import aligned
from napari_blinddeconv.solver.measures.cutoffs import cutoffs_of
from napari_blinddeconv.solver.measures.scenery import scenery_of
from napari_blinddeconv.solver.model.methods import Exposure, Settings
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics.filters import gaussian
from photographs import photograph
from planets import planet
from recordings import Recording, recording
from specimens import GLOWS, Array, Specimens

SEEDS = range(100, 116)  # none of which the network saw. The first two are held back.
_HELD_BACK = 2
_PER_SEED, _LAYERS = 80, 72
_PHOTOGRAPHS, _PLANETS = 0.34, 0.16
LENSES, OUTRIGHT = get_args(Lens), ("shake", "sharp")
KINDS = (*LENSES, *OUTRIGHT)
# What the square of a weight costs: of one that all kinds share, of one kind's departure from it, and of an odds'.
_SHARED_COST, _OWN_COST, _ODDS_COST = 0.001, 0.02, 0.01
# The network was fitted to scenes like these, so its lead here is more than on real ones. This many decibels for each
# nat draw the shares towards these proportions, and a missed shake or sharp image counts this many times.
_EVENING, _MISSED = 1.5, 4
_PROPORTIONS = {"learned": 4, "pupil": 6, "seeing": 1, "refined": 4, "smooth": 5, "searched": 4}
# A result is harmed if it loses this many decibels. A loss counts twice, up to that many.
_HARM, _WORST = 0.2, 3
# An image that seems sharp is worth changing only for a gain of this many decibels.
_WORTH_CHANGING = 1
# A result is smoothed by each of these deviations, and the truth by the first. Under the second, it may be sharper.
_SMOOTHINGS = 1.0, 1.25
_BORDER = np.s_[8:-8, 8:-8]


def trials(folder: Path, count: int, layers: int, seed: int) -> list[Array]:
    """By recording: each kind's features, which are zero if it was not proposed, and the products of their errors."""
    path = folder / f"choice{seed}.npz"
    if not path.exists():
        rng, found = np.random.default_rng(seed), []
        specimens = Specimens(rng, layers, list(GLOWS)[seed % len(GLOWS)])
        while len(found) < count:
            side, kind = int(rng.choice([176, 224])), rng.random()
            if kind < _PHOTOGRAPHS:
                taken = photograph(rng, side + 32)
            else:
                taken = (planet if kind < _PHOTOGRAPHS + _PLANETS else recording)(specimens, rng, side)
            if tried := _tried(taken):
                found.append(tried)
        np.savez(path, *map(np.array, zip(*found, strict=True)))
    return list(np.load(path).values())


def _tried(taken: Recording) -> list[Array] | None:
    view = Observation(taken.observed.astype(np.float32), taken.seen, ~taken.seen, (1.0, 1.0))
    support = estimation.support_for(view.shape, None)
    problem = estimation.pose(view, support, 1.0, scenery_of(view.standardised()[0]), bounded=False)
    if problem is None:
        return None
    if taken.cutoff:  # pixels of this size give these optics that cut-off
        calibrated = replace(problem.view, spacing=(taken.cutoff / 4,) * 2)
        problem = replace(problem, view=calibrated, optics=bd.Optics(na=1, wavelength_nm=500))
    shake = shake_in(problem, support)
    shake = shake if shake and competes(shake, problem) else None
    proposals = Proposals(problem, support, shake)
    candidates = proposals.lenses() + ([(shake, proposals.features_of(shake))] if shake else [])

    before, settings = _errors(view.values, taken), Settings(scenery=replace(problem.scenery, is_sky=False))
    features, errors = np.zeros((len(KINDS), len(Features._fields))), np.zeros((len(KINDS), *before.shape))
    for candidate, row in candidates:
        psf = aligned(candidate.psf, taken.psf, np.maximum(candidate.psf.shape, taken.psf.shape).tolist())
        image = view.values
        if candidate.kind != "sharp":
            limited = replace(settings, cutoffs=cutoffs_of(view.standardised()[0], psf))
            image = restoration.restore([Exposure(view, psf, view)], bd.AutoRestorer(), limited)
        features[KINDS.index(candidate.kind)], errors[KINDS.index(candidate.kind)] = row, _errors(image, taken)
    return [features, np.einsum("ksp,lsp->skl", errors, errors) / np.square(before[0]).sum()]


def _errors(image: Array, taken: Recording) -> Array:
    """A row for each smoothing, less what a small shift explains."""
    truth = gaussian(np.minimum(taken.truth, taken.ceiling), _SMOOTHINGS[0])
    image = np.minimum(image, taken.ceiling)
    slopes = np.stack([along[_BORDER].ravel() for along in np.gradient(truth)], 1)
    misfits = np.stack([(gaussian(image, width) - truth)[_BORDER].ravel() for width in _SMOOTHINGS], 1)
    return (misfits - slopes @ np.linalg.lstsq(slopes, misfits)[0]).T


def _shares(features: Array, weights: Array) -> Array:
    """`Score.shares` for all recordings at once, in the form whose gradient is known."""
    return special.softmax(np.where(features[..., 0] != 0, (features * weights).sum(2), -1e9), axis=1)


def _gains(shares: Array, products: Array) -> Array:
    """In decibels, by recording and smoothing."""
    return -10 * np.log10(np.einsum("nk,nskl,nl->ns", shares, products, shares) + 1e-9)


def fitted_shares(features: Array, products: Array) -> Array:
    """The weights under which the mean of the lenses' PSFs gains most."""
    costs = np.array([_SHARED_COST, *[_OWN_COST] * len(LENSES)])[:, None]
    even = features[..., 0] * [_PROPORTIONS.get(kind, 0) for kind in LENSES]
    even /= even.sum(1, keepdims=True)

    def loss(flat: Array) -> tuple[float, Array]:
        parts = flat.reshape(len(costs), -1)
        shares = _shares(features, parts[0] + parts[1:])
        gains = _gains(shares, products)
        counts = 1 + ((gains < 0) & (gains > -_WORST))
        relative = np.einsum("nskl,nl->nsk", products, shares) * 10 ** (gains[..., None] / 10)
        by_score = 20 / np.log(10) * shares * (counts[..., None] * (relative - 1)).mean(1) + _EVENING * (shares - even)
        slopes = (by_score[..., None] * features).mean(0)
        gradient = np.vstack([slopes.sum(0), slopes]) + 2 * costs * parts
        worth = (gains + gains.clip(-_WORST, 0)).mean(1) + _EVENING * (even * np.log(shares + 1e-30)).sum(1)
        return float((costs * parts**2).sum() - worth.mean()), gradient.ravel()

    parts = optimize.minimize(loss, np.zeros(len(costs) * features.shape[2]), jac=True).x.reshape(len(costs), -1)
    return parts[0] + parts[1:]


def fitted_odds(features: Array, happened: Array, stakes: Array) -> Array:
    def loss(weights: Array) -> float:
        odds = features @ weights
        surprise = stakes @ (np.logaddexp(0, odds) - happened * odds) / max(stakes.sum(), 1)
        return float(surprise + _ODDS_COST * np.square(weights[1:]).sum())

    return optimize.minimize(loss, np.zeros(features.shape[1])).x


def fitted(features: Array, products: Array) -> Score:
    lenses = len(LENSES)
    of_lenses, among_lenses = features[:, :lenses], products[..., :lenses, :lenses]
    alone = -10 * np.log10(np.einsum("nskk->nsk", products) + 1e-9).min(1) * (features[..., 0] != 0)
    is_for_lenses = alone[:, KINDS.index("shake")] < np.maximum(alone[:, 0], 0) + _WORST
    rows = fitted_shares(of_lenses[is_for_lenses], among_lenses[is_for_lenses])
    weights, shares = dict(zip(LENSES, rows, strict=True)), _shares(of_lenses, rows)
    averaged, is_left = _gains(shares, among_lenses).max(1), np.ones(len(features), bool)
    for index, kind in enumerate(OUTRIGHT, lenses):
        is_proposed = features[:, index, 0] != 0
        lead = (_WORTH_CHANGING if kind == "sharp" else alone[:, index]) - averaged
        stakes = is_proposed * np.abs(lead).clip(0, 2 * _WORST) * np.where(lead > 0, _MISSED, 1)
        weights[kind] = fitted_odds(features[:, index], lead > 0, stakes)
        is_left &= ~(features[:, index] @ weights[kind] > 0)
    weights["harm"] = fitted_odds(np.einsum("nk,nkt->nt", shares, of_lenses), averaged < -_HARM, 1.0 * is_left)
    return Score(weights)


def gain_of(score: Score, features: Array, products: Array) -> float:
    """For one recording, in decibels, as the product would choose."""
    proposed = {kind: Features(*row) for kind, row in zip(KINDS, features, strict=True) if row[0]}
    shares = {kind: 1.0 for kind in OUTRIGHT if kind in proposed and score.wins_outright(kind, proposed[kind])}
    lenses = {kind: row for kind, row in proposed.items() if kind in LENSES}
    if not shares and not score.confidence(lenses):
        return 0.0
    mixture = np.array([[(shares or score.shares(lenses)).get(kind, 0) for kind in KINDS]])
    return float(_gains(mixture / mixture.sum(), products[None]).max())


def main(folder: Path, out: Path, seeds: Sequence[int] = SEEDS, count: int = _PER_SEED, layers: int = _LAYERS) -> None:
    with ProcessPoolExecutor() as pool:
        sets = pool.map(partial(trials, folder, count, layers), seeds)
        features, products = map(np.concatenate, zip(*sets, strict=True))
    seen = np.arange(len(features)) >= _HELD_BACK * count
    score = fitted(features[seen], products[seen])
    of_network = _gains(np.eye(len(KINDS))[[0] * len(features)], products).max(1)
    of_choice = np.array([gain_of(score, *each) for each in zip(features, products, strict=True)])
    for name, part in (("Fitted", seen), ("Held back", ~seen)):
        for chooser, gains in (("the network", of_network[part]), ("the choice", of_choice[part])):
            print(f"{name}: {chooser} gains {gains.mean():.2f} dB, and harms {(gains < -_HARM).mean():.1%}")
    rows = {
        kind: dict(zip(Features._fields, row.round(3).tolist(), strict=True)) for kind, row in score.weights.items()
    }
    out.write_text(json.dumps(rows).replace("}, ", "},\n") + "\n", encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(str(WEIGHTS)))
