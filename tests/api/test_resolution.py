"""The round PSF that a result keeps, and where its width is stated."""

import numpy as np
import pytest
from astropy.io import fits
from scenes import rms
from scipy import ndimage

import napari_blinddeconv as bd
import recordings as rec
from napari_blinddeconv.cli.main import main

PLACES = rec.scattered()


def stars(fwhm=5.0, **form):
    return rec.exposed(rec.SKY + rec.starlight(PLACES, fwhm=fwhm, **form))


@pytest.mark.parametrize(("fwhm", "asked", "kept"), [(6, "auto", 2.9), (3, "auto", 2), (5, 3.5, 3.5), (5, 5, 5)])
def test_oval_stars_become_round_and_as_wide_as_is_stated(fwhm, asked, kept):
    result = bd.deconvolve(stars(fwhm, stretch=1.3), resolution=asked)
    assert result.resolution == pytest.approx(kept, rel=0.05)
    widths = rec.star_shapes(result.image, PLACES, kept)[1]
    np.testing.assert_allclose(np.median(widths, axis=0), result.resolution, rtol=0.05)
    assert not result.warnings


def test_a_resolution_of_0_is_the_sharpest():
    sharpest, usual = (bd.deconvolve(stars(), rec.seeing(5), resolution=asked) for asked in (0, "auto"))
    assert sharpest.resolution is None
    assert sharpest.image.max() > 1.5 * usual.image.max()


@pytest.mark.parametrize("shape", [(96, 96), (12, 40, 40)])
def test_other_images_keep_a_round_psf_only_if_a_resolution_is_given(shape):
    psf = rec.gaussian(4, len(shape))
    light, truth = rec.specimen(shape, psf)
    usual, soft = (bd.deconvolve(rec.exposed(light), psf, resolution=asked) for asked in ("auto", 3))
    assert 1 < usual.resolution < 3
    assert (soft.resolution, soft.warnings) == (3, [])
    target = ndimage.gaussian_filter(truth, 3 / 2.355)
    assert rms(soft.image - target) < 0.7 * min(rms(usual.image - target), rms(light - target))


def test_the_flag_sets_it_and_the_fits_header_states_it(tmp_path):
    first, second, third, psf = (tmp_path / f"{name}.fits" for name in ("first", "second", "third", "psf"))
    fits.writeto(tmp_path / "a.fits", stars())
    assert main([str(tmp_path / "a.fits"), "-q", "-o", str(first), "--resolution", "4"]) == 0
    assert fits.getheader(first)["DECFWHM"] == 4

    again = bd.deconvolve(bd.read(first)[0], resolution=3)
    bd.write(second, again)
    bd.write(psf, bd.estimate_psf(bd.read(first)[0]))
    bd.write(third, bd.deconvolve(bd.read(first)[0], resolution=0))
    assert [card.value for card in fits.getheader(second).cards if card.keyword == "DECFWHM"] == [3]
    assert not any("DECFWHM" in fits.getheader(path) for path in (third, *tmp_path.glob("*psf*")))
