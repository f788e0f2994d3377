"""Blur that varies across the field and with depth."""

from pathlib import Path

import numpy as np
import pytest
import scenes
from scenes import similarity, smooth_error
from scipy import ndimage
from skimage import data

import napari_blinddeconv as bd
import recordings as rec
from napari_blinddeconv.cli.main import main
from napari_blinddeconv.evaluation import aligned_psnr
from napari_blinddeconv.solver.instruments.psf_models import Aberrations, lens

STORED = Path(__file__).parents[1] / "stored"
SHAPE = 384, 384
PLACES = np.linspace(-1, 1, 5)
TRAILS = bd.PsfField(
    np.array(
        [[[bd.moffat_psf((25, 25), (3, 3 + 1.5 * (x * x + y * y)), angle=50 * x * y) for x in PLACES] for y in PLACES]]
    ),
    SHAPE,
)
TILTED = bd.PsfField(np.array([[[lens((31, 31), 0.4, Aberrations(0.6 + 0.55 * x)) for x in PLACES]]]), SHAPE)


@pytest.fixture(scope="module")
def sky():
    rng, points = np.random.default_rng(0), np.zeros(SHAPE)
    places = np.indices((11, 11)).reshape(2, -1) * 33 + 20 + rng.integers(0, 12, (2, 121))
    points[tuple(places)] = rng.uniform(1e4, 1e5, 121)
    return rng.poisson(200 + scenes.varied(points, TRAILS)).astype(np.float32), places.T


@pytest.fixture(scope="module")
def slide():
    truth = 20 + np.tile(scenes.cells(), (3, 3))[: SHAPE[0], : SHAPE[1]]
    return np.random.default_rng(0).poisson(scenes.varied(truth, TILTED)).astype(np.float32), truth


def widths(image, places):
    """The FWHM of the Gaussian that fits each star, along Y and X."""
    return rec.star_shapes(image, places, 2.5)[1]


def test_stars_give_the_field_and_come_out_round_and_equally_wide(sky):
    observed, places = sky
    result = bd.deconvolve(observed, resolution=2.5)
    assert result.details[0]["varies"]
    for point in [(20, 20), (20, 360), (192, 192), (360, 200)]:
        assert similarity(result.psf_field.at(point), TRAILS.at(point)) > 0.99
    np.testing.assert_allclose(result.psf, result.psf_field.at((191.5, 191.5)), atol=1e-6)
    assert np.quantile(np.abs(widths(result.image, places) / 2.5 - 1), 0.95) < 0.1
    uniform = bd.deconvolve(observed, resolution=2.5, field="uniform")
    assert uniform.psf_field is None
    assert np.quantile(np.abs(widths(uniform.image, places) / 2.5 - 1), 0.95) > 0.2


def test_a_tilted_slide_is_found_from_the_specimen(slide):
    observed, truth = slide
    result, uniform = bd.deconvolve(observed), bd.deconvolve(observed, field="uniform")
    assert result.psf_field.at((192, 10)).max() > 2 * result.psf_field.at((192, 374)).max()
    assert smooth_error(result.image, truth) < 0.89 * smooth_error(uniform.image, truth)


@pytest.mark.parametrize("scene", ["sky", "cells"])
def test_an_even_blur_gets_no_field(scene, slide):
    sharp = slide[1] if scene == "cells" else scenes.sky(400, stars=150)
    assert bd.estimate_psf(scenes.counted(sharp, TRAILS.at((100, 100)))[0]).psf_field is None


def test_aberration_grows_with_depth_under_an_index_mismatch():
    spacing, optics = (0.3, 0.1, 0.1), {"na": 1.3, "wavelength_nm": 520, "immersion_index": 1.518, "sample_index": 1.35}
    nodes = [bd.optical_psf((47, 65, 65), spacing, optics | {"depth_um": depth}) for depth in np.linspace(0, 6.9, 5)]
    rng = np.random.default_rng(0)
    truth = 20 + 2e5 * ndimage.gaussian_filter(1.0 * (rng.random((24, 64, 64)) < 0.001), 0.7)
    light = scenes.varied(truth - 20, bd.PsfField(np.array(nodes)[None, :, None, None], truth.shape)) + 20
    found = {
        field: bd.deconvolve(rng.poisson(light), spacing=spacing, optics=optics, field=field)
        for field in ("auto", "uniform")
    }
    assert found["auto"].psf_field.nodes == (5, 1, 1)
    varying, uniform = (smooth_error(scenes.scaled_to(each.image, truth), truth) for each in found.values())
    assert varying < 0.89 * uniform


