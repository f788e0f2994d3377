"""Reproduce the papers' tables and figures: python benchmarks/papers.py DATA"""

import argparse
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import napari_blinddeconv as bd
from napari_blinddeconv import evaluation
from score import DATA_HELP, cases_of, scored, summary

METHODS = (
    "map-admm", "decomposition", "probe", "log-mm", "log-primal-dual", "marginal-sparse", "marginal-gaussian",
    "edge-reweighted", "naive-map",
)  # fmt: skip


def main() -> None:
    parts = {"methods": methods, "saturation": saturation, "calibration": calibration, "analyses": analyses}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help=DATA_HELP)
    parser.add_argument("--only", choices=parts, action="append")
    parser.add_argument("--plots", type=Path, default=Path(__file__).parents[1] / "docs" / "images")
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    args.plots.mkdir(parents=True, exist_ok=True)
    for name in args.only or parts:
        parts[name](args.data, args.plots, args.jobs)


def methods(data: Path, plots: Path, jobs: int) -> None:
    """Levin's figure 9, Xu's table 1 and figure 3, Perrone's figure 1 and Zon's table 1."""
    cases, keys = cases_of(data, "levin"), ("ratio", "median_ratio", "under_2", "under_3", "ssd", "psnr", "ffts")
    restorers = {name: "inverse" if name == "probe" else "auto" for name in METHODS}
    found = {name: scored(cases, {"method": name, "restorer": restorers[name]}, "size", jobs) for name in METHODS}
    _table(["method", *keys], ([name, *(summary(rows)[key] for key in keys)] for name, rows in found.items()))
    errors = np.reshape([row["ssd"] for row in found["decomposition"].values()], (4, 8))
    header = ["decomposition's ssd", *(f"k{k}" for k in range(1, 9)), "mean"]
    _table(header, ([f"im{i + 1}", *row, row.mean()] for i, row in enumerate(errors)))
    ratios = {name: [row["ratio"] for row in rows.values()] for name, rows in found.items()}
    evaluation.plot_cumulative_histogram(ratios).savefig(plots / "error-ratios.png")


def saturation(data: Path, plots: Path, jobs: int) -> None:
    """Kotera and Šroubek's figure 4."""
    cases = cases_of(data, "clipped")
    levels = list(dict.fromkeys(case.name.split("_")[0] for case in cases))
    figure, means = Figure(figsize=(7, 3.2), layout="constrained"), {}
    axes = figure.subplots()
    for offset, (label, level) in zip((-0.2, 0.2), {"left out": "auto", "ignored": None}.items(), strict=True):
        rows = scored(cases, {"method": "map-admm", "saturation": level}, "size", jobs)
        means[label] = [np.mean([s["ratio"] for name, s in rows.items() if name.startswith(at)]) for at in levels]
        axes.bar(np.arange(len(levels)) + offset, means[label], 0.4, label=f"Saturated pixels {label}")
    axes.set(xticks=range(len(levels)), xticklabels=levels, ylabel="Mean error ratio")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(plots / "saturation.png")
    _table(["saturated pixels", *levels], ([label, *values] for label, values in means.items()))


def calibration(data: Path, plots: Path, jobs: int) -> None:
    """Levin's section 4.2: his PSFs, measured anew from his pairs."""
    found = [
        evaluation.psf_similarity(evaluation.calibrate_psf(c.truth, c.observed, max(c.psf.shape) + 4), c.psf)
        for c in cases_of(data, "levin")
    ]
    _table(["calibration", "mean", "worst"], [["similarity", np.mean(found), min(found)]])


def analyses(data: Path, plots: Path, jobs: int) -> None:
    """Levin's figures 2, 5, 6 and 15, and Zon's figure 5."""
    case = cases_of(data, "levin")[0]
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    (scores, samples), (surface, oracle) = figure.subplots(2, 2)
    boxes = evaluation.score_box_widths(case.truth)
    for name, rows in boxes.scores.items():
        mean = np.ma.masked_invalid(rows.mean(0))
        scores.plot(boxes.widths, (mean - mean.min()) / np.ptp(mean.compressed()), label=name)
    scores.set(title="Scores for a box of width 5", xlabel="Width", ylabel="Score, scaled")
    for count in (1, 5, 20, 100):
        samples.plot(boxes.widths, boxes.posterior(count).mean(0), label=f"from {count}")
    samples.set(title="Certainty from more signals", xlabel="Width", ylabel="Probability")
    blurred = np.lib.stride_tricks.sliding_window_view(case.truth, 13, axis=1).mean(-1)
    widths, weights = range(1, 17, 2), (10, 100, 1000, 10_000)
    for weight, row in zip(weights, evaluation.joint_map_scores(blurred, widths, weights), strict=True):
        surface.plot(widths, row / row.min(), label=f"weight {weight}")
    surface.set(title="Joint MAP for a box of width 13", xlabel="Width", ylabel="Score over the best")
    errors = evaluation.oracle_errors(case.truth, bd.gaussian_psf((13, 13), 3.5), noise=0.001, rounds=4)
    for label, values, style in (("predicted", errors.predicted, "-"), ("measured", errors.measured, "o")):
        oracle.plot(range(1, 5), -10 * np.log10(values), style, label=label)
    oracle.set(title="PROBE with an oracle", xlabel="Round", ylabel="PSNR (dB)", xticks=range(1, 5))
    for axes in figure.axes:
        axes.legend(fontsize=8, ncols=2)
    figure.savefig(plots / "analyses.png", dpi=80)
    _table(["approach", *boxes.best], [["width", *map(str, boxes.best.values())]])
    _table(["window", "15", "25", "45"], [["share that favours sharp", *evaluation.sharp_window_share(case.truth)]])


def _table(header: list[str], rows: Iterable[list[str | float]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(c if isinstance(c, str) else f"{c:.{0 if c > 500 else 2}f}" for c in row), "|")
    print(flush=True)


if __name__ == "__main__":
    main()
