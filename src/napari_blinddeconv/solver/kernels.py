"""The compiled loops that run between FFTs.

Each works on a range of pixels or rows, so that `cores.split` can share it out. Spatial loops take
3-D arrays, and a 2-D image is one plane.

An ADMM splitting `w = A x` with the scaled multiplier `a` is stored as one array, `target = w - a`,
which is all that the update of `x` needs. Substituting the multiplier's update gives
`target += prox(2 A x - target) - A x`. Scaling that increment by 1 to 2 is over-relaxation.
"""

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Mask, Spectrum
from napari_blinddeconv.solver.compiling import compiled


@compiled
def split_data(
    start: int, stop: int, predicted: Array, target: Array, observed: Array, seen: Mask, clipped: Mask,
    pull: float, relaxation: float,
) -> None:  # fmt: skip
    """Advance the splitting of the data term, on flat arrays.

    Seen pixels move the share `pull` of the way to the observation. Clipped ones move only upward,
    as the light there was at least the observed level. The rest follow the prediction.
    """
    target, predicted, observed = target[start:stop], predicted[start:stop], observed[start:stop]
    seen, clipped = seen[start:stop], clipped[start:stop]
    share, step = np.float32(pull), np.float32(relaxation)
    for i in range(target.size):
        multiplier = predicted[i] - target[i]
        misfit = observed[i] - predicted[i] - multiplier
        counts = seen[i] | (clipped[i] & (misfit > 0))
        target[i] += step * (multiplier + share * misfit * np.float32(counts))


@compiled
def differences(start: int, stop: int, out: Array, image: Array, weights: Array) -> None:
    """Weighted forward differences with wrap-around, along the last `len(weights)` axes."""
    for row in range(start, stop):
        z, y = divmod(row, image.shape[1])
        for axis in range(len(weights)):
            row_difference(out[axis, z, y], image, z, y, axis + 3 - len(weights), weights[axis])


@compiled
def differences_adjoint(start: int, stop: int, out: Array, field: Array, weights: Array) -> None:
    """The adjoint of `differences`."""
    for row in range(start, stop):
        z, y = divmod(row, out.shape[1])
        line, here, weight = out[z, y], field[-1, z, y], weights[-1]
        line[0] = weight * (here[-1] - here[0])
        for x in range(line.size - 1):
            line[x + 1] = weight * (here[x] - here[x + 1])
        for axis in range(len(weights) - 1):
            before = field[axis, z, y - 1] if axis == len(weights) - 2 else field[axis, z - 1, y]
            here, weight = field[axis, z, y], weights[axis]
            for x in range(line.size):
                line[x] += weight * (before[x] - here[x])


@compiled
def split_gradient(
    start: int, stop: int, image: Array, target: Array, edges: Array, weights: Array,
    table: Array, table_step: float, table_unit: float, cutoff: float, relaxation: float,
) -> None:  # fmt: skip
    """Advance the splitting of the prior, and leave the shrunken gradient in `edges`.

    A gradient of length `i * table_step` loses `table[i] * table_unit` of it. Up to `cutoff`, it loses all.
    Without a table, every one loses `table_unit`.
    """
    axes, width = len(weights), image.shape[2]
    slopes = np.empty((axes, width), np.float32)
    kept, squares, places = np.empty(width, np.float32), np.empty(width, np.float32), np.empty(width, np.uint32)
    density, unit, step = np.float32(1 / table_step), np.float32(table_unit), np.float32(relaxation)
    last = np.float32(len(table) - 2)
    for row in range(start, stop):
        z, y = divmod(row, image.shape[1])
        kept[:] = 1e-30
        for axis in range(axes):
            slope, aim = slopes[axis], target[axis, z, y]
            row_difference(slope, image, z, y, axis + 3 - axes, weights[axis])
            for x in range(width):
                reflected = slope[x] + slope[x] - aim[x]
                kept[x] += reflected * reflected
        if not len(table):
            for x in range(width):
                kept[x] = max(np.float32(1) - unit / np.sqrt(kept[x]), np.float32(0))
        else:
            count, least = np.uintp(0), np.float32(cutoff * cutoff)
            for x in range(width):  # few gradients are left, and only those are looked up
                places[count], squares[count] = x, kept[x]
                count += np.uintp(kept[x] > least)
            kept[:] = 0
            for i in range(count):
                length = np.sqrt(squares[i])
                position = min(length * density, last)
                index = np.uint32(position)
                low, high = table[index], table[index + np.uint32(1)]
                loss = unit * (low + (position - np.float32(index)) * (high - low))
                kept[places[i]] = max(length - loss, np.float32(0)) / length
        for axis in range(axes):
            slope, aim, edge = slopes[axis], target[axis, z, y], edges[axis, z, y]
            for x in range(width):
                shrunk = kept[x] * (slope[x] + slope[x] - aim[x])
                edge[x] = shrunk
                aim[x] += step * (shrunk - slope[x])