def test_a_cameras_roll_is_fitted():
    sharp, times = data.astronaut().mean(2) / 255, np.linspace(-1, 1, 31)
    y, x = np.indices(sharp.shape) - 255.5
    poses = zip(5 * times, 5 * times**2 - 5 / 3, np.radians(0.6) * np.sin(2 * times), strict=True)
    views = [
        ndimage.map_coordinates(sharp, np.add([y + a * x + dy, x - a * y + dx], 255.5), order=1, mode="reflect")
        for dy, dx, a in poses
    ]
    observed = np.mean(views, 0) + np.random.default_rng(0).normal(0, 0.005, sharp.shape)
    varying, uniform = (bd.deconvolve(observed, field=field).image for field in ("varying", "uniform"))
    assert aligned_psnr(varying, sharp) > aligned_psnr(uniform, sharp) + 1


@pytest.mark.parametrize("restorer", ["auto", "local-wiener", "richardson-lucy"])
def test_a_given_field_is_followed_around_a_mask_and_in_tiles(slide, restorer):
    observed, truth = slide
    broken = np.zeros(SHAPE, bool)
    broken[100:103, 50:300] = True
    options = {"exclude": broken, "restorer": restorer}
    whole = bd.deconvolve(np.where(broken, 1e6, observed), TILTED, **options).image
    uniform = bd.deconvolve(observed, TILTED, field="uniform", **options).image
    assert smooth_error(whole, truth) < 0.7 * smooth_error(uniform, truth)
    tiled = bd.deconvolve(observed, TILTED, memory="35MB", **options)
    assert tiled.plan.tile != tiled.plan.shape
    assert np.abs(tiled.image - whole)[8:-8, 8:-8].max() < 0.02 * whole.max()


@pytest.mark.parametrize("suffix", [".tif", ".ome.tif", ".fits", ".ome.zarr"])
def test_a_saved_field_comes_back_whole(tmp_path, suffix):
    two_channels = bd.PsfField(np.concatenate([TILTED.psfs, TILTED.psfs[:, :, ::-1]]), SHAPE)
    bd.write(tmp_path / f"field{suffix}", two_channels)
    read = bd.read_psf_field(tmp_path / f"field{suffix}")
    assert read.shape == SHAPE
    np.testing.assert_array_equal(read.psfs, two_channels.psfs)


def test_a_field_of_format_1_opens():
    stored = bd.read_psf_field(STORED / "psf_field_1.tif")
    assert (stored.shape, stored.nodes) == ((60, 80), (2, 3))
    np.testing.assert_allclose(stored.at((59, 0)), bd.gaussian_psf((9, 9), (3, 2)), atol=1e-7)


def test_the_command_saves_the_field_and_takes_it_for_other_images(sky, tmp_path):
    bd.write(tmp_path / "beads.tif", bd.Stack(sky[0]))
    assert main([str(tmp_path / "beads.tif"), "-o", str(tmp_path / "a.tif")]) == 0
    assert bd.read(tmp_path / "a_psf.tif")[0].data.ndim == 2
    field = str(tmp_path / "a_psf_field.tif")
    assert main([str(tmp_path / "beads.tif"), "-o", str(tmp_path / "b.tif"), "--psf", field]) == 0
    np.testing.assert_allclose(*(bd.read(tmp_path / name)[0].data for name in ("a.tif", "b.tif")), rtol=1e-3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: bd.deconvolve(np.ones((50, 50)), TILTED), "for images of the shape"),
        (lambda: bd.deconvolve(np.ones(SHAPE), TILTED, restorer="wiener"), "with this restorer"),
        (lambda: bd.deconvolve(np.ones((50, 50)), field="varying", restorer="wiener"), "cannot be restored by"),
        (lambda: bd.PsfField(np.ones((5, 5)), SHAPE), "axis of channels"),
        (lambda: bd.PsfField(np.ones((1, 2, 2, 4, 4)), SHAPE), "odd sides"),
        (lambda: TILTED.at((1, 2, 3)), "2 pixel coordinates"),
        (lambda: bd.read_psf_field(STORED / "result_1_psf.tif"), "holds no PSF field"),
    ],
)
def test_bad_fields_are_refused(call, cause):
    with pytest.raises(bd.InputError, match=cause):
        call()


def test_a_field_that_cannot_be_found_is_named():
    result = bd.deconvolve(scenes.counted(scenes.cells()[:110, :110], TILTED.at((0, 0)))[0], field="varying")
    assert result.psf_field is None
    assert "could not be found" in result.warnings[0]
