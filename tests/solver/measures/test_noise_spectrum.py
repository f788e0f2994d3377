"""Noise that processing has smoothed is still noise, and a stated gain is tested against the pixels."""

import numpy as np
import pytest
from astropy.io import fits
from scenes import rms
from scipy import ndimage

import napari_blinddeconv as bd
import recordings as rec
from napari_blinddeconv.solver.measures.noise import noise_model
from napari_blinddeconv.solver.model.observation import Observation


def demosaiced(noise):
    red = np.zeros_like(noise)
    red[::2, ::2] = noise[::2, ::2]
    return ndimage.convolve(red, np.outer([0.5, 1, 0.5], [0.5, 1, 0.5]))


PROCESSING = {
    "registered": lambda noise: ndimage.shift(noise, (0.5, 0.4), order=1, mode="mirror"),
    "rotated": lambda noise: ndimage.rotate(noise, 2, reshape=False, order=1, mode="mirror"),
    "stacked": lambda noise: ndimage.gaussian_filter(noise, 0.9),
    "enlarged": lambda noise: ndimage.zoom(noise[::2, ::2], 2),
    "demosaiced": demosaiced,
}


def noise_in(values):
    return noise_model(Observation(values, np.ones(values.shape, bool), np.zeros(values.shape, bool), (1.0, 1.0)))


@pytest.mark.parametrize("processing", PROCESSING)
def test_smoothed_noise_gives_no_false_stars(processing):
    places = rec.scattered(step=40)
    light = rec.SKY + rec.starlight(places)
    observed = light + PROCESSING[processing](rec.exposed(light) - light)
    result, empty = bd.deconvolve(observed), rec.distances_from(places, light.shape) > 16
    assert result.resolution
    assert not result.warnings
    assert result.image[empty].max() - rec.SKY < 1.3 * (observed[empty].max() - rec.SKY)
    assert result.image[empty].std() < 1.3 * observed[empty].std()


def test_white_noise_measures_white_and_registered_noise_does_not():
    light = rec.specimen((160, 160), rec.gaussian(4))[0].astype(np.float32)
    noise = np.random.default_rng(0).normal(0, 10, light.shape).astype(np.float32)
    white, smooth = noise_in(light + noise), noise_in(light + PROCESSING["registered"](noise))
    assert (white.spectrum.is_white, smooth.spectrum.is_white) == (True, False)
    assert white.floor == pytest.approx(100, rel=0.2)
    assert 35 < smooth.floor < 110  # interpolation leaves about 0.7 of the power that a restoration works on


@pytest.mark.parametrize(("scale", "is_wrong"), [(1, False), (1 / 65535, True), (16, True)])
def test_a_gain_from_a_file_is_used_only_if_the_pixels_bear_it_out(tmp_path, scale, is_wrong):
    psf = rec.gaussian(4)
    light, truth = rec.specimen((96, 96), psf)
    observed = rec.exposed(light)
    fits.writeto(tmp_path / "a.fits", observed * np.float32(scale), fits.Header({"EGAIN": 1.0}))
    result = bd.deconvolve(bd.read(tmp_path / "a.fits")[0], psf).compute()
    assert rec.warns(result, "stated gain") == is_wrong
    assert rms(result.image / scale - truth) < 1.05 * rms(bd.deconvolve(observed, psf).image - truth)
