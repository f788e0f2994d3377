"""Linear operators, each with its adjoint. They compose with `@` and `+`, and run on the arrays of any library."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any, cast

from napari_blinddeconv.solver.arrays import Array, Shape, Spectrum, namespace
from napari_blinddeconv.solver.numerics.grid import Grid
from napari_blinddeconv.solver.numerics.spectra import squared


class Operator:
    def __init__(self, forward: Callable[[Any], Any], adjoint: Callable[[Any], Any]) -> None:
        self.forward, self.adjoint = forward, adjoint

    def __matmul__(self, inner: Operator) -> Operator:
        """This one after `inner`."""
        return Operator(lambda x: self.forward(inner.forward(x)), lambda y: inner.adjoint(self.adjoint(y)))

    def __add__(self, other: Operator) -> Operator:
        return Operator(lambda x: self.forward(x) + other.forward(x), lambda y: self.adjoint(y) + other.adjoint(y))


def diagonal(factors: Array) -> Operator:
    """A factor for each pixel, or for each frequency."""
    xp = namespace(factors)
    conjugate = cache(lambda: xp.conj(factors) if xp.isdtype(factors.dtype, "complex floating") else factors)
    return Operator(lambda x: x * factors, lambda y: y * conjugate())


def fourier(grid: Grid) -> Operator:
    return Operator(grid.transform, grid.invert)


def inverse_fourier(grid: Grid) -> Operator:
    return Operator(grid.invert, grid.transform)


def stacked(operators: Sequence[Operator]) -> Operator:
    """From one array to a list of what each operator makes of it."""

    def adjoint(parts: Sequence[Array]) -> Array:
        return cast(
            "Array", reduce(operator.add, (each.adjoint(part) for each, part in zip(operators, parts, strict=True)))
        )

    return Operator(lambda x: [each.forward(x) for each in operators], adjoint)


@dataclass(frozen=True)
class Mode:
    """One way in which a PSF departs from its mean: by this transfer function, times the `amounts` at each pixel."""

    otf: Spectrum
    amounts: Array
    variance: float  # of the amounts, over the whole field


class Blur(Operator):
    """The convolution with a PSF, plus that of each of its `modes` with a weighted image.

    The detector covers the first corner of the grid, and has the shape `frame`.
    """

    def __init__(self, grid: Grid, frame: Shape, otf: Spectrum, modes: Sequence[Mode] = ()) -> None:
        self.grid, self.frame, self.otf, self.modes = grid, frame, otf, modes
        spectrum = diagonal(otf) @ fourier(grid)
        for mode in modes:
            spectrum += diagonal(mode.otf) @ fourier(grid) @ diagonal(mode.amounts)
        whole = inverse_fourier(grid) @ spectrum
        super().__init__(whole.forward, whole.adjoint)

    def squared_mtf(self) -> Array:
        """Its mean over the field."""
        return sum((mode.variance * squared(mode.otf) for mode in self.modes), squared(self.otf))


def jointly(blurs: Sequence[Blur]) -> Operator:
    """A faster form of `stacked`. It may overwrite what it is given, and holds only for values within the frame."""
    first, grid = blurs[0], blurs[0].grid
    if any(each.modes for each in blurs):
        return stacked(blurs)
    if len(blurs) == 1:
        return unmatched(first)
    return stacked([inverse_fourier(grid) @ diagonal(each.otf) for each in blurs]) @ fourier(grid)


def unmatched(blur: Blur, back: Spectrum | None = None) -> Operator:
    """`jointly` for one uniform blur. With the transfer function `back`, its adjoint is that one's."""
    grid = blur.grid
    if grid.is_compiled_for(blur.otf):
        onward, backward = grid.filters(blur.otf, blur.frame, back)
    else:
        onward, backward = blur.forward, Blur(grid, blur.frame, blur.otf if back is None else back).adjoint
    return Operator(lambda x: [onward(x)], lambda parts: backward(parts[0]))
