"""The network's PSF for a flat image, and what it expects of that PSF."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.learned import network
from napari_blinddeconv.solver.learned.signatures import signatures
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics.resampling import binned, resample

# The network knows cut-offs from about this many cycles per pixel on. A more finely sampled image is binned.
_LOWEST_CUTOFF = 0.17
_SMALLEST_SIDE = 80
_MOST_BINNING = 8


@dataclass(frozen=True)
class Forecast:
    """`gain` is in decibels, `error` is the RMS error of the transfer function, and `cutoff` is in cycles per pixel."""

    psf: Array
    gain: float
    error: float
    cutoff: float
    binning: int


def forecast(view: Observation, cutoff: float | None) -> Forecast:
    """`cutoff` is that of the stated optics."""
    values, seen, binning = view.values, view.seen, 1
    while True:
        rows = np.concatenate([signatures(values, seen), network.hints(values.size, cutoff and cutoff * binning)], 1)
        profiles, (gain, log_error, log_cutoff) = network.forward(_weights(), rows)
        is_too_fine = min(math.exp(log_cutoff), binning * (cutoff or 1)) < _LOWEST_CUTOFF
        if not is_too_fine or min(values.shape) < 2 * _SMALLEST_SIDE or binning == _MOST_BINNING:
            break
        values, seen, binning = binned(values, (2, 2)), binned(seen, (2, 2)) > 0.5, 2 * binning
    logarithms = profiles.ravel() @ network.from_polar() + network.OUTSIDE
    psf = np.exp(logarithms - logarithms.max()).reshape(network.SIDE, network.SIDE)
    if binning > 1:
        psf = resample(psf, [binning * network.SIDE | 1] * 2, [binning] * 2, zero_outside=True)
    return Forecast(psfs.normalised(psf), float(gain), math.exp(log_error), math.exp(log_cutoff) / binning, binning)


@cache
def _weights() -> dict[str, Array]:
    with network.WEIGHTS.open("rb") as file, np.load(file) as stored:
        return {name: value.astype(np.float32) if value.dtype.kind == "f" else value for name, value in stored.items()}
