"""The FFT behind every `Grid`, and its two back ends. The environment variable BLINDDECONV_FFT chooses one.

`own`, the default, is the one in `compiled/fourier.py`. Under `scipy`, which is slower, each step runs in its array
form, and so it does on arrays of any other library than NumPy. A spectrum is the half-spectrum. In NumPy's
arrays each row is filled up to a whole number of vectors by the frequencies that follow.
"""

import logging
import math
import os
from collections.abc import Callable
from functools import cache
from typing import Any, cast

import numpy as np
from scipy import fft

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.solver.arrays import Array, Shape, Spectrum, flat, namespace
from napari_blinddeconv.solver.compiled import fourier, real_rows
from napari_blinddeconv.solver.compiled.emitting import FLOATS
from napari_blinddeconv.solver.compiled.fourier import ACROSS, CONJUGATE, FILTERING, FRAMED, INTO_SLABS, OUT_OF_SLABS
from napari_blinddeconv.solver.numerics import cores, heartbeat

VARIABLE = "BLINDDECONV_FFT"

Filter = Callable[[Array], Array]


def spectrum_shape(shape: Shape, xp: Any = np) -> Shape:
    return (*shape[:-1], real_rows.width_for(shape[-1]) if xp is np else shape[-1] // 2 + 1)


class OwnFft:
    """Real transforms in float32 over the last axes, for one shape. Leading axes are a batch."""

    def __init__(self, shape: Shape) -> None:
        self._shape = shape
        self._size = math.prod(shape)
        self._halved = spectrum_shape(shape)
        self._spectrum_floats = 2 * math.prod(self._halved)
        self.plan = fourier.plan_for(shape, shape)

    def transform(self, values: Array) -> Spectrum:
        spectra = np.empty((*values.shape[:-1], self._halved[-1]), np.complex64)
        for given, floats in zip(self._each(values), self._floats(spectra), strict=True):
            self._run((INTO_SLABS, ACROSS), given, floats, floats, self.plan)
        return spectra

    def invert(self, spectra: Spectrum) -> Array:
        values = np.empty((*spectra.shape[:-1], self._shape[-1]), np.float32)
        for floats, out in zip(self._floats(spectra), self._each(values), strict=True):
            self._run((ACROSS, OUT_OF_SLABS), out, floats, floats, self.plan)
        return values

    def filters(self, spectrum: Spectrum, frame: Shape, back: Spectrum | None = None) -> tuple[Filter, Filter]:
        """`invert(transform(values) * spectrum)` and its adjoint, in place, for repeated use on one thread.

        The `frame` lies in the first corner. The first filter may fill no more than that. The second takes only values
        that are zero outside it, and is the adjoint for the spectrum `back` if there is one.
        """
        by_line = self._by_line(spectrum)
        scratch, plan = np.empty_like(by_line), fourier.plan_for(self._shape, frame)
        onward, backward = (scratch, by_line, plan), (scratch, by_line if back is None else self._by_line(back), plan)

        def into_frame(values: Array) -> Array:
            self._run((INTO_SLABS, ACROSS | FILTERING), values.ravel(), *onward)
            self._run((OUT_OF_SLABS | FRAMED,), values.ravel(), *onward)
            return values

        def out_of_frame(values: Array) -> Array:
            self._run((INTO_SLABS | FRAMED, ACROSS | FILTERING | CONJUGATE), values.ravel(), *backward)
            self._run((OUT_OF_SLABS,), values.ravel(), *backward)
            return values

        return into_frame, out_of_frame

    def _by_line(self, spectrum: Spectrum) -> Array:
        is_one_plane = len(self._shape) == 3 and self._shape[0] == 1
        line_length = self._shape[1] if is_one_plane else self._shape[0]
        vectors = self._floats(spectrum).reshape(line_length, -1).view(f"V{4 * FLOATS}")  # each is moved as a whole
        return vectors.T.ravel().view(np.float32)

    def _each(self, values: Array) -> Array:
        return flat(values, np.float32).reshape(-1, self._size)

    def _floats(self, spectra: Spectrum) -> Array:
        return flat(spectra, np.complex64).view(np.float32).reshape(-1, self._spectrum_floats)

    def _run(self, passes: tuple[int, ...], *arrays: Array) -> None:
        heartbeat.beat(self._size)
        threads = cores.threads_for(self._size)
        for each in passes if threads > 1 else [sum(passes)]:
            cores.split(fourier.run, threads, threads, threads, each, *arrays)


class LibraryFft:
    """Like `OwnFft`, by SciPy or by the arrays' own library."""

    def __init__(self, shape: Shape) -> None:
        self._shape, self._axes = shape, tuple(range(-len(shape), 0))
        self._columns = shape[-1] // 2 + 1

    def transform(self, values: Array) -> Spectrum:
        xp, width = namespace(values), self._shape[-1]
        half = self._call("rfftn", xp.asarray(values, dtype=xp.float32))
        if xp is not np:
            return half
        # A real array's spectrum at a frequency is the conjugate of that at the opposite one.
        opposite = xp.flip(half[..., width - real_rows.width_for(width) + 1 : width // 2], axis=self._axes)
        filling = xp.conj(xp.roll(opposite, (1,) * (len(self._axes) - 1), axis=self._axes[:-1]))
        return cast("Array", xp.concat([half, filling], axis=-1))

    def invert(self, spectra: Spectrum) -> Array:
        xp = namespace(spectra)
        return self._call("irfftn", xp.asarray(spectra[..., : self._columns], dtype=xp.complex64))

    def _call(self, name: str, values: Array) -> Array:
        xp, size = namespace(values), math.prod(self._shape)
        heartbeat.beat(size)
        with fft.set_workers(cores.threads_for(size)):
            return cast("Array", getattr(fft if xp is np else xp.fft, name)(values, s=self._shape, axes=self._axes))


def chosen() -> str:
    """The name of the back end that runs."""
    given = os.environ.get(VARIABLE, "")
    name = given.strip().lower() or "own"
    if name not in ("own", "scipy"):
        raise InputError(f"{VARIABLE} is {given!r}, which names no FFT. Set it to own or scipy, or unset it.")
    return name


def described(name: str) -> str:
    return f"FFT: {name} ({VARIABLE} chooses own or scipy)"


def own_fft(shape: Shape) -> OwnFft | None:
    """None if SciPy's is chosen."""
    name = chosen()
    _log_once(name)
    return OwnFft(shape) if name == "own" else None


@cache
def _log_once(name: str) -> None:
    logging.getLogger(__name__).info(described(name))
