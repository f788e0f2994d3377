"""Results on finer pixels: their light, their place and their sky coordinates."""

import numpy as np
import pytest
import scenes
from astropy.io import fits
from astropy.wcs import WCS, Sip
from scipy import ndimage, signal, spatial

import napari_blinddeconv as bd
import recordings as rec
from napari_blinddeconv.solver.numerics.resampling import binned, enlarged

PLACES = rec.scattered()
FLUXES = np.geomspace(2e4, 2e5, len(PLACES))


def sky(fwhm=2.6):
    return rec.exposed(rec.SKY + rec.starlight(PLACES, FLUXES, fwhm=fwhm))


def distorted():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ["RA---TAN-SIP", "DEC--TAN-SIP"], [31, 46], [70, 90]
    wcs.wcs.pc, wcs.wcs.cdelt = [[0.8, -0.6], [0.6, 0.8]], [-3e-4, 3e-4]
    a, b = np.zeros((2, 4, 4))
    a[2, 0], a[1, 2], b[1, 1], b[0, 3] = 2e-4, 1e-6, -3e-4, 2e-6
    wcs.sip = Sip(a, b, None, None, wcs.wcs.crpix)
    return wcs


@pytest.mark.parametrize("factor", [2, 3])
def test_stars_keep_their_light_and_their_place_and_end_under_two_old_pixels(factor):
    result, fine = bd.deconvolve(sky(), upsample=factor), factor * PLACES + (factor - 1) / 2
    centres, widths = rec.star_shapes(result.image - rec.SKY / factor**2, fine, 1.3 * factor)
    assert result.image.sum() == pytest.approx(sky().sum(), rel=0.005)
    assert np.median(np.abs(centres - fine)) < 0.05 * factor
    assert np.median(widths) == pytest.approx(result.resolution, rel=0.1)
    assert result.resolution < 1.4 * factor
    distances, rows = spatial.KDTree(np.column_stack([result.sources["y"], result.sources["x"]])).query(fine)
    assert np.median(distances) < 0.05 * factor
    assert np.median(result.sources["flux"][rows] / FLUXES) == pytest.approx(1, abs=0.04)
    np.testing.assert_allclose(result.stars + result.starless, result.image, rtol=1e-4)


@pytest.mark.parametrize(("unit", "share"), [("adu", 0.25), ("MJy/sr", 1), ("JY/BEAM", 1), ("erg/s/cm2/arcsec2", 1)])
def test_a_saved_result_has_a_true_wcs_and_keeps_a_unit_per_area(tmp_path, unit, share):
    header = distorted().to_header(relax=True)
    header["BUNIT"] = unit
    fits.writeto(tmp_path / "in.fits", sky(), header)
    result = bd.deconvolve(bd.read(tmp_path / "in.fits")[0], upsample=2).compute()
    bd.write(tmp_path / "out.fits", result)
    image, saved = fits.getdata(tmp_path / "out.fits", header=True, memmap=False)
    y, x = PLACES.T
    wanted = np.transpose(distorted().pixel_to_world_values(x, y))
    np.testing.assert_allclose(
        np.transpose(WCS(saved).pixel_to_world_values(2 * x + 0.5, 2 * y + 0.5)), wanted, atol=1e-8
    )
    assert image.mean() == pytest.approx(share * sky().mean(), rel=0.005)
    found = np.column_stack([result.sources["ra"], result.sources["dec"]])
    assert np.median(spatial.KDTree(found).query(wanted)[0]) < 0.1 * 3e-4


@pytest.mark.parametrize("restorer", ["photon", "richardson-lucy"])
def test_narrow_spots_get_sharper_and_no_dark_rings(restorer):
    fine, truth = rec.gaussian(3.5), 5 + rec.starlight(PLACES, FLUXES, fwhm=1.8)
    observed = rec.exposed(4 * binned(ndimage.convolve(truth, fine), (2, 2)))
    psf = signal.convolve(fine, np.outer([1, 2, 1], [1, 2, 1]))[1::2, 1::2]
    image = bd.deconvolve(observed, psf, upsample=2, restorer=restorer).image
    assert scenes.rms(image - truth) < 0.7 * scenes.rms(enlarged(observed, 2) / 4 - truth)
    assert image.min() > -0.002 * image.max()


@pytest.mark.parametrize("restorer", ["photon", "local-wiener", "richardson-lucy", "sky"])
def test_tiles_masks_and_holes_follow(restorer):
    psf = rec.gaussian(3.5)
    observed, broken = rec.exposed(rec.specimen((230, 250), psf)[0]), np.zeros((230, 250), bool)
    observed[:40, :40], broken[100:102, 50:70] = np.nan, True
    options = {"upsample": 2, "exclude": broken, "restorer": restorer}
    whole, tiled = bd.deconvolve(observed, psf, **options), rec.in_tiles(observed, psf, "20MB", **options)
    np.testing.assert_array_equal(whole.mask, broken.repeat(2, 0).repeat(2, 1))
    assert np.isnan(whole.image[:60, :60]).all()
    assert np.isfinite(whole.image[80:]).all()
    assert scenes.rms((whole.image - tiled.image)[80:]) < 0.03 * whole.image[80:].std()
    assert whole.image[80:].sum() == pytest.approx(observed[40:].sum(), rel=0.01)


def test_a_stack_keeps_its_planes_and_its_field(tmp_path):
    psf = rec.gaussian(3, 3)
    stack = bd.Stack(
        rec.exposed(rec.specimen((10, 40, 48), psf)[0]),
        "ZYX",
        (0.3, 0.1, 0.1),
        metadata={"origin_um": {"Z": 1, "Y": 5, "X": 7}},
    )
    result = bd.deconvolve(stack, psf, upsample=2)
    bd.write(tmp_path / "out.ome.zarr", result)
    (saved,) = bd.read(tmp_path / "out.ome.zarr")
    assert (saved.data.shape, saved.spacing) == ((10, 80, 96), (0.3, 0.05, 0.05))
    assert saved.metadata["origin_um"] == pytest.approx({"Z": 1, "Y": 4.975, "X": 6.975})
    assert result.psf_spacing == (0.3, 0.1, 0.1)
    assert bd.assess(stack, result).figures["light_kept"] == pytest.approx(1, abs=0.03)


def test_a_burst_and_colours_with_alpha_get_finer_pixels():
    psf = rec.gaussian(3.5)
    light = rec.specimen((64, 64), psf)[0]
    frames = np.stack(
        [np.dstack([*(rec.exposed(light, 3 * t + c) for c in range(3)), 255 + 0 * light]) for t in range(3)]
    )
    image = bd.deconvolve(frames, psf, axes="TYXS", frames="fuse", upsample=2).image
    assert image.shape == (128, 128, 4)
    assert (image[..., 3] == 255).all()
    assert image[..., 0].sum() == pytest.approx(light.sum(), rel=0.02)


@pytest.mark.parametrize(
    ("options", "words"), [({"upsample": 1.5}, "1, 2 or 3"), ({"upsample": 2, "bayer": "RGGB"}, "Demosaic")]
)
def test_other_factors_and_mosaics_are_refused(options, words):
    with pytest.raises(bd.InputError, match=words):
        bd.deconvolve(sky(), **options)
