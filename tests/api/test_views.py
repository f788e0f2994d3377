"""Views of one specimen from several sides, fused."""

from functools import cache

import dask.array as da
import numpy as np
import pytest
import scenes
from clusters import ON_A_FREE_PORT
from distributed import Client
from scipy import ndimage, signal

import napari_blinddeconv as bd
import recordings as rec

SHAPE, STEP = (56, 64, 56), 0.16
PSF = bd.optical_psf((31, 21, 21), (STEP,) * 3, {"na": 0.8, "wavelength_nm": 520, "kind": "light-sheet", "sheet_um": 2})
# It takes the indices of a view from the side to those of the first.
FROM_THE_SIDE = np.array([[0, 0, 1, 0], [0, 1, 0, 0], [-1, 0, 0, SHAPE[2] - 1], [0, 0, 0, 1.0]])


@cache
def specimen():
    rng, scene = np.random.default_rng(0), np.zeros(SHAPE)
    scene[*rng.integers(6, 50, (3, 120))] = rng.uniform(1e4, 4e4, 120)
    bodies = ndimage.gaussian_filter(rng.normal(size=SHAPE), 3)
    return ndimage.gaussian_filter(scene + 300 * np.pad(bodies > 1.3 * bodies.std(), 0) * inner(), 0.8)


def inner(margin=5):
    return np.pad(np.ones([n - 2 * margin for n in SHAPE], bool), margin)


def view(matrix, seed, fading=np.inf, shape=SHAPE):
    scene = ndimage.affine_transform(specimen(), matrix, output_shape=shape, order=3).clip(0)
    scene *= np.exp(-(np.arange(shape[0]) - shape[0] / 2) / fading)[:, None, None]
    return 100 + rec.exposed(signal.fftconvolve(scene, PSF, "same"), seed)


def slightly_off(matrix):
    return np.array([[1, 0.02, 0, 1.4], [-0.02, 1, 0, -1.1], [0, 0, 1, 0.7], [0, 0, 0, 1]]) @ matrix


def pair(**of_both):
    """The second is not quite where its affine says."""
    first, second = view(np.eye(4), 0, **of_both), view(slightly_off(FROM_THE_SIDE), 1, **of_both)
    return [
        bd.Stack(first, "ZYX", (STEP,) * 3, affine=np.eye(4)),
        bd.Stack(second, "ZYX", name="side", affine=FROM_THE_SIDE),
    ]


def error(image):
    return scenes.rms((image - 100 - specimen())[inner()])


@cache
def fused():
    return bd.deconvolve(pair(), PSF, frames="fuse")


def test_two_views_resolve_more_than_one():
    assert fused().image.shape == SHAPE
    assert error(fused().image) < 0.6 * error(bd.deconvolve(pair()[0], PSF).image)
    assert (fused().image - 100).sum() == pytest.approx(specimen().sum(), rel=0.05)
    assert not fused().warnings


def test_each_view_gets_a_psf_on_its_own_pixels():
    result = bd.deconvolve(pair(), frames="fuse")
    assert error(result.image) < 0.6 * error(pair()[0].data)
    assert all(entry["fwhm_px"][0] > 2 * entry["fwhm_px"][2] for entry in result.details)
    assert error(bd.deconvolve(pair(), result.psf, frames="fuse").image) == pytest.approx(error(result.image), rel=0.02)


def test_views_that_were_turned_into_one_frame_are_found_to_be_tilted():
    frames = np.stack([pair()[0].data, np.rot90(pair()[1].data, 1, (0, 2))[::-1, :, ::-1]])
    result = bd.deconvolve(frames, axes="TZYX", frames="fuse", spacing=STEP)
    assert error(result.image) < 0.6 * error(frames[0])
    assert result.details[1]["fwhm_px"][2] > 2 * result.details[1]["fwhm_px"][0]


def test_a_view_counts_most_where_it_has_faded_least():
    from_behind = np.diag([-1.0, 1, -1, 1])
    from_behind[[0, 2], -1] = SHAPE[0] - 1, SHAPE[2] - 1
    stacks = [bd.Stack(view(matrix, 0, fading=25), "ZYX", affine=matrix) for matrix in (np.eye(4), from_behind)]
    image = bd.deconvolve(stacks, PSF, frames="fuse").image - 100
    near, far = (image[part].sum() / specimen()[part].sum() for part in (np.s_[:28], np.s_[28:]))
    assert near == pytest.approx(far, rel=0.1)


