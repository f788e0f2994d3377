"""The code for a discrete Fourier transform of a few values, written out by running the algorithm on symbols."""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from napari_blinddeconv.solver.compiled.emitting import Code


def transformed(code: Code, vectors: list[Any]) -> list[Any]:
    """Emit the transform of these values, whose number has no factors but 2, 3 and 5."""
    return [term.vector for term in _dft([_Term(code, vector) for vector in vectors])]


@dataclass(frozen=True)
class _Term:
    """A value times a constant. The constant is applied by the next sum, as a fused multiply-add."""

    code: Code
    vector: Any
    factor: complex = 1

    def __mul__(self, factor: complex) -> _Term:
        return replace(self, factor=self.factor * factor)

    def __add__(self, other: _Term) -> _Term:
        code = self.code
        total = self.vector
        ratio = complex(np.round(other.factor / self.factor, 12))
        if ratio in (1, -1):
            combine = code.builder.fadd if ratio == 1 else code.builder.fsub
            return replace(self, vector=combine(total, other.vector))
        if ratio.real:
            total = code.multiply_add(other.vector, code.constant(ratio.real, ratio.real), total)
        if ratio.imag:
            total = code.multiply_add(code.swapped(other.vector), code.constant(-ratio.imag, ratio.imag), total)
        return replace(self, vector=total)

    def __sub__(self, other: _Term) -> _Term:
        return self + other * -1


def _dft(x: list[_Term]) -> list[_Term]:
    """Each of its sums begins with `x[0]`, and so has that term's factor."""
    n = len(x)
    root = cmath.exp(-2j * math.pi / n)
    if n == 1:
        return x
    if n == 2:
        return [x[0] + x[1], x[0] - x[1]]
    if n in (3, 5):
        pairs = range(1, n // 2 + 1)
        sums, differences = ({j: x[j] + x[-j] * sign for j in pairs} for sign in (1, -1))
        out = {0: reduce(add, sums.values(), x[0])}
        for k in pairs:
            even = reduce(add, (sums[j] * (root ** (j * k)).real for j in pairs), x[0])
            odd = reduce(add, (differences[j] * (1j * (root ** (j * k)).imag) for j in pairs))
            out[k], out[n - k] = even + odd, even - odd
        return [out[k] for k in range(n)]
    p = next(factor for factor in (4, 2, 3, 5) if n % factor == 0 and factor < n)
    q = n // p
    if math.gcd(p, q) == 1:  # Good and Thomas: no roots between the two steps
        inner = [_dft([x[(q * i + p * j) % n] for i in range(p)]) for j in range(q)]
        outer = [_dft([inner[j][k] for j in range(q)]) for k in range(p)]
        return [outer[k % p][k % q] for k in range(n)]
    inner = [_dft(x[j::q]) for j in range(q)]  # Cooley and Tukey
    outer = [_dft([inner[j][k] * root ** (j * k) for j in range(q)]) for k in range(p)]
    return [outer[k % p][k // p] for k in range(n)]
