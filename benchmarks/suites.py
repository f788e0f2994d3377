"""The list of benchmark suites, and those of photographs and of plain photon counts. Each yields cases."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from scipy import signal

import astronomy
import microscopy
import repeats
import series
import simulate
from cases import Case, CountingCase, PsfCase, RatioCase
from images import binned, files_in, grey, photo, read
from simulate import Array, Random


def levin(data: Path, rng: Random) -> Iterator[Case]:
    """32 photographs with real camera shake, 255 pixels square."""
    for i, k in itertools.product(range(1, 5), range(1, 9)):
        files = (f"im{i}_k{k}.tif", f"im{i}_k{k}_sharp.tif", f"psf_k{k}.tif")
        observed, truth, psf = (tifffile.imread(data / "levin" / name) for name in files)
        yield RatioCase(f"im{i}_k{k}", observed, truth, psf)


def lai(data: Path, rng: Random) -> Iterator[Case]:
    """Colour photographs up to 0.7 megapixels with PSFs 31 to 75 pixels across."""
    for path in files_in(data / "lai/blurred"):
        scene, kernel = path.stem.split("_kernel_")
        psf = grey(photo(data / f"lai/kernels/kernel_{kernel}.png"))[::-1, ::-1]
        truth = photo(data / f"lai/sharp/{scene}.png")
        yield Case(path.stem, photo(path), truth, simulate.normalised(psf), {"axes": "YXS"})


def night(data: Path, rng: Random) -> Iterator[Case]:
    """Night scenes with saturated lights, under the PSFs of `lai`. Only the PSF is known, so only it counts."""
    for path in files_in(data / "lai/night"):
        psf = grey(photo(data / f"lai/kernels/kernel_{path.stem.split('_kernel_')[1]}.png"))[::-1, ::-1]
        yield PsfCase(path.stem, photo(path), photo(path), simulate.normalised(psf), {"axes": "YXS"})


def shake(data: Path, rng: Random) -> Iterator[Case]:
    """Fresh random camera shakes, 9 to 25 pixels across, with 0.5% to 3% noise."""
    for (name, scene), (length, noise) in itertools.product(
        _small_photos(data), [(9, 0.005), (17, 0.01), (25, 0.01), (17, 0.03)]
    ):
        psf = simulate.shake_psf(rng, length)
        blurred, truth = simulate.photograph(scene, psf)
        observed = (blurred + rng.normal(0, noise, blurred.shape)).astype(np.float32)
        yield RatioCase(f"{name}_{length}px_{noise:.1%}", observed, truth, psf)


def sharp(data: Path, rng: Random) -> Iterator[Case]:
    """Images with no blur, which must come back unharmed."""
    for name, scene in _small_photos(data):
        observed = (scene + rng.normal(0, 0.003, scene.shape)).astype(np.float32)
        yield Case(name, observed, scene, np.ones((1, 1)))


def clipped(data: Path, rng: Random) -> Iterator[Case]:
    """Kotera and Sroubek's experiment: highlights are added, blurred, then clipped at 1."""
    levels = [("none", 0.0), ("dots", 0.02), ("dots", 0.04), ("dots", 0.10), ("region", 0.41), ("region", 0.60)]
    pairs = zip(("im1", "im2", "im3", "im4"), rng.permutation([1, 2, 3, 5]), strict=False)
    for (layout, share), (name, k) in itertools.product(levels, pairs):
        scene, psf = read(data / f"levin/{name}_k1_sharp.tif"), read(data / f"levin/psf_k{k}.tif")
        plain, truth = simulate.photograph(0.9 * scene, psf)
        noise = rng.normal(0, 0.005, plain.shape)
        y, x = np.indices(scene.shape) / np.reshape(scene.shape, (2, 1, 1))
        cy, cx = rng.uniform(0.35, 0.65, 2)
        rank = rng.random(scene.shape) if layout == "dots" else np.hypot(y - cy, x - cx) ** 2
        for lit in [0, *np.geomspace(1e-5, 1, 400)]:  # light ever more of the scene, until `share` clips
            lamps = np.where(rank < lit, 60 if layout == "dots" else 3, 0.9 * scene)
            observed = (simulate.photograph(lamps, psf)[0] + noise).clip(0, 1).astype(np.float32)
            if (observed >= 1).mean() >= share:
                break
        yield RatioCase(f"{layout}{share:.0%}_{name}", observed, truth, psf, {}, (plain + noise, truth))


