"""The default method on photographs, and how it judges its own result."""

import io

import numpy as np
import pytest
import scenes
from PIL import Image
from scenes import rms, similarity
from scipy import ndimage
from skimage import data

import napari_blinddeconv as bd
from napari_blinddeconv.evaluation import aligned_ssd
from napari_blinddeconv.solver.choice.score import Score
from napari_blinddeconv.solver.search.contest import EDGES, Contest, Entry


def test_a_sharp_image_comes_back_untouched():
    image = scenes.blurred(scenes.photo(), np.ones((1, 1)))[0]
    result = bd.deconvolve(image)
    np.testing.assert_array_equal(result.image, image)
    assert "No blur was found" in result.warnings[0]
    assert (result.doubtful, result.details[0]["blur"]) == (False, "none")


def test_only_a_method_that_judges_its_result_gives_a_confidence(observed, psf):
    estimate = bd.estimate_psf(observed, spacing=0.5)
    assert estimate.confidence > 0.8
    assert estimate.details[0]["blur"] == "free-form"
    assert estimate.details[0]["fwhm_um"] == pytest.approx(np.multiply(estimate.details[0]["fwhm_px"], 0.5))
    assert bd.estimate_psf(observed, method="map-admm", effort="quick").confidence is None
    assert bd.deconvolve(observed, psf).confidence is None


def test_blur_that_differs_across_the_field_is_doubtful():
    scene = np.tile(scenes.photo(150), (2, 2))
    left, right = (scenes.blurred(scene, kernel)[0] for kernel in (scenes.shake(15), scenes.shake(15)[::-1].T))
    estimate = bd.estimate_psf(np.hstack([left[:, :143], right[:, 143:]]))
    assert estimate.doubtful
    assert estimate.confidence < 0.5
    assert "differ across the field" in estimate.warnings[0]


def test_a_long_shake_whose_echoes_the_image_lacks_is_not_taken_however_sure_its_search_was(monkeypatch):
    def mistaken_contest(contest):
        """Two searches agree on a long shake, which explains the spectrum well."""
        psf = scenes.shake(31).astype(np.float32)
        contest.ranked = [Entry(0, contest._echoes.match(psf), psf, EDGES, True) for _ in range(2)]
        contest.evidence.gain = lambda _: 1.0

    monkeypatch.setattr(Contest, "run", mistaken_contest)
    monkeypatch.setattr(Score, "wins_outright", lambda *_: True)
    out_of_focus = scenes.blurred(scenes.photo(220), bd.gaussian_psf((15, 15), 4), noise=0.01)[0]
    estimate = bd.estimate_psf(out_of_focus, psf_size=41)
    assert estimate.details[0]["blur"] != "free-form"
    assert scenes.similarity(estimate.psf, bd.gaussian_psf((15, 15), 4)) > 0.9


def test_the_psf_of_ink_on_saturated_paper_is_found():
    page = data.page().astype(float)
    ink = ndimage.gaussian_filter(1.0 * (page > 0.7 * ndimage.maximum_filter(page, 15)), 0.4)
    psf = scenes.shake(15)
    observed = scenes.blurred(np.pad(ink[:, :240], 25, constant_values=1), psf)[0].clip(0, 1)
    assert similarity(bd.estimate_psf(observed).psf, psf) > 0.9


def test_a_gamma_encoded_jpeg_is_ordinary_input(psf):
    light, sharp = scenes.blurred(scenes.photo(200) ** 2.2, psf, noise=0.0005)
    file = io.BytesIO()
    Image.fromarray(np.rint(255 * light.clip(0, 1) ** (1 / 2.2)).astype(np.uint8)).save(file, "JPEG", quality=88)
    picture, truth = np.asarray(Image.open(file)), 255 * sharp ** (1 / 2.2)
    assert aligned_ssd(bd.deconvolve(picture).image, truth) < 0.9 * aligned_ssd(picture, truth)
    # With one PSF for both, only the encoding differs.
    plain, decoded = (aligned_ssd(bd.deconvolve(picture, psf, gamma=gamma).image, truth) for gamma in (1, 2.2))
    assert decoded < 0.85 * plain
    with pytest.raises(bd.InputError, match="gamma must be"):
        bd.deconvolve(picture, gamma=0.45)


def test_the_default_restorer_beats_total_variation_on_texture(psf):
    observed, truth = scenes.blurred(data.brick()[:160, :160] / 255, psf, noise=0.01)
    ours, plain = (bd.deconvolve(observed, psf, restorer=name).image for name in ("auto", "total-variation"))
    assert rms(ours - truth) < 0.9 * rms(plain - truth)
