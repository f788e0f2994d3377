"""Skies: no rings, no false stars, and true colours."""

import numpy as np
import pytest
from scipy import ndimage, signal

import napari_blinddeconv as bd
import recordings as rec

PLACES, FEW = rec.scattered(), rec.scattered(step=45)
NOISE = rec.SKY**0.5


def deepest_hollow(image, background):
    """In units of one pixel's noise."""
    return -(ndimage.gaussian_filter(image - background, 1.5) / np.sqrt(background))[8:-8, 8:-8].min()


def test_stars_on_a_nebula_get_no_dark_rings():
    background = rec.SKY + rec.nebula()
    result = bd.deconvolve(rec.exposed(background + 5 * rec.starlight(PLACES)))
    assert result.resolution == pytest.approx(2, rel=0.1)
    # Even under the true PSF, the bottom of this steep nebula ripples by 1.4.
    assert deepest_hollow(result.image, background) < 1.8
    assert np.median(rec.star_shapes(result.image - background, PLACES, 2)[1]) == pytest.approx(2, rel=0.1)
    between_stars = (result.image - background) * (rec.distances_from(PLACES, background.shape) > 12)
    assert (between_stars / np.sqrt(background))[8:-8, 8:-8].max() < 4


@pytest.mark.parametrize("kind", ["round", "huge", "bleeding", "spiked"])
def test_saturated_stars_never_ring(kind):
    others = PLACES[np.hypot(*(PLACES - 80).T) > 40]
    star = rec.starlight([(80.3, 79.6)], [3e9 if kind == "huge" else 3e7])
    if kind == "bleeding":
        star[45:115, 79:82] = 1e6
    if kind == "spiked":
        spike = 6000 * np.exp(-np.abs(np.arange(160) - 80) / 14)[:, None] * np.exp(-((np.arange(160) - 80) ** 2) / 6)
        star += spike + spike.T
    observed = rec.exposed(rec.SKY + star + rec.starlight(others)).clip(0, 30000)
    result = bd.deconvolve(observed)
    image = result.image
    assert not result.warnings
    assert deepest_hollow(image, np.full(image.shape, rec.SKY)) < 1.2
    smooth, distances = ndimage.gaussian_filter(image, 1), rec.distances_from([(80, 80)], image.shape)
    peaks = (smooth == ndimage.maximum_filter(smooth, 5)) & (smooth - ndimage.minimum_filter(smooth, 5) > 5 * NOISE)
    assert not (peaks & (distances > 3) & (distances < 30) & (observed < 30000)).any()


@pytest.mark.parametrize("blind", [False, True])
def test_galaxies_are_not_beaded_into_stars_under_a_wide_noisy_psf(blind):
    y, x = np.indices((240, 240)) - 120.0
    places = rec.scattered(240, 45)
    places = places[np.abs(places[:, 0] - 120) > 35]
    galaxy, psf = 1500 * np.exp(-np.hypot(y / 4, x / 22)), rec.seeing(8)
    light = signal.fftconvolve(galaxy, psf, "same") + rec.starlight(places, side=240, fwhm=8)
    noisy = (psf + np.random.default_rng(0).normal(0, 0.004 * psf.max(), psf.shape) * (psf > 0.002 * psf.max())).clip(0)
    image = bd.deconvolve(rec.exposed(rec.SKY + light), None if blind else noisy).image
    ridge, expected = image[120, 60:180] - rec.SKY, ndimage.gaussian_filter(galaxy, 1.6)[120, 60:180]
    assert len(signal.find_peaks(ridge, prominence=4 * NOISE)[0]) == 1
    assert np.abs(ridge - expected).max() < 0.25 * expected.max()


def coloured_stars():
    """Orange stars on a greenish sky, each colour under its own blur."""
    forms = zip((0.8, 1, 0.6), (1.3, 1, 0.5), (5.4, 6, 7), strict=True)
    return rec.exposed(np.dstack([sky * rec.SKY + 3 * k * rec.starlight(FEW, fwhm=f) for sky, k, f in forms]))


def mosaic_of(colours):
    y, x = np.indices(colours.shape[:2])
    return colours[y, x, y % 2 + x % 2]


def test_stars_have_their_own_colour_in_their_cores():
    image = bd.deconvolve(coloured_stars()).image
    cores = (image - np.median(image, (0, 1)))[tuple(np.rint(FEW).astype(int).T)]
    np.testing.assert_allclose(np.median(cores / cores[:, 1:2], axis=0), (1.3, 1, 0.5), rtol=0.06)


