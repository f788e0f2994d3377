"""Bursts whose frames are warped by the air, or rotate."""

import numpy as np
import pytest
import scenes
from scenes import smooth_error
from scipy import ndimage

import napari_blinddeconv as bd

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
