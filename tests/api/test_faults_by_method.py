"""The faults of `test_faults`, for every method and restorer that they apply to."""

import re
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask.array as da
import numpy as np
import pytest
import scenes
import tifffile
from scipy import ndimage
from test_faults import FEATURELESS, peak, point

import napari_blinddeconv as bd
from napari_blinddeconv.solver.estimators import ESTIMATORS
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.restorers import RESTORERS

EVERY = [{"method": name, "psf_size": 7} for name in ESTIMATORS]
EVERY += [{"restorer": name, "psf": scenes.shake(5)} for name in RESTORERS]
SPOT = bd.gaussian_psf((3, 5, 5), 2)
VOLUME = scenes.blurred(scenes.boxes((8, 24, 24), 12), SPOT)[0]


@pytest.fixture(params=EVERY, ids=lambda given: "-".join(next(iter(given.items()))))
def choice(request):
    return request.param | {"effort": "quick"}


@pytest.fixture
def solve(choice):
    return lambda image, **more: bd.deconvolve(image, **choice | more).image


@pytest.fixture
def in_3d(choice):
    return choice | ({"psf": SPOT} if "psf" in choice else {"psf_size": 3})


@pytest.fixture(params=RESTORERS)
def restore(request):
    return partial(bd.deconvolve, restorer=request.param)


@pytest.fixture
def counts(small):
    return np.rint(small[:48, :56].clip(0, 1) * 200)


@pytest.mark.parametrize("name", FEATURELESS)
def test_featureless_images_stay_finite_and_with_nothing_to_estimate_from_come_back(choice, name):
    result = bd.deconvolve(FEATURELESS[name], **choice)
    assert np.isfinite(result.image).all()
    if name != "lit" or "method" in choice:
        np.testing.assert_allclose(result.image, FEATURELESS[name], rtol=1e-6)
    assert ("too little structure" in str(result.warnings)) == ("method" in choice)


