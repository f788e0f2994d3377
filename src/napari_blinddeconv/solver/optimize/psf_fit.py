"""The PSF for a known image, as a quadratic programme on the PSF's own small grid.

Each of the three steps is one compiled loop that calls the own FFT. With a back end that compiled loops cannot call,
its counterpart in NumPy runs instead, whose name ends in `_plainly`.
"""

from functools import lru_cache

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Mask, Shape, Spectrum, floats
from napari_blinddeconv.solver.compiled.compiling import compiled, inlined
from napari_blinddeconv.solver.compiled.fourier import Plans, forward, inverse, size_of
from napari_blinddeconv.solver.compiled.simplex import project
from napari_blinddeconv.solver.model.operator import MaskedBlur
from napari_blinddeconv.solver.numerics import heartbeat, transforms
from napari_blinddeconv.solver.numerics.grid import Grid
from napari_blinddeconv.solver.numerics.spectra import power_of, squared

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
    heartbeat.pulse()
    grid = blur.grid
    if grid.plans is None:
        return _spectra_plainly(blur, edges, psf, damping, whitening)
    power = np.full(grid.halved, damping, np.float32)
    cross = np.zeros(grid.halved, np.complex64)
    by_axis = len(edges), -1
    given = np.asarray(edges, np.float32).reshape(by_axis)
    observed = blur.observed_gradient.reshape(by_axis)
    seen = blur.seen_gradient.reshape(by_axis)
    otf = grid.otf(psf).ravel()
    misfit = _spectra(power.ravel(), cross.ravel(), given, observed, seen, otf, 1 / whitening, grid.plans)
    return power, cross, misfit / grid.size


class PsfFit:
    """The cost `psf' A psf / 2 - b' psf`, from the spectra of the correlations that make up A and b.

    Both are divided by the diagonal of A, so weights mean the same at every size and contrast.
    `cross` may be overwritten.
    """

    def __init__(self, grid: Grid, power: Array, cross: Spectrum, support: Shape) -> None:
        self._grid = _own_grid(support, transforms.chosen())
        lags = tuple(2 * n - 1 for n in support)
        if grid.plans is None or self._grid.plans is None:
            self._power, self._target = _reduce_plainly(grid, self._grid, power, cross, support)
            return
        self._power = np.empty(self._grid.halved, np.float32)
        self._target = np.empty(support, np.float32)
        _reduce(
            self._power.ravel(),
            self._target.ravel(),
            floats(power.astype(np.complex64)),
            floats(np.asarray(cross, np.complex64)),
            grid.plans,
            self._grid.plans,
            grid.places(lags),
            self._grid.places(lags),
            grid.places(support),
        )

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
        if grid.plans is None:
            return _descend_plainly(grid, psf, target.reshape(psf.shape), self._power, float(total), exactly, steps)
        places = grid.places(psf.shape)
        _descend(psf.ravel(), target, self._power.ravel(), places, grid.plans, float(total), exactly, steps)
        return psf


@lru_cache(64)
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
    misfit = (weights * power_of(filled - spectra * otf)).sum() / (edge_power.sum() + 1e-9 * otf.size)
    return power, cross, float(misfit) / grid.size


def _reduce_plainly(grid: Grid, own_grid: Grid, power: Array, cross: Spectrum, support: Shape) -> tuple[Array, Array]:
    correlation = grid.correlation(power, support)
    at_zero_lag = float(correlation[tuple(n - 1 for n in support)])
    scale = np.float32(1 / max(at_zero_lag, 1e-20))
    own_power = own_grid.transform(own_grid.place(scale * correlation)).real
    return own_power, scale * grid.cut(grid.invert(cross), support)


def _descend_plainly(
    grid: Grid, psf: Array, target: Array, power: Array, total: float, exactly: bool, steps: int
) -> Array:
    ahead = psf
    step = np.float32(1 / max(power.max(), 1))
    for index in range(steps):
        product = grid.cut(grid.invert(grid.transform(grid.place(ahead)) * power), psf.shape)
        moved = np.ascontiguousarray(ahead - step * (product - target))
        project(moved.ravel(), total, exactly)
        ahead = moved + np.float32(index / (index + 3)) * (moved - psf)
        psf = moved
    return psf


@compiled
def _spectra(
    power: Array,
    cross: Spectrum,
    edges: Array,
    observed: Array,
    seen: Mask,
    otf: Spectrum,
    steepness: float,
    plans: Plans,
) -> float:
    """Complete `power` and `cross`, and return the misfit over the edges' power."""
    spectrum = np.empty_like(otf)
    filled = np.empty_like(otf)
    values = np.empty(edges.shape[1], np.float32)
    weights = np.empty_like(power)
    misfit = np.float32(0)
    energy = np.float32(0)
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
            misfit += weights[i] * _squared(filled[i] - spectrum[i] * otf[i])
            energy += own
    return float(misfit / (energy + 1e-9 * otf.size))


@compiled
def _reduce(
    own_power: Array,
    target: Array,
    power: Array,
    cross: Array,
    plans: Plans,
    own_plans: Plans,
    lags: Array,
    own_lags: Array,
    places: Array,
) -> None:
    """From the image's grid to the PSF's. It overwrites `power` and `cross`."""
    values = np.empty(size_of(plans), np.float32)
    own = np.zeros(size_of(own_plans), np.float32)
    inverse(power, values, plans)
    scale = np.float32(1 / max(values[0], 1e-20))
    spectrum = np.empty(2 * own_power.size, np.float32)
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
    psf: Array,
    target: Array,
    power: Array,
    places: Array,
    plans: Plans,
    total: float,
    exactly: bool,
    steps: int,
) -> None:
    """Accelerated proximal gradient steps, on flat arrays. The PSF's pixels lie at `places` in the grid."""
    padded = np.zeros(size_of(plans), np.float32)
    spectrum = np.empty(2 * power.size, np.float32)
    product = np.empty_like(padded)
    ahead = psf.copy()
    step = np.float32(1 / max(power.max(), 1))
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
