import numpy as np
import pytest
import scenes
from scenes import similarity, smooth_error
from scipy import ndimage

import napari_blinddeconv as bd
from napari_blinddeconv.evaluation import aligned_ssd

SEEING = bd.moffat_psf((25, 25), (3.5, 5.5), angle=30)


@pytest.fixture
def field():
    return scenes.counted(scenes.sky(), SEEING)


def test_auto_takes_the_psf_from_the_stars_and_keeps_their_light(field):
    observed, truth = field
    result = bd.deconvolve(observed, resolution=0, restorer=bd.Sky(grain=0))
    assert (result.details[0]["blur"], result.warnings) == ("stars", [])
    assert similarity(result.psf, SEEING) > 0.99
    assert smooth_error(result.image, truth) < 0.35 * smooth_error(observed, truth)
    stars = truth > 5e4
    found, true = (ndimage.uniform_filter(image - 200, 9)[stars] for image in (result.image, truth))
    assert np.median(np.abs(found / true - 1)) < 0.03
    assert result.image.min() > 200 - 200**0.5  # no dark rings


def test_hits_streaks_and_bleeding_spoil_neither_the_psf_nor_the_image(field):
    observed, _ = field
    rng = np.random.default_rng(1)
    observed[tuple(rng.integers(0, 196, (2, 40)))] += 3000
    observed[100, 20:26] += 5000
    observed += 4000 * ndimage.gaussian_filter(np.eye(196, k=30), 2)
    level = np.sort(observed, axis=None)[-15]
    y, x = np.unravel_index(observed.argmax(), observed.shape)
    observed[max(y - 18, 0) : y + 18, x] = level
    result = bd.deconvolve(observed.clip(None, level))
    assert similarity(result.psf, SEEING) > 0.99
    assert result.image[[y - 14, y + 14], x].max() < 0.1 * level


