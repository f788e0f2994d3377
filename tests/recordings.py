"""Skies and specimens as instruments record them, and what is measured on their results."""

import math

import numpy as np
import zarr
from scipy import ndimage, signal

import napari_blinddeconv as bd
from napari_blinddeconv.solver.instruments.psf_models import Aberrations, lens

SKY = 200.0
SPACING = 0.25, 0.09, 0.09
OPTICS = {"na": 1.3, "wavelength_nm": 520, "immersion_index": 1.518}


def widefield(shape=(15, 25, 25)):
    return bd.optical_psf(shape, SPACING, OPTICS)


def gaussian(fwhm, ndim=2):
    """`fwhm` is one width, or one for each axis."""
    widths = np.broadcast_to(fwhm, ndim)
    axes = np.ix_(*(np.arange(-int(1.5 * w) - 1, int(1.5 * w) + 2) / w for w in widths))
    psf = 2.0 ** (-4 * sum(axis**2 for axis in axes))
    return psf / psf.sum()


def moffat(y, x, fwhm, stretch=1.0, coma=0.0):
    """Seeing, of flux 1, at these distances from a star. The share `coma` of its light is in a tail to one side."""
    if coma:
        tail = moffat(y - 0.5 * fwhm, x - 0.7 * fwhm, 1.6 * fwhm)
        return (1 - coma) * moffat(y, x, fwhm, stretch) + coma * tail
    squared_width = fwhm**2 / (4 * (2 ** (1 / 3) - 1))
    return 2 / (np.pi * squared_width) * (1 + (y * y * stretch + x * x / stretch) / squared_width) ** -3


def seeing(fwhm=4.0, **form):
    reach = int(5 * fwhm)
    psf = moffat(*np.ogrid[-reach : reach + 1, -reach : reach + 1], fwhm, **form)
    return psf / psf.sum()


def scattered(side=160, step=26, seed=0):
    """Places between the pixels, which are well apart and away from the borders."""
    grid = np.mgrid[20 : side - 15 : step, 20 : side - 15 : step].reshape(2, -1).T
    return grid + np.random.default_rng(seed).uniform(-4, 4, grid.shape)


def starlight(places, fluxes=None, side=160, fwhm=4.0, **form):
    fluxes = np.random.default_rng(1).permutation(np.geomspace(1e4, 2e5, len(places))) if fluxes is None else fluxes
    y, x = np.ogrid[:side, :side]
    return sum(flux * moffat(y - at[0], x - at[1], fwhm, **form) for at, flux in zip(places, fluxes, strict=True))


def nebula(side=160, height=1500, seed=2):
    cloud = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(side, side)), 18)
    return height * (cloud - cloud.min()) / cloud.std()


def exposed(light, seed=0):
    """Photon noise and read noise."""
    rng = np.random.default_rng(seed)
    return (rng.poisson(light.clip(0)) + rng.normal(0, 2, light.shape)).astype(np.float32)


def specimen(shape, psf, peak=2000, floor=20, seed=0):
    """The light of blurred filaments and flat bodies, and its truth."""
    rng, whole = np.random.default_rng(seed), tuple(np.add(shape, psf.shape) - 1)
    lines, sides = np.zeros(whole), np.array(whole)[:, None]
    for _ in range(25):
        steps = ndimage.gaussian_filter1d(rng.normal(size=(len(shape), 900)), 70, axis=1)
        steps[:-2] *= 0.25
        path = (rng.random(sides.shape) * sides + 0.25 * (steps / np.linalg.norm(steps, axis=0)).cumsum(1)).astype(int)
        np.add.at(lines, tuple(path[:, ((path >= 0) & (path < sides)).all(0)]), rng.uniform(0.1, 0.3))
    lines, bodies = ndimage.gaussian_filter(lines, 0.6), ndimage.gaussian_filter(rng.normal(size=whole), 7)
    bodies = ndimage.gaussian_filter(1.0 * (bodies > 0.8 * bodies.std()), 0.6)
    scene = floor + peak * (lines / np.quantile(lines, 0.999) + 0.3 * bodies)
    inner = tuple(slice(k // 2, k // 2 + n) for n, k in zip(shape, psf.shape, strict=True))
    return signal.fftconvolve(scene, psf, "valid"), scene[inner]


def distances_from(places, shape):
    y, x = np.ogrid[: shape[0], : shape[1]]
    return np.min([np.hypot(y - at[0], x - at[1]) for at in places], axis=0)


def star_shapes(image, places, fwhm):
    """The centre, and the FWHM along Y and X, of the Gaussian that fits each star. `fwhm` is a first guess."""
    found, reach = [], int(2 * fwhm) + 2
    for place in places:
        corner = np.rint(place).astype(int) - reach
        light = image[corner[0] :, corner[1] :][: 2 * reach + 1, : 2 * reach + 1] - np.median(image)
        pixels, centre, variance = np.indices(light.shape), place - corner, np.full(2, (fwhm / 2.355) ** 2)
        for _ in range(25):
            away = pixels - centre[:, None, None]
            weights = light * np.exp(-0.5 * (away**2 / variance[:, None, None]).sum(0))
            centre = (pixels * weights).sum((1, 2)) / weights.sum()
            variance = (2 * (away**2 * weights).sum((1, 2)) / weights.sum()).clip(0.4)
        found.append([*(centre + corner), *(2.355 * np.sqrt(variance))])
    return np.array(found)[:, :2], np.array(found)[:, 2:]


def left_out(result, cause):
    return result.details[0]["left_out"][cause]


def warns(result, words):
    return any(words in sentence for sentence in result.warnings)


def in_tiles(image, psf, memory, **options):
    result = bd.deconvolve(image, psf, memory=memory, **options)
    assert result.plan.tile != result.plan.shape
    return result


def scalar_psf(side, pixel, optics, **aberrations):
    """A flat lens's, without polarisation."""
    return lens((side, side), 2000 * optics["na"] / optics["wavelength_nm"] * pixel, Aberrations(**aberrations))


def bead_slide(shape, places):
    """Beads with a FWHM of 3.5 pixels and 5 planes."""
    light, deviations = np.full(shape, 50.0), np.array([5, 3.5, 3.5][-len(shape) :]) / 2.355
    for place in places:
        along = zip(np.ix_(*map(np.arange, shape)), place, deviations, strict=True)
        light += math.prod((np.exp(-0.5 * ((at - own) / deviation) ** 2) for at, own, deviation in along), start=600)
    return exposed(light)


def save_plate(path, wells=("A/1", "A/2", "B/1"), fields=2, side=64):
    """In OME-Zarr 0.4, as converters write it."""
    top = zarr.open_group(path, mode="w", zarr_format=2)
    rows, columns = (sorted({well.split("/")[part] for well in wells}) for part in (0, 1))
    top.attrs["plate"] = {
        "version": "0.4",
        "name": "screen",
        "rows": [{"name": name} for name in rows],
        "columns": [{"name": name} for name in columns],
        "wells": [{"path": w, "rowIndex": rows.index(w[0]), "columnIndex": columns.index(w[2:])} for w in wells],
    }
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [0.1, 0.1]}]}
    for number, name in enumerate(wells):
        well = top.require_group(name)
        well.attrs["well"] = {"version": "0.4", "images": [{"path": str(field)} for field in range(fields)]}
        for field in range(fields):
            image = well.require_group(str(field))
            image.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [level]}]
            seed = fields * number + field
            image["0"] = exposed(specimen((side, side), gaussian(3.5), 500, seed=seed)[0], seed).astype(np.float32)
