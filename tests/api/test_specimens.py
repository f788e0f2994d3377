"""The default method on flat specimens that have misled blind methods."""

import numpy as np
import pytest
import scenes
from scenes import similarity, smooth_error
from scipy import ndimage

import napari_blinddeconv as bd
import recordings as rec
from napari_blinddeconv.solver.model.psf import fwhm

OIL = {"na": 1.4, "wavelength_nm": 520, "immersion_index": 1.518}
AIRY = bd.optical_psf((31, 31), 0.05, OIL)


def filaments(seed=0, side=230, count=60, spread=9.0):
    rng, scene = np.random.default_rng(seed), np.zeros((side, side))
    for _ in range(count):
        turns = rng.normal(0.5, spread) + np.cumsum(rng.normal(0, 0.02, 500))
        path = (0.3 * np.cumsum([np.sin(turns), np.cos(turns)], 1) + rng.uniform(0, side, (2, 1))).astype(int) % side
        np.add.at(scene, tuple(path), rng.uniform(100, 600))
    return 30 + ndimage.gaussian_filter(scene, 0.6)


def gain(result, observed, truth):
    return 20 * np.log10(smooth_error(observed, truth) / smooth_error(result.image, truth))


def test_a_bright_filament_is_not_copied_into_the_psf():
    scene = filaments() + 8 * filaments(1, count=1)
    observed, truth = scenes.counted(scene, AIRY)
    result = bd.deconvolve(observed)
    assert similarity(result.psf, AIRY) > 0.96
    assert gain(result, observed, truth) > 4


def test_filaments_that_all_run_one_way_leave_the_psf_round():
    estimate = bd.estimate_psf(scenes.counted(filaments(spread=0.35), AIRY)[0])
    assert similarity(estimate.psf, np.rot90(estimate.psf)) > 0.96


def spheres(pitch, brightnesses):
    """Six rows of six, of radius 5."""
    places = 30 + pitch * np.indices((6, 6)).reshape(2, -1) + np.random.default_rng(0).integers(-8, 8, (2, 36))
    y, x = np.indices((6 * pitch + 30,) * 2)
    discs = ((5.5 - np.hypot(y - row, x - column)).clip(0, 1) for row, column in places.T)
    return scenes.counted(20 + 3000 * sum(map(np.multiply, brightnesses, discs)), AIRY)


@pytest.mark.parametrize(
    ("pitch", "brightnesses", "options"),
    [
        pytest.param(45, [1] * 36, {}, id="dense"),
        pytest.param(45, [1] * 36, {"resolution": 0}, id="dense, at any resolution"),
        pytest.param(90, [1] * 36, {}, id="sparse"),
        pytest.param(90, [1] * 36, {"psf": AIRY}, id="sparse, with the PSF"),
        pytest.param(90, [0.2] + [1] * 35, {}, id="one faint"),
        pytest.param(90, np.geomspace(0.2, 2, 36), {"spacing": (0.05, 0.05)}, id="uneven, with a spacing"),
    ],
)
def test_spheres_are_not_taken_for_stars(pitch, brightnesses, options):
    observed, truth = spheres(pitch, brightnesses)
    result = bd.deconvolve(observed, **options)
    assert result.details[0]["blur"] != "stars"
    assert result.sources is None
    assert gain(result, observed, truth) > 10


def test_a_turned_image_gets_a_turned_psf():
    comet = bd.optical_psf((31, 31), 0.08, OIL, defocus=0.4, coma=(0.5, 0.2))
    observed = scenes.counted(filaments(), comet)[0]
    plain, turned = (bd.estimate_psf(image).psf for image in (observed, np.rot90(observed)))
    assert similarity(plain, comet) > 0.9
    assert similarity(np.rot90(plain), turned) > 0.97


def test_an_oversampled_scan_gets_its_whole_width():
    psf = bd.gaussian_psf((61, 61), 15)
    observed, truth = scenes.counted(ndimage.zoom(filaments(side=160, count=30), 3, order=1) / 4, psf)
    result = bd.deconvolve(observed)
    assert result.details[0]["fwhm_px"] == pytest.approx([15, 15], rel=0.2)
    assert gain(result, observed, truth) > 3


