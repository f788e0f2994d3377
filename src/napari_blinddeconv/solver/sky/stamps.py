"""Small squares around sources: cutting them out, and fitting the PSF to them, for many sources at once."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from napari_blinddeconv.solver.arrays import TINY, Array
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.numerics import cores, heartbeat
from napari_blinddeconv.solver.sky.catalogue import LANCZOS, Catalogue, batches, lanczos

# Where a PSF's spectrum is under this, it is mostly noise. That would swamp its derivatives, and hide galaxies' sizes.
_PSF_NOISE = 0.015


@dataclass(frozen=True)
class Fits:
    """By source. The `errors` are those of the `coefficients` under noise of deviation 1."""

    coefficients: Array
    errors: Array
    misfits: Array  # what is left unexplained, as a share of the fitted light


def at(image: Array, places: Array) -> Array:
    """The pixels nearest to `places`, in a periodic image."""
    return cut_out(image, places, 0).ravel()


def cut_out(image: Array, places: Array, radius: int) -> Array:
    """The squares around the pixels nearest to `places`, from a periodic image."""
    pixels = np.rint(places).astype(int)[:, :, None] + np.arange(-radius, radius + 1)
    rows, columns = pixels[:, 0, :, None] % image.shape[0], pixels[:, 1, None, :] % image.shape[1]
    return np.asarray(image.take(rows * image.shape[1] + columns))


def centred(squares: Array, places: Array) -> Array:
    """Those of `cut_out`, each moved onto its place. They lose `LANCZOS` pixels on each side."""
    radius, fractions = squares.shape[1] // 2 - LANCZOS, np.rint(places) - places
    return np.asarray(shifting(fractions[:, 0], radius) @ squares @ shifting(fractions[:, 1], radius).swapaxes(1, 2))


def distances(radius: int) -> Array:
    """Of each pixel in a square from its middle."""
    return np.asarray(np.hypot(*np.ogrid[-radius : radius + 1, -radius : radius + 1]))


def shifting(offsets: Array, radius: int) -> Array:
    """For each offset, the matrix that moves a line by it. The line has `LANCZOS` more pixels at each end."""
    taps = lanczos(np.arange(-LANCZOS, LANCZOS + 1) + offsets[:, None])
    taps /= taps.sum(1, keepdims=True)
    side = 2 * radius + 1
    wide = side + 2 * LANCZOS
    # Rows that are one longer than the matrix's lay the taps along its diagonal.
    staggered = np.zeros((len(offsets), side, wide + 1), np.float32)
    staggered[:, :, : 2 * LANCZOS + 1] = taps[:, None, :]
    return staggered.reshape(len(offsets), side * (wide + 1))[:, : side * wide].reshape(len(offsets), side, wide)


def _shifted(images: Array, places: Array, radius: int) -> Array:
    """Each place's centred `images` as they lie in its square of `cut_out`.

    `images` is by place, row, image and column, so that each place takes only two products of matrices.
    """
    fractions = places - np.rint(places)
    down, across = shifting(fractions[:, 0], radius), shifting(fractions[:, 1], radius)
    count, side, wide = down.shape
    moved = (down @ images.reshape(len(images), wide, -1)).reshape(count, -1, wide) @ across.swapaxes(1, 2)
    return np.asarray(moved.reshape(count, side, -1, side).swapaxes(1, 2))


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
    misfits = np.zeros(len(stars))

    def fit(start: int, stop: int, parts: Sequence[Array], radius: int, padded: Array) -> None:
        disc = (radius + 1 - distances(radius)).clip(0, 1).astype(np.float32)
        for batch in parts[start:stop]:
            heartbeat.beat()
            places = stars.places[batch]
            own_images = padded if len(padded) == 1 else np.einsum("sm,m...->s...", mixtures[batch], padded)
            columns = _shifted(own_images, places, radius)
            own = (stars.fluxes[batch] * stars.shares[batch]).astype(np.float32)[:, None, None] * columns[:, 0]
            within = cut_out(weights, places, radius) * disc
            found, errors[batch], left = least_squares(cut_out(rest, places, radius) + own, within, columns)
            light = (np.square(columns[:, 0]) * within).sum((1, 2)) * np.square(found[:, 0])
            coefficients[batch], misfits[batch] = found, np.sqrt(left / (light + TINY))

    for radius in np.unique(radii).tolist():
        padded = psfs.resized(images, (*images.shape[:2], *(2 * (radius + LANCZOS) + 1,) * 2)).swapaxes(1, 2).copy()
        chosen = np.flatnonzero(radii == radius)
        parts = batches(chosen, (2 * radius + 1) ** 2)
        cores.run(fit, len(parts), len(chosen) * padded[0].size, parts, radius, padded)
    return Fits(coefficients, errors, misfits)


def least_squares(data: Array, weights: Array, columns: Array) -> tuple[Array, Array, Array]:
    """Each square by its own `columns` and a plane: their coefficients and errors, and the sum of squared misfits."""
    count, terms, side, _ = columns.shape
    ramp = np.linspace(-1, 1, side, dtype=np.float32)
    plane = np.stack(np.broadcast_arrays(np.float32(1), ramp[:, None], ramp))
    rows = np.concatenate([columns, np.broadcast_to(plane, (count, 3, side, side))], 1).reshape(count, terms + 3, -1)
    weighted = rows * weights.reshape(count, 1, -1)
    normal = (weighted @ rows.swapaxes(1, 2)).astype(float)
    diagonal = np.arange(terms + 3)
    normal[:, diagonal, diagonal] = normal[:, diagonal, diagonal] * (1 + 1e-5) + TINY
    inverse = np.linalg.inv(normal)
    found = inverse @ (weighted @ data.reshape(count, -1, 1))
    misfit = data.reshape(count, -1) - (found.astype(np.float32).swapaxes(1, 2) @ rows)[:, 0]
    errors = np.sqrt(np.abs(inverse[:, diagonal, diagonal]))
    return found[:, :terms, 0], errors[:, :terms], (np.square(misfit) * weights.reshape(count, -1)).sum(1)


def quartiles(rows: Array) -> Array:
    """Of the finite values in each row."""
    ranked, counts = np.sort(rows, axis=1), np.isfinite(rows).sum(1)
    return np.stack([ranked[np.arange(len(rows)), quarters * counts // 4] for quarters in (1, 2, 3)])


def on_both_sides(squares: Array) -> Array:
    """What each pixel has in common with the one opposite: the lesser of the two if they have one sign, or else 0."""
    opposite = np.flip(squares, (-2, -1))
    return np.asarray(np.minimum(squares, opposite).clip(0) + np.maximum(squares, opposite).clip(None, 0))
