"""The network from an image's signatures to its PSF.

It treats all directions alike, so a turned or mirrored image gets a turned or mirrored PSF. Only operators that NumPy
and PyTorch share are used, so `benchmarks/training` fits this very code.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from scipy import special

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.learned.signatures import DIRECTIONS, FREQUENCIES, sector_of, signatures
from napari_blinddeconv.solver.measures.comparing import distance
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics.resampling import binned, resample

# The PSF's side in pixels. The weights were fitted for it, and for the radii.
SIDE = 41
# The PSF's logarithm is given at these distances from its middle, in each direction.
RADII = np.array([0, 1, 2, 3, 4, 5, 6, 7, 8.2, 9.7, 11.5, 14, 17, 21])
# Added to the logarithm, this leaves the corners dark.
OUTSIDE = -30 * (np.hypot(*np.indices((SIDE, SIDE)) - SIDE // 2).ravel() > RADII[-1]).astype(np.float32)
# No image shows for sure whether its glow is haze or the specimen's own. So two networks are averaged, which were
# fitted to scenes that seldom and often have haze.
WEIGHTS = {name: files(__package__) / f"{name}.npz" for name in ("clear", "hazy")}
_SHARES = np.array([0.25, 0.75])  # more of the second suits real widefield images, and fewer of those without haze

Tensor = Any  # of NumPy or of PyTorch
# The network knows cut-offs from about this many cycles per pixel on. A more finely sampled image is binned.
_LOWEST_CUTOFF = 0.17
_SMALLEST_SIDE = 80
_MOST_BINNING = 8


def forward(weights: Mapping[str, Tensor], rows: Tensor) -> tuple[Tensor, Tensor]:
    """From a row for each direction: the PSF's logarithm by direction and radius, and a summary of the whole."""
    rows = (rows - weights["middle"]) * weights["scale"]
    common = rows.mean(-2, keepdims=True)
    state = common @ weights["common"] + (rows - common) @ weights["own"]
    for block in range(len(weights["direct"])):
        unit = _normalised(state)
        gains = weights["gains"][block][weights["orders"]]
        mixed = weights["harmonics"].T @ (gains * (weights["harmonics"] @ unit))
        hidden = unit @ weights["direct"][block] + mixed @ weights["mixed"][block] + weights["bias"][block]
        state = state + hidden.clip(0) @ weights["back"][block]
    unit = _normalised(state)
    return unit @ weights["profile"] + weights["usual"], unit.mean(-2) @ weights["summary"] + weights["typical"]


def _normalised(state: Tensor) -> Tensor:
    return state * ((state * state).mean(-1, keepdims=True) + 1e-6) ** -0.5


def hints(pixels: int, cutoff: float | None) -> Array:
    """The columns that tell the image's size, and the cut-off of its optics in cycles per pixel if that is known."""
    mtf = (1 - FREQUENCIES / cutoff).clip(0) if cutoff else np.zeros(len(FREQUENCIES))
    row = [np.log(min(pixels, 300**2)), cutoff is not None, np.log(cutoff / 0.35) if cutoff else 0, *mtf]
    return np.tile(np.array(row, np.float32), (DIRECTIONS, 1))


@cache
def from_polar() -> Array:
    """The matrix that takes values by direction and radius to the pixels of a PSF."""
    y, x = (along.ravel() for along in np.indices((SIDE, SIDE)) - SIDE // 2)
    ring = np.interp(np.hypot(y, x), RADII, np.arange(len(RADII)))
    sector = sector_of(y, x)
    turn = (sector - np.arange(DIRECTIONS)[:, None] + DIRECTIONS / 2) % DIRECTIONS - DIRECTIONS / 2
    by_sector = np.where((y == 0) & (x == 0), 1 / DIRECTIONS, (1 - np.abs(turn)).clip(0))
    by_ring = (1 - np.abs(ring - np.arange(len(RADII))[:, None])).clip(0)
    return np.asarray((by_sector[:, None] * by_ring).reshape(-1, SIDE * SIDE), np.float32)


@dataclass(frozen=True)
class Prediction:
    """`gain` is in decibels, `error` is the RMS error of the transfer function, and `cutoff` is in cycles per pixel."""

    psf: Array
    gain: float
    error: float
    cutoff: float
    binning: int


def predicted(view: Observation, cutoff: float | None) -> Prediction:
    """`cutoff` is that of the stated optics."""
    values, seen, binning = view.values, view.seen, 1
    while True:
        rows = np.concatenate([signatures(values, seen), hints(values.size, cutoff and cutoff * binning)], 1)
        profiles, summaries = zip(*(forward(_weights(name), rows) for name in WEIGHTS), strict=True)
        gain, log_error, log_cutoff = _SHARES @ summaries
        is_too_fine = min(math.exp(log_cutoff), binning * (cutoff or 1)) < _LOWEST_CUTOFF
        if not is_too_fine or min(values.shape) < 2 * _SMALLEST_SIDE or binning == _MOST_BINNING:
            break
        values, seen, binning = binned(values, (2, 2)), binned(seen, (2, 2)) > 0.5, 2 * binning
    logarithms = np.reshape(profiles, (len(WEIGHTS), -1)) @ from_polar() + OUTSIDE
    both = special.softmax(logarithms, axis=1).reshape(-1, SIDE, SIDE)
    psf = np.tensordot(_SHARES, both, 1)
    error = math.hypot(math.exp(log_error), distance(both[0], both[1]) / 2)  # where they disagree, neither is sure
    if binning > 1:
        psf = resample(psf, [binning * SIDE | 1] * 2, [binning] * 2, zero_outside=True)
    return Prediction(psfs.normalised(psf), float(gain), error, math.exp(log_cutoff) / binning, binning)


@cache
def _weights(name: str) -> dict[str, Array]:
    with WEIGHTS[name].open("rb") as file, np.load(file) as stored:
        return {key: value.astype(np.float32) if value.dtype.kind == "f" else value for key, value in stored.items()}
