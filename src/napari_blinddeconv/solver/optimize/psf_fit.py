"""The PSF for a known image, as a quadratic programme on the PSF's own small grid."""

from functools import lru_cache

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Mask, Shape, Spectrum, floats
from napari_blinddeconv.solver.compiled.compiling import compiled, inlined
from napari_blinddeconv.solver.compiled.fourier import Plans, forward, inverse, size_of
from napari_blinddeconv.solver.compiled.simplex import project
from napari_blinddeconv.solver.model.operator import MaskedBlur
from napari_blinddeconv.solver.numerics import heartbeat
from napari_blinddeconv.solver.numerics.grid import Grid

_STEPS = 20
_ANY_SUM = 1e30
_NO_WHITENING = float("inf")


def normal_spectra(
    blur: MaskedBlur, edges: Array, psf: Array, damping: Array, whitening: float = _NO_WHITENING
) -> tuple[Array, Spectrum, float]:
    """What `PsfFit` takes to fit `M (psf * edges)` to the observed gradient, and the misfit over the edges' power.

    Hidden pixels are held at the present prediction. That bounds the masked cost from above and touches it at
    `psf`, so repeated fits reach its minimum. `damping` adds to the edges' power spectrum, and each frequency is
    weighted by `1 / (1 + |otf|^2 / whitening)`.
    """
    grid, axes = blur.grid, len(edges)
    power, cross = np.full(grid.halved, damping, np.float32), np.zeros(grid.halved, np.complex64)
    given, observed = np.asarray(edges, np.float32).reshape(axes, -1), blur.observed_gradient.reshape(axes, -1)
    seen = blur.seen_gradient.reshape(axes, -1)
    heartbeat.pulse()
    misfit = _spectra(
        power.ravel(), cross.ravel(), given, observed, seen, grid.otf(psf).ravel(), 1 / whitening, grid.plans
    )
    return power, cross, misfit / grid.size


class PsfFit:
    """The cost `psf' A psf / 2 - b' psf`, from the spectra of the correlations that make up A and b.

    Both are divided by the diagonal of A, so weights mean the same at every size and contrast.
    """

    def __init__(self, grid: Grid, power: Array, cross: Spectrum, support: Shape) -> None:
        self._grid = _own_grid(support)
        self._power, self._target = np.empty(self._grid.halved, np.float32), np.empty(support, np.float32)
        lags = tuple(2 * n - 1 for n in support)
        _reduce(
            self._power.ravel(), self._target.ravel(), floats(power.astype(np.complex64)),
            floats(np.asarray(cross, np.complex64)), grid.plans, self._grid.plans, grid.places(lags),
            self._grid.places(lags), grid.places(support),
        )  # fmt: skip

    @classmethod
    def to_gradient(cls, blur: MaskedBlur, edges: Array, psf: Array, variance: Array | float = 0.0) -> "PsfFit":
        """The fit of `M (psf * edges)` to the observed gradient.

        `variance` is the spectrum of the error in `edges`, for each pixel and summed over the axes: the cost
        is then the expected one.
        """
        uncertainty = np.count_nonzero(blur.seen_gradient) / len(edges) * np.asarray(variance)
        return cls(blur.grid, *normal_spectra(blur, edges, psf, uncertainty)[:2], psf.shape)

    def solve(self, start: Array, sparsity: Array | float = 0.0, most: float = _ANY_SUM, steps: int = _STEPS) -> Array:
        """A PSF with no negative values, an L1 weight of `sparsity` and a sum of at most `most`."""
        return self._solved(start, self._target - sparsity, most, False, steps)

    def solve_normalised(self, start: Array) -> Array:
        """A PSF with no negative values and a sum of 1."""
        return self._solved(start, self._target, 1.0, True, _STEPS)

    def _solved(self, start: Array, target: Array, total: float, exactly: bool, steps: int) -> Array:
        psf, grid = np.array(start, np.float32, order="C"), self._grid
        arrays = psf.ravel(), np.ravel(target).astype(np.float32), self._power.ravel(), grid.places(psf.shape)
        _descend(*arrays, grid.plans, float(total), exactly, steps)
        return psf


