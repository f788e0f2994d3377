"""The faults of `test_faults`, for every method and restorer. Tiny shapes and tile corners have their own tests."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scenes
from scipy import ndimage
from test_faults import FEATURELESS, peak, point

import napari_blinddeconv as bd
from napari_blinddeconv.solver.estimators import ESTIMATORS
from napari_blinddeconv.solver.restorers import RESTORERS

EVERY = [{"method": name, "psf_size": 7} for name in ESTIMATORS]
EVERY += [{"restorer": name, "psf": scenes.shake(5)} for name in RESTORERS]


@pytest.fixture(params=EVERY, ids=lambda given: "-".join(next(iter(given.items()))))
def solve(request):
    return lambda image, **more: bd.deconvolve(image, effort="quick", **request.param, **more).image


@pytest.fixture(params=RESTORERS)
def restore(request):
    return partial(bd.deconvolve, restorer=request.param)


@pytest.fixture
def counts(small):
    return np.rint(small[:48, :56].clip(0, 1) * 200)


def test_featureless_images_stay_finite_and_a_constant_stays(solve):
    for name, image in FEATURELESS.items():
        assert np.isfinite(solve(image)).all()
        if name != "lit":
            np.testing.assert_allclose(solve(image), image, rtol=1e-6)


def test_types_scales_and_other_runs_at_the_same_time_change_nothing(solve, counts):
    expected = solve(counts)
    others = (
        counts.astype(">i2")[::-1].copy()[::-1],
        counts[:40],
        counts.astype("u1"),
        counts * 2.0**-27,
        counts * 2.0**27,
    )
    with ThreadPoolExecutor(2) as pool:
        strided, _, narrow, faint, bright = pool.map(solve, others)
    np.testing.assert_array_equal([strided, narrow], [expected] * 2)
    np.testing.assert_allclose([faint * 2.0**27, bright * 2.0**-27], [expected] * 2, atol=0.5)


def test_channels_keep_their_ratio_and_an_empty_one_stays_empty(solve, counts):
    one, four, empty = solve(np.stack([counts, 4 * counts, 0 * counts]), axes="CYX")
    np.testing.assert_allclose(four, 4 * one, atol=0.5)
    assert not empty.any()


def test_a_subtracted_sky_stays_at_zero(solve):
    scene = np.zeros((84, 84))
    scene[tuple(np.random.default_rng(0).integers(8, 36, (2, 6)))] = 2000
    assert abs(solve(scenes.blurred(scene, scenes.shake(5), noise=1)[0])[48:].mean()) < 0.1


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


def test_frames_and_the_volumes_of_channels_match_their_own_runs(restore):
    psf = bd.gaussian_psf((3, 5, 5), 2)
    volume = scenes.blurred(scenes.boxes((10, 24, 24), 12), psf)[0]
    together = restore(np.stack([[volume] * 2, [1000 * volume[::-1]] * 2]).swapaxes(1, 2), psf, axes="TZCYX").image
    np.testing.assert_array_equal(together[1, :, 1], restore(1000 * volume[::-1], psf).image)
