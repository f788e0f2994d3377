"""The periodic grid on which convolutions and differences are diagonal. It is also the solver's back end.

A step of an iteration is written as array expressions, which run on the arrays of any library. `faster_as` names a
compiled loop that does the same in one pass, and that runs in its place on NumPy's arrays.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, wraps
from typing import Any, TypeVar, cast

import numpy as np
from scipy import fft

from napari_blinddeconv.solver.arrays import Array, Shape, Spectrum, flat, for_loops, namespace
from napari_blinddeconv.solver.compiled import stencils
from napari_blinddeconv.solver.compiled.emitting import FLOATS
from napari_blinddeconv.solver.compiled.fourier import Plan
from napari_blinddeconv.solver.numerics import cores
from napari_blinddeconv.solver.numerics.transforms import Filter, LibraryFft, OwnFft, own_fft, spectrum_shape

Step = TypeVar("Step", bound=Callable[..., None])


def faster_as(loop: Callable[..., None]) -> Callable[[Step], Step]:
    """For a step that takes a `Grid` and changes arrays on it. `loop` takes a range of rows and the lattice instead."""

    def decorate(step: Step) -> Step:
        @wraps(step)
        def run(grid: "Grid", *arguments: Any) -> None:
            if grid.is_compiled_for(arguments[0]):
                cores.run(loop, grid.rows, grid.size, grid.lattice, *for_loops(arguments))
            else:
                step(grid, *arguments)

        return cast("Step", run)

    return decorate


def length_of(gradient: Array) -> Array:
    return np.asarray(np.sqrt(np.square(gradient).sum(0)))


def fast_side(least: int, is_row: bool) -> int:
    """A length whose FFT is fast. A row also holds a whole number of the compiled loops' vectors."""
    step = FLOATS if is_row else 1
    return step * int(fft.next_fast_len(-(-least // step), real=True))


def fast_shape(least: Sequence[int]) -> Shape:
    return tuple(fast_side(n, axis == len(least) - 1) for axis, n in enumerate(least))


class Grid:
    """A fast FFT size of at least `least`, for pixels whose sides are in the ratios of `spacing`.

    Transforms act on the last axes, so a leading axis is a batch. `xp` makes the grid's arrays, on any device.
    """

    def __init__(self, least: Sequence[int], spacing: Sequence[float], xp: Any = np) -> None:
        self.xp = xp
        self.shape: Shape = fast_shape(least)
        self.size = math.prod(self.shape)
        self.rows = self.size // self.shape[-1]
        # A difference between planes that lie far apart stands for a gentler slope.
        self.weights = (min(spacing) / np.asarray(spacing)).astype(np.float32)
        depth, height, width = (0, *self.shape)[-3:]
        along_z, along_y, along_x = (0.0, *self.weights.tolist())[-3:]
        self.lattice = stencils.Lattice(depth, height, width, along_z, along_y, along_x)
        self.halved: Shape = spectrum_shape(self.shape, xp)
        self._own = own_fft(self.shape) if xp is np else None
        self._last: tuple[tuple[Shape, bytes], Spectrum] | None = None

    @property
    def plan(self) -> Plan:
        """What a compiled loop needs to transform by itself."""
        assert self._own is not None
        return self._own.plan

    def is_compiled_for(self, values: Array) -> bool:
        return self._own is not None and isinstance(values, np.ndarray)

    def transform(self, values: Array) -> Spectrum:
        return self._fft_for(values).transform(values)

    def invert(self, spectra: Spectrum) -> Array:
        """The inverse of `transform`. It may overwrite `spectra`."""
        return self._fft_for(spectra).invert(spectra)

    def filtered(self, values: Array, factors: Spectrum) -> Array:
        spectrum = self.transform(values)
        spectrum *= factors
        return self.invert(spectrum)

    def filters(self, spectrum: Spectrum, frame: Shape, back: Spectrum | None = None) -> tuple[Filter, Filter]:
        """See `OwnFft.filters`."""
        assert self._own is not None
        return self._own.filters(spectrum, frame, back)

    def _fft_for(self, values: Array) -> OwnFft | LibraryFft:
        return self._own if self._own and self.is_compiled_for(values) else LibraryFft(self.shape)

    def places(self, support: Shape) -> Array:
        """The flat indices of a PSF's pixels, with its centre on the grid's origin."""
        return places(self.shape, tuple(support))

    def place(self, psf: Array) -> Array:
        """What reaches beyond the grid wraps around it."""
        # For another device it is folded into as small a box as will do, and only that is sent.
        box = self.shape if self.xp is np else tuple(map(min, psf.shape, self.shape))
        folded = np.zeros(math.prod(box), np.float32)
        np.add.at(folded, places(box, psf.shape), flat(psf, np.float32))
        if self.xp is np:
            return folded.reshape(box)
        placed = self.xp.zeros(self.shape, dtype=self.xp.float32)
        placed[tuple(map(slice, box))] = self.xp.asarray(fft.fftshift(folded.reshape(box)))
        return cast("Array", self.xp.roll(placed, tuple(-(n // 2) for n in box), axis=tuple(range(len(box)))))

    def cut(self, values: Array, support: Shape) -> Array:
        """The inverse of `place`."""
        batch = values.shape[: -len(support)]
        return values.reshape(*batch, -1).take(self.places(support), -1).reshape(*batch, *support)

    def otf(self, psf: Array) -> Spectrum:
        """The PSF's spectrum. The latest is cached for the steps of an alternation, so callers must not change it."""
        key, last = (psf.shape, psf.tobytes()), self._last
        if last is None or last[0] != key:
            self._last = last = key, self.transform(self.place(psf))
        return last[1]

    def correlation(self, power: Array, support: Shape) -> Array:
        """The autocorrelation with the spectrum `power`, at the lags that occur within `support`."""
        return self.cut(self.invert(power.astype(np.complex64)), tuple(2 * n - 1 for n in support))

    @property
    def frequencies(self) -> tuple[Array, ...]:
        """In cycles per pixel, one array for each axis. They broadcast to a spectrum's shape, and are shared."""
        return _frequencies(self.shape, self.halved[-1])

    @property
    def multiplicity(self) -> Array:
        """For each column of a spectrum, how many of the whole spectrum's it stands for: 2, 1, or 0 for filling."""
        along_x = self.frequencies[-1].ravel()
        return np.asarray((along_x >= 0) * (1 + (along_x % 0.5 != 0)))

    @cached_property
    def laplacian(self) -> Array:
        """The spectrum of `gradient_adjoint` after `gradient`."""
        pairs = zip(self.weights, self.frequencies, strict=True)
        return cast("Array", sum(self.xp.asarray(np.float32(2 * w * np.sin(np.pi * f)) ** 2) for w, f in pairs))

    def gradient(self, image: Array) -> Array:
        """Forward differences, one array for each axis."""
        xp = self.xp
        slopes = xp.empty((len(self.shape), *self.shape), dtype=xp.float32)
        differences(self, slopes, xp.asarray(image, dtype=xp.float32))
        return cast("Array", slopes)

    def gradient_adjoint(self, slopes: Array) -> Array:
        xp = self.xp
        image = xp.empty(self.shape, dtype=xp.float32)
        differences_adjoint(self, image, xp.asarray(slopes, dtype=xp.float32))
        return cast("Array", image)


@faster_as(stencils.differences)
def differences(grid: Grid, slopes: Array, image: Array) -> None:
    for axis, weight in enumerate(grid.weights.tolist()):
        slopes[axis, ...] = _scaled(namespace(image).roll(image, -1, axis=axis) - image, weight)


@faster_as(stencils.differences_adjoint)
def differences_adjoint(grid: Grid, image: Array, slopes: Array) -> None:
    image[...] = 0
    for axis, weight in enumerate(grid.weights.tolist()):
        image += _scaled(namespace(image).roll(slopes[axis, ...], 1, axis=axis) - slopes[axis, ...], weight)


def _scaled(values: Array, weight: float) -> Array:
    """Most weights are 1, and on a GPU each pass over an array counts."""
    return values if weight == 1 else weight * values


@lru_cache
def _frequencies(shape: Shape, columns: int) -> tuple[Array, ...]:
    along_x = np.arange(columns) / shape[-1]
    return np.ix_(*(fft.fftfreq(n) for n in shape[:-1]), along_x - (along_x > 0.5))


@lru_cache(64)
def places(shape: Shape, support: Shape) -> Array:
    """`Grid.places` for any periodic shape."""
    window = np.ix_(*(np.arange(n) - n // 2 for n in support))
    return np.asarray(np.ravel_multi_index(window, shape, mode="wrap")).ravel()