CONTRASTS = {
    "8 bits": lambda scene: scene,
    "bright field": lambda scene: 8000 * np.exp(-scene / 1500),
    "phase": lambda scene: 8000 - 2 * (scene - ndimage.gaussian_filter(scene, 4)),
    "DIC": lambda scene: 8000 + 3 * np.gradient(ndimage.gaussian_filter(scene, 0.6), axis=1),
}


@pytest.mark.parametrize("contrast", CONTRASTS)
def test_other_contrasts_and_exports_are_sharpened(contrast):
    observed, truth = scenes.counted(CONTRASTS[contrast](filaments() + scenes.cells(230, 600)), AIRY)
    scale = 250 / observed.max()
    observed = (observed * scale).round().clip(0).astype(np.uint8)
    result = bd.deconvolve(observed)
    assert gain(result, observed, truth * scale) > 3
    assert not result.doubtful


def test_known_optics_keep_a_soft_specimen_from_passing_as_blur():
    observed = scenes.counted(ndimage.gaussian_filter(filaments(), 1.3), AIRY)[0]
    blind, told = (bd.estimate_psf(observed, **known).psf for known in ({}, {"spacing": 0.05, "optics": OIL}))
    assert abs(fwhm(told)[0] - fwhm(AIRY)[0]) < min(0.8 * abs(fwhm(blind)[0] - fwhm(AIRY)[0]), 0.06 * fwhm(AIRY)[0])


def test_a_dim_channel_borrows_from_a_bright_one():
    psf = rec.scalar_psf(31, 0.08, OIL, defocus=0.7, astigmatism=(0.3, 0))
    bright, dim = (scenes.counted(scene, psf)[0] for scene in (filaments(), scenes.cells(230, 12)))
    both = bd.estimate_psf(np.stack([bright, dim]), axes="CYX")
    assert both.details[1]["helped_by_channels"] == [0]
    assert similarity(both.psf[1], psf) > similarity(bd.estimate_psf(dim).psf, psf) + 0.01


def test_channels_with_different_blurs_keep_their_own():
    blurs = bd.gaussian_psf((31, 31), 2.5), bd.optical_psf((31, 31), 0.08, OIL, defocus=1.4)
    both = bd.estimate_psf(np.stack([scenes.counted(filaments(), psf)[0] for psf in blurs]), axes="CYX")
    assert not any("helped_by_channels" in details for details in both.details)
    assert min(map(similarity, both.psf, blurs)) > 0.93


@pytest.mark.parametrize("shape", [(150, 150), (40, 90, 90)])
def test_a_beads_own_size_is_taken_out_of_the_psf(shape):
    psf, centres = bd.gaussian_psf((17,) * len(shape), 4), np.zeros(shape, bool)
    centres[(20,) * (len(shape) - 2) + ((25, 30, 65), (25, 62, 45))] = True
    chords = (2.5**2 - ndimage.distance_transform_edt(~centres) ** 2).clip(0)
    observed = scenes.counted(100 + 3e4 * (np.sqrt(chords) if len(shape) == 2 else chords > 0), psf)[0]
    plain, told = (bd.estimate_psf(observed, method="stars", spacing=0.04, bead_um=size) for size in (None, 0.2))
    assert fwhm(plain.psf)[-1] > 4.5
    assert fwhm(told.psf)[-1] == pytest.approx(4, abs=0.25)
    np.testing.assert_array_equal(bd.estimate_psf(observed, spacing=0.04, bead_um=0.2).psf, told.psf)
    with pytest.raises(bd.InputError, match="cannot have a diameter of 20 µm"):
        bd.estimate_psf(observed, spacing=0.04, bead_um=20)


@pytest.mark.parametrize(
    ("options", "message"), [({}, "Give spacing"), ({"spacing": 0.1, "method": "log-mm"}, "Only the stars method")]
)
def test_a_bead_size_that_cannot_be_used_is_refused(options, message):
    with pytest.raises(bd.InputError, match=message):
        bd.estimate_psf(np.ones((20, 20)), bead_um=0.1, **options)
