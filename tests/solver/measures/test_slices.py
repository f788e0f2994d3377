"""Rows, columns and planes that are out of step: each fault costs little, and a clean image has none."""

import numpy as np
import pytest
from scenes import rms
from scipy import ndimage

import napari_blinddeconv as bd
import recordings as rec
from recordings import warns

PSF, STACK_PSF = rec.gaussian(3.5), rec.gaussian((2.5, 3.5, 3.5), 3)
INNER = np.s_[..., 8:-8, 8:-8]


def moved(slices, shifts):
    return np.array([ndimage.shift(part, shift, mode="nearest") for part, shift in zip(slices, shifts, strict=True)])


@pytest.fixture(scope="module")
def flat():
    light, truth = rec.specimen((160, 160), PSF, floor=200)
    result = bd.deconvolve(rec.exposed(light), PSF)
    assert not result.warnings
    return light, truth, rms((result.image - truth)[INNER])


@pytest.fixture(scope="module")
def stack():
    light, truth = rec.specimen((20, 80, 80), STACK_PSF)
    result = bd.deconvolve(rec.exposed(light), STACK_PSF)
    assert not result.warnings
    return light, truth, rms((result.image - truth)[INNER])


@pytest.mark.parametrize("shape", [(160,), (160, 1)], ids=["columns", "rows"])
def test_stripes_are_not_sharpened(flat, shape):
    light, truth, usual = flat
    seen = rec.exposed(light) + np.random.default_rng(1).normal(0, 30, shape)
    undone, kept = (bd.deconvolve(seen, PSF, defects=defects) for defects in ("auto", None))
    assert warns(undone, "stripes")
    assert rms((undone.image - truth)[INNER]) < min(1.15 * usual, 0.9 * rms((kept.image - truth)[INNER]))


@pytest.mark.parametrize("offset", [-2.5, 1.0])
@pytest.mark.parametrize("memory", [None, "3MB"])
def test_offset_scan_lines_are_put_back(flat, offset, memory):
    light, truth, usual = flat
    result = bd.deconvolve(rec.exposed(moved(light, np.resize([offset, -offset], 160) / 2)), PSF, memory=memory)
    assert warns(result, "offset scan lines")
    assert rms((result.image - truth)[INNER]) < 1.15 * usual


def test_a_seam_comes_back_as_it_was_and_does_not_ring(flat):
    light, truth, usual = flat
    seams = 150.0 * (np.arange(160) >= 70) - 120 * (np.arange(160) == 90)[:, None]
    error = bd.deconvolve(rec.exposed(light) + seams, PSF).image - truth - seams
    assert rms(error[8:-8, 64:76]) < 1.3 * usual
    assert rms(error[84:96, 8:-8]) < 1.3 * usual


def test_lines_that_came_through_the_optics_stay():
    across = ndimage.gaussian_filter1d(3000.0 * (np.arange(160) % 11 == 0), 3.5 / 2.355)
    result = bd.deconvolve(rec.exposed(np.tile(50 + across, (160, 1))), PSF)
    assert not warns(result, "undone")
    assert np.ptp(result.image.mean(0)[20:-20]) > 1.3 * np.ptp(across[20:-20])


def test_planes_that_wobble_are_put_back(stack):
    light, truth, usual = stack
    shifts = np.random.default_rng(1).normal(0, 1, (20, 2))
    seen = rec.exposed(moved(light, shifts - ndimage.gaussian_filter1d(shifts, 2, axis=0)))
    undone, kept = (bd.deconvolve(seen, STACK_PSF, defects=defects) for defects in ("auto", None))
    assert warns(undone, "wobble")
    assert rms((undone.image - truth)[INNER]) < min(1.3 * usual, 0.8 * rms((kept.image - truth)[INNER]))


@pytest.mark.parametrize("unlit", [[9], [0], [5, 6]])
def test_unlit_planes_come_back_as_they_were_and_spoil_no_others(stack, unlit):
    light, truth, usual = stack
    is_lit = ~np.isin(np.arange(20), unlit)
    seen = rec.exposed(light * is_lit[:, None, None]) + 100
    image = bd.deconvolve(seen, STACK_PSF).image
    np.testing.assert_array_equal(image[unlit], seen[unlit])
    assert rms((image - 100 - truth)[is_lit][INNER]) < 1.25 * usual
