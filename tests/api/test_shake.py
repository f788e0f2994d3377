"""Camera shake: flat areas get no echoes, and a right PSF is trusted around lamps."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import napari_blinddeconv as bd


@pytest.mark.parametrize("restorer", ["local-wiener", "photon"])
def test_an_object_on_a_flat_background_gets_no_echoes_from_a_slightly_wrong_line(restorer):
    scene = np.full((160, 400), 100.0)
    scene[50:110, 170:230] += data.camera()[100:220:2, 190:310:2] / 2
    recorded = ndimage.uniform_filter1d(scene, 31) + np.random.default_rng(0).normal(0, 0.5, scene.shape)
    image = bd.deconvolve(recorded, np.linspace(0.8, 1.2, 33)[None], restorer=restorer).image
    far = ndimage.gaussian_filter(image, 2)[50:110, np.r_[10:110, 290:390]]
    assert far.std() < 0.7  # about the noise
    assert np.std((image - scene)[50:110, 170:230]) < 0.8 * np.std((recorded - scene)[50:110, 170:230])


def test_the_clock_has_no_ghosts_across_its_wall():
    clock = data.clock().astype(float)
    change = ndimage.gaussian_filter(bd.deconvolve(clock).image - clock, 2)
    assert np.abs(change[100:230, np.r_[20:100, 320:380]]).max() < 7


def test_a_night_photograph_is_doubtful_only_if_its_psf_is_wrong():
    psf, turns = np.zeros((25, 25)), np.linspace(0, 1, 200)
    np.add.at(psf, (np.rint(3 + 17 * turns**2).astype(int), np.rint(3 + 14 * np.sin(2.4 * turns)).astype(int)), 1)
    psf /= psf.sum()
    scene = (4 * (data.astronaut()[:320, 80:400] / 255) ** 3 - 0.1).clip(0)
    recorded = np.rint(255 * ndimage.convolve(scene, psf[..., None]).clip(0, 1) ** 0.7).astype(np.uint8)
    assert not bd.deconvolve(recorded, psf).doubtful
    assert bd.deconvolve(recorded, np.flip(psf)).doubtful
