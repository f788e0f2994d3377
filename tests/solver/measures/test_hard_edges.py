import numpy as np
import pytest
from scenes import rms
from scipy import ndimage

import napari_blinddeconv as bd
import recordings as rec

PSF = rec.gaussian(3.5)
LIGHT, TRUTH = rec.specimen((160, 160), PSF)


@pytest.mark.parametrize("sides", [(2, 2), (3, 3), (4, 6)])
def test_a_hot_cluster_is_left_out_and_filled(sides):
    hot = np.zeros(LIGHT.shape, bool)
    hot[60 : 60 + sides[0], 100 : 100 + sides[1]] = True
    clean, spoilt = (bd.deconvolve(rec.exposed(LIGHT) + height * hot, PSF) for height in (0, 2500))
    assert rec.left_out(clean, "defects") == 0
    assert rec.left_out(spoilt, "defects") >= hot.sum()
    assert rms(spoilt.image - TRUTH) < 1.1 * rms(clean.image - TRUTH)


def test_three_percent_of_hot_pixels_are_left_out():
    hot = np.random.default_rng(1).random(LIGHT.shape) < 0.03
    result = bd.deconvolve(rec.exposed(LIGHT) + 3000 * hot, PSF)
    assert rms(result.image - TRUTH) < rms(LIGHT - TRUTH)


@pytest.mark.parametrize(("ink", "floor"), [(255, 0), (0, 120)], ids=["white", "black"])
def test_a_burnt_in_bar_and_label_come_back_as_they_were(ink, floor):
    drawn = np.zeros(LIGHT.shape, bool)
    drawn[140:146, 20:80] = drawn[126:135, [30, 34, 38]] = drawn[[126, 134], 34:39] = True
    plain = (floor + rec.exposed(LIGHT) * 130 / LIGHT.max()).round().clip(0, 255).astype(np.uint8)
    with_it, without = (bd.deconvolve(each, PSF).image for each in (np.where(drawn, ink, plain), plain))
    assert (with_it[drawn] == ink).all()
    assert np.abs(with_it - without)[~ndimage.binary_dilation(drawn, iterations=3)].max() < 25