def test_a_view_may_have_its_own_shape_and_spacing():
    first, second = pair()
    coarse = bd.Stack(
        second.data[::2, 4:], "ZYX", affine=FROM_THE_SIDE @ [[2, 0, 0, 0], [0, 1, 0, 4], [0, 0, 1, 0], [0, 0, 0, 1]]
    )
    result = bd.deconvolve([first, coarse], [PSF, PSF[1::2]], frames="fuse")
    assert error(result.image) < 1.3 * error(fused().image)


def test_tiles_on_a_cluster_agree_with_the_whole():
    stacks = [bd.Stack(da.from_array(each.data), "ZYX", affine=each.affine) for each in pair()]
    with Client(processes=False, n_workers=1, threads_per_worker=1, **ON_A_FREE_PORT):
        result = rec.in_tiles(stacks, PSF, "130MB", frames="fuse").compute()
    assert error(result.image) == pytest.approx(error(fused().image), rel=0.1)


def test_what_one_view_hides_comes_from_the_other():
    first, second = pair()
    broken = np.zeros(SHAPE, bool)
    broken[16:40, 20:44, 16:40] = True
    stacks = [bd.Stack(np.where(broken, 1e4, first.data), "ZYX", affine=np.eye(4)), second]
    result = bd.deconvolve(stacks, PSF, frames="fuse", exclude=[broken, None])
    assert error(result.image) < 1.5 * error(fused().image)
    assert not result.mask[inner()].any()


def test_a_view_of_something_else_is_named_and_left_out():
    other = bd.Stack(100 + rec.exposed(rec.specimen(SHAPE, PSF)[0]), "ZYX", name="other")
    result = bd.deconvolve([*pair(), other], PSF, frames="fuse")
    assert rec.warns(result, "were left out: other.")
    np.testing.assert_allclose(result.image, fused().image, rtol=1e-3, atol=0.1)
    with pytest.raises(bd.InputError, match=r"Nothing is left to fuse.*other"):
        bd.deconvolve([pair()[0], other], PSF, frames="fuse")


def test_fused_views_can_be_assessed():
    assert np.nanstd(bd.assess(pair(), fused()).residual) < 1.5
    with pytest.raises(bd.InputError, match="Repeats draw frames"):
        bd.assess(pair(), fused(), repeats=2)


def test_flat_images_of_different_shapes_are_views_too():
    psf = rec.gaussian(4)
    light, truth = rec.specimen((120, 130), psf, peak=100)
    parts = [rec.exposed(light, 0), rec.exposed(light, 1)[7:, 3:], rec.exposed(light, 2)[:-9, 11:]]
    image = bd.deconvolve(parts, psf, frames="fuse").image
    assert scenes.rms(image - truth) < 0.95 * scenes.rms(bd.deconvolve(parts[0], psf).image - truth)


@pytest.mark.parametrize(
    ("second", "options", "words"),
    [
        (bd.Stack(np.ones((4, 9, 9)), "ZYX", affine=np.eye(3)), {"frames": "fuse"}, "no invertible 4 x 4 matrix"),
        (bd.Stack(np.ones((9, 9)), "YX"), {"frames": "fuse"}, "same channels and axes"),
        (bd.Stack(np.ones((4, 9, 9)), "TYX"), {"frames": "fuse"}, "several frames"),
        (bd.Stack(np.ones((4, 9, 8)), "ZYX"), {}, 'Give frames="fuse"'),
        (bd.Stack(np.ones((4, 9, 9)), "ZYX"), {"frames": "fuse", "exclude": [None]}, "1 entries for 2 recordings"),
    ],
)
def test_recordings_that_do_not_go_together_are_refused(second, options, words):
    with pytest.raises(bd.InputError, match=words):
        bd.deconvolve([bd.Stack(np.ones((4, 9, 9)), "ZYX"), second], **options)
