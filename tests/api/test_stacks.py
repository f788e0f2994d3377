"""Stacks under whole PSFs, whose light reaches every plane."""

import numpy as np
import pytest
import scenes
from scenes import similarity, smooth_error
from scipy import ndimage, signal

import napari_blinddeconv as bd

WATER = {"na": 1.1, "wavelength_nm": 520, "immersion_index": 1.333}
SPACING = (0.3, 0.12, 0.12)


def recorded(psf, spots=False):
    """Hollow and filled blobs, or spots. The stack ends inside the specimen, so light comes from beyond it."""
    rng = np.random.default_rng(0)
    heights = ndimage.gaussian_filter(rng.normal(size=(30, 104, 104)), (1.2, 3, 3))
    inside = heights > 1.8 * heights.std()
    scene = 3000 * (rng.random(heights.shape) < 0.0015) * 30.0 if spots else 3000 * inside * rng.random(inside.shape)
    scene[:5] = 0
    view = np.s_[:24, 12:-12, 12:-12]
    light = signal.fftconvolve(scene, psf, "same")[view].clip(0) + 20
    return rng.poisson(light).astype(np.float32), scene[view] + 20


@pytest.fixture(scope="module")
def widefield():
    return recorded(bd.optical_psf((59, 101, 101), SPACING, WATER))


@pytest.mark.parametrize("known", [{"spacing": SPACING, "optics": WATER}, {"spacing": SPACING}, {}])
def test_the_whole_cone_is_found_and_its_haze_goes(widefield, known):
    observed, truth = widefield
    result = bd.deconvolve(observed, axes="ZYX", **known)
    assert (result.details[0]["kind"], result.doubtful) == ("widefield", False)
    assert 0.5 < result.confidence < 0.99
    assert smooth_error(scenes.scaled_to(result.image, truth), truth) < 0.5 * smooth_error(observed, truth)
    empty = ndimage.maximum_filter(truth, 7) == 20
    assert np.median(result.image[empty]) - 20 < 0.4 * (np.median(observed[empty]) - 20)
    assert np.quantile(ndimage.gaussian_filter(result.image, 1), 0.01) > 0  # no negative halo


@pytest.mark.parametrize(("na", "degrees"), [(0.6, 27), (1.1, 56)])
def test_without_optics_the_aperture_is_read_from_the_cone(na, degrees):
    observed = recorded(bd.optical_psf((59, 101, 101), SPACING, WATER | {"na": na}))[0]
    assert bd.estimate_psf(observed, spacing=SPACING).details[0]["half_angle_deg"] == pytest.approx(degrees, rel=0.2)


@pytest.mark.parametrize("thickness", [1.0, 2.0])
def test_a_light_sheets_thickness_is_fitted(thickness):
    sheet = WATER | {"kind": "light-sheet"}
    psf = bd.optical_psf((21, 61, 61), SPACING, sheet | {"sheet_um": thickness})
    estimate = bd.estimate_psf(recorded(psf)[0], spacing=SPACING, optics=sheet)
    assert estimate.details[0]["sheet_um"] == pytest.approx(thickness, rel=0.25)
    assert similarity(estimate.psf, psf) > 0.95


def test_a_confocal_stack_gets_no_cone_though_its_optics_do_not_name_the_kind():
    observed, truth = recorded(bd.optical_psf((21, 31, 31), SPACING, WATER | {"kind": "confocal"}))
    result = bd.deconvolve(observed, spacing=SPACING, optics=WATER)
    assert result.details[0]["kind"] != "widefield"
    assert smooth_error(result.image, truth) < 0.8 * smooth_error(observed, truth)


@pytest.mark.parametrize("aberration", [{"spherical": 0.4}, {"astigmatism": (0.3, 0)}, {"coma": (0, 0.3)}])
def test_aberrations_are_found_with_their_sign(aberration):
    mirrored = {name: np.negative(value) for name, value in aberration.items()}
    right, wrong = (bd.optical_psf((21, 61, 61), SPACING, WATER, **each) for each in (aberration, mirrored))
    found = bd.estimate_psf(recorded(right, spots=True)[0], method="optical", spacing=SPACING, optics=WATER).psf
    assert 1 - similarity(found, right) < 0.8 * (1 - similarity(found, wrong))


def test_the_cone_gives_way_to_a_small_budget_with_a_warning(widefield):
    observed, truth = widefield
    result = bd.deconvolve(observed, spacing=SPACING, optics=WATER, memory="60MB", effort="quick")
    assert result.plan.tile_memory <= 60e6
    assert any("wings were cut off" in warning for warning in result.warnings)
    assert smooth_error(result.image, truth) < 0.8 * smooth_error(observed, truth)


def test_a_psf_with_too_much_haze_digs_no_moat_round_a_bright_nucleus():
    z, y, x = np.ogrid[-12:12, -48:48, -48:48]
    distance = np.sqrt((2 * z) ** 2 + y**2 + x**2)
    cone = bd.optical_psf((25, 61, 61), SPACING, WATER)
    clearer = 0.7 * cone + 0.3 * bd.gaussian_psf(cone.shape, (4, 2.5, 2.5))
    light = 300 + signal.fftconvolve(5000.0 * (distance < 14), clearer, "same")
    image = bd.deconvolve(np.random.default_rng(0).poisson(light), cone, restorer="photon").image
    around, far = (np.median(image[12][(distance[12] > low) & (distance[12] < low + 6)]) for low in (18, 42))
    assert around > 0.85 * far


def test_the_light_does_not_depend_on_how_many_planes_were_taken():
    z, y, x = np.ogrid[-20:20, -40:40, -40:40]
    body = 3000.0 * ((2 * z) ** 2 + y**2 + x**2 < 60)
    light = 100 + signal.fftconvolve(body, bd.optical_psf((79, 101, 101), SPACING, WATER), "same")
    seen = np.random.default_rng(0).poisson(light)
    whole, part = (bd.deconvolve(each, spacing=SPACING, optics=WATER).image - 100 for each in (seen, seen[11:29]))
    assert part[3:15, 25:55, 25:55].sum() == pytest.approx(whole[14:26, 25:55, 25:55].sum(), rel=0.15)


def test_the_channels_are_of_one_microscope(widefield):
    """Alone, a channel of nothing but smooth light and noise says little of the cone."""
    faint = np.random.default_rng(1).poisson(ndimage.gaussian_filter(widefield[0], (0, 2, 2)) / 30)
    first, second = bd.estimate_psf(np.stack([widefield[0], faint]), axes="CZYX", spacing=SPACING).details
    assert (first["kind"], second["kind"], second["helped_by_channels"]) == ("widefield", "widefield", [0])
    assert second["half_angle_deg"] == pytest.approx(first["half_angle_deg"])
    assert bd.estimate_psf(faint, spacing=SPACING).details[0]["half_angle_deg"] != pytest.approx(
        first["half_angle_deg"], abs=0.1
    )


def test_voids_in_a_bright_medium_are_deepened():
    z, y, x = np.ogrid[-12:12, -32:32, -32:32]
    psf = bd.gaussian_psf((11, 15, 15), (4, 5, 5))
    light = 2000 - signal.fftconvolve(1800.0 * (z**2 + y**2 + x**2 < 16), psf, "same")
    image = bd.deconvolve(np.random.default_rng(0).poisson(light), psf).image
    assert image[12, 32, 32] < 0.7 * light[12, 32, 32]
