"""A result keeps the light that was recorded, and keeps it in its place."""

from itertools import product

import numpy as np
import pytest

import napari_blinddeconv as bd
import recordings as rec
from napari_blinddeconv.solver.restorers import RESTORERS

# In a thin, dim stack these misjudge how much of the light comes from beyond the first and the last plane.
FLAT_ONLY = "local-wiener", "night", "total-variation", "richardson-lucy"
DIM = [
    *product(("specimen", "stars"), RESTORERS),
    *(("stack", restorer) for restorer in RESTORERS if restorer not in FLAT_ONLY),
]


@pytest.mark.parametrize(("scene", "restorer"), DIM)
def test_light_is_kept_at_under_one_count_a_pixel(scene, restorer):
    psf = rec.gaussian(3, 3) if scene == "stack" else rec.seeing()
    if scene == "stars":
        light = 0.05 + rec.starlight(rec.scattered()) / 300
    else:
        light = rec.specimen((16, 48, 48) if scene == "stack" else (160, 160), psf, peak=3, floor=0.05)[0]
    counts = np.random.default_rng(0).poisson(light)
    assert counts.mean() < 1
    assert bd.deconvolve(counts, psf, restorer=restorer).image.sum() == pytest.approx(counts.sum(), rel=0.01)


@pytest.mark.parametrize(("count", "brightest"), [(900, 3e4), (30, 3e7)])
@pytest.mark.parametrize("blind", [False, True])
def test_light_is_kept_on_crowded_and_on_bright_fields(count, brightest, blind):
    rng = np.random.default_rng(0)
    light = rec.starlight(rng.uniform(12, 148, (count, 2)), brightest * rng.uniform(0.1, 1, count) ** 3)
    observed = rec.exposed(rec.SKY + light)
    image = bd.deconvolve(observed, None if blind else rec.seeing()).image
    assert image.max() > 1.5 * observed.max()
    assert (image - rec.SKY).sum() == pytest.approx((observed - rec.SKY).sum(), rel=0.01)


@pytest.mark.parametrize("coma", [0.25, 0.45])
@pytest.mark.parametrize("restorer", ["auto", "photon"])
def test_stars_stay_in_place_under_a_lopsided_psf(coma, restorer):
    places = rec.scattered()
    observed = rec.exposed(rec.SKY + rec.starlight(places, coma=coma))
    image = bd.deconvolve(observed, restorer=restorer, resolution=2.5).image
    moved = rec.star_shapes(image, places, 2.5)[0] - rec.star_shapes(observed, places, 4)[0]
    assert np.median(np.hypot(*moved.T)) < 0.1
