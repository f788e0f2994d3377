"""Skies that were stretched, clipped or denoised, that have spikes or uneven noise, or that are a cube."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage, signal
from skimage.restoration import denoise_tv_chambolle

import napari_blinddeconv as bd
import recordings as rec

SIDE = 212
PLACES = rec.scattered(SIDE)
FLUXES = np.random.default_rng(1).permutation(np.geomspace(3e3, 4e5, len(PLACES)))
LINEAR = rec.exposed(rec.SKY + rec.starlight(PLACES, FLUXES, SIDE))
NOISE = rec.SKY**0.5
STRETCHES = {
    "midtones": lambda x: (x - 160).clip(0) / ((x - 160).clip(0) + 130),
    "8 bits": lambda x: np.rint(255 * (x - 160).clip(0) / ((x - 160).clip(0) + 130)),
    "gamma": lambda x: (x / 6e4) ** (1 / 2.2),
    "asinh": lambda x: np.arcsinh((x - 160) / 70),
}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def false_stars(result, places=PLACES):
    table = result.sources
    pixels = np.rint([table["y"], table["x"]]).astype(int).clip(0, SIDE - 1)
    return np.count_nonzero(rec.distances_from(places, (SIDE, SIDE))[tuple(pixels)] > 2)


@pytest.mark.parametrize("kind", STRETCHES)
def test_a_stretch_is_undone_and_applied_again(kind):
    stretch = STRETCHES[kind]
    result = bd.deconvolve(stretch(LINEAR))
    assert rec.warns(result, "was stretched")
    assert result.details[0]["fwhm_px"] == pytest.approx([4, 4], rel=0.15)
    expected = stretch(bd.deconvolve(LINEAR).image)
    assert np.std(result.image - expected) < 0.5 * np.std(stretch(LINEAR) - expected)
    assert not rec.warns(bd.estimate_psf(stretch(LINEAR), stretch=None), "was stretched")


@pytest.mark.parametrize("kind", ["linear", "softly saturated", "spheres"])
def test_what_is_linear_is_not_taken_for_stretched(kind):
    radii = np.random.default_rng(0).uniform(2, 6, len(PLACES))
    heights = sum(
        (r**2 - rec.distances_from([at], LINEAR.shape) ** 2).clip(0) ** 0.5 for at, r in zip(PLACES, radii, strict=True)
    )
    image = {
        "linear": LINEAR,
        "softly saturated": np.minimum(LINEAR, 5000 + 0.1 * LINEAR),
        "spheres": rec.exposed(rec.SKY + 300 * ndimage.gaussian_filter(heights, 1.2)),
    }[kind]
    assert not rec.warns(bd.estimate_psf(image), "stretched")


@pytest.mark.parametrize("black", [195, 230, 270])
def test_a_sky_clipped_to_black_gets_no_false_stars(black):
    result = bd.deconvolve((LINEAR - black).clip(0))
    assert rec.warns(result, "clipped to black")
    assert result.image.min() == 0
    assert (false_stars(result), len(result.sources) > 0.8 * len(PLACES)) == (0, True)


def test_a_photon_counters_zeros_are_not_taken_for_black():
    counts = np.random.default_rng(0).poisson(0.7 + rec.starlight(PLACES, FLUXES / 50, SIDE))
    assert not rec.warns(bd.deconvolve(counts), "black")


@pytest.mark.parametrize("kind", ["gaussian", "median", "total variation"])
def test_a_denoised_sky_gets_no_false_stars(kind):
    smooth = ndimage.gaussian_filter(LINEAR, 1.5)
    image = {
        "gaussian": lambda: smooth + ((smooth - 230) / 60).clip(0, 1) * (LINEAR - smooth),
        "median": lambda: ndimage.median_filter(LINEAR, 3),
        "total variation": lambda: denoise_tv_chambolle(LINEAR, weight=2 * NOISE),
    }[kind]()
    result = bd.deconvolve(image)
    assert false_stars(result) <= 2
    assert result.image.max() > 2 * image.max()


def test_spikes_stay_on_their_stars():
    y, x = np.indices((121, 121)) - 60
    vanes = (np.exp(-np.square(y - x)) + np.exp(-np.square(y + x))) / (1 + (y * y + x * x) / 100)
    light = rec.starlight(PLACES, np.where(FLUXES > 2.5e5, 10, 1) * FLUXES, SIDE)
    spikes = 0.04 * signal.fftconvolve(light, vanes / vanes.sum(), "same")
    result = bd.deconvolve(rec.exposed(rec.SKY + light + spikes))
    on_spikes = (spikes > 5 * NOISE) & (rec.distances_from(PLACES, light.shape) > 9)
    assert false_stars(result) == 0
    assert np.median(((result.image - rec.SKY) / (light + spikes))[on_spikes]) == pytest.approx(1, abs=0.15)


def test_a_halo_that_the_psf_does_not_explain_keeps_its_colour():
    brightest, light = PLACES[[FLUXES.argmax()]], rec.starlight(PLACES, FLUXES, SIDE)
    ghost = rec.starlight(brightest, [6e4], SIDE, fwhm=14)
    observed = rec.exposed(rec.SKY + light[..., None] + ghost[..., None] * (0.2, 1, 0.4))
    halo = np.abs(rec.distances_from(brightest, light.shape) - 9) < 2
    before, after = (image[halo].mean(0) - rec.SKY for image in (observed, bd.deconvolve(observed).image))
    np.testing.assert_allclose(after / after[1], before / before[1], atol=0.05)


def patchy():
    rng = np.random.default_rng(0)
    deviation = 20 * NOISE * (rng.random(LINEAR.shape) < 0.2)
    return LINEAR + deviation * rng.normal(size=LINEAR.shape), LINEAR + deviation**2


def test_a_variance_counts_whatever_its_scale():
    image, variance = patchy()
    result = bd.deconvolve(image, variance=variance)
    assert np.std(result.image - bd.deconvolve(LINEAR).image) < 0.15 * np.std(image - LINEAR)
    assert (false_stars(result), len(result.sources)) == (0, len(PLACES))
    assert np.abs(bd.deconvolve(image, variance=variance / 64).image - result.image).max() < 0.1 * NOISE
    with pytest.raises(bd.InputError, match="made with variance="):
        bd.replay(result.recipe, image)


def test_a_noisy_part_of_a_specimen_is_smoothed_more():
    psf = rec.gaussian(3)
    light, truth = rec.specimen((128, 128), psf, peak=500, floor=100)
    variance = light + 2000 * (np.arange(128) >= 88)
    image = light + np.sqrt(variance) * np.random.default_rng(0).normal(size=light.shape)
    plain, weighted = (bd.deconvolve(image, psf, variance=each).image - truth for each in (None, variance))
    assert weighted[:, 88:].std() < 0.9 * plain[:, 88:].std()


@pytest.mark.parametrize(("name", "power"), [("ERR", 0.5), ("VAR", 1), ("STAT", 1), ("WHT", -1), ("SCI.IVAR", -1)])
def test_a_files_noise_extension_is_its_variance_and_no_image(name, power):
    image, variance = patchy()
    fits.HDUList([fits.PrimaryHDU(image), fits.ImageHDU(variance**power, name=name)]).writeto("sky.fits")
    (stack,) = bd.read("sky.fits")
    np.testing.assert_allclose(stack.variance, variance, rtol=1e-5)
    expected = bd.estimate_psf(image, variance=variance).psf
    np.testing.assert_allclose(bd.estimate_psf(stack).psf, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("variance", "message"),
    [
        (-LINEAR, "variance is negative"),
        (np.where(LINEAR.max() == LINEAR, -1, LINEAR), "variance is negative"),
        (LINEAR[:50], r"variance has the shape \(50, 212\)"),
        (LINEAR * np.inf, "no pixel has a finite variance"),
    ],
)
def test_a_variance_that_cannot_be_one_is_refused(variance, message):
    with pytest.raises(bd.InputError, match=message):
        bd.deconvolve(LINEAR, variance=variance)


def test_a_cubes_psf_and_spectra_are_smooth_in_wavelength():
    fwhms, places = np.linspace(4.6, 3.6, 16), rec.scattered(110)
    fluxes = np.geomspace(1500, 2e4, len(places))
    cube = rec.exposed(rec.SKY + np.stack([rec.starlight(places, fluxes, 110, fwhm) for fwhm in fwhms]))
    fits.writeto("cube.fits", cube, fits.Header({"CTYPE3": "AWAV"}))
    result = bd.deconvolve(bd.read("cube.fits")[0]).compute()
    widths = np.array([np.mean(each["fwhm_px"]) for each in result.details])
    np.testing.assert_allclose(widths, fwhms, rtol=0.06)
    assert np.abs(np.diff(widths, 2)).max() < 0.05
    assert len(result.sources) == len(places) * len(cube)
    assert np.ptp(np.diff(result.starless).std((1, 2))) < 0.1 * NOISE
