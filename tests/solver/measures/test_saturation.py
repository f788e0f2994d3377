"""Saturation is found after a flat field has been divided out, and only where there is some."""

import numpy as np
import pytest
from scipy import ndimage

import napari_blinddeconv as bd
import recordings as rec

Y, X = np.indices((160, 160))


@pytest.mark.parametrize(("vignetting", "grain", "count"), [(0.1, 0.01, 5), (0.2, 0.02, 5), (0.02, 0.003, 1)])
def test_clipped_stars_are_found_after_flat_fielding(vignetting, grain, count):
    places = rec.scattered()
    fluxes = np.full(len(places), 3e4)
    bright = [0, 7, 12, 18, 21][:count]
    fluxes[bright] = np.geomspace(2e6, 4e5, count)
    flat = (1 - vignetting * ((Y - 80) ** 2 + (X - 80) ** 2) / 80**2) * np.random.default_rng(0).normal(
        1, grain, X.shape
    )
    raw = rec.exposed((rec.SKY + rec.starlight(places, fluxes)) * flat).clip(0, 4095)
    result = bd.deconvolve(raw / flat, rec.seeing())
    assert rec.left_out(result, "saturated") == pytest.approx(np.count_nonzero(raw == 4095), rel=0.3)
    middles = tuple(np.rint(places[bright]).astype(int).T)
    assert (ndimage.minimum_filter(result.image, 3)[middles] > 4095).all()


@pytest.mark.parametrize(("radius", "fwhm"), [(6, 3), (10, 4), (14, 2), (25, 3)])
def test_evenly_bright_discs_are_not_saturated(radius, fwhm):
    psf = rec.gaussian(fwhm)
    discs = rec.distances_from([(50, 50), (110, 105)], X.shape) < radius
    assert rec.left_out(bd.deconvolve(rec.exposed(100 + ndimage.convolve(5000.0 * discs, psf)), psf), "saturated") == 0
