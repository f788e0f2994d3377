import json

import numpy as np
import pytest
import scenes
import tifffile
from scenes import similarity, smooth_error
from scipy import ndimage

import napari_blinddeconv as bd
import recordings as rec
from napari_blinddeconv.cli.main import main
from napari_blinddeconv.solver.measures.noise import noise_model
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.psf import fwhm
from napari_blinddeconv.solver.search import smooth_form

WATER = {"na": 1.0, "wavelength_nm": 520, "immersion_index": 1.33}
SPACING = (0.3, 0.13, 0.13)
DEFOCUSED = rec.scalar_psf(31, 0.13, WATER, defocus=1.3)


@pytest.fixture
def cells():
    return scenes.counted(scenes.cells(), DEFOCUSED)


def test_the_noise_model_finds_the_gain_whatever_the_offset(cells):
    values = 3 * cells[0] - 5000
    seen = np.ones(values.shape, bool)
    noise = noise_model(Observation(values, seen, ~seen, (1.0, 1.0)))
    assert noise.gain == pytest.approx(3, rel=0.1)
    assert noise.variance(np.array(3 * 500 - 5000)) == pytest.approx(9 * 504, rel=0.15)


@pytest.mark.parametrize("method", ["auto", "optical"])
def test_defocus_is_fitted_and_reported(cells, method):
    observed, truth = cells
    result = bd.deconvolve(observed, method=method)
    assert (result.details[0]["model"], result.doubtful) == ("pupil", False)
    assert result.details[0]["defocus"] == pytest.approx(1.3, abs=0.15)
    assert smooth_error(result.image, truth) < 1.15 * smooth_error(bd.deconvolve(observed, DEFOCUSED).image, truth)


def test_a_registered_image_is_not_taken_for_a_shaken_one():
    recorded = scenes.counted(scenes.cells(peak=5000), bd.optical_psf((31, 31), 0.13, WATER, defocus=0.4))
    observed, truth = (ndimage.shift(np.float32(each), (0.4, 0.3), order=1, mode="nearest") for each in recorded)
    result = bd.deconvolve(observed)
    assert result.details[0]["blur"] != "free-form"
    assert smooth_error(result.image, truth) < 0.3 * smooth_error(observed, truth)


def test_drift_gets_a_free_psf():
    drift = ndimage.gaussian_filter(np.pad(scenes.shake(15), 3), 1.0)
    estimate = bd.estimate_psf(scenes.counted(scenes.cells(), drift)[0])
    assert estimate.details[0]["blur"] == "smooth"
    assert similarity(estimate.psf, drift) > 0.9


def test_a_free_psf_in_pieces_gets_no_share(cells, monkeypatch):
    pieces = np.zeros((31, 31), np.float32)
    pieces[5, 5] = pieces[25, 25] = 0.5
    monkeypatch.setattr(smooth_form, "refine", lambda *_: pieces)
    estimate = bd.estimate_psf(cells[0])
    assert not {"smooth", "refined"} & set(estimate.details[0]["shares"])
    assert similarity(estimate.psf, DEFOCUSED) > 0.95


def test_a_lone_cell_body_is_not_taken_for_a_star():
    rng, scene = np.random.default_rng(0), np.zeros((200, 200))
    for _ in range(25):  # dendrites that wander away from it
        turns = rng.uniform(3.6, 5.8) + np.cumsum(rng.normal(0, 0.15, 130))
        path = np.cumsum([np.sin(turns), np.cos(turns)], 1) + np.c_[[150, 100]]
        scene[tuple(path.round().astype(int).clip(0, 199))] = 300
    scene[np.hypot(*np.ogrid[-160:40, -100:100]) < 7] = 2000
    observed, truth = scenes.counted(20 + scene, DEFOCUSED)
    result = bd.deconvolve(observed)
    assert result.details[0]["blur"] != "stars"
    assert smooth_error(result.image, truth) < 0.7 * smooth_error(observed, truth)


@pytest.mark.parametrize("model", ["gaussian", "moffat"])
def test_an_elliptical_spot_is_fitted(model):
    spot = getattr(bd, f"{model}_psf")((25, 25), (3, 6), angle=30)
    details = bd.estimate_psf(
        scenes.counted(scenes.cells(), spot)[0], method=bd.Optical(model=model, least_gain=1)
    ).details[0]
    assert details["angle_deg"] == pytest.approx(30, abs=6)
    assert 1.4 < details["axis_ratio"] < 2.4


