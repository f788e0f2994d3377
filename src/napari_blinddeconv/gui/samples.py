"""Sample data for napari's File menu. Nothing is downloaded. The README in `recordings` credits the real ones."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import fft, ndimage
from skimage import data

from napari_blinddeconv.api.psfs import moffat_psf, optical_psf
from napari_blinddeconv.gui.layers.conversion import layer_data
from napari_blinddeconv.io.files import read_sources
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model import psf as psfs

Sample = list[tuple[Any, dict[str, Any], str]]

RECORDINGS = Path(__file__).with_name("recordings")
_OFFSET = 100
_READ_NOISE = 2


def nuclei() -> Sample:
    return layer_data(read_sources(RECORDINGS / "nuclei.png")[0])


def mitosis() -> Sample:
    return layer_data(read_sources(RECORDINGS / "mitosis.tif")[0])


def clock() -> Sample:
    """A wall clock, taken with a moving camera. Stéfan van der Walt gave it to the public domain."""
    return [(data.clock(), {"name": "clock"}, "image")]


def stars() -> Sample:
    """Simulated: stars and galaxies under elongated seeing, with the brightest stars saturated."""
    rng = np.random.default_rng(1)
    sky = np.full((400, 400), 200.0)
    sky[tuple(rng.integers(0, 400, (2, 300)))] += np.minimum(2500 * rng.random(300) ** -1.4, 2.5e6)
    y, x = np.indices(sky.shape)
    for (row, column), slant in zip(rng.integers(40, 360, (5, 2)), rng.uniform(-1, 1, 5), strict=True):
        sky += 900 * np.exp(-np.hypot(2 * (y - row - slant * (x - column)), x - column) / 6)
    counts = _counted(sky, moffat_psf((31, 31), (3.6, 5.6), angle=35), rng).clip(None, 12_000)
    return [(counts, {"name": "stars", "contrast_limits": (250, 2500), "gamma": 0.6}, "image")]


def stack() -> Sample:
    """Simulated: fibres in a widefield microscope."""
    rng = np.random.default_rng(1)
    spacing = (0.25, 0.12, 0.12)
    optics = {"na": 1.0, "wavelength_nm": 520, "immersion_index": 1.33}
    fields = ndimage.gaussian_filter(rng.normal(size=(2, 56, 160, 160)), (0, 2.5, 6, 6))
    fibres = np.exp(-np.square(fields / (0.1 * fields.std())).sum(0)) * (np.abs(np.arange(56) - 28) < 9)[:, None, None]
    counts = _counted(20 + 8000 * fibres, optical_psf((21, 33, 33), spacing, optics), rng)
    given = {"name": "fibres", "scale": spacing, "units": "um", "axis_labels": ("z", "y", "x"), "colormap": "green"}
    return [
        (
            counts,
            given | {"metadata": {"optics": optics}, "contrast_limits": (_OFFSET, 3 * int(counts.max())), "gamma": 0.6},
            "image",
        )
    ]


def burst() -> Sample:
    """Simulated: short exposures through turbulence, of scikit-image's photograph of the Moon."""
    rng = np.random.default_rng(1)
    scene = data.moon()[280:512, 40:272].astype(float)
    scene = 30 * (scene - 50).clip(0)
    frames = np.stack([_counted(scene, _speckles(rng), rng) for _ in range(12)])
    given = {"name": "moon", "axis_labels": ("t", "y", "x"), "metadata": {"frames": "fuse"}}
    return [(frames, given | {"contrast_limits": (900, 3200)}, "image")]


def _speckles(rng: np.random.Generator) -> Array:
    """The PSF of a round pupil behind a Kolmogorov phase screen."""
    radius = np.hypot(*np.ix_(fft.fftfreq(128), fft.fftfreq(128)))
    screen = fft.ifft2(fft.fft2(rng.normal(size=radius.shape)) * (radius**2 + 0.02**2) ** (-11 / 12)).real
    light = np.abs(fft.fftshift(fft.fft2((radius < 0.24) * np.exp(2.2j * screen / screen.std())))) ** 2
    return psfs.normalised(psfs.resized(light, (33, 33)))


def _counted(scene: Array, psf: Array, rng: np.random.Generator) -> Array:
    light = psfs.convolved(scene, psf)[tuple(slice(k - 1, n) for k, n in zip(psf.shape, scene.shape, strict=True))]
    return np.asarray(
        (rng.poisson(light) + rng.normal(_OFFSET, _READ_NOISE, light.shape)).clip(0, 65535).round(), np.uint16
    )