def test_a_nebula_beside_the_stars_is_not_copied_into_the_psf():
    rng, scene = np.random.default_rng(0), np.full((260, 260), 400.0)
    places = np.array([(60, 60), (60, 180), (130, 120), (200, 70), (190, 190)])
    scene[tuple(places.T)] += 4e4
    knots = np.zeros_like(scene)
    knots[tuple((places + np.array([0, 16])).T)] = 1
    clouds = ndimage.gaussian_filter(rng.normal(size=scene.shape), 8)
    scene += 5e4 * ndimage.gaussian_filter(knots, 6) + 60 * clouds / clouds.std()
    psf = bd.estimate_psf(scenes.counted(scene, SEEING)[0], method="stars").psf
    assert np.abs(ndimage.center_of_mass(psf) - np.array(psf.shape) // 2).max() < 0.7


def test_stars_between_pixels_are_aligned():
    y, x = np.indices((160, 160))
    places = np.random.default_rng(0).random((25, 2)) + np.indices((5, 5)).reshape(2, -1).T * 28 + 22
    light = 100 + sum(5000 * 0.5 ** (4 * ((y - a) ** 2 + (x - b) ** 2) / 2.6**2) for a, b in places)
    estimate = bd.estimate_psf(np.random.default_rng(0).poisson(light), method="stars")
    assert estimate.details[0]["fwhm_px"] == pytest.approx([2.65, 2.65], abs=0.1)  # unaligned, they give 2.8


def test_without_point_sources_stars_says_so():
    image = np.random.default_rng(0).poisson(200 + 3 * np.arange(100) * np.ones((100, 1)))
    result = bd.deconvolve(image, method="stars")
    assert result.doubtful
    assert "No unsaturated point source" in result.warnings[0]
    np.testing.assert_array_equal(result.image, image)


def test_galaxies_are_not_taken_for_stars():
    observed = scenes.counted(scenes.sky(stars=0), SEEING)[0]
    assert scenes.similarity(bd.estimate_psf(observed).psf, SEEING) > 0.95


def test_sources_that_all_differ_give_a_doubtful_psf():
    y, x = np.indices((160, 160))
    galaxies = [(40, 40, 2, 5), (40, 120, 5, 2), (120, 80, 3.5, 3.5)]
    light = 100 + sum(3000 * np.exp(-(((y - a) / tall) ** 2) - ((x - b) / wide) ** 2) for a, b, tall, wide in galaxies)
    estimate = bd.estimate_psf(np.random.default_rng(0).poisson(light), method="stars")
    assert estimate.doubtful
    assert "Too few point sources" in estimate.warnings[0]


def test_undersampled_stars_get_a_warning():
    observed, _ = scenes.counted(scenes.sky(), bd.moffat_psf((11, 11), 1.7))
    assert "undersampled" in bd.estimate_psf(observed).warnings[0]


@pytest.fixture(scope="module")
def burst():
    rng, scene = np.random.default_rng(0), 40 + 2000 * scenes.photo(130)
    envelope = bd.gaussian_psf((11, 11), 5)
    psfs = np.stack([envelope * ndimage.gaussian_filter(rng.normal(size=(11, 11)), 0.8) ** 2 for _ in range(8)])
    psfs /= psfs.sum((1, 2), keepdims=True)
    shifts = [(0, 0), (4, -3), (-5, 2), (0, 0), (0, 6), (3, 0), (0, 0), (-2, -4)]
    views = [
        scenes.counted(np.roll(scene, shift, (0, 1)), psf, i)
        for i, (shift, psf) in enumerate(zip(shifts, psfs, strict=True))
    ]
    return np.stack([frame for frame, _ in views]), psfs, views[0][1]


def test_unaligned_frames_fuse_into_an_image_better_than_the_best(burst):
    frames, psfs, truth = burst
    result = bd.deconvolve(frames, axes="TYX", frames="fuse", psf_size=15)
    assert (result.axes, result.psf_axes, result.image.shape) == ("YX", "TYX", truth.shape)
    assert np.mean(list(map(similarity, result.psf, psfs))) > 0.85
    assert aligned_ssd(result.image, truth) < 0.6 * min(aligned_ssd(frame, truth) for frame in frames)


def test_a_poor_frame_is_weighted_down_and_an_empty_one_left_out(burst):
    frames, psfs, truth = burst
    clean = bd.deconvolve(frames, psfs, axes="TYX", frames="fuse").image
    assert smooth_error(clean, truth) < 0.3 * smooth_error(frames[0], truth)
    spoilt = frames.copy()
    spoilt[3] += 600 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=truth.shape), 4) * 14
    spoilt[6] = np.nan
    fused = bd.deconvolve(spoilt, psfs, axes="TYX", frames="fuse").image
    assert smooth_error(fused, truth) < 0.4 * smooth_error(spoilt[3], frames[3]) / 7  # its share of a plain mean


def test_a_shared_psf_draws_on_every_frame(psf):
    """Each frame has edges in one direction only, so neither shows the PSF alone."""
    steps = np.random.default_rng(0).random(40).repeat(9)
    y, x = np.indices((110, 110))
    frames = np.stack(
        [scenes.blurred(steps[(a * y + b * x) % 360], psf)[0] for a, b in ((1, 0), (0, 1), (1, 1), (1, -1))]
    )
    alone, joint = (
        bd.estimate_psf(some, axes="TYX", method="map-admm", psf_size=11).psf for some in (frames[:1], frames)
    )
    assert similarity(joint, psf) > max(0.8, similarity(alone, psf) + 0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"axes": "ZYX"}, "needs a T axis"), ({"axes": "TYX", "restorer": "wiener"}, "Only the photon restorer")],
)
def test_what_cannot_be_fused_is_refused(options, message):
    with pytest.raises(bd.InputError, match=message):
        bd.deconvolve(np.ones((2, 20, 20)), frames="fuse", **options)


def test_frames_behind_thin_cloud_count_by_their_own_flux(burst):
    frames, psfs, truth = burst
    clear = bd.deconvolve(frames, psfs, axes="TYX", frames="fuse").image
    dimmed = frames * np.reshape([1, 0.6, 1, 1, 0.75, 1, 0.5, 1], (-1, 1, 1))
    clouded = bd.deconvolve(dimmed, psfs, axes="TYX", frames="fuse").image
    assert clouded.sum() == pytest.approx(clear.sum(), rel=0.01)
    assert smooth_error(clouded, truth) < 1.5 * smooth_error(clear, truth)