@compiled
def split_ink(
    pull: Array, image: Array, target: Array, ink: Array, level: float, side: float, threshold: float, penalty: float
) -> None:
    """Advance the splitting that holds the image to a ground, and add its share to `pull`. The arrays are flat."""
    ground, sign, least, weight = np.float32(level), np.float32(side), np.float32(threshold), np.float32(penalty)
    for i in range(target.size):
        height = sign * (image[i] + image[i] - target[i] - ground)
        kept = max(min(height, np.float32(3) * (height - least)), np.float32(0))  # a jump would amplify rounding
        ink[i] = ground + sign * kept
        target[i] += ink[i] - image[i]
        pull[i] += weight * target[i]


@compiled
def solve_image(
    start: int, stop: int, data: Spectrum, prior: Spectrum, otf: Spectrum, laplacian: Array, balance: float
) -> None:
    """Solve `(H'H + balance D'D) u = H' data + balance prior`, on flat spectra.

    Leaves `u` in `prior`, and `H u` in `data`.
    """
    data, prior, otf, laplacian = data[start:stop], prior[start:stop], otf[start:stop], laplacian[start:stop]
    weight = np.float32(balance)
    for i in range(data.size):
        h = otf[i]
        scale = np.float32(1) / (h.real * h.real + h.imag * h.imag + weight * laplacian[i])
        solved = (h.conjugate() * data[i] + weight * prior[i]) * scale
        prior[i] = solved
        data[i] = solved * h


@compiled
def solve_psf(start: int, stop: int, data: Spectrum, prior: Spectrum, edges: Spectrum, balance: float) -> None:
    """Solve `(U'U + balance) h = U' data + balance prior`, with one flat spectrum for each axis in `U`.

    Leaves `h` in `prior`, and `U h` in `data`.
    """
    weight = np.float32(balance)
    for i in range(start, stop):
        total, power = weight * prior[i], weight
        for axis in range(len(edges)):
            u = edges[axis, i]
            total += u.conjugate() * data[axis, i]
            power += u.real * u.real + u.imag * u.imag
        solved = total * (np.float32(1) / power)
        prior[i] = solved
        for axis in range(len(edges)):
            data[axis, i] = solved * edges[axis, i]


@compiled
def add_powers(out: Array, spectra: Spectrum) -> None:
    out[:] = 0
    for spectrum in spectra:
        for i in range(out.size):
            out[i] += spectrum[i].real * spectrum[i].real + spectrum[i].imag * spectrum[i].imag


@compiled
def row_difference(out: Array, image: Array, z: int, y: int, axis: int, weight: np.float32) -> None:
    here = image[z, y]
    if axis == 2:
        for x in range(here.size - 1):
            out[x] = weight * (here[x + 1] - here[x])
        out[-1] = weight * (here[0] - here[-1])
    else:
        after = image[z, (y + 1) % image.shape[1]] if axis == 1 else image[(z + 1) % image.shape[0], y]
        for x in range(here.size):
            out[x] = weight * (after[x] - here[x])