@pytest.mark.parametrize("hazy", [False, True])
def test_without_optics_haze_is_removed_only_if_there_is_some(hazy):
    psf = bd.moffat_psf((21, 33, 33), (5, 2.5, 2.5), beta=2) if hazy else bd.gaussian_psf((11,) * 3, 2.5)
    observed, truth = scenes.counted(20 + 2000 * scenes.boxes((48, 90, 90), 80), psf)
    result = bd.deconvolve(observed, axes="ZYX")
    assert (result.details[0]["kind"], result.psf[len(result.psf) // 2 + 4 :].sum() > 0.02) == ("light-sheet", hazy)
    assert smooth_error(result.image, truth) < 0.7 * smooth_error(observed, truth)


def test_a_widefield_stack_loses_its_haze():
    psf = bd.optical_psf((41, 81, 81), SPACING, WATER)
    specimen = np.pad(
        scenes.boxes((10, 90, 90), 25) * (np.random.default_rng(0).random((10, 90, 90)) < 0.3),
        [(29, 29), (24, 24), (24, 24)],
    )
    observed, truth = scenes.counted(20 + 4000 * specimen, psf)
    result = bd.deconvolve(observed, spacing=SPACING, optics=WATER)
    assert similarity(result.psf, psf) > 0.9
    assert result.details[0]["fwhm_um"][1] == pytest.approx(0.27, abs=0.07)
    assert smooth_error(scenes.scaled_to(result.image, truth), truth) < 0.6 * smooth_error(observed, truth)
    np.testing.assert_array_equal(bd.replay(json.loads(json.dumps(result.recipe)), observed).psf, result.psf)


def test_a_bead_stack_becomes_a_clean_psf():
    psf, beads = bd.gaussian_psf((15, 15, 15), (5, 3, 3)), np.full((44, 80, 80), 100.0)
    beads[(20, 22, 25), (20, 55, 40), (25, 30, 60)] = 3e5
    estimate = bd.estimate_psf(scenes.counted(beads, psf)[0], method="stars")
    assert similarity(estimate.psf, psf) > 0.995
    assert estimate.psf.max() == pytest.approx(psf.max(), rel=0.05)  # no background is left in it
    assert not estimate.doubtful


@pytest.mark.parametrize("restorer", ["photon", "richardson-lucy", "wiener"])
@pytest.mark.parametrize("volume", [False, True])
def test_restorers_go_through_the_mask_and_keep_the_light_under_any_offset(cells, restorer, volume):
    psf = bd.gaussian_psf((7, 9, 9), (2.5, 4, 4)) if volume else DEFOCUSED
    observed, truth = scenes.counted(40 + 2000 * scenes.boxes(), psf) if volume else cells
    broken = np.random.default_rng(0).random(observed.shape) < 0.01
    spacing = SPACING[-observed.ndim :]
    image = bd.deconvolve(
        np.where(broken, 1e5, observed) - 500, psf, restorer=restorer, exclude=broken, spacing=spacing
    ).image
    assert smooth_error(image + 500, truth) < 0.7 * smooth_error(observed, truth)
    assert image.mean() + 500 == pytest.approx(truth.mean(), rel=0.02)


def test_more_iterations_do_the_photon_restorer_no_harm(cells):
    observed, truth = cells
    usual, long = (bd.deconvolve(observed, DEFOCUSED, restorer=bd.Photon(iterations=n)).image for n in (24, 300))
    assert smooth_error(long, truth) < 1.05 * smooth_error(usual, truth)


def test_a_stated_gain_is_used_unless_the_pixels_contradict_it(cells):
    measured, right, near, wrong = (bd.deconvolve(cells[0], DEFOCUSED, gain=gain) for gain in (None, 1, 0.5, 0.02))
    assert scenes.rms(right.image - measured.image) < 0.3 * scenes.rms(near.image - measured.image)
    np.testing.assert_array_equal(wrong.image, measured.image)
    assert (right.warnings, near.warnings) == ([], [])
    assert "does not fit the stated gain of 0.02" in wrong.warnings[0]


def test_the_models_have_the_widths_of_theory():
    shape, spacing, narrow = (41, 41, 41), (0.5, 0.08, 0.08), WATER | {"na": 0.5}
    widefield = np.multiply(fwhm(bd.optical_psf(shape, spacing, narrow)), spacing)
    assert widefield == pytest.approx([0.88 * 0.52 / (1.33 - (1.33**2 - 0.25) ** 0.5), 0.534, 0.534], rel=0.03)
    confocal = np.multiply(
        fwhm(bd.optical_psf(shape, spacing, narrow | {"kind": "confocal", "pinhole_au": 0.1})), spacing
    )
    assert confocal == pytest.approx(widefield / 2**0.5, rel=0.04)
    assert fwhm(bd.gaussian_psf((21, 21), (4, 8))) == pytest.approx((4, 8), abs=0.01)
    assert fwhm(bd.moffat_psf((21, 21), (4, 8), angle=90)) == pytest.approx((8, 4), abs=0.01)


def test_an_index_mismatch_makes_the_psf_lopsided_in_depth():
    oil = {"na": 1.25, "wavelength_nm": 520, "immersion_index": 1.518, "depth_um": 15}
    matched, mismatched = (
        bd.optical_psf((41, 31, 31), (0.15, 0.08, 0.08), oil | {"sample_index": n}) for n in (None, 1.33)
    )
    np.testing.assert_allclose(matched, matched[::-1], atol=1e-4 * matched.max())
    assert np.abs(mismatched - mismatched[::-1]).max() > 0.2 * mismatched.max()
    assert mismatched.max() < 0.7 * matched.max()


def test_a_given_psf_is_resampled_to_the_images_spacing(cells):
    result = bd.deconvolve(cells[0], bd.gaussian_psf((41, 41), 12), spacing=0.13, psf_spacing=0.065, effort="quick")
    assert fwhm(result.psf) == pytest.approx((6, 6), rel=0.05)


@pytest.mark.parametrize("offset", [0, 0.01])
def test_a_widefield_cone_that_reaches_the_rim_is_not_taken_for_a_background(offset):
    cone = bd.optical_psf((21, 33, 33), (0.25, 0.1, 0.1), {"na": 1.2, "wavelength_nm": 520})
    stack = np.random.default_rng(0).poisson(100, (24, 40, 40))
    result = bd.deconvolve(stack, cone + offset * cone.max(), effort="quick")
    assert any("has a background" in warning for warning in result.warnings) == bool(offset)


def test_a_faulty_psf_gets_warnings_and_is_mended_only_on_request(cells, tmp_path):
    spot = bd.gaussian_psf((21, 21), 3)
    faulty = np.roll(spot, 5, 0) + 0.01 * spot.max()
    result = bd.deconvolve(cells[0], faulty, effort="quick")
    assert ["off centre" in result.warnings[0], "background" in result.warnings[1]] == [True, True]
    np.testing.assert_allclose(result.psf, faulty / faulty.sum(), atol=1e-7)
    assert bd.deconvolve(cells[0], bd.clean_psf(faulty), effort="quick").warnings == []
    paths = [str(tmp_path / name) for name in ("in.tif", "psf.tif", "out.tif", "out_psf.tif")]
    tifffile.imwrite(paths[0], cells[0])
    tifffile.imwrite(paths[1], faulty)
    assert main([paths[0], "--psf", paths[1], "-o", paths[2], "--clean-psf", "-q", "--optics", "na=1"]) == 0
    assert tifffile.imread(paths[3]).max() == pytest.approx(spot.max(), rel=0.02)


@pytest.mark.parametrize(("spacing", "message"), [(0.3, "undersampled"), (None, "Give the spacing")])
def test_optics_that_do_not_suit_the_pixels_get_a_warning(cells, spacing, message):
    assert message in bd.deconvolve(cells[0], DEFOCUSED, spacing=spacing, optics=WATER, effort="quick").warnings[0]


FLAT = np.ones((4, 20, 20))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bd.deconvolve(FLAT, optics={"NA": 1}), "It has: na"),
        (lambda: bd.deconvolve(FLAT, optics={"wavelength_nm": 0.52}), "wavelength_nm must be"),
        (lambda: bd.deconvolve(FLAT, optics={"na": 1.4, "immersion_index": 1}), "needs an immersion_index above"),
        (lambda: bd.deconvolve(FLAT, gain=0), "electrons"),
        (lambda: bd.deconvolve(FLAT, FLAT, psf_spacing=1), "Give spacing"),
        (lambda: bd.deconvolve(FLAT, FLAT, spacing=0.1, psf_spacing=100), "micrometres"),
        (lambda: bd.deconvolve(scenes.boxes(), method=bd.Optical(model="pupil")), "needs the spacing"),
        (lambda: bd.Optical(model="airy"), "Choose one of"),
        (lambda: bd.optical_psf((20, 20), 0.1, WATER), "odd sides"),
        (lambda: bd.optical_psf((21, 21), 100, WATER), "micrometres"),
        (lambda: bd.optical_psf((21, 21), 0.1, {"na": 1}), "wavelength_nm"),
        (lambda: bd.gaussian_psf((21, 21), 0), "above 0"),
        (lambda: bd.clean_psf(FLAT), "stands out"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(bd.InputError, match=message):
        call()
