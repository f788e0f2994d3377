"""Inputs on which deconvolution programs are known to go wrong."""

from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest
import scenes
from scenes import L_SHAPE
from scipy import ndimage

import napari_blinddeconv as bd
import recordings as rec


def point(shape, at):
    image = np.zeros(shape, np.float32)
    image[at] = 1
    return image


def peak(image):
    return np.unravel_index(image.argmax(), image.shape)


FEATURELESS = {"zeros": np.zeros((40, 40)), "constant": np.full((40, 40), 7.3), "lit": point((40, 40), (9, 20))}


@pytest.mark.parametrize("image", [*FEATURELESS.values(), np.random.default_rng(0).normal(size=(90, 90))])
def test_with_nothing_to_estimate_from_the_input_comes_back_with_a_warning(image):
    result = bd.deconvolve(image)
    np.testing.assert_array_equal(result.image, image.astype(np.float32))
    assert result.doubtful
    assert "too little structure" in result.warnings[0]


@pytest.mark.parametrize("name", FEATURELESS)
def test_featureless_images_survive_a_given_psf(name):
    image = bd.deconvolve(FEATURELESS[name], L_SHAPE).image
    assert np.isfinite(image).all()
    if name != "lit":
        np.testing.assert_allclose(image, FEATURELESS[name], rtol=1e-6)


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("shape", [(9, 9), (8, 9), (7, 17, 19), (1, 30), (1, 12, 12)])
def test_tiny_and_odd_shapes_keep_a_point_in_its_pixel(shape, known):
    at = tuple(n // 2 for n in shape)
    psf = ndimage.gaussian_filter(point((5,) * len(shape), (2,) * len(shape)), 0.7)
    image = bd.deconvolve(ndimage.convolve(point(shape, at), psf, mode="constant"), psf if known else None).image
    assert image.shape == shape
    assert peak(image) == at


@pytest.mark.parametrize("psf", [L_SHAPE, np.array([[1, 1, 1, 1], [1, 0, 0, 1]]) / 6], ids=["L", "even"])
def test_a_point_sharpens_at_its_true_position(psf):
    observed = np.zeros((31, 31))
    top, left = 12 - psf.shape[0] // 2, 17 - psf.shape[1] // 2
    observed[top : top + psf.shape[0], left : left + psf.shape[1]] = psf
    result = bd.deconvolve(observed, psf)
    assert peak(result.image) == (12, 17)
    assert result.image.max() > 0.9
    assert all(n % 2 for n in result.psf.shape)


def test_a_bead_in_the_first_plane_leaves_no_ghost_in_the_last():
    psf = ndimage.gaussian_filter(point((9, 7, 7), (4, 3, 3)), (1.2, 1, 1))
    image = bd.deconvolve(ndimage.convolve(point((4, 21, 21), (0, 10, 10)), psf, mode="constant"), psf).image
    assert peak(image) == (0, 10, 10)
    assert np.abs(image[-1]).max() < 0.02 * image.max()


@pytest.mark.parametrize("form", ["u1", "u2", ">i2", ">f4", "f2", "read-only", "strided", "fortran", "list", "dask"])
def test_every_kind_of_array_gives_the_numbers_of_the_float_copy(small, form):
    plain = np.rint(small.clip(0, 1) * 200)
    makers = {
        "read-only": lambda: np.broadcast_to(plain, plain.shape),
        "strided": lambda: plain[::-1].repeat(2, 1)[::-1, ::2],
        "fortran": lambda: np.asfortranarray(plain),
        "list": plain.tolist,
        "dask": lambda: da.from_array(plain, chunks=20),
    }
    image = makers[form]() if form in makers else plain.astype(form)
    result = np.asarray(bd.deconvolve(image).image)
    assert result.dtype == np.float32
    np.testing.assert_array_equal(result, bd.deconvolve(plain).image)


def test_inputs_are_never_changed(small, psf):
    small[3, 3] = np.nan
    arrays = small, 3 * psf.astype(np.float32), small > 0.8
    copies = [array.copy() for array in arrays]
    bd.deconvolve(small, arrays[1], exclude=arrays[2])
    bd.deconvolve(small, exclude=arrays[2])
    for array, copy in zip(arrays, copies, strict=True):
        np.testing.assert_array_equal(array, copy)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_result_scales_with_the_image_and_not_with_the_psf(observed, psf, scale):
    known = bd.deconvolve(observed * scale, psf * 1000).image / scale
    np.testing.assert_allclose(known, bd.deconvolve(observed, psf).image, atol=1e-4)
    np.testing.assert_allclose(bd.deconvolve(observed * scale).image / scale, bd.deconvolve(observed).image, atol=1e-3)


@pytest.mark.parametrize("known", [False, True])
def test_a_subtracted_sky_stays_at_zero(psf, known):
    scene = np.zeros((138, 138))
    scene[tuple(np.random.default_rng(0).integers(20, 60, (2, 8)))] = 2000
    observed, _ = scenes.blurred(scene, psf, noise=1)
    assert abs(bd.deconvolve(observed, psf if known else None).image[70:].mean()) < 0.05


@pytest.mark.parametrize("known", [False, True])
def test_channels_keep_their_ratio_and_an_empty_one_stays_empty(small, psf, known):
    result = bd.deconvolve(np.stack([small, 5 * small, 0 * small]), psf if known else None, axes="CYX")
    np.testing.assert_allclose(result.image[1], 5 * result.image[0], atol=5e-3)
    assert not result.image[2].any()
    assert known or "in channel 2" in result.warnings[0]


def test_each_channel_of_a_zcyx_stack_is_solved_as_a_volume():
    psf = ndimage.gaussian_filter(point((5, 5, 5), (2, 2, 2)), 0.8)
    first = scenes.blurred(scenes.boxes((16, 36, 36), 25), psf)[0]
    volumes = first, first[::-1, ::-1]
    result = bd.deconvolve(np.stack(volumes, axis=1), axes="ZCYX", psf_size=5, effort="quick")
    assert result.psf_axes == "CZYX"
    for channel, volume in enumerate(volumes):
        alone = bd.deconvolve(volume, psf_size=5, effort="quick").image
        np.testing.assert_allclose(result.image[:, channel], alone, atol=0.02)


def test_frames_of_very_different_brightness_match_their_own_runs(small, psf):
    frames = np.stack([small, 1000 * small[::-1]])
    together = bd.deconvolve(frames, psf, axes="TYX").image
    for frame, result in zip(frames, together, strict=True):
        np.testing.assert_array_equal(result, bd.deconvolve(frame, psf).image)


def test_each_frame_and_channel_takes_its_own_given_psf(small, psf):
    kernels = np.array([[psf, psf.T], [psf[::-1], psf[:, ::-1]]])
    stack = np.broadcast_to(small, (2, 2, *small.shape))
    result = bd.deconvolve(stack, kernels, axes="CTYX")
    np.testing.assert_allclose(result.image[1, 0], bd.deconvolve(small, kernels[0, 1]).image, atol=1e-5)


def test_runs_do_not_affect_each_other(small, observed):
    first = bd.deconvolve(small).image
    with ThreadPoolExecutor(2) as pool:
        _, alongside, after = pool.map(bd.deconvolve, [observed, small, small])
    np.testing.assert_array_equal(alongside.image, first)
    np.testing.assert_array_equal(after.image, first)


@pytest.mark.parametrize(("axes", "shape"), [("YXS", (64, 72, 3)), ("YXC", (64, 72, 2)), ("TYX", (2, 64, 72))])
def test_one_mask_plane_serves_every_layout(small, psf, axes, shape):
    mask = np.zeros(small.shape, bool)
    mask[10:12, 30] = True
    broken = np.where(mask, 99, small)
    image = np.broadcast_to(broken[..., None] if axes[0] == "Y" else broken, shape)
    assert bd.deconvolve(image, psf, axes=axes, exclude=mask).image.max() < 2


IMAGE = np.random.default_rng(0).random((20, 20))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"psf": np.zeros((3, 3))}, "all zero"),
        ({"psf": np.full((3, 3), np.nan)}, "NaN"),
        ({"psf": -np.ones((3, 3))}, "negative"),
        ({"psf": np.ones((3, 3, 3))}, r"3 dimensions \(3, 3, 3\).*YX"),
        ({"image": np.ones((5, 9, 9)), "psf": np.ones((3, 3))}, "TYX"),
        ({"image": np.ones((2, 9, 9)), "axes": "CYX", "psf": np.ones((3, 3, 3))}, "3 channels"),
        ({"exclude": np.ones((20, 20), bool)}, "covers every"),
        ({"exclude": np.ones((7, 20), bool)}, r"shape \(7, 20\)"),
        ({"region": np.zeros((20, 20), bool)}, "region holds no"),
        ({"saturation": -1}, "Every pixel is saturated"),
        ({"saturation": "high"}, "saturation must be"),
        ({"image": np.full((9, 9), np.nan)}, "no finite pixel"),
        ({"image": np.ones(9)}, "at least 2 dimensions"),
        ({"image": np.ones((0, 9))}, "empty"),
        ({"image": np.ones((2, 2, 9, 9))}, 'axes="TZYX"'),
        ({"image": IMAGE * 1j}, "real numbers"),
        ({"image": IMAGE * 1e300}, "float32"),
        ({"image": "blurred.tif"}, "not a path"),
        ({"image": [[1, 2], [3]]}, "cannot be read"),
        ({"axes": "ZYX"}, "does not match"),
        ({"axes": "XX"}, "twice"),
        ({"method": "magic"}, "map-admm"),
        ({"method": {"name": "map-admm", "p": 1}}, "no parameter 'p'"),
        ({"method": {"name": "map-admm", "exponent": 3}}, "from 0 to 1"),
        ({"method": bd.TotalVariation()}, "not known"),
        ({"restorer": "magic"}, "total-variation"),
        ({"psf_size": 0}, "psf_size"),
        ({"psf_size": (3, 3, 3)}, "3 values"),
        ({"spacing": (1, 0)}, "spacing"),
        ({"strength": float("nan")}, "strength"),
        ({"effort": "huge"}, "thorough"),
        ({"frames": "all"}, "each"),
        ({"progress": True}, "function"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, cause):
    with pytest.raises(bd.InputError, match=cause):
        bd.deconvolve(**{"image": IMAGE} | arguments)


@pytest.mark.parametrize(("method", "side", "size"), [("auto", 50, 2), ("auto", 50, 1), ("stars", 96, 3)])
def test_the_smallest_psf_sizes_give_a_result(method, side, size):
    spots = ndimage.gaussian_filter(np.random.default_rng(0).random((side, side)) ** 8, 1.2)
    image = np.random.default_rng(1).poisson(5000 * spots + 100)
    assert np.isfinite(bd.deconvolve(image, method=method, psf_size=size).image).all()


def test_a_black_background_around_small_bright_objects_is_no_empty_area():
    y, x = np.indices((40, 40))
    disc = rec.exposed(1400 * np.sqrt((1 - ((y - 20) ** 2 + (x - 20) ** 2) / 50).clip(0)) + 300) - 500
    result = bd.deconvolve(disc.clip(0), rec.gaussian(2))
    assert rec.left_out(result, "empty") == 0
