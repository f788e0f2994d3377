"""A result holds the detail that its data support, no more and no less, and says how fine that is."""

import numpy as np
import pytest
from scenes import rms
from scipy import fft, ndimage

import napari_blinddeconv as bd
import recordings as rec

CUTOFF = 0.25  # cycles per pixel
OPTICS = {"na": 1.0, "wavelength_nm": 520}
PSF = bd.optical_psf((41, 41), CUTOFF * 0.26, OPTICS)
LIGHT, TRUTH = rec.specimen((160, 160), PSF)
FREQUENCIES = np.hypot(*np.indices(LIGHT.shape) / 320)


def slope_power(image, low, high):
    return np.square(fft.dctn(image, norm="ortho") * FREQUENCIES)[(low < FREQUENCIES) & (high > FREQUENCIES)].sum()


@pytest.mark.parametrize("restorer", ["photon", "local-wiener"])
def test_nothing_is_drawn_beyond_the_optics_and_nothing_within_them_is_dulled(restorer):
    seen = rec.exposed(LIGHT)
    usual, sharpest = (bd.deconvolve(seen, PSF, restorer=restorer, resolution=asked).image for asked in ("auto", 0))
    assert slope_power(usual, 1.4 * CUTOFF, 1) < 0.2 * slope_power(sharpest, 1.4 * CUTOFF, 1)
    assert slope_power(usual, 0, CUTOFF / 2) > 0.95 * slope_power(sharpest, 0, CUTOFF / 2)


def test_each_frame_has_a_resolution_that_follows_its_light():
    exposures = [8, 1, 1, 1.05, 0.1, 0.01]
    frames = np.array([rec.exposed(LIGHT * each, seed) for seed, each in enumerate(exposures)])
    result = bd.deconvolve(frames, PSF, axes="TYX", spacing=(0.065, 0.065))
    details = result.details[0]
    widths = np.mean(details["resolution_px_by_frame"], axis=1)
    assert np.ptp(widths[1:4]) < 0.05 * widths[1]
    assert widths[0] < widths[1] < widths[4] < widths[5] <= max(details["fwhm_px"]) + 0.01
    assert result.resolution == pytest.approx(np.median(widths), abs=0.02)
    assert details["resolution_um"] == pytest.approx(0.065 * np.array(details["resolution_px"]))


def test_a_point_is_as_wide_as_is_stated_and_has_no_dark_ring():
    places = rec.scattered().round().astype(int)
    points = np.zeros(LIGHT.shape)
    points[tuple(places.T)] = 3e4
    result = bd.deconvolve(rec.exposed(200 + ndimage.convolve(points, PSF)), PSF, restorer="photon")
    widths = rec.star_shapes(result.image, places, result.resolution)[1]
    assert np.median(widths) == pytest.approx(result.resolution, rel=0.25)
    assert result.image.min() > 180


def test_noise_that_was_filtered_is_not_taken_for_detail():
    def noise_in_results(passed):
        recordings = (fft.idctn(fft.dctn(rec.exposed(LIGHT / 15 + 20, seed)) * passed) for seed in (0, 1))
        return slope_power(np.subtract(*(bd.deconvolve(each, PSF).image for each in recordings)), 0, 1)

    assert noise_in_results(np.exp(-((FREQUENCIES / 0.24) ** 6))) < 2 * noise_in_results(1)


def test_a_dim_image_gets_a_psf_that_is_no_point_and_loses_most_of_its_noise():
    dim = np.random.default_rng(0).poisson(LIGHT / 150 + 2)
    stretched = (dim * 255 / np.quantile(dim, 0.997)).round().clip(0, 255).astype(np.uint8)
    result = bd.deconvolve(stretched)
    assert not result.doubtful
    assert min(result.details[0]["fwhm_px"]) > 2
    assert slope_power(result.image, CUTOFF, 1) < 0.02 * slope_power(stretched * 1.0, CUTOFF, 1)


def test_a_clipped_part_of_a_specimen_stays_bright():
    seen = np.minimum(rec.exposed(LIGHT), level := np.float32(np.quantile(LIGHT, 0.93)))
    inside = ndimage.binary_erosion(seen == level)
    assert np.quantile(bd.deconvolve(seen, PSF).image[inside], 0.02) > 0.85 * level


def test_a_result_that_still_fails_its_checks_is_gentle():
    seen = rec.exposed(LIGHT)
    result = bd.deconvolve(seen, rec.gaussian(16))
    assert result.doubtful
    assert rec.warns(result, "only slightly sharpened")
    assert rms(result.image - TRUTH) < 1.1 * rms(seen - TRUTH)


def test_one_spoilt_frame_does_not_set_the_psf():
    frames = np.array([rec.exposed(LIGHT[:112, :112], seed) for seed in range(6)])
    clean = bd.estimate_psf(frames, axes="TYX")
    frames[2] += 600 * (np.random.default_rng(0).random((112, 112)) < 0.2)
    spoilt = bd.estimate_psf(frames, axes="TYX")
    assert spoilt.details[0]["fwhm_px"] == pytest.approx(clean.details[0]["fwhm_px"], rel=0.1)
