"""Generated recordings, reduced to what the training needs."""

from functools import cache
from pathlib import Path

import numpy as np
from scipy import fft

from napari_blinddeconv.solver.learned.network import hints
from napari_blinddeconv.solver.learned.signatures import signatures
from napari_blinddeconv.solver.model.observation import Observation
from recordings import Recording, recording
from specimens import Array, Specimens

# Errors are summed over the frequencies of a grid with this side.
GRID = 48
_LAYERS = 180
_PER_STOCK = 1200
_SIDES = {96: 0.12, 144: 0.25, 192: 0.38, 256: 0.25}


def examples(folder: Path, seed: int, stocks: int, kind: str) -> list[Array]:
    """The network's inputs, the logarithms of the `spectra`, and the roots of the PSFs. They are kept in `folder`."""
    path = folder / f"{kind}{seed}.npz"
    if not path.exists():
        rng, found = np.random.default_rng(seed), []
        for _ in range(stocks):
            specimens = Specimens(rng, _LAYERS, kind)
            for _ in range(_PER_STOCK):
                found.append(_reduced(recording(specimens, rng, rng.choice(list(_SIDES), p=list(_SIDES.values())))))
        np.savez(path, *map(np.array, zip(*found, strict=True)))
    return list(np.load(path).values())


def _reduced(taken: Recording) -> list[Array]:
    values = Observation(taken.observed, taken.seen, np.zeros_like(taken.seen), (1.0, 1.0)).standardised()[0].values
    rows = np.concatenate([signatures(values, taken.seen), hints(values.size, taken.cutoff)], 1)
    return [part.astype(np.float16) for part in (rows, np.log(spectra(taken) + 1e-12), np.sqrt(taken.psf))]


def spectra(taken: Recording) -> Array:
    """The power of the specimen and of the noise on the grid."""
    bins, weights, taper = _binning(len(taken.truth))
    parts = (part / (taken.observed.std() + 1e-9) for part in (taken.truth, taken.noise))
    powers = (np.square(np.abs(fft.rfft2((part - part.mean()) * taper))).ravel() for part in parts)
    return np.stack([np.bincount(bins, power * weights) / np.bincount(bins, weights) for power in powers])


@cache
def _binning(side: int) -> tuple[Array, Array, Array]:
    """Blur spares the lowest frequencies, so within a bin the higher ones count more."""
    y, x = np.broadcast_arrays(fft.fftfreq(side)[:, None], fft.rfftfreq(side))
    bins = np.rint(y * GRID).astype(int) % GRID * (GRID // 2 + 1) + np.rint(x * GRID).astype(int)
    ramp = np.minimum((side / 2 - np.abs(np.arange(side) + 0.5 - side / 2)) / 10, 1).astype(np.float32)
    taper = np.outer(ramp, ramp)
    return bins.ravel(), (np.sin(np.pi * y) ** 2 + np.sin(np.pi * x) ** 2).ravel(), taper / np.linalg.norm(taper)
