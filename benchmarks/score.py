"""Score the product on one suite: python benchmarks/score.py DATA levin --help"""

import argparse
import ast
import importlib
import json
import os
import time
import timeit
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads would compete with the solver's

import numpy as np
from scipy import fft

import napari_blinddeconv as bd
from cases import HARMED_BELOW, Case, Scores
from suites import SUITES

DATA_HELP = "the folder that docs/benchmarks.md describes"


def main() -> None:
    listing = "\n".join(f"  {name:10} {suite.__doc__}" for name, suite in SUITES.items())
    parser = argparse.ArgumentParser(epilog=listing, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("data", type=Path, help=DATA_HELP)
    add("suite", choices=SUITES)
    add("--options", type=json.loads, default={}, help='arguments for deconvolve as JSON: {"method": "log-mm"}')
    add("--known", choices=("size", "psf"), help="tell deconvolve the true PSF, or its shape")
    add("--only", default="", metavar="TEXT", help="only the cases with this text in their name")
    add("--seed", type=int, default=0, help="draws other blurs and noise in simulated suites")
    add("--jobs", type=int, default=1, help="cases at once; times count only with 1")
    add(
        "--set",
        action="append",
        default=[],
        metavar="MODULE.NAME=VALUE",
        help="try a constant: restorers.sky._DEPTH=0.4",
    )
    args = parser.parse_args()
    cases = [case for case in cases_of(args.data, args.suite, args.seed) if args.only in case.name]
    if not cases:
        raise SystemExit(f"No case of {args.suite} has {args.only!r} in its name. Without --only, all are listed.")
    rows = scored(cases, args.options, args.known, args.jobs, args.set)
    for name, scores in (rows | {f"{args.suite} ({len(rows)} cases)": summary(rows)}).items():
        print(f"{name:40}", *(f"{key} {value:.{0 if key == 'ffts' else 3}f}" for key, value in scores.items()))


def cases_of(data: Path, suite: str, seed: int = 0) -> list[Case]:
    try:
        return list(SUITES[suite](data, np.random.default_rng(seed)))
    except FileNotFoundError as error:
        raise SystemExit(f"{error.filename} is missing. docs/benchmarks.md lists what the data folder holds.") from None


def scored(
    cases: list[Case], options: dict[str, Any], known: str | None, jobs: int, constants: Sequence[str] = ()
) -> dict[str, Scores]:
    _set(constants)  # here too, so that a wrong name is reported plainly
    with ProcessPoolExecutor(jobs, initializer=_set, initargs=(constants,)) as pool:
        found = pool.map(partial(_score, options=options, known=known), cases)
        return {case.name: scores for case, scores in zip(cases, found, strict=True)}


def _set(constants: Sequence[str]) -> None:
    """It reaches the module's own functions, but not compiled loops, nor what was worked out from it on import."""
    for constant in constants:
        path, _, value = constant.partition("=")
        home, _, name = path.rpartition(".")
        module = importlib.import_module(f"{bd.__name__}.solver.{home}")
        if not hasattr(module, name):
            raise SystemExit(f"solver.{home} has no constant {name}. Give its name as it is in the file.")
        setattr(module, name, ast.literal_eval(value))


def summary(rows: dict[str, Scores]) -> Scores:
    """Means, but medians for the cost, and the worst figures.

    `harmed` is the share of cases that were harmed, and `silently` the share that were harmed and are not doubtful.
    """
    columns = {key: np.array([row[key] for row in rows.values()]) for key in next(iter(rows.values()))}
    totals = {key: float((np.median if key in ("seconds", "ffts") else np.mean)(v)) for key, v in columns.items()}
    if (ratio := columns.get("ratio")) is not None:
        totals |= {"median_ratio": np.median(ratio), "worst_ratio": ratio.max()}
        totals |= {"under_2": (ratio < 2).mean(), "under_3": (ratio < 3).mean()}
    totals |= {f"worst_{key}": columns[key].min() for key in ("gain", "psnr", "cleaner") if key in columns}
    totals |= {f"worst_{key}": columns[key].max() for key in ("light", "invented", "rings") if key in columns}
    if "gain" in columns:
        harmed = columns["gain"] < HARMED_BELOW
        trusted = columns["doubtful"] == 0
        totals |= {"harmed": harmed.mean(), "silently": (harmed & trusted).mean()}
    return totals


def _score(case: Case, options: dict[str, Any], known: str | None) -> Scores:
    hints = {"size": {"psf_size": case.psf.shape[-len(_spatial(case)) :]}, "psf": {"psf": case.psf}, None: {}}
    start = time.perf_counter()
    case = replace(case, options=case.options | options | hints[known])
    result = bd.deconvolve(case.observed, **case.options)
    seconds = time.perf_counter() - start
    cost = {"seconds": seconds, "ffts": seconds / fft_seconds(case)}
    return case.score(result.image, result.psf) | {"doubtful": float(result.doubtful)} | cost


def _spatial(case: Case) -> list[int]:
    return [n for n, axis in zip(case.observed.shape, case.options.get("axes", "YX"), strict=True) if axis in "ZYX"]


def fft_seconds(case: Case) -> float:
    """One single-threaded float32 FFT and its inverse over the whole input: the unit of cost."""
    grid = np.ones([fft.next_fast_len(n, real=True) for n in _spatial(case)], np.float32)
    once = min(timeit.repeat(lambda: fft.irfftn(fft.rfftn(grid), grid.shape), number=1, repeat=15))
    return once * case.observed.size / float(np.prod(_spatial(case)))


if __name__ == "__main__":
    main()
