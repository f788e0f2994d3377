"""Defects are left out by themselves, and real points are not."""

import numpy as np
import pytest
from scenes import rms

import napari_blinddeconv as bd
import recordings as rec

PSF = rec.gaussian(4)
SPOTS = tuple(np.random.default_rng(5).integers(6, 90, (2, 12)))
ALONG = np.arange(20)
# Where the defects are, and what they make of the values there.
DEFECTS = {
    "hot": (SPOTS, lambda values: values + 1500),
    "stuck": (SPOTS, lambda _: 65535),
    "dead": (SPOTS, lambda _: 0),
    "cluster": (np.s_[40:42, 50:52], lambda _: 30000),
    "dead column": (np.s_[:, 40], lambda _: 0),
    "two dead columns": (np.s_[:, 40:42], lambda _: 0),
    "hot column": (np.s_[:, 40], lambda values: values + 2000),
    "hot on the border": (([0, 1, 111, 50], [30, 60, 70, 0]), lambda _: 30000),
    "diagonal track": ((30 + ALONG, 40 + ALONG), lambda values: values + 4000 + 100 * ALONG),
    "shallow track": ((30 + ALONG // 4, 40 + ALONG), lambda values: values + 6000 - 150 * ALONG),
}


def damaged(clean, kind):
    where, change = DEFECTS[kind]
    broken = clean.copy()
    broken[where] = change(clean[where])
    return broken


@pytest.mark.parametrize("scene", ["specimen", "sky"])
@pytest.mark.parametrize("kind", DEFECTS)
def test_defects_leave_no_trace(kind, scene):
    if scene == "sky":
        psf, light = rec.seeing(), 800 + rec.starlight(rec.scattered(112), side=112)
    else:
        psf, light = PSF, rec.specimen((112, 112), PSF, floor=800)[0]
    clean = rec.exposed(light)
    broken = damaged(clean, kind)
    result, expected = bd.deconvolve(broken, psf), bd.deconvolve(clean, psf)
    count = np.count_nonzero(broken != clean)
    assert rec.left_out(expected, "defects") == 0
    assert 0.75 * count <= rec.left_out(result, "defects") <= 3 * count
    assert rms(result.image - expected.image) < 0.6 * rms(clean - light)


def test_a_pixel_that_is_hot_in_every_plane_is_left_out():
    psf = rec.widefield((9, 15, 15))
    clean = rec.exposed(rec.specimen((12, 48, 48), psf)[0])
    broken = clean.copy()
    broken[:, [10, 30], [20, 35]] += 3000
    result, expected = bd.deconvolve(broken, psf), bd.deconvolve(clean, psf)
    assert rec.left_out(expected, "defects") == 0
    assert 24 <= rec.left_out(result, "defects") <= 26  # a neighbour may be taken for spilt charge
    assert rms(result.image - expected.image) < 0.02 * expected.image.std()


def test_a_defect_in_one_colour_is_mended_unless_that_is_turned_off():
    clean = rec.exposed(rec.specimen((64, 64), PSF)[0][..., None] * [1, 0.7, 0.4])
    broken = clean.copy()
    broken[20, 30, 0] = broken[40, 10, 2] = 20000
    result, as_data = bd.deconvolve(broken, PSF), bd.deconvolve(broken, PSF, defects=None)
    assert (rec.left_out(result, "defects"), rec.left_out(as_data, "defects")) == (2, 0)
    assert np.abs(result.image - bd.deconvolve(clean, PSF).image).max() < 200
    assert as_data.image[20, 30, 0] > 2 * result.image[20, 30, 0]


@pytest.mark.parametrize("fwhm", [1.3, 1.8])
@pytest.mark.parametrize("background", ["sky", "cells"])
def test_undersampled_points_are_no_defects(fwhm, background):
    light = rec.starlight(rec.scattered(step=15), np.geomspace(500, 3e4, 81), fwhm=fwhm) + rec.SKY
    if background == "cells":
        light += rec.specimen(light.shape, rec.gaussian(6), peak=500)[0]
    assert rec.left_out(bd.estimate_psf(rec.exposed(light), method="stars"), "defects") == 0


@pytest.mark.parametrize("peak", [0.3, 3, 30])
def test_a_photon_counters_zeros_and_single_counts_are_data(peak):
    counts = np.random.default_rng(0).poisson(rec.specimen((128, 128), PSF, peak, floor=0.01)[0]).astype("u1")
    assert bd.deconvolve(counts, PSF).details[0]["left_out"] == {"defects": 0, "empty": 0, "saturated": 0}


def test_tiles_find_the_same_defects_as_the_whole():
    observed = rec.exposed(rec.specimen((200, 200), PSF)[0])
    observed[tuple(np.random.default_rng(0).integers(0, 200, (2, 60)))] = 30000
    whole, tiled = bd.deconvolve(observed, PSF), rec.in_tiles(observed, PSF, "4MB")
    assert rec.left_out(tiled, "defects") == rec.left_out(whole, "defects") >= 58
    assert np.abs(tiled.image - whole.image)[4:-4, 4:-4].max() < 0.01 * whole.image.max()
