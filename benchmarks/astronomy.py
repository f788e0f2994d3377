"""The suites for telescopes. Every simulated case draws its own seeing and light."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

import simulate
from blur import Blur, field_positions
from cases import RealSkyCase, SceneCase, StretchedCase
from exposure import recorded
from images import binned, files_in, read, varied_window
from instruments import FINE, random_vector, seeing_psf
from night_sky import observed_sky
from simulate import Array, Random

_BURST_FRAMES = 32
# A burst drifts this many pixels to either side.
_DRIFT = 4


def deep(data: Path, rng: Random) -> Iterator[StretchedCase]:
    """Hubble's galaxies and nebulae with stars, seen from the ground: raw or stacked, with gradients and saturation."""
    for path, kind in itertools.product(files_in(data / "deep"), ("seeing", "trailed", "stacked")):
        fwhm = rng.uniform(3, 7 if kind == "seeing" else 4.5)
        beta = rng.uniform(2.5, 4.5)
        trail = random_vector(rng, 2 * fwhm if kind == "trailed" else 0)
        blur = Blur.uniform(seeing_psf(fwhm, beta, trail, defocus=rng.uniform(0, 2)))
        n_stars = int(rng.choice([25, 100, 500]))
        yield observed_sky(f"{path.stem}_{kind}", read(path), blur, n_stars, rng, stacked=kind == "stacked")


def skies(data: Path, rng: Random) -> Iterator[RealSkyCase]:
    """Real star fields from many telescopes, scored by their stars and their empty sky."""
    for path in files_in(data / "skies"):
        observed = tifffile.imread(path)
        axes = "YXS" if observed.ndim == 3 else "YX"
        yield RealSkyCase(path.stem, observed, observed, np.ones((1, 1)), {"axes": axes})


def discs(data: Path, rng: Random) -> Iterator[SceneCase]:
    """Planets, the Moon and the Sun as they come from stacking: bright, starless, and under seeing with wide wings."""
    exposures = ("registered", 2e5), ("registered", 2e4), ("scmos", 5e3)
    for path, (camera, peak) in itertools.product(files_in(data / "discs"), exposures):
        fwhm = rng.uniform(3, 7)
        beta = rng.uniform(2, 3.5)
        fine_psf = seeing_psf(fwhm, beta, trail=random_vector(rng, 0.5 * fwhm))
        psf = simulate.normalised(binned(fine_psf, FINE)[20:-20, 20:-20])
        scene = varied_window(read(path), 360, rng)
        yield recorded(f"{path.stem}_{peak:.0f}", scene, Blur.uniform(psf), camera, rng, peak=peak)


def bursts(data: Path, rng: Random) -> Iterator[SceneCase]:
    """Those discs in 32 frames that drift, ripple and vary in quality. The gain is over the aligned frames' mean."""
    for path, ripple in itertools.product(files_in(data / "discs"), (0, 2)):
        scene = simulate.exposed(varied_window(read(path), 300, rng), 1500)
        rippled = _rippled(scene, ripple, rng)
        psfs = np.stack([simulate.turbulent_psf(rng, rng.uniform(4, 10)) for _ in rippled])
        frames = []
        for image, psf in zip(rippled, psfs, strict=True):
            light, _ = simulate.photograph(image, psf)
            frames.append(simulate.count_photons(light, rng))
        yield SceneCase(
            f"{path.stem}_ripple{ripple}",
            _trimmed(_drifting(frames)),
            _trimmed(scene[simulate.field_of_view(scene, psfs[0])]),
            psfs,
            {"axes": "TYX", "frames": "fuse"},
            baseline=_trimmed(np.mean(frames, 0)),
        )


def wide_fields(data: Path, rng: Random) -> Iterator[StretchedCase]:
    """Skies whose stars flare outwards with coma, or trail around a centre of rotation."""
    layout = 5, 5
    for path, kind in zip(files_in(data / "deep"), itertools.cycle(("coma", "rotation"))):
        centre = random_vector(rng, 0.4)
        fwhm = rng.uniform(2.5, 3.5)
        size = rng.uniform(4, 6)
        offsets = [place - centre for place in field_positions(layout)]
        if kind == "coma":
            psfs = [seeing_psf(fwhm, 3, coma=size * away, defocus=0.4 * size * abs(away) ** 2) for away in offsets]
        else:
            psfs = [seeing_psf(fwhm, 3, trail=1.6j * size * away) for away in offsets]
        yield observed_sky(f"sky_{path.stem}_{kind}", read(path), Blur(psfs, layout), 400, rng, stacked=kind == "coma")


def _rippled(scene: Array, ripple: float, rng: Random) -> list[Array]:
    """For each frame, the scene under a smooth warp of about `ripple` pixels RMS. The warps average to none."""
    shifts = rng.normal(size=(_BURST_FRAMES, 2, *scene.shape))
    shifts = ndimage.gaussian_filter(shifts, (0, 0, 25, 25), mode="wrap")
    warps = np.indices(scene.shape) + ripple * (shifts - shifts.mean(0)) / shifts.std()
    return [ndimage.map_coordinates(scene, warp, mode="reflect") for warp in warps]


def _drifting(frames: list[Array]) -> Array:
    steps = np.linspace(-_DRIFT, _DRIFT, len(frames)).round().astype(int)
    return np.stack([np.roll(frame, (step, -step), (0, 1)) for frame, step in zip(frames, steps, strict=True)])


def _trimmed(image: Array) -> Array:
    """Without the border that the drift wraps around."""
    return image[..., _DRIFT:-_DRIFT, _DRIFT:-_DRIFT]
