"""The PSF for a known image, as a quadratic programme on the PSF's own small grid.

Its steps are compiled loops that call the own FFT, so two searches seldom wait for the GIL. With a back end that
compiled loops cannot call, their counterparts in NumPy run instead, whose names end in `_plainly`.
"""

from functools import lru_cache

import numpy as np

from napari_blinddeconv.solver.arrays import TINY, Array, Mask, Shape, Spectrum, for_loops
from napari_blinddeconv.solver.compiled.compiling import compiled
from napari_blinddeconv.solver.compiled.emitting import FLOATS, LANES
from napari_blinddeconv.solver.compiled.fourier import Plan, forward, inverse
from napari_blinddeconv.solver.compiled.lanes import (
    load,
    load_flags,
    load_twice,
    scaled,
    store,
    summed,
    swapped,
    times,
    zeros,
)
from napari_blinddeconv.solver.compiled.simplex import project
from napari_blinddeconv.solver.model.recording import MaskedBlur
from napari_blinddeconv.solver.numerics import heartbeat, transforms
from napari_blinddeconv.solver.numerics.grid import Grid
from napari_blinddeconv.solver.numerics.spectra import power_of, squared

# Of one fit. Each starts from the PSF before it, so it need not converge.
_STEPS = 20
_ANY_SUM = 1e30
_NO_WHITENING = float("inf")
_LEAST_POWER = 1e-9  # of an image without edges, by which a misfit can be divided in float32


def normal_spectra(
    blur: MaskedBlur, edges: Array, psf: Array, damping: Array, whitening: float = _NO_WHITENING
) -> tuple[Array, Spectrum, float]:
    """What `PsfFit` takes to fit `M (psf * edges)` to the observed gradient, and the misfit over the edges' power.

    Hidden pixels are held at the present prediction. That bounds the masked cost from above and touches it at
    `psf`, so repeated fits reach its minimum. `damping` adds to the edges' power spectrum, and each frequency is
    weighted by `1 / (1 + |otf|^2 / whitening)`.
    """
    grid = blur.grid
    heartbeat.beat(3 * edges.size)
    if not grid.is_compiled_for(edges):
        return _spectra_plainly(blur, edges, psf, damping, whitening)
    otf = grid.otf(psf)
    edge_power, cross = np.zeros((2, *otf.shape), np.complex64)
    sums = np.zeros(2, np.float32)
    scratch = np.empty_like(otf), np.empty_like(otf), np.empty(grid.size, np.float32)
    for given in zip(edges.astype(np.float32, copy=False), blur.observed_gradient, blur.seen_gradient, strict=True):
        _add_axis(*for_loops((edge_power, cross, sums, *scratch, *given, otf, 1 / whitening, grid.plan)))
    if whitening < _NO_WHITENING:
        damping = damping / (1 + squared(otf) / np.float32(whitening))
    misfit, energy = sums.tolist()
    return (
        edge_power.real + np.asarray(damping, np.float32),
        cross,
        misfit / (energy + _LEAST_POWER * otf.size) / grid.size,
    )


class PsfFit:
    """The cost `psf' A psf / 2 - b' psf`, from the spectra of the correlations that make up A and b.

    Both are divided by the diagonal of A, so weights mean the same at every size and contrast.
    `cross` may be overwritten.
    """

    def __init__(self, grid: Grid, power: Array, cross: Spectrum, support: Shape) -> None:
        self._grid = _own_grid(support, transforms.chosen())
        correlation = grid.correlation(power, support)
        scale = np.float32(1 / max(float(correlation[tuple(n - 1 for n in support)]), TINY))
        self._power = self._grid.transform(self._grid.place(scale * correlation)).real.copy()
        self._target = scale * grid.cut(grid.invert(cross), support)

    @classmethod
    def to_gradient(cls, blur: MaskedBlur, edges: Array, psf: Array, variance: Array | float = 0.0) -> "PsfFit":
        """The fit of `M (psf * edges)` to the observed gradient.

        `variance` is the spectrum of the error in `edges`, for each pixel and summed over the axes: the cost
        is then the expected one.
        """
        uncertainty = np.count_nonzero(blur.seen_gradient) / len(edges) * np.asarray(variance)
        power, cross, _ = normal_spectra(blur, edges, psf, uncertainty)
        return cls(blur.grid, power, cross, psf.shape)

    def solve(self, start: Array, sparsity: Array | float = 0.0, most: float = _ANY_SUM, steps: int = _STEPS) -> Array:
        """A PSF with no negative values, an L1 weight of `sparsity` and a sum of at most `most`."""
        return self._solved(start, self._target - sparsity, most, False, steps)

    def solve_normalised(self, start: Array) -> Array:
        """A PSF with no negative values and a sum of 1."""
        return self._solved(start, self._target, 1.0, True, _STEPS)

    def _solved(self, start: Array, target: Array, total: float, exactly: bool, steps: int) -> Array:
        grid = self._grid
        psf = np.array(start, np.float32, order="C")
        target = np.ravel(target).astype(np.float32)
        step = 1 / max(float(self._power.max()), 1)
        if not grid.is_compiled_for(psf):
            return _descend_plainly(grid, psf, target, self._power, step, float(total), exactly, steps)
        scratch = *np.zeros((2, grid.size), np.float32), np.empty(2 * self._power.size, np.float32), psf.flatten()
        settings = grid.places(psf.shape), grid.plan, step, float(total), exactly, steps
        _descend(psf.ravel(), target, self._power.ravel(), *settings, *scratch)
        return psf


