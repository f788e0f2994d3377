"""Areas in which nothing was recorded come back as they were, and do no harm beside them."""

import numpy as np
import pytest
from scenes import rms
from scipy import ndimage

import napari_blinddeconv as bd
import recordings as rec

Y, X = np.indices((160, 160))
FLAT = {
    "slanted border": (X < 8 + 0.08 * Y) | (Y < 20 - 0.08 * X),
    "thin border": (X < 2) | (Y > 158),
    "corner": X + Y < 40,
    "missing tile": (X >= 80) & (Y >= 80),
}
PLANE, ROW, COLUMN = np.indices((14, 48, 48))
DEEP = {
    "deskewed": (COLUMN < 1.3 * PLANE) | (COLUMN > 30 + 1.3 * PLANE),
    "stopped": PLANE >= 10,
    "stopped within a plane": (PLANE * 48 + ROW) * 48 + COLUMN > 9.41 * 48**2,
    "dropped plane": PLANE == 6,
}


def assert_harmless(result, observed, expected, empty):
    """`expected` is the result that the whole recording gives."""
    beside = ndimage.binary_dilation(empty, iterations=3) & ~empty
    np.testing.assert_array_equal(result.image[empty], observed[empty])
    assert empty.sum() <= rec.left_out(result, "empty") + rec.left_out(result, "defects") <= empty.sum() + beside.sum()
    assert rms((result.image - expected)[beside]) < rms((observed - expected)[beside])
    assert not result.doubtful


@pytest.mark.parametrize(("kind", "fill"), [*((kind, 0) for kind in FLAT), ("corner", 800), ("slanted border", -999)])
@pytest.mark.parametrize("scene", ["sky", "specimen"])
def test_empty_areas_in_a_plane(scene, kind, fill):
    psf = rec.seeing()
    light = 800 + rec.starlight(rec.scattered()) if scene == "sky" else rec.specimen(X.shape, psf, floor=800)[0]
    whole = rec.exposed(light)
    observed = np.where(FLAT[kind], np.float32(fill), whole)
    assert_harmless(bd.deconvolve(observed, psf), observed, bd.deconvolve(whole, psf).image, FLAT[kind])


@pytest.mark.parametrize("kind", DEEP)
def test_empty_areas_in_a_stack(kind):
    psf = rec.widefield((9, 15, 15))
    whole = rec.exposed(rec.specimen(PLANE.shape, psf, floor=120)[0]).round().astype("u2")
    observed = whole * ~DEEP[kind]
    assert_harmless(bd.deconvolve(observed, psf), observed, bd.deconvolve(whole, psf).image, DEEP[kind])


def test_tiles_agree_on_empty_areas():
    psf, empty = rec.gaussian(4), FLAT["slanted border"] | FLAT["missing tile"]
    observed = rec.exposed(rec.specimen(X.shape, psf, floor=300)[0]) * ~empty
    whole, tiled = bd.deconvolve(observed, psf).image, rec.in_tiles(observed, psf, "3MB").image
    assert not tiled[empty].any()
    assert np.abs(tiled - whole).max() < 0.02 * whole.max()
