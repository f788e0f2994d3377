"""Long shakes, and a camera's pictures of lamps."""

import numpy as np
import pytest
import scenes
from scipy import ndimage, signal
from skimage import data

import napari_blinddeconv as bd
from napari_blinddeconv.solver.measures.empty_areas import empty_areas
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.search.echoes import Echoes
from napari_blinddeconv.solver.search.paths import best_path
from recordings import warns

LAMPS = [(y, x) for y in (50, 130, 210) for x in (45, 125, 205)]


def echoes_of(image, side):
    seen = np.ones(image.shape, bool)
    return Echoes(Observation(image.astype(np.float32), seen, ~seen, (1.0, 1.0)).standardised()[0], side)


@pytest.fixture(scope="module")
def shaken_gravel():
    psf = scenes.shake(35)
    return scenes.blurred(data.gravel()[:400, :400] / 255, psf)[0], psf


def test_the_path_of_a_long_shake_is_read_from_a_dense_texture(shaken_gravel):
    observed, psf = shaken_gravel
    path = best_path(echoes_of(observed, 41))
    assert max(scenes.similarity(path, psf), scenes.similarity(np.flip(path), psf)) > 0.85


def test_only_a_shake_leaves_echoes(shaken_gravel):
    observed, psf = shaken_gravel
    soft = ndimage.gaussian_filter(data.gravel()[:400, :400] / 255, 1.5)
    assert echoes_of(observed, 41).strength > 0.8 > echoes_of(scenes.blurred(soft, np.ones((1, 1)))[0], 41).strength
    assert echoes_of(observed, 41).match(psf) > 0.6 > 2 * echoes_of(observed, 41).match(psf.T)


def test_a_shake_that_no_psf_explains_is_doubtful():
    """The support is too small for the shake, so whatever is found in it leaves the echoes unexplained."""
    psf = np.zeros((25, 25))
    psf[0, 0] = psf[24, 5] = psf[9, 24] = 1 / 3  # three exposures, which no path joins
    observed, _ = scenes.blurred(data.gravel()[:300, :300] / 255, psf)
    found = bd.estimate_psf(observed, psf_size=21)
    assert scenes.similarity(found.psf, psf) < 0.8
    assert found.doubtful


@pytest.fixture(scope="module")
def night():
    """Eight bits under a tone curve, with lamps that saturate."""
    scene, psf = 0.03 * scenes.photo(200).repeat(2, 0).repeat(2, 1)[:260, :260] ** 2.2, scenes.shake(21)
    for index, place in enumerate(LAMPS):
        scene[place] = 30 + 12 * index
    light = signal.fftconvolve(np.pad(scene, 10, "edge"), psf, "valid")[..., None] * [1, 0.8, 0.5]
    noise = np.random.default_rng(0).normal(0, 0.3, light.shape)
    return (255 * light.clip(0) ** (1 / 2.2) + noise).clip(0, 255).round().astype(np.uint8), psf


def test_the_streaks_of_lamps_become_points_without_dark_rings(night):
    picture, psf = night
    result = bd.deconvolve(picture)
    assert result.details[0]["blur"] == "lamps"
    assert scenes.similarity(result.psf, psf) > 0.85
    assert not warns(result, "Only slight blur")
    before, after = picture[..., 1].astype(float), result.image[..., 1]
    assert np.count_nonzero(after > 150) < 0.5 * np.count_nonzero(before > 150)
    assert (after > 0.7 * ndimage.minimum_filter(before, 21) - 6).all()


def test_the_flat_blocks_of_a_compressed_picture_are_no_empty_areas():
    rng = np.random.default_rng(0)
    picture = rng.integers(0, 60, (96, 96)).astype(np.float32)
    for level, (y, x) in enumerate(np.ndindex(3, 3)):
        picture[32 * y + 8 : 32 * y + 16, 32 * x + 8 : 32 * x + 16] = level
    usable = np.ones(picture.shape, bool)
    assert empty_areas(picture[:32], usable[:32]).any()
    assert not empty_areas(picture, usable).any()
