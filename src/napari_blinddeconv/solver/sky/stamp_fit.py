"""Fitting the PSF and its derivatives to the stamps of many sources at once.

A frame has thousands of sources, and each is fitted dozens of times. So the two inner steps are compiled: moving the
PSF onto a source's place, and the weighted least squares. `tests/solver/sky` holds each to its plain form.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from napari_blinddeconv.solver.arrays import TINY, Array, flat
from napari_blinddeconv.solver.compiled.compiling import compiled, inlined
from napari_blinddeconv.solver.compiled.emitting import FLOATS
from napari_blinddeconv.solver.compiled.lanes import load, store, summed
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.numerics import cores, heartbeat
from napari_blinddeconv.solver.sky import stamps
from napari_blinddeconv.solver.sky.catalogue import LANCZOS, Catalogue, batches

# Where a PSF's spectrum is under this, it is mostly noise. That would swamp its derivatives, and hide galaxies' sizes.
_PSF_NOISE = 0.015
# This share is added to the diagonal of the normal equations, or a stamp that is mostly hidden would have no solution.
_RIDGE = 1e-5
_TAPS = 2 * LANCZOS + 1


@dataclass(frozen=True)
class Fits:
    """By source. The `errors` are those of the `coefficients` under noise of deviation 1."""

    coefficients: Array
    errors: Array
    misfits: Array  # what is left unexplained, as a share of the fitted light


def derivatives(psf: Array, modes: Iterable[Array]) -> Array:
    """For the PSF and each of its modes: itself, and how it changes as it moves along Y and X, and as each part
    of its spread grows."""
    parts = np.pad(np.stack([psf, *modes]), [(0, 0), (2, 2), (2, 2)])
    shape, spectra = parts.shape[1:], np.fft.rfft2(parts)
    y, x = np.ix_(2j * np.pi * np.fft.fftfreq(shape[0]), 2j * np.pi * np.fft.rfftfreq(shape[1]))
    power = np.square(np.abs(spectra[0]))
    clean = spectra * power / (power + _PSF_NOISE**2)
    factors = -y, -x, (y * y + x * x) / 2, (y * y - x * x) / 2, x * y
    return np.stack([parts, *(np.fft.irfft2(clean * factor, shape) for factor in factors)], 1, dtype=np.float32)


def fit_all(rest: Array, weights: Array, stars: Catalogue, radii: Array, images: Array, mixtures: Array) -> Fits:
    """Fit images, the first of which is the PSF, within each source's radius. `rest` is without any star's light.

    `images` is by mode and then image, and each source has a row in `mixtures` with its amounts of the modes.
    """
    coefficients, errors = np.zeros((2, len(stars), images.shape[1]))
    misfits, drawn = np.zeros(len(stars)), (stars.fluxes * stars.shares).astype(np.float32)

    def fit(start: int, stop: int, parts: Sequence[Array], radius: int, padded: Array) -> None:
        disc = (radius + 1 - stamps.distances(radius)).clip(0, 1).astype(np.float32)
        for batch in parts[start:stop]:
            heartbeat.beat()
            places = stars.places[batch]
            columns = shifted(padded if len(padded) == 1 else np.tensordot(mixtures[batch], padded, 1), places)
            data = stamps.cut_out(rest, places, radius) + drawn[batch, None, None] * columns[:, 0]
            within = stamps.cut_out(weights, places, radius) * disc
            found, errors[batch], left = least_squares(data, within, columns)
            light = np.einsum("syx,syx->s", np.square(columns[:, 0]), within) * np.square(found[:, 0])
            coefficients[batch], misfits[batch] = found, np.sqrt(left / (light + TINY))

    for radius in np.unique(radii).tolist():
        side, chosen = 2 * radius + 1, np.flatnonzero(radii == radius)
        padded = psfs.resized(images, (*images.shape[:2], side + 2 * LANCZOS, side + 2 * LANCZOS))
        parts = batches(chosen, side**2)
        cores.run(fit, len(parts), len(chosen) * padded[0].size, parts, radius, padded)
    return Fits(coefficients, errors, misfits)


def shifted(images: Array, places: Array) -> Array:
    """Centred square `images`, as they lie in each place's stamp. They lose `LANCZOS` pixels on each side.

    `images` is by place, or has one entry for all places, and then by image.
    """
    count, (_, terms, wide, _) = len(places), images.shape
    side, fractions = wide - 2 * LANCZOS, places - np.rint(places)
    # The loop reads and writes whole vectors, and so up to one beyond the end of each array.
    given = np.concatenate([images.ravel(), np.zeros(FLOATS, np.float32)], dtype=np.float32)
    out, row = np.empty(count * terms * side**2 + FLOATS, np.float32), np.zeros(wide + FLOATS, np.float32)
    down, across = (flat(stamps.taps_for(along), np.float32) for along in fractions.T)
    _shift(out, given, down, across, terms, side, len(images) > 1, row)
    return out[:-FLOATS].reshape(count, terms, side, side)


@compiled
def _shift(out: Array, images: Array, down: Array, across: Array, terms: int, side: int, own: bool, row: Array) -> None:
    wide = side + _TAPS - 1
    for place in range(down.size // _TAPS):
        first_tap = place * _TAPS
        for term in range(terms):
            source, target = (place * terms * own + term) * wide**2, (place * terms + term) * side**2
            for y in range(side):
                for x in range(0, wide, FLOATS):
                    at = source + y * wide + x
                    total = down[first_tap] * load(images, at)
                    for tap in range(1, _TAPS):
                        total = total + down[first_tap + tap] * load(images, at + tap * wide)
                    store(row, x, total)
                for x in range(0, side, FLOATS):
                    total = across[first_tap] * load(row, x)
                    for tap in range(1, _TAPS):
                        total = total + across[first_tap + tap] * load(row, x + tap)
                    store(out, target + y * side + x, total)


def least_squares(data: Array, weights: Array, columns: Array) -> tuple[Array, Array, Array]:
    """Each square by its own `columns` and a plane: their coefficients and errors, and the sum of squared misfits."""
    count, terms, side, _ = columns.shape
    plane = _plane(side)
    unknowns = terms + len(plane)
    (found, errors), misfits = np.empty((2, count, terms)), np.empty(count)
    data, roots = (flat(each, np.float32).reshape(count, -1) for each in (data, np.sqrt(weights)))
    rows = np.zeros((unknowns + 1, side**2 + -(side**2) % FLOATS), np.float32)
    columns = flat(columns, np.float32).reshape(count, terms, -1)
    _fit(found, errors, misfits, data, roots, columns, plane, rows, np.empty((unknowns, unknowns + 1)))
    return found, errors, misfits


@lru_cache
def _plane(side: int) -> Array:
    """A row each for the level and for the slopes along Y and X."""
    ramp = np.linspace(-1, 1, side, dtype=np.float32)
    return np.stack(np.broadcast_arrays(np.float32(1), ramp[:, None], ramp)).reshape(3, -1)


@compiled
def _fit(
    found: Array, errors: Array, misfits: Array, data: Array, roots: Array, columns: Array, plane: Array,
    rows: Array, normal: Array,
) -> None:  # fmt: skip
    """`roots` are those of the weights. `rows` takes one stamp's weighted columns, plane and data, and then zeros."""
    count, terms, pixels = columns.shape
    unknowns, length = len(normal), rows.shape[1]
    for stamp in range(count):
        for k in range(unknowns + 1):
            values = columns[stamp, k] if k < terms else plane[k - terms] if k < unknowns else data[stamp]
            for i in range(pixels):
                rows[k, i] = values[i] * roots[stamp, i]
        for j in range(unknowns):
            for k in range(j, unknowns + 1):
                normal[j, k] = _product(rows, j, k)
            for k in range(j):
                normal[j, k] = normal[k, j]
            normal[j, j] = normal[j, j] * (1 + _RIDGE) + TINY
        _invert(normal)
        for k in range(terms):
            found[stamp, k], errors[stamp, k] = normal[k, unknowns], np.sqrt(abs(normal[k, k]))
        for k in range(unknowns):
            for i in range(0, length, FLOATS):
                left = load(rows, unknowns * length + i) - normal[k, unknowns] * load(rows, k * length + i)
                store(rows, unknowns * length + i, left)
        misfits[stamp] = _product(rows, unknowns, unknowns)


@inlined
def _product(rows: Array, first: int, second: int) -> float:
    length = rows.shape[1]
    total = load(rows, first * length) * load(rows, second * length)
    for i in range(FLOATS, length, FLOATS):
        total = total + load(rows, first * length + i) * load(rows, second * length + i)
    return summed(total)  # type: ignore[no-any-return]


@inlined
def _invert(normal: Array) -> None:
    """By Gauss and Jordan, in place. The right-hand side in the last column becomes the solution."""
    unknowns = len(normal)
    for pivot in range(unknowns):
        scale, normal[pivot, pivot] = 1 / normal[pivot, pivot], 1
        for k in range(unknowns + 1):
            normal[pivot, k] *= scale
        for j in range(unknowns):
            if j != pivot:
                factor, normal[j, pivot] = normal[j, pivot], 0
                for k in range(unknowns + 1):
                    normal[j, k] -= factor * normal[pivot, k]
