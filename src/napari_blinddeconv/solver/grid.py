"""The periodic grid on which convolutions and differences are diagonal."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from napari_blinddeconv.solver import cores, fourier, kernels
from napari_blinddeconv.solver.arrays import Array, Shape, Spectrum
from napari_blinddeconv.solver.lanes import LANES


def power_of(spectra: Spectrum) -> Array:
    """The squared magnitude, summed over the leading axis."""
    power = np.empty(spectra.shape[1:], np.float32)
    kernels.add_powers(power.ravel(), _flat(spectra, np.complex64).reshape(len(spectra), -1))
    return power


def squared(spectrum: Spectrum) -> Array:
    return power_of(spectrum[None])


def length_of(gradient: Array) -> Array:
    return np.asarray(np.sqrt(np.square(gradient).sum(0)))


class Grid:
    """A fast FFT size of at least `least`, for pixels whose sides are in the ratios of `spacing`.

    Transforms act on the last axes, so a leading axis is a batch.
    """

    def __init__(self, least: Sequence[int], spacing: Sequence[float]) -> None:
        self.shape: Shape = tuple(
            fft.next_fast_len(n, real=True) for n in (*least[:-1], max(least[-1], fourier.SHORTEST_ROW))
        )
        self.size = math.prod(self.shape)
        self.rows = self.size // self.shape[-1]
        # A difference between planes that lie far apart stands for a gentler slope.
        self.weights = (min(spacing) / np.asarray(spacing)).astype(np.float32)
        self.halved: Shape = (*self.shape[:-1], self.shape[-1] // 2 + 1)  # the shape of a spectrum
        self.lines = tuple(part for n in (*self.shape[::-1], 1, 1)[:3] for part in fourier.line(n))
        self._last: tuple[Array, Spectrum] | None = None

    def transform(self, values: Array) -> Spectrum:
        spectrum = np.empty((*values.shape[:-1], self.halved[-1]), np.complex64)
        given, floats = _flat(values, np.float32), spectrum.ravel().view(np.float32)
        if cores.threads_for(self.size) == 1:
            fourier.forward(given, floats, self.lines)
        else:
            self.run(fourier.rows_forward, self._row_groups(given), given, floats, *self.lines[:3])
            self._along_columns(floats, False)
        return spectrum

    def invert(self, spectrum: Spectrum) -> Array:
        """The inverse of `transform`. It may overwrite `spectrum`."""
        values = np.empty((*spectrum.shape[:-1], self.shape[-1]), np.float32)
        floats, out = _flat(spectrum, np.complex64).view(np.float32), values.ravel()
        if cores.threads_for(self.size) == 1:
            fourier.inverse(floats, out, self.lines)
        else:
            self._along_columns(floats, True)
            self.run(fourier.rows_inverse, self._row_groups(out), floats, out, *self.lines[:3], 1 / self.size)
        return values

    def window(self, support: Shape) -> tuple[Array, ...]:
        """The index of a kernel's pixels, with its centre on the grid's origin."""
        return _window(tuple(support))

    def place(self, psf: Array) -> Array:
        placed = np.zeros(self.shape, np.float32)
        placed[self.window(psf.shape)] = psf
        return placed

    def otf(self, psf: Array) -> Spectrum:
        """The steps of an alternation ask for the same one, so it is shared, and must not be changed."""
        last = self._last
        if last is None or last[0].shape != psf.shape or (last[0] != psf).any():
            self._last = last = psf.copy(), self.transform(self.place(psf))
        return last[1]

    def correlation(self, power: Array, support: Shape) -> Array:
        """The autocorrelation with the spectrum `power`, at the lags that occur within `support`."""
        lags = self.window(tuple(2 * n - 1 for n in support))
        wrapped = tuple(index % n for index, n in zip(lags, self.shape, strict=True))
        return np.asarray(self.invert(power.astype(np.complex64))[wrapped])

    @property
    def frequencies(self) -> tuple[Array, ...]:
        """In cycles per pixel, one array for each axis. They broadcast to a spectrum's shape."""
        return np.ix_(*(fft.fftfreq(n) for n in self.shape[:-1]), fft.rfftfreq(self.shape[-1]))

    @cached_property
    def laplacian(self) -> Array:
        """The spectrum of `gradient_adjoint` after `gradient`."""
        pairs = zip(self.weights, self.frequencies, strict=True)
        return np.asarray(sum(np.float32(2 * w * np.sin(np.pi * f)) ** 2 for w, f in pairs), np.float32)

    def gradient(self, image: Array, out: Array | None = None) -> Array:
        """Forward differences, one array for each axis."""
        out = np.empty((len(self.shape), *self.shape), np.float32) if out is None else out
        self.run(kernels.differences, self.rows, self.planes(out), self.planes(image), self.weights)
        return out

    def gradient_adjoint(self, field: Array, out: Array | None = None) -> Array:
        out = np.empty(self.shape, np.float32) if out is None else out
        self.run(kernels.differences_adjoint, self.rows, self.planes(out), self.planes(field), self.weights)
        return out

    def planes(self, values: Array) -> Array:
        """A view with three spatial axes, as the compiled kernels take it."""
        return values if len(self.shape) == 3 else values.reshape(*values.shape[:-2], 1, *self.shape)

    def run(self, kernel: Callable[..., None], count: int, *arguments: object) -> None:
        """Run a compiled kernel over `count` rows or pixels, on as many cores as pay off."""
        cores.pulse()
        cores.split(kernel, count, cores.threads_for(self.size), *arguments)

    def _row_groups(self, values: Array) -> int:
        return -(-values.size // (fourier.ROWS * self.shape[-1]))

    def _along_columns(self, floats: Array, backward: bool) -> None:
        for axis in reversed(range(len(self.shape) - 1)):
            n, width = self.shape[axis], math.prod(self.halved[axis + 1 :])
            groups = floats.size // (2 * width * n) * -(-width // LANES)
            self.run(fourier.columns, groups, floats, width, *fourier.line(n), backward)


@lru_cache(64)
def _window(support: Shape) -> tuple[Array, ...]:
    return np.ix_(*(np.arange(n) - n // 2 for n in support))


def _flat(array: Array, dtype: type) -> Array:
    flat: Array = np.ascontiguousarray(array, dtype).ravel()
    return flat if flat.flags.writeable else flat.copy()
