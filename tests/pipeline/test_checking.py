"""A result that a wrong PSF has harmed is restored again or called doubtful, and a good one is not."""

import dask.array as da
import numpy as np
import pytest
import scenes

import napari_blinddeconv as bd
import recordings as rec


def recorded(scene):
    """An observation, its PSF, and one that is far too wide."""
    if scene == "sky":
        return rec.exposed(rec.SKY + rec.starlight(rec.scattered())), rec.seeing(), rec.seeing(8)
    if scene == "photo":
        return scenes.blurred(scenes.photo(), rec.gaussian(3))[0], rec.gaussian(3), rec.gaussian(8)
    if scene == "specimen":
        shape, psf, wide = (160, 160), rec.gaussian(3), rec.gaussian(8)
    elif scene == "stack":
        shape, psf, wide = (16, 56, 56), rec.gaussian(2.5, 3), rec.gaussian(6, 3)
    else:
        shape, psf = (15, 49, 49), rec.widefield((15, 49, 49))
        wide = bd.optical_psf(shape, np.divide(rec.SPACING, 5).tolist(), rec.OPTICS)
    return rec.exposed(rec.specimen(shape, psf)[0]), psf, wide


def is_flagged(result):
    return rec.warns(result, "restored again") or (result.doubtful and rec.warns(result, "Do not trust it"))


@pytest.mark.parametrize("scene", ["sky", "photo", "specimen", "stack", "widefield"])
def test_far_too_wide_a_psf_is_flagged_and_the_true_one_is_not(scene):
    observed, psf, wide = recorded(scene)
    good = bd.deconvolve(observed, psf)
    assert (good.warnings, good.doubtful) == ([], False)
    assert is_flagged(bd.deconvolve(observed, wide))


def test_a_saturated_spot_does_not_hide_a_stack_from_the_checks():
    observed, _, wide = recorded("widefield")
    observed[7, 23:26, 23:26] = 600
    assert is_flagged(bd.deconvolve(observed, wide, saturation=600))


@pytest.mark.parametrize("scene", ["sky", "photo", "specimen"])
def test_a_psf_of_the_wrong_shape_is_flagged(scene):
    assert is_flagged(bd.deconvolve(recorded(scene)[0], np.eye(13)))


@pytest.mark.parametrize(("scene", "memory"), [("specimen", "4MB"), ("stack", "24MB")])
def test_tiled_and_lazy_results_are_checked_as_the_whole_is(scene, memory):
    observed, _, wide = recorded(scene)
    whole, lazy = bd.deconvolve(observed, wide), bd.deconvolve(da.from_array(observed, 40), wide)
    assert rec.in_tiles(observed, wide, memory).warnings == lazy.warnings == whole.warnings != []
    np.testing.assert_array_equal(lazy.image.compute(), whole.image)