def cells(data: Path, rng: Random) -> Iterator[Case]:
    """2-D fluorescence: defocus, aberration or drift, from 100 to 5000 photons at the peak."""
    for path in files_in(data / "cells"):
        scene = read(path)
        scene = _halved(scene) if min(scene.shape) > 500 else scene
        blurs = {
            "defocus": (simulate.aberrated_psf(rng, 1.4, 0.1), 5000),
            "aberrated": (simulate.aberrated_psf(rng, 0.5, 0.6), 1000),
            "dim": (simulate.aberrated_psf(rng, 0.7, 0.2), 100),
            "drift": (signal.fftconvolve(simulate.shake_psf(rng, 11), simulate.aberrated_psf(rng, 0, 0), "same"), 1000),
        }
        for name, (psf, peak) in blurs.items():
            yield _counted(f"{path.stem}_{name}", simulate.exposed(scene, peak), psf, rng)


def stars(data: Path, rng: Random) -> Iterator[Case]:
    """Star fields with galaxies, saturated cores and dead (NaN) pixels, scored at the finest resolution."""
    for crowd, (n_stars, n_galaxies) in {"sparse": (60, 12), "crowded": (1500, 3)}.items():
        blurs = {
            "seeing": simulate.moffat_psf(5, 1.0, 0),
            "elongated": simulate.moffat_psf(5, 1.6, rng.uniform(0, 7)),
            "trailed": signal.fftconvolve(simulate.shake_psf(rng, 12), simulate.moffat_psf(3, 1, 0), "same"),
            "defocus": signal.fftconvolve(simulate.aberrated_psf(rng, 2, 0.3), simulate.moffat_psf(2, 1, 0), "same"),
        }
        for name, psf in blurs.items():
            case = _counted(f"{crowd}_{name}", simulate.sky(rng, n_stars, n_galaxies), psf, rng, {"resolution": 0})
            case.full_well = float(np.percentile(case.observed, 99.97).round())
            case.observed = case.observed.clip(None, case.full_well)
            case.observed[tuple(rng.integers(0, len(case.observed), (2, 12)))] = np.nan
            yield case


def frames(data: Path, rng: Random) -> Iterator[Case]:
    """Sixteen short exposures through turbulence, to be fused into one image."""
    for (name, scene), strength in itertools.product(_small_photos(data), (4, 8)):
        psfs = np.stack([simulate.turbulent_psf(rng, strength) for _ in range(16)])
        views = [simulate.photograph(simulate.exposed(scene, 2000), psf) for psf in psfs]
        observed = np.stack([simulate.count_photons(light, rng) for light, _ in views])
        options = {"axes": "TYX", "frames": "fuse"}
        yield CountingCase(f"{name}_d{strength}", observed, views[0][1], psfs, options)


def varying(data: Path, rng: Random) -> Iterator[Case]:
    """Blur that varies: coma and rotation in skies, a tilted slide, and aberration that grows with depth."""
    yield from astronomy.wide_fields(data, rng)
    yield from microscopy.tilted_slides(data, rng)
    yield from microscopy.mismatched_stacks(data, rng)


SUITES: dict[str, Callable[[Path, Random], Iterator[Case]]] = {
    suite.__name__: suite
    for suite in (
        levin, shake, lai, night, sharp, clipped, cells, stars, frames,
        microscopy.specimens, microscopy.stacks, microscopy.pairs, repeats.repeats,
        astronomy.deep, astronomy.skies, astronomy.discs, astronomy.bursts,
        varying, series.exposures, series.undersampled, series.views, series.movies,
    )
}  # fmt: skip


def _counted(name: str, scene: Array, psf: Array, rng: Random, options: dict[str, Any] | None = None) -> CountingCase:
    psf = simulate.normalised(psf.clip(0))
    light, truth = simulate.photograph(scene, psf)
    return CountingCase(name, simulate.count_photons(light, rng), truth, psf, options or {})


def _small_photos(data: Path) -> Iterator[tuple[str, Array]]:
    for path in files_in(data / "lai/sharp"):
        scene = _halved(grey(photo(path)))
        yield path.stem, scene[tuple(slice(max(n // 2 - 143, 0), n // 2 + 143) for n in scene.shape)]


def _halved(image: Array) -> Array:
    return binned(image, 2) / 4