@lru_cache
def _own_grid(support: Shape, back_end: str) -> Grid:
    """One with room for all lags. A grid keeps its FFT, so the `back_end` is part of the cache's key."""
    return Grid([2 * n - 1 for n in support], (1.0,) * len(support))


def _spectra_plainly(
    blur: MaskedBlur, edges: Array, psf: Array, damping: Array, whitening: float
) -> tuple[Array, Spectrum, float]:
    grid = blur.grid
    otf = grid.otf(psf)
    weights = 1 / (1 + squared(otf) / np.float32(whitening))
    spectra = grid.transform(edges)
    predicted = grid.invert(spectra * otf)
    filled = grid.transform(np.where(blur.seen_gradient, blur.observed_gradient, predicted))
    edge_power = weights * power_of(spectra)
    power = weights * np.asarray(damping, np.float32) + edge_power
    cross = weights * (spectra.conj() * filled).sum(0)
    misfit = (weights * power_of(filled - spectra * otf)).sum() / (edge_power.sum() + _LEAST_POWER * otf.size)
    return power, cross, float(misfit) / grid.size


def _descend_plainly(
    grid: Grid, psf: Array, target: Array, power: Array, step: float, total: float, exactly: bool, steps: int
) -> Array:
    ahead = psf
    for index in range(steps):
        product = grid.cut(grid.invert(grid.transform(grid.place(ahead)) * power), psf.shape)
        moved = np.ascontiguousarray(ahead - step * (product - target.reshape(psf.shape)))
        project(moved.ravel(), total, exactly)
        ahead = moved + np.float32(index / (index + 3)) * (moved - psf)
        psf = moved
    return psf


@compiled
def _add_axis(
    power: Array, cross: Array, sums: Array, spectrum: Array, filled: Array, values: Array,
    edges: Array, observed: Array, seen: Mask, otf: Array, steepness: float, plan: Plan,
) -> None:  # fmt: skip
    """Add the edges along one axis to the two spectra, and to the `sums` of the misfit and of the edges' power.

    Spectra are given as floats. `spectrum`, `filled` and `values` are scratch space.
    """
    forward(edges, spectrum, plan)
    for i in range(0, otf.size, FLOATS):
        store(filled, i, times(load(spectrum, i), load(otf, i)))
    inverse(filled, values, plan)
    for i in range(0, values.size, FLOATS):
        store(values, i, load(values, i) + (load(observed, i) - load(values, i)) * load_flags(seen, i))
    forward(values, filled, plan)
    misfit = energy = zeros()
    for i in range(0, otf.size, FLOATS):
        own, transfer, wanted = load(spectrum, i), load(otf, i), load(filled, i)
        weight = 1.0 / (1.0 + steepness * (transfer * transfer + swapped(transfer * transfer)))
        squares, left = weight * own * own, wanted - times(own, transfer)
        store(power, i, load(power, i) + squares + swapped(squares))
        store(cross, i, load(cross, i) + weight * times(wanted, scaled(own, 1.0, -1.0)))
        misfit = misfit + weight * left * left
        energy = energy + squares
    sums[0] += summed(misfit)
    sums[1] += summed(energy)


@compiled
def _descend(
    psf: Array, target: Array, power: Array, places: Array, plan: Plan, step: float, total: float, exactly: bool,
    steps: int, padded: Array, product: Array, spectrum: Array, ahead: Array,
) -> None:  # fmt: skip
    """Accelerated proximal gradient steps, on flat arrays. The PSF's pixels lie at `places` in the grid.

    The last four arrays are scratch space, with zeros in `padded` and the PSF in `ahead`.
    """
    for index in range(steps):
        for i in range(psf.size):
            padded[np.uintp(places[i])] = ahead[i]
        forward(padded, spectrum, plan)
        for i in range(0, power.size, LANES):
            store(spectrum, 2 * i, load(spectrum, 2 * i) * load_twice(power, i))
        inverse(spectrum, product, plan)
        for i in range(psf.size):
            ahead[i] -= np.float32(step) * (product[np.uintp(places[i])] - target[i])
        project(ahead, total, exactly)
        momentum = np.float32(index / (index + 3))
        for i in range(psf.size):
            psf[i], ahead[i] = ahead[i], ahead[i] + momentum * (ahead[i] - psf[i])