def test_a_bayer_mosaic_is_sharpened_and_keeps_the_light_of_each_colour():
    observed = mosaic_of(coloured_stars())
    result = bd.deconvolve(observed, bayer="RGGB")
    assert (result.resolution >= 3, result.doubtful) == (True, False)
    assert result.image.max() > 2 * observed.max()
    for (y, x), sky in {(0, 0): 0.8, (0, 1): 1, (1, 0): 1, (1, 1): 0.6}.items():
        after, before = ((image[y::2, x::2] - sky * rec.SKY).sum() for image in (result.image, observed))
        assert after == pytest.approx(before, rel=0.02)


@pytest.mark.parametrize(("kind", "period"), [("mosaic", 2), ("shifted", 2), ("quad", 4), ("grey", 1), ("striped", 1)])
def test_a_mosaic_without_a_pattern_keeps_its_colours_apart(kind, period):
    colours, (y, x) = coloured_stars(), np.indices((160, 160))
    observed = {
        "mosaic": mosaic_of(colours),
        "shifted": mosaic_of(colours)[1:],
        "quad": colours[y, x, y // 2 % 2 + x // 2 % 2],
        "grey": colours[..., 1],
        "striped": colours[..., 1] + 30 * (np.arange(160) % 2),
    }[kind]
    result = bd.deconvolve(observed)
    assert rec.warns(result, f"mosaic with cells of {period} x {period}") == rec.warns(result, "mosaic") == (period > 1)
    assert "bayer" not in result.metadata
    for site in np.ndindex(period, period):
        before, after = (image[site[0] :: period, site[1] :: period] for image in (observed, result.image))
        assert (after - np.median(before)).sum() == pytest.approx((before - np.median(before)).sum(), rel=0.05)


@pytest.mark.parametrize("brightness", [3e3, 3e4])
def test_a_neuron_with_a_bright_body_is_no_sky(brightness):
    psf = rec.gaussian(3)
    body = ndimage.gaussian_filter(brightness * (rec.distances_from([(90, 100)], (200, 200)) < 7), 1.3)
    neurites = np.zeros((200, 200))
    for angle in np.arange(7):
        along = np.arange(0, 85, 0.5)
        bent = angle + 0.3 * np.sin(along / 17 + angle)
        neurites[(90 + along * np.sin(bent)).astype(int), (100 + along * np.cos(bent)).astype(int)] = 1200
    assert bd.deconvolve(rec.exposed(30 + body + ndimage.convolve(neurites, psf)), psf)._round_psf == 0


def test_tiles_agree_with_the_whole():
    rng, side = np.random.default_rng(0), 260
    light = rec.starlight(rng.uniform(0, side, (120, 2)), np.geomspace(1e3, 2e6, 120), side)
    observed = rec.exposed(rec.SKY + light + rec.nebula(side, 100)).clip(0, 30000)
    whole, tiled = bd.deconvolve(observed, rec.seeing()), rec.in_tiles(observed, rec.seeing(), "7MB")
    assert tiled.resolution == whole.resolution == 2
    assert (np.abs(tiled.image - whole.image) < NOISE + 0.02 * ndimage.maximum_filter(whole.image, 5)).all()


def test_undersampled_stars_state_the_width_that_they_keep():
    result = bd.deconvolve(rec.exposed(rec.SKY + rec.starlight(PLACES, fwhm=1.5)), rec.seeing(1.5))
    assert result.resolution == pytest.approx(result.details[0]["fwhm_px"][0], abs=0.01)


def test_wings_that_are_too_high_leave_no_moat():
    observed = rec.exposed(rec.SKY + 5 * rec.starlight(FEW))
    psf = 0.95 * np.pad(rec.seeing(), 20) + 0.05 * rec.seeing(8.0)
    smooth = ndimage.gaussian_filter(bd.deconvolve(observed, psf).image - rec.SKY, 2)
    assert smooth[8:-8, 8:-8].min() > -0.5 * NOISE


def test_neighbours_in_a_crowd_are_not_taken_for_halos():
    rng = np.random.default_rng(1)
    places, fluxes = rng.uniform(0, 200, (250, 2)), np.geomspace(2e3, 2e6, 250)
    result = bd.deconvolve(rec.exposed(rec.SKY + rec.starlight(places, fluxes, 200)), rec.seeing())
    between = rec.distances_from(places, (200, 200)) > 5
    assert np.median(result.image[between]) < rec.SKY + NOISE