@lru_cache(64)
def _own_grid(support: Shape) -> Grid:
    """One with room for all lags."""
    return Grid([2 * n - 1 for n in support], (1.0,) * len(support))


@compiled
def _spectra(
    power: Array, cross: Spectrum, edges: Array, observed: Array, seen: Mask, otf: Spectrum, steepness: float,
    plans: Plans,
) -> float:  # fmt: skip
    spectrum, filled, values = np.empty_like(otf), np.empty_like(otf), np.empty(edges.shape[1], np.float32)
    weights, misfit, energy = np.empty_like(power), np.float32(0), np.float32(0)
    for i in range(otf.size):
        weights[i] = np.float32(1) / (np.float32(1) + np.float32(steepness) * _squared(otf[i]))
        power[i] *= weights[i]
    for axis in range(len(edges)):
        forward(edges[axis], spectrum.view(np.float32), plans)
        for i in range(otf.size):
            filled[i] = spectrum[i] * otf[i]
        inverse(filled.view(np.float32), values, plans)
        known, mask = observed[axis], seen[axis]
        for i in range(values.size):
            values[i] = known[i] if mask[i] else values[i]
        forward(values, filled.view(np.float32), plans)
        for i in range(otf.size):
            own = weights[i] * _squared(spectrum[i])
            power[i] += own
            cross[i] += weights[i] * (spectrum[i].conjugate() * filled[i])
            misfit, energy = misfit + weights[i] * _squared(filled[i] - spectrum[i] * otf[i]), energy + own
    return float(misfit / (energy + 1e-9 * otf.size))


@compiled
def _reduce(
    own_power: Array, target: Array, power: Array, cross: Array, plans: Plans, own_plans: Plans, lags: Array,
    own_lags: Array, places: Array,
) -> None:  # fmt: skip
    """From the image's grid to the PSF's. It overwrites `power` and `cross`."""
    values, own = np.empty(size_of(plans), np.float32), np.zeros(size_of(own_plans), np.float32)
    inverse(power, values, plans)
    scale, spectrum = np.float32(1 / max(values[0], 1e-20)), np.empty(2 * own_power.size, np.float32)
    for i in range(lags.size):
        own[own_lags[i]] = scale * values[lags[i]]
    forward(own, spectrum, own_plans)
    for i in range(own_power.size):
        own_power[i] = spectrum[2 * i]
    inverse(cross, values, plans)
    for i in range(target.size):
        target[i] = scale * values[places[i]]


@inlined
def _squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@compiled
def _descend(
    psf: Array, target: Array, power: Array, places: Array, plans: Plans, total: float, exactly: bool,
    steps: int,
) -> None:  # fmt: skip
    """Accelerated proximal gradient steps, on flat arrays. The PSF's pixels lie at `places` in the grid."""
    padded, spectrum = np.zeros(size_of(plans), np.float32), np.empty(2 * power.size, np.float32)
    product = np.empty_like(padded)
    ahead, step = psf.copy(), np.float32(1 / max(power.max(), 1))
    for index in range(steps):
        for i in range(psf.size):
            padded[places[i]] = ahead[i]
        forward(padded, spectrum, plans)
        for i in range(power.size):
            spectrum[2 * i] *= power[i]
            spectrum[2 * i + 1] *= power[i]
        inverse(spectrum, product, plans)
        for i in range(psf.size):
            ahead[i] -= step * (product[places[i]] - target[i])
        project(ahead, total, exactly)
        momentum = np.float32(index / (index + 3))
        for i in range(psf.size):
            psf[i], ahead[i] = ahead[i], ahead[i] + momentum * (ahead[i] - psf[i])
