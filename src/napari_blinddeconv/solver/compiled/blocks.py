"""The compiled form of the filter in `optimize/wiener_step.py`. A block is 64 floats, and a row one value."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from scipy import fft

from napari_blinddeconv.solver.arrays import TINY, Array
from napari_blinddeconv.solver.compiled.compiling import compiled, inlined
from napari_blinddeconv.solver.compiled.emitting import FLOATS, LANES, Code, Pointer, operation
from napari_blinddeconv.solver.compiled.lanes import from_on, load, store, summed, zeros

SIDE = FLOATS
BASIS = np.ascontiguousarray(fft.dct(np.eye(SIDE), axis=0, norm="ortho"), np.float32)
_FORWARD, _BACKWARD = BASIS.ravel(), BASIS.T.ravel()
# Eight offsets of the grid of blocks, spread evenly. All 64 gain little more.
OFFSETS = np.array([(3 * i % SIDE, i) for i in range(SIDE)])
LEAST_NOISE_LEFT = 1e-3  # keeps the weight of a flat block finite


@compiled
def filter_strips(start: int, stop: int, parity: int, height: int, width: int, arrays: Any) -> None:
    """Filter the blocks that begin in every other strip of rows."""
    total, weight, noisy, pilot, scale, variances = arrays
    block, guide, half = _new_block(), _new_block(), _new_block()
    for strip in range(start, stop):
        z, pair = divmod(strip, height // (2 * SIDE))
        top = (2 * pair + parity) * SIDE
        for x in range(0, width - 2 * SIDE + 1 if top + 2 * SIDE <= height else 0, SIDE):
            for index in range(len(OFFSETS)):
                at = (z * height + top + OFFSETS[index, 0]) * width + x + OFFSETS[index, 1]
                _sandwich(block, half, _FORWARD, from_on(noisy, at), width, _BACKWARD)
                _sandwich(guide, half, _FORWARD, from_on(pilot, at), width, _BACKWARD)
                noise, noise_left = scale[at + SIDE // 2 * (width + 1)], zeros()
                for i in range(0, SIDE * SIDE, SIDE):
                    power = load(guide, i) * load(guide, i) + TINY
                    gain = power / (power + noise * load(variances, i))
                    store(block, i, gain * load(block, i))
                    noise_left = noise_left + gain * gain
                _sandwich(guide, half, _BACKWARD, block, SIDE, _FORWARD)
                share = 1 / (summed(noise_left) + LEAST_NOISE_LEFT)
                for row in range(SIDE):
                    here = at + row * width
                    store(total, here, load(total, here) + share * load(guide, row * SIDE))
                    store(weight, here, load(weight, here) + share)


@inlined
def _sandwich(out: Pointer, half: Pointer, left: Array, block: Pointer, stride: int, right: Array) -> None:
    """`left @ block @ right`, for a block whose rows are `stride` apart."""
    _product(half, from_on(left, 0), block, stride)
    _product(out, half, from_on(right, 0), SIDE)


@inlined
def _product(out: Pointer, left: Pointer, right: Pointer, stride: int) -> None:
    upper, lower = _four_rows(right, stride), _four_rows(from_on(right, LANES * stride), stride)
    for i in range(0, SIDE * SIDE, SIDE):
        row = left[i] * upper[0] + left[i + LANES] * lower[0]
        for k in range(1, LANES):
            row = row + left[i + k] * upper[k] + left[i + LANES + k] * lower[k]
        store(out, i, row)


@inlined
def _four_rows(block: Pointer, stride: int) -> tuple[Any, ...]:
    return load(block, 0), load(block, stride), load(block, 2 * stride), load(block, 3 * stride)


@operation(0, gives=types.CPointer(types.float32))
def _new_block(code: Code) -> Any:
    """Room for a block, until the loop that asks for it returns."""
    return cgutils.alloca_once(code.builder, ir.FloatType(), SIDE * SIDE)
