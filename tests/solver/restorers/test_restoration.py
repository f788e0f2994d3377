import numpy as np
import pytest
import scenes
from scenes import rms
from scipy import ndimage

import napari_blinddeconv as bd
from napari_blinddeconv.solver.numerics import cores


def errors_by_strength(observed, truth, psf):
    return {strength: rms(bd.deconvolve(observed, psf, strength=strength).image - truth) for strength in (0.05, 1, 20)}


@pytest.mark.parametrize("noise", [0.01, 0.04])
def test_the_default_weight_suits_the_noise(psf, noise):
    observed, truth = scenes.blurred(scenes.photo(), psf, noise)
    errors = errors_by_strength(observed, truth, psf)
    assert errors[1] < 0.6 * rms(observed - truth)
    assert errors[1] < 0.7 * min(errors[0.05], errors[20])


def test_with_little_noise_the_default_weight_allows_for_a_slightly_wrong_psf(psf):
    observed, truth = scenes.blurred(scenes.photo(), psf, noise=0.001)
    assert rms(bd.deconvolve(observed, psf).image - truth) < 0.3 * rms(observed - truth)
    errors = errors_by_strength(observed, truth, ndimage.gaussian_filter(psf, 0.6))
    assert errors[1] < 0.8 * min(errors[0.05], errors[20])


def test_borders_do_not_ring(psf):
    y, x = np.indices((90, 90))
    observed, truth = scenes.blurred(x / 90 + (y > 45), psf, noise=0)
    rows = np.r_[:30, 50:80]
    image = bd.deconvolve(observed, psf).image[rows]
    assert np.diff(image).min() > -0.01  # the ramp never turns back
    assert np.abs(image - truth[rows]).max() < 4 / 90  # the prior levels off its last few pixels


def test_small_holes_are_filled_and_wide_ones_stay(observed, truth, psf):
    holed = observed.copy()
    holed[20, 20], holed[30:33, 100:103], holed[:, 130] = np.nan, np.inf, np.nan
    wide = np.hypot(*(np.indices(holed.shape) - 80)) < 25
    holed[wide] = np.nan
    image = bd.deconvolve(holed, psf).image
    np.testing.assert_array_equal(np.isnan(image), wide)
    assert rms((image - truth)[~np.isfinite(holed) & ~wide]) < 0.04


def test_a_wide_excluded_area_keeps_its_input_values(observed, psf):
    broken, patch = scenes.corrupted(observed)
    mask = np.zeros(broken.shape, bool)
    mask[patch] = True
    np.testing.assert_array_equal(bd.deconvolve(broken, psf, exclude=mask).image[mask], broken[mask])


@pytest.mark.parametrize("restorer", ["total-variation", "local-wiener", "photon"])
def test_light_above_the_saturation_level_is_recovered(restorer):
    y, x = np.indices((15, 15)) - 7
    psf = np.exp(-(y**2 + x**2) / 8) / (8 * np.pi)
    scene = np.zeros((78, 78))
    scene[36:42, 36:42] = 3
    observed, truth = scenes.blurred(scene, psf)
    assert observed.max() > 2
    clipped = observed.clip(None, 1)
    assert bd.deconvolve(clipped, psf, restorer=restorer).image.sum() == pytest.approx(truth.sum(), rel=0.07)
    assert bd.deconvolve(clipped, psf, saturation=None, restorer="total-variation").image.sum() < 0.8 * truth.sum()


def test_spacing_relaxes_the_prior_along_a_coarse_axis():
    # The two halves alternate out of step, as the planes under a flickering lamp would not.
    layers = (np.arange(12)[:, None, None] + np.arange(24)[:, None] // 12) % 2
    volume = np.random.default_rng(0).normal(size=(12, 24, 24)) + layers
    near, far = (bd.deconvolve(volume, np.array([[[0.05, 1, 0.05]]]), spacing=(z, 1, 1)).image for z in (1, 8))
    assert np.ptp(far[:, :12].mean((1, 2))) > 1.2 * np.ptp(near[:, :12].mean((1, 2)))


def test_the_number_of_threads_does_not_change_the_result(small, monkeypatch):
    alone = bd.deconvolve(small, effort="quick")
    monkeypatch.setattr(cores, "threads_for", lambda pixels: 3)
    np.testing.assert_allclose(bd.deconvolve(small, effort="quick").image, alone.image, atol=1e-3)


def test_negative_psf_values_are_dropped_with_a_warning(small, psf):
    result = bd.deconvolve(small, psf - 0.002)
    assert result.psf.min() == 0
    assert "negative" in result.warnings[0]
