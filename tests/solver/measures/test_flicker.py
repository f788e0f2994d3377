"""Changes of exposure between the planes of a stack do not grow."""

import numpy as np
import pytest

import napari_blinddeconv as bd
import recordings as rec

PLANES = np.arange(20)
LAMPS = {
    "random": np.random.default_rng(0).normal(1, 0.04, 20),
    "slight": np.random.default_rng(1).normal(1, 0.01, 20),
    "one dim plane": np.where(PLANES == 8, 0.7, 1),
    "one bright plane": np.where(PLANES == 11, 1.2, 1),
    "first plane": np.where(PLANES == 0, 1.2, 1),
    "step": np.where(PLANES < 9, 1, 0.85),
    "bleaching and flicker": np.exp(-PLANES / 25) * np.random.default_rng(2).normal(1, 0.03, 20),
}


@pytest.fixture(scope="module")
def steady():
    psf = rec.widefield()
    light = rec.specimen((20, 48, 48), psf, floor=200)[0]
    return light, psf, bd.deconvolve(rec.exposed(light) + 100, psf)


def test_a_steady_lamp_gets_no_warning(steady):
    assert not steady[2].warnings


@pytest.mark.parametrize("lamp", LAMPS)
def test_steps_between_planes_do_not_grow(steady, lamp):
    light, psf, expected = steady
    result = bd.deconvolve(rec.exposed(light * LAMPS[lamp][:, None, None]) + 100, psf)
    exposure = (result.image.mean((1, 2)) - 100) / (expected.image.mean((1, 2)) - 100)
    assert np.linalg.norm(np.diff(exposure)) < 1.5 * np.linalg.norm(np.diff(LAMPS[lamp]))
    if lamp in ("random", "one dim plane", "step"):
        assert rec.warns(result, "flickers")


def test_bleaching_is_no_flicker_and_its_rate_stays(steady):
    light, psf, expected = steady
    result = bd.deconvolve(rec.exposed(light * np.exp(-PLANES / 25)[:, None, None]) + 100, psf)
    exposure = (result.image.mean((1, 2)) - 100) / (expected.image.mean((1, 2)) - 100)
    assert np.polyfit(PLANES, np.log(exposure), 1)[0] == pytest.approx(-1 / 25, rel=0.15)
    assert not result.warnings
