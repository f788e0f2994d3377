"""The suites for microscopes. Every simulated case draws its own instrument, light and camera."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from scipy import ndimage, signal

import simulate
from blur import Blur, field_positions
from cameras import CAMERAS
from cases import SceneCase
from exposure import recorded
from images import files_in, read, varied_window
from instruments import SAMPLE_INDEX, Objective, lens_psf, random_vector, stack_psf
from simulate import Array, Random

# The most defocus, and the most astigmatism and coma, in radians RMS.
_ABERRATIONS = {"focus": (0.2, 0.05), "defocus": (1.4, 0.1), "aberrated": (0.5, 0.6), "drift": (0.2, 0.05)}
# Objectives, each with its spacing in micrometres along Z, Y and X.
_WATER_IMMERSION = Objective(1.2, 1.333), (0.25, 0.1, 0.1)
_MICROSCOPES = (
    (Objective(1.4, 1.518), (0.2, 0.07, 0.07)),
    _WATER_IMMERSION,
    (Objective(0.8, 1.0), (0.5, 0.16, 0.16)),
    (Objective(1.42, 1.515), (0.3, 0.108, 0.108)),
)


def specimens(data: Path, rng: Random) -> Iterator[SceneCase]:
    """Many kinds of 2-D specimen: in focus, defocused, aberrated or drifting, on four cameras."""
    for path in files_in(data / "specimens"):
        for kind, camera in zip(_ABERRATIONS, rng.permutation(list(CAMERAS)), strict=True):
            blur = Blur.uniform(_flat_psf(kind, rng))
            scene = varied_window(read(path), 296, rng)
            yield recorded(f"{path.stem}_{kind}_{camera}", scene, blur, camera, rng)


def stacks(data: Path, rng: Random) -> Iterator[SceneCase]:
    """3-D specimens under whole PSFs: widefield with and without known optics, confocal and light sheet."""
    kinds = "widefield", "unknown", "confocal", "light-sheet"
    for path, kind in itertools.product(files_in(data / "stacks"), kinds):
        if kind == "light-sheet":
            objective, spacing = _WATER_IMMERSION
        else:
            objective, spacing = _MICROSCOPES[rng.integers(len(_MICROSCOPES))]
        wavelength_nm = int(rng.choice([461, 520, 605, 670]))
        scene = _thick_specimen(path, rng)
        depth = rng.uniform(0, 4)
        microscope = "widefield" if kind == "unknown" else kind
        psf = stack_psf(microscope, len(scene), spacing, objective, wavelength_nm, depth, rng)
        first_plane = rng.choice([0, 10])  # half of the stacks begin inside the specimen
        camera = str(rng.choice(["scmos", "emccd", "8bit"]))
        case = recorded(f"{path.stem}_{kind}_{camera}", scene, Blur.uniform(psf), camera, rng, view=_view(first_plane))
        options: dict[str, Any] = {"axes": "ZYX", "spacing": spacing}
        if kind != "unknown":
            options["optics"] = _optics(objective, wavelength_nm) | {"kind": kind}
        yield replace(case, options=options, any_scale=True)


def pairs(data: Path, rng: Random) -> Iterator[SceneCase]:
    """Real recordings, each with a sharper real recording of the same field."""
    for path in files_in(data / "pairs"):
        if path.name.endswith("_blurred.tif"):
            name = path.stem.removesuffix("_blurred")
            observed, truth = tifffile.imread(path), read(path.with_stem(f"{name}_sharp"))
            yield SceneCase(name, observed, truth, _linking_gaussian(truth, observed), any_scale=True)


def tilted_slides(data: Path, rng: Random) -> Iterator[SceneCase]:
    """Defocus that changes across the field, with astigmatism and coma that grow outwards."""
    layout = 5, 5
    large = [path for path in files_in(data / "specimens") if min(read(path).shape) >= 440]
    for path in large[:6]:
        scene = varied_window(read(path), 552, rng)
        tilt = random_vector(rng, 0.6)
        cutoff = rng.uniform(0.35, 0.5)
        psfs = []
        for place in field_positions(layout):
            defocus = 0.4 + (place * tilt).real + 0.15 * abs(place) ** 2
            psfs.append(lens_psf(cutoff, defocus, astigmatism=0.1 * place * place, coma=0.1 * place))
        yield recorded(f"slide_{path.stem}", scene, Blur(psfs, layout), "scmos", rng)


def mismatched_stacks(data: Path, rng: Random) -> Iterator[SceneCase]:
    """An oil objective on a watery specimen, whose spherical aberration grows with depth."""
    objective, spacing, wavelength_nm = Objective(1.3, 1.518), (0.4, 0.1, 0.1), 520
    optics = _optics(objective, wavelength_nm) | {"sample_index": SAMPLE_INDEX}
    for path in files_in(data / "stacks")[:4]:
        scene = _thick_specimen(path, rng)
        psfs = []
        for depth in np.linspace(0, 1, 5) * spacing[0] * len(scene):
            same_flaws = np.random.default_rng(1)
            psfs.append(stack_psf("widefield", len(scene), spacing, objective, wavelength_nm, depth, same_flaws))
        case = recorded(f"depth_{path.stem}", scene, Blur(psfs, (len(psfs), 1, 1)), "scmos", rng, view=_view(0))
        yield replace(case, options={"axes": "ZYX", "spacing": spacing, "optics": optics}, any_scale=True)


def _flat_psf(kind: str, rng: Random) -> Array:
    most_defocus, most_asymmetry = _ABERRATIONS[kind]
    cutoff = rng.uniform(0.18, 0.3) if kind == "focus" else rng.uniform(0.35, 0.5)
    defocus = most_defocus * rng.uniform(0.5, 1)
    astigmatism = random_vector(rng, most_asymmetry)
    coma = random_vector(rng, most_asymmetry)
    psf = lens_psf(cutoff, defocus, astigmatism, coma)
    if kind != "drift":
        return psf
    drift = simulate.shake_psf(rng, rng.uniform(6, 13))
    return simulate.normalised(signal.fftconvolve(psf, drift, "same").clip(0))


def _thick_specimen(path: Path, rng: Random) -> Array:
    """Up to 36 planes from the middle of a stack, between dark ones."""
    volume = read(path)
    first = max(len(volume) // 2 - 18, 0)
    volume = varied_window(volume[first : first + 36], 160, rng)
    return np.pad(volume, [(6, 6), (0, 0), (0, 0)], constant_values=np.percentile(volume, 1))


def _view(first_plane: int) -> tuple[slice, ...]:
    """The specimen is wider than the view, so its haze leaks in."""
    return np.s_[first_plane:, 16:-16, 16:-16]


def _optics(objective: Objective, wavelength_nm: int) -> dict[str, Any]:
    return {"na": objective.na, "wavelength_nm": wavelength_nm, "immersion_index": objective.immersion_index}


def _linking_gaussian(sharp: Array, blurred: Array) -> Array:
    """The Gaussian PSF that makes `sharp` most like `blurred`. It stands in for the true one, which is unknown."""

    def likeness(width: float) -> float:
        return np.corrcoef(ndimage.gaussian_filter(sharp, width).ravel(), blurred.ravel())[0, 1]

    point = np.pad([[1.0]], 20)
    return ndimage.gaussian_filter(point, max(np.arange(1, 6, 0.25), key=likeness))
