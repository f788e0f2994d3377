"""The periodic grid on which convolutions and differences are diagonal."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import fft

from napari_blinddeconv.solver import cores, kernels
from napari_blinddeconv.solver.arrays import Array, Shape, Spectrum


def power_of(spectra: Spectrum) -> Array:
    """The squared magnitude, summed over the leading axis."""
    return np.asarray((np.square(spectra.real) + np.square(spectra.imag)).sum(0))


def length_of(gradient: Array) -> Array:
    return np.asarray(np.sqrt(np.square(gradient).sum(0)))


class Grid:
    """A fast FFT size of at least `least`, for pixels whose sides are in the ratios of `spacing`.

    Transforms act on the last axes, so a leading axis is a batch.
    """

    def __init__(self, least: Sequence[int], spacing: Sequence[float]) -> None:
        self.shape: Shape = tuple(fft.next_fast_len(n, real=True) for n in least)
        self.size = math.prod(self.shape)
        self.rows = self.size // self.shape[-1]
        # A difference between planes that lie far apart stands for a gentler slope.
        self.weights = (min(spacing) / np.asarray(spacing)).astype(np.float32)
        self._axes = tuple(range(-len(self.shape), 0))

    @property
    def _threads(self) -> int:
        return cores.threads_for(self.size)

    def transform(self, values: Array) -> Spectrum:
        cores.pulse()
        return np.asarray(fft.rfftn(values, axes=self._axes, workers=self._threads))

    def invert(self, spectrum: Spectrum) -> Array:
        """The inverse of `transform`. It overwrites `spectrum`, which spares the copy that `irfftn` makes."""
        partial = fft.ifftn(spectrum, axes=self._axes[:-1], overwrite_x=True, workers=self._threads)
        return np.asarray(fft.irfft(partial, self.shape[-1], workers=self._threads))

    def window(self, support: Shape) -> tuple[Array, ...]:
        """The index of a kernel's pixels, with its centre on the grid's origin."""
        return np.ix_(*(np.arange(n) - n // 2 for n in support))

    def place(self, psf: Array) -> Array:
        placed = np.zeros(self.shape, np.float32)
        placed[self.window(psf.shape)] = psf
        return placed

    def otf(self, psf: Array) -> Spectrum:
        return self.transform(self.place(psf))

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
        return values if len(self.shape) == 3 else values[..., None, :, :]

    def run(self, kernel: Callable[..., None], count: int, *arguments: object) -> None:
        """Run a compiled kernel over `count` rows or pixels, on as many cores as pay off."""
        cores.pulse()
        cores.split(kernel, count, self._threads, *arguments)
