import numpy as np
import pytest
import scenes
from scenes import rms, similarity
from scipy import ndimage

import napari_blinddeconv as bd


def test_one_call_gives_a_sharper_image_and_its_psf(observed, truth, psf):
    result = bd.deconvolve(observed)
    assert similarity(result.psf, psf) > 0.9
    assert rms(result.image - truth) < 0.7 * rms(observed - truth)
    assert result.image.mean() == pytest.approx(observed.mean(), rel=5e-3)  # a little light crosses the borders
    assert (result.warnings, result.doubtful) == ([], False)


def test_the_two_steps_apart_give_the_same_result(small):
    together = bd.deconvolve(small)
    estimate = bd.estimate_psf(small)
    np.testing.assert_array_equal(estimate.psf, together.psf)
    np.testing.assert_allclose(bd.deconvolve(small, estimate.psf).image, together.image, atol=1e-4)


def test_an_estimated_psf_is_a_centred_kernel_within_its_bound(observed):
    psf = bd.estimate_psf(observed, psf_size=(14, 11)).psf
    assert psf.dtype == np.float32
    assert psf.min() >= 0
    assert psf.sum() == pytest.approx(1, abs=1e-5)
    assert all(n % 2 for n in psf.shape)
    assert (np.ptp(psf.nonzero(), axis=1) < (14, 11)).all()
    np.testing.assert_allclose(ndimage.center_of_mass(psf), np.array(psf.shape) // 2, atol=0.5)


def test_a_psf_that_fills_its_bound_is_doubtful():
    observed, _ = scenes.blurred(scenes.photo(), np.ones((1, 15)) / 15)
    estimate = bd.estimate_psf(observed, psf_size=7)
    assert estimate.doubtful
    assert "larger PSF size" in estimate.warnings[0]


def test_a_volume_gets_a_3d_psf():
    psf = np.zeros((5, 7, 7))
    psf[(0, 1, 2, 3, 4), (1, 2, 3, 4, 5), (4, 3, 2, 2, 4)] = 1
    psf = ndimage.gaussian_filter(psf, 0.5) / 5
    observed, truth = scenes.blurred(scenes.boxes(), psf)
    result = bd.deconvolve(observed, psf_size=(7, 9, 9), method="map-admm")
    assert similarity(result.psf, psf) > 0.9
    assert rms(result.image - truth) < 0.7 * rms(observed - truth)


@pytest.mark.parametrize("how", ["exclude", "nan", "masked array", "region"])
def test_a_corrupted_patch_stops_spoiling_the_psf_once_left_out(observed, psf, how):
    broken, patch = scenes.corrupted(observed)
    mask = np.zeros(broken.shape, bool)
    mask[patch] = True
    image, options = {
        "exclude": (broken, {"exclude": mask}),
        "nan": (np.where(mask, np.nan, broken), {}),
        "masked array": (np.ma.array(broken, mask=mask), {}),
        "region": (broken, {"region": ~mask}),
    }[how]
    assert similarity(bd.estimate_psf(broken, psf_size=13).psf, psf) < 0.6
    assert similarity(bd.estimate_psf(image, psf_size=13, **options).psf, psf) > 0.85


def test_what_lies_under_the_mask_has_no_effect(observed):
    broken, patch = scenes.corrupted(observed)
    mask = np.zeros(broken.shape, bool)
    mask[patch] = True
    first, second = (bd.deconvolve(image, exclude=mask, effort="quick") for image in (observed, broken))
    np.testing.assert_array_equal(first.psf, second.psf)
    np.testing.assert_array_equal(first.image[~mask], second.image[~mask])


@pytest.mark.parametrize("saturation", ["auto", 1.0])
def test_estimation_survives_saturated_lights(psf, saturation):
    scene = 0.9 * scenes.photo(200)
    scene[np.random.default_rng(0).random(scene.shape) < 0.002] = 60
    observed = scenes.blurred(scene, psf)[0].clip(0, 1)
    unaware = similarity(bd.estimate_psf(observed, psf_size=13, saturation=None).psf, psf)
    aware = similarity(bd.estimate_psf(observed, psf_size=13, saturation=saturation).psf, psf)
    assert aware > max(0.85, unaware + 0.1)


def test_the_region_decides_which_of_two_blurs_is_found(psf):
    other = psf[::-1].T
    image = np.hstack([scenes.blurred(scenes.photo(), kernel)[0] for kernel in (psf, other)])
    left = np.arange(image.shape[1]) < image.shape[1] // 2
    assert similarity(bd.estimate_psf(image, region=left, psf_size=13).psf, psf) > 0.9
    assert similarity(bd.estimate_psf(image, region=~left, psf_size=13).psf, other) > 0.9


def test_a_large_image_is_estimated_from_where_its_edges_are(psf):
    scene = np.full((400, 3000), 0.5)
    scene[100:300, 2700:2900] = scenes.photo(200)
    assert similarity(bd.estimate_psf(scenes.blurred(scene, psf)[0], psf_size=13, effort="quick").psf, psf) > 0.85


def test_colours_share_one_psf_and_alpha_passes_through(observed, truth, psf):
    alpha = np.random.default_rng(0).random(observed.shape, np.float32)
    result = bd.deconvolve(np.dstack([observed, 0.5 * observed, 0.2 * observed + 0.1, alpha]))
    assert result.psf_axes == "YX"
    assert similarity(result.psf, psf) > 0.9
    assert rms(result.image[..., 1] - truth / 2) < 0.7 * rms(observed - truth) / 2
    np.testing.assert_array_equal(result.image[..., 3], alpha)


def test_frames_share_a_psf_or_get_their_own(psf):
    kernels = psf, psf[::-1].T
    frames = np.stack([scenes.blurred(scenes.photo(), kernel)[0] for kernel in kernels])
    assert bd.estimate_psf(frames, axes="TYX", effort="quick").psf.ndim == 2
    each = bd.estimate_psf(frames, axes="TYX", frames="each", psf_size=13)
    assert each.psf_axes == "TYX"
    assert min(map(similarity, each.psf, kernels)) > 0.9


def test_progress_rises_to_one_and_raising_in_it_cancels(small):
    reports = []
    bd.deconvolve(small, progress=reports.append)
    fractions = [report.fraction for report in reports]
    assert fractions == sorted(fractions)
    assert fractions[0] < 0.1
    assert fractions[-1] == 1
    assert (reports[0].stage, reports[-1].stage) == ("estimate", "restore")

    def stop(report):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bd.deconvolve(small, progress=stop)
