"""What a blind result's confidence says about its gain: python benchmarks/confidence.py DATA --seeds 0 1 2

The default method runs on `specimens` and `cells` for each seed, and once on `pairs`, which no seed changes.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import napari_blinddeconv as bd
from cases import HARMED_BELOW, CountingCase, SceneCase
from score import DATA_HELP, cases_of

# A confidence on a boundary belongs to the higher range.
RANGES = (0, 0.5), (0.5, 0.8), (0.8, 0.95), (0.95, 1)


@dataclass(frozen=True)
class Outcome:
    confidence: float | None
    gain: float


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("data", type=Path, help=DATA_HELP)
    add("--seeds", type=int, nargs="+", default=[0], help="each draws other blurs and noise")
    add("--jobs", type=int, default=1, help="cases at once")
    args = parser.parse_args()
    cases = cases_of(args.data, "pairs")
    for seed in args.seeds:
        cases += cases_of(args.data, "specimens", seed)
        cases += cases_of(args.data, "cells", seed)
    with ProcessPoolExecutor(args.jobs) as pool:
        print_table(list(pool.map(outcome_of, cases)))


def outcome_of(case: SceneCase | CountingCase) -> Outcome:
    result = bd.deconvolve(case.observed, **case.options)
    return Outcome(result.confidence, case.gain(result.image))


def print_table(outcomes: list[Outcome]) -> None:
    groups: dict[str, list[float]] = {_range_of(low): [] for low, _ in RANGES}
    for outcome in outcomes:
        groups.setdefault(_range_of(outcome.confidence), []).append(outcome.gain)
    print(f"{'confidence':12}{'results':>8}{'mean gain':>11}{'harmed':>8}")
    for name, gains in groups.items():
        mean = harmed = "-"
        if gains:
            mean = f"{np.mean(gains):.2f}"
            harmed = f"{np.mean(np.array(gains) < HARMED_BELOW):.0%}"
        print(f"{name:12}{len(gains):8}{mean:>11}{harmed:>8}")


def _range_of(confidence: float | None) -> str:
    if confidence is None:
        return "none"
    low, high = max(bounds for bounds in RANGES if bounds[0] <= confidence)
    return f"{low}-{high}"


if __name__ == "__main__":
    main()
