"""Bursts whose frames ripple, rotate or vary in sharpness, and videos that are too long to hold."""

import tracemalloc

import numpy as np
import pytest
import scenes
from scenes import smooth_error
from scipy import ndimage

import napari_blinddeconv as bd
from recordings import warns

SEEING = bd.moffat_psf((21, 21), 4)


@pytest.mark.parametrize("motion", ["ripple", "rotation"])
def test_warped_frames_are_straightened_and_beat_their_mean(motion):
    rng, truth = np.random.default_rng(0), 50 + 2000 * scenes.photo(200)
    pixels = np.indices(truth.shape)
    if motion == "ripple":
        warps = ndimage.gaussian_filter(rng.normal(size=(12, *pixels.shape)), (0, 0, 20, 20), mode="wrap")
        warps = 2 * (warps - warps.mean(0)) / warps.std()
    else:
        y, x = pixels - 99.5
        warps = np.radians(np.linspace(-3, 3, 12))[:, None, None, None] * np.stack([x, -y])
    blurred = ndimage.convolve(truth, SEEING)
    frames = rng.poisson([ndimage.map_coordinates(blurred, pixels + warp, mode="reflect") for warp in warps])
    result = bd.deconvolve(frames, axes="TYX", frames="fuse")
    assert result.details[0]["ripples"]
    assert smooth_error(result.image, truth) < 0.6 * smooth_error(frames.mean(0), truth)


def test_frames_whose_halos_shift_only_the_coarse_texture_are_not_straightened():
    rng = np.random.default_rng(0)
    fine, coarse = (ndimage.gaussian_filter(rng.normal(size=(200, 200)), width) for width in (1.5, 7))
    scene = 2000 + 400 * np.where(np.arange(200) < 100, fine / fine.std(), coarse / coarse.std())
    scene = scene**2 / 2000  # a wide range of light, so that the noise is known for a detector's own
    core, halo = bd.gaussian_psf((41, 41), 2.5), bd.gaussian_psf((41, 41), 12)
    turns = np.linspace(0, 2 * np.pi, 8, endpoint=False)
    psfs = [0.3 * core + 0.7 * ndimage.shift(halo, (9 * np.sin(turn), 9 * np.cos(turn)), order=1) for turn in turns]
    frames = [scenes.counted(scene, psf, seed)[0] for seed, psf in enumerate(psfs)]
    assert not bd.estimate_psf(np.stack(frames), axes="TYX", frames="fuse").details[0]["ripples"]


def video(count, side=64):
    """Every fourth frame is sharp, and all jump about."""
    rng, scene = np.random.default_rng(0), 50 + 1000 * scenes.photo(side + 20)
    blurs = [ndimage.convolve(scene, bd.moffat_psf((21, 21), fwhm)) for fwhm in (3, 8, 7, 9)]
    jumps = rng.integers(7, 14, (count, 2))
    frames = [blurs[index % 4][y : y + side, x : x + side] for index, (y, x) in enumerate(jumps)]
    return rng.poisson(frames).astype(np.uint16), scene[10:-10, 10:-10]


def best_error(image, truth):
    """The result lies where the median of the kept frames does, which may be up to three pixels away."""
    height, width = truth[3:-3, 3:-3].shape
    return min(smooth_error(image[y : y + height, x : x + width], truth[3:-3, 3:-3]) for y, x in np.ndindex(7, 7))


def test_a_share_keeps_the_sharpest_frames_and_its_psfs_can_be_passed_back():
    frames, _ = video(24)
    options = {"axes": "TYX", "frames": "fuse", "keep": 0.25}
    result = bd.deconvolve(frames, **options)
    assert [entry["kept"] for entry in result.details] == [index % 4 == 0 for index in range(24)]
    assert len(result.psf) == 24
    again = bd.deconvolve(frames, result.psf, **options)
    assert best_error(again.image, result.image) < 0.3 * best_error(frames[0], result.image)


def test_a_long_video_is_fused_in_less_memory_than_its_frames_would_take():
    frames, truth = video(1200)
    options = {"axes": "TYX", "frames": "fuse", "psf_size": 15, "memory": "20MB"}
    bd.deconvolve(frames[:4], **options)  # loads the compiled loops
    tracemalloc.start()
    result = bd.deconvolve(frames, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6  # fused one by one, they take over 300 MB
    assert all(entry["kept"] for entry in result.details[::4])
    assert sum(entry["kept"] for entry in result.details) < 1200
    assert best_error(result.image, truth) < 0.8 * best_error(frames[0], truth)


def test_a_share_without_fusing_is_refused():
    with pytest.raises(bd.InputError, match='Give frames="fuse" too'):
        bd.deconvolve(np.ones((4, 20, 20)), axes="TYX", keep=0.5)


def test_a_burst_that_is_not_fused_is_pointed_out_and_a_time_lapse_is_not():
    frames, truth = video(9)
    assert warns(bd.deconvolve(frames, SEEING, axes="TYX"), "look like a burst")
    fading = np.random.default_rng(0).poisson(np.linspace(1, 0.6, 9)[:, None, None] * ndimage.convolve(truth, SEEING))
    assert not warns(bd.deconvolve(fading, SEEING, axes="TYX"), "look like a burst")


DISPERSION = np.array([(1.6, -2.3), (0, 0), (-2.4, 3.3)])


def colour_frames(count, dispersion=DISPERSION):
    """Of a grey disc with markings."""
    y, x = np.indices((96, 96)) - 48
    disc = ndimage.convolve((np.hypot(y, x) < 28) * (1000 + 2000 * scenes.photo(96)), SEEING)
    colours = np.stack([ndimage.shift(disc, shift).clip(0) for shift in dispersion], axis=-1)
    return np.random.default_rng(0).poisson(50 + colours, (count, *colours.shape)).astype(np.uint16)


def colour_offsets(colours):
    centres = np.array([ndimage.center_of_mass((each - 200).clip(0, 600)) for each in colours])
    return centres - centres[1]


@pytest.mark.parametrize("count", [6, 140])
def test_the_colours_of_a_fused_planet_are_aligned(count):
    result = bd.deconvolve(colour_frames(count), axes="TYXS", frames="fuse", keep=1)
    assert np.array(result.details[0]["colour_shifts_px"]) == pytest.approx(-DISPERSION, abs=0.1)
    assert np.abs(colour_offsets(np.moveaxis(result.image, -1, 0))).max() < 0.1


def test_the_colours_of_a_fused_mosaic_are_aligned_and_stay_on_their_sites():
    frames, sites = colour_frames(6), ((0, 0, 0), (0, 1, 1), (1, 0, 1), (1, 1, 2))
    mosaic = np.zeros(frames.shape[:3], np.uint16)
    for y, x, colour in sites:
        mosaic[:, y::2, x::2] = frames[:, y::2, x::2, colour]
    image = bd.deconvolve(mosaic, axes="TYX", frames="fuse", bayer="RGGB").image
    offsets = 2 * colour_offsets([image[y::2, x::2] for y, x, _ in sites]) + np.array(sites)[:, :2] - (0, 1)
    assert np.abs(offsets).max() < 0.3


@pytest.mark.parametrize(("dispersion", "options"), [(0 * DISPERSION, {}), (DISPERSION, {"spacing": (0.1, 0.1)})])
def test_colours_stay_if_they_agree_or_come_from_a_microscope(dispersion, options):
    result = bd.deconvolve(colour_frames(6, dispersion), axes="TYXS", frames="fuse", **options)
    assert "colour_shifts_px" not in result.details[0]
    assert colour_offsets(np.moveaxis(result.image, -1, 0)) == pytest.approx(dispersion, abs=0.3)