@pytest.mark.parametrize("shape", [(9, 9), (8, 9), (7, 17, 19)])
def test_tiny_shapes_keep_a_point_in_its_pixel(solve, choice, shape):
    at, psf = tuple(n // 2 for n in shape), bd.gaussian_psf((5,) * len(shape), 1.7)
    image = solve(ndimage.convolve(point(shape, at), psf, mode="constant"), **{"psf": psf} if "psf" in choice else {})
    assert (image.shape, peak(image)) == (shape, at)


@pytest.mark.parametrize("psf", [scenes.L_SHAPE, np.array([[1, 1, 1, 1], [1, 0, 0, 1]]) / 6], ids=["L", "even"])
def test_a_point_sharpens_at_its_true_position(restore, psf):
    observed = np.zeros((31, 31))
    top, left = 12 - psf.shape[0] // 2, 17 - psf.shape[1] // 2
    observed[top : top + psf.shape[0], left : left + psf.shape[1]] = psf
    assert peak(restore(observed, 1000 * psf).image) == (12, 17)


def test_a_bead_in_the_first_plane_leaves_no_ghost_in_the_last(restore):
    psf = ndimage.gaussian_filter(point((9, 7, 7), (4, 3, 3)), (1.2, 1, 1))
    image = restore(ndimage.convolve(point((4, 21, 21), (0, 10, 10)), psf, mode="constant"), psf).image
    assert peak(image) == (0, 10, 10)
    assert np.abs(image[-1]).max() < 0.1 * image.max()


def test_types_and_other_runs_before_or_at_the_same_time_change_nothing(solve, counts):
    expected, strided = solve(counts), counts.astype(">i2")[::-1].copy()[::-1]
    read_only = np.broadcast_to(counts.astype(">f4"), counts.shape)
    with ThreadPoolExecutor(2) as pool:
        _, *same = pool.map(solve, (counts[:40], strided, read_only, counts.astype("u1"), counts.astype("u2")))
    np.testing.assert_array_equal(same, [expected] * 4)


def test_the_result_scales_with_the_image_and_not_with_the_psf(solve, choice, counts):
    heavy = {"psf": 1000 * choice["psf"]} if "psf" in choice else {}
    scaled = [solve(counts * np.float64(scale), **heavy) / scale for scale in (1e-8, 1e8)]
    np.testing.assert_allclose(scaled, [solve(counts)] * 2, atol=0.5)


def test_a_subtracted_sky_stays_at_zero(solve):
    scene = np.zeros((84, 84))
    scene[tuple(np.random.default_rng(0).integers(8, 36, (2, 6)))] = 2000
    assert abs(solve(scenes.blurred(scene, scenes.shake(5), noise=1)[0])[48:].mean()) < 0.1


def test_channels_keep_their_ratio_in_the_saved_file_and_an_empty_one_stays_empty(choice, counts, tmp_path):
    bd.write(tmp_path / "out.tif", bd.deconvolve(np.stack([counts, 5 * counts, 0 * counts]), axes="CYX", **choice))
    saved = bd.read(tmp_path / "out.tif")[0]
    one, five, empty = np.asarray(saved.data)
    np.testing.assert_allclose(five, 5 * one, atol=0.5)
    assert (empty.any(), saved.spacing) == (False, None)


def test_the_channels_of_an_imagej_zcyx_stack_are_solved_as_volumes_and_its_spacing_survives(in_3d, tmp_path):
    described = {"axes": "ZCYX", "spacing": 0.3, "unit": "um"}
    stack = np.stack([VOLUME, VOLUME[::-1]], 1)
    tifffile.imwrite(tmp_path / "in.tif", stack, imagej=True, resolution=(10, 10), metadata=described)
    bd.write(tmp_path / "out.tif", bd.deconvolve(bd.read(tmp_path / "in.tif")[0], **in_3d))
    saved = bd.read(tmp_path / "out.tif")[0]
    assert (saved.axes, saved.spacing) == ("ZCYX", pytest.approx((0.3, 0.1, 0.1)))
    both = bd.deconvolve(stack, axes="ZCYX", spacing=saved.spacing, **in_3d).image
    np.testing.assert_array_equal(saved.data[:], both)
    alone = bd.deconvolve(VOLUME[::-1], spacing=saved.spacing, **in_3d).image
    np.testing.assert_allclose(both[:, 1], alone, atol=1e-5)  # the channels share a microscope


def test_frames_of_very_different_brightness_match_their_own_runs(restore):
    frames = VOLUME, 1000 * VOLUME[::-1]
    together = restore(np.stack(frames), SPOT, axes="TZYX").image
    np.testing.assert_array_equal(together, [restore(frame, SPOT).image for frame in frames])


def test_a_star_on_a_tile_corner_matches_the_untiled_result(choice):
    scene, psf = scenes.sky(164, 20), scenes.shake(5)
    corner = bd.plan(scene[4:, 4:], psf, memory="2MB").tile
    scene[corner[0] + 2, corner[1] + 2] += 1e5
    image = scenes.counted(scene, psf)[0]
    whole, tiled = (bd.deconvolve(image, memory=memory, **choice) for memory in (None, "2MB"))
    assert np.less(tiled.plan.tile, image.shape).all()
    around = tuple(slice(at - 8, at + 8) for at in corner)
    np.testing.assert_allclose(tiled.image[around], whole.image[around], atol=0.01 * whole.image[corner])
    assert scenes.rms(tiled.image - whole.image) < 0.01 * whole.image.std()


def test_too_little_memory_is_refused_before_any_work(solve, counts):
    reports = []
    with pytest.raises(bd.InputError, match=r"which needs [\d.]+ [kM]B"):
        solve(counts, memory="20kB", progress=reports.append)
    assert not reports


def test_an_allocation_that_fails_midway_reaches_the_user_and_leaves_no_file(choice, counts, tmp_path, monkeypatch):
    def fail(*_):
        raise MemoryError("no room")

    def after_a_while(report):
        if report.fraction > 0:
            monkeypatch.setattr(Observation, "shape", property(fail))

    frames = bd.Stack(da.from_array(np.stack([counts] * 4)), "TYX")
    with pytest.raises(MemoryError, match="no room"):
        bd.write(tmp_path / "out.tif", bd.deconvolve(frames, progress=after_a_while, **choice), progress=after_a_while)
    assert not list(tmp_path.iterdir())


def test_a_bad_psf_or_mask_is_refused_with_its_cause(solve, counts):
    for given, cause in (
        ({"psf": np.zeros((3, 3))}, "all zero"),
        ({"psf": np.full((3, 3), np.nan)}, "NaN"),
        ({"psf": np.ones((3, 3, 3))}, "3 dimensions"),
        ({"exclude": np.ones(counts.shape, bool)}, "covers every"),
        ({"exclude": np.ones((7, 20), bool)}, "shape (7, 20)"),
    ):
        with pytest.raises(bd.InputError, match=re.escape(cause)):
            solve(counts, **given)
