"""How often the checks of a result fire on good results and on harmed ones: python benchmarks/checks.py DATA

Each case of `specimens` is restored with its true PSF and with wrong ones. The restorer is named, so that its result is
checked but never backed off.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

import napari_blinddeconv as bd
from cases import HARMED_BELOW
from score import DATA_HELP, cases_of
from simulate import Array, normalised

WIDENINGS = 1.3, 1.7, 2.5


@dataclass(frozen=True)
class Trial:
    psf_name: str
    harmed: bool
    doubtful: bool


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("data", type=Path, help=DATA_HELP)
    add("--seed", type=int, default=0, help="draws other blurs and noise")
    add("--every", type=int, default=1, metavar="N", help="use every Nth case; an odd N meets all four kinds of blur")
    args = parser.parse_args()
    if args.every < 1:
        parser.error("--every must be at least 1")
    cases = cases_of(args.data, "specimens", args.seed)
    trials = []
    for index in range(0, len(cases), args.every):
        case, other = cases[index], cases[index - 1]
        for name, psf in given_psfs(case.psf, other.psf).items():
            result = bd.deconvolve(case.observed, psf=psf, restorer="photon", **case.options)
            trials.append(Trial(name, case.gain(result.image) < HARMED_BELOW, result.doubtful))
    print_table(trials)


def given_psfs(true: Array, other: Array) -> dict[str, Array]:
    too_wide = {f"widened by {factor}": widened(true, factor) for factor in WIDENINGS}
    return {"true": true, **too_wide, "another case's": other}


def widened(psf: Array, factor: float) -> Array:
    """Magnified around its middle pixel, on a support that grows with it."""
    middle = len(psf) // 2
    reach = int(factor * middle)
    offsets = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    return normalised(ndimage.map_coordinates(psf, middle + offsets / factor).clip(0))


def print_table(trials: list[Trial]) -> None:
    groups: dict[str, list[Trial]] = {}
    for trial in trials:
        groups.setdefault(trial.psf_name, []).append(trial)
    groups["all"] = trials
    print(f"{'PSF':16}{'good':>8}{'doubtful':>10}{'harmed':>8}{'doubtful':>10}")
    for name, group in groups.items():
        good = [trial for trial in group if not trial.harmed]
        harmed = [trial for trial in group if trial.harmed]
        print(f"{name:16}{len(good):8}{_doubtful_share(good):>10}{len(harmed):8}{_doubtful_share(harmed):>10}")


def _doubtful_share(trials: list[Trial]) -> str:
    if not trials:
        return "-"
    return f"{np.mean([trial.doubtful for trial in trials]):.0%}"


if __name__ == "__main__":
    main()
