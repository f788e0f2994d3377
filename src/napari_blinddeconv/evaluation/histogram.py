"""The cumulative histogram of error ratios, by which the papers compare methods."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from napari_blinddeconv.evaluation import inputs
from napari_blinddeconv.solver.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def cumulative_histogram(ratios: ArrayLike, thresholds: ArrayLike = (1.5, 2, 2.5, 3, 3.5, 4)) -> Array:
    """For each threshold, the share of the ratios that are under it."""
    values = inputs.grey("ratios", ratios, (1,), finite=False)
    limits = inputs.grey("thresholds", thresholds, (1,))
    return np.asarray((values < limits[:, None]).mean(1))


def plot_cumulative_histogram(ratios: Mapping[str, ArrayLike], *, largest: float = 5.0) -> Figure:
    """A Matplotlib figure with one curve for each named list of ratios. Save it with `savefig`."""
    from matplotlib.figure import Figure  # slow to import

    thresholds = np.linspace(1, inputs.positive("largest", largest), 400)
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for index, (name, values) in enumerate(ratios.items()):
        shares = 100 * cumulative_histogram(values, thresholds)
        axes.plot(thresholds, shares, label=name, linestyle=("-", "--", ":")[index % 3])
    axes.set(xlabel="Error ratio", ylabel="Cases under it (%)", xlim=(1, largest), ylim=(0, 102))
    axes.grid(alpha=0.3)
    if ratios:
        figure.legend(loc="outside right center", frameon=False)
    return figure
