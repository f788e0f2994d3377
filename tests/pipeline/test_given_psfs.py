"""PSFs and pixels in the forms in which other programs leave them."""

import numpy as np
import pytest
import scenes
import tifffile
from astropy.io import fits

import napari_blinddeconv as bd
from napari_blinddeconv.cli.main import main

PSFS = np.stack([bd.gaussian_psf((15, 15), width) for width in (2.5, 5, 3.5, 4)])
QUICK = ["--restorer=wiener", "-o", "out.fits"]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def channels():
    return np.stack([scenes.counted(scenes.cells(70), psf)[0] for psf in PSFS])


def with_own_psfs(channels):
    return bd.deconvolve(channels, PSFS[: len(channels)], axes="CYX", restorer="wiener").image


@pytest.mark.parametrize("flags", [["--psf=p0.tif", "--psf=p1.tif"], ["--psf=p?.tif"]])
def test_each_channel_gets_the_psf_of_its_own_flag(channels, flags):
    bd.write("in.tif", bd.Stack(channels[:2], "CYX"))
    tifffile.imwrite("p0.tif", np.pad(PSFS[0], 2))
    tifffile.imwrite("p1.tif", PSFS[1])
    assert main(["in.tif", *flags, *QUICK]) == 0
    np.testing.assert_allclose(fits.getdata("out.fits"), with_own_psfs(channels[:2]), atol=0.01 * channels.max())


def test_psfs_of_channels_may_differ_in_spacing(channels):
    psfs = [bd.Stack(PSFS[0], "YX", (0.1, 0.1)), bd.Stack(bd.gaussian_psf((31, 31), 10), "YX", (0.05, 0.05))]
    details = bd.deconvolve(channels[:2], psfs, axes="CYX", spacing=0.1, restorer="wiener").details
    assert [each["fwhm_px"][0] for each in details] == pytest.approx([2.5, 5], rel=0.05)


@pytest.mark.parametrize(("axes", "cause"), [("CYX", "has 3 channels"), ("TYX", "has 1 channel"), ("SYX", "CYX")])
def test_psfs_that_do_not_match_the_channels_are_refused(channels, axes, cause):
    with pytest.raises(bd.InputError, match=cause):
        bd.deconvolve(channels[:3], [bd.Stack(psf) for psf in PSFS[:2]], axes=axes)


def test_a_second_mask_does_not_silently_replace_the_first(capsys):
    with pytest.raises(SystemExit):
        main(["in.tif", "--exclude=a.tif", "--exclude=b.tif", *QUICK])
    assert "--exclude takes one file" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("bands", "cards", "flags"),
    [(4, {}, ["--axes=CYX"]), (4, {"CTYPE3": "WAVE"}, []), (3, {}, ["--axes=CYX"]), (3, {}, [])],
)
def test_each_band_of_a_cube_gets_its_plane_of_a_cube_of_psfs(channels, bands, cards, flags):
    fits.writeto("in.fits", channels[:bands], fits.Header(cards))
    fits.writeto("psf.fits", PSFS[:bands])
    assert main(["in.fits", "--psf=psf.fits", *flags, *QUICK]) == 0
    np.testing.assert_array_equal(fits.getdata("out.fits"), with_own_psfs(channels[:bands]))


@pytest.mark.parametrize(
    ("psf", "axes"),
    [
        (PSFS[1], None),
        (np.pad(PSFS[0], [(25, 24), (9, 8)]), None),
        (bd.gaussian_psf((15, 15), (2, 5), angle=40), None),
        (np.pad([[1.0]], 3), None),
        (bd.optical_psf((15, 21, 21), (0.3, 0.1, 0.1), {"na": 1.2, "wavelength_nm": 520}), None),
        (bd.gaussian_psf((9, 15, 15), 3), (1, 2)),
    ],
)
def test_a_psf_in_the_order_of_the_fft_is_understood(channels, psf, axes):
    image, wrapped = channels[0] if psf.ndim == 2 else channels, np.fft.ifftshift(psf, axes)
    centred, given = (bd.deconvolve(image, each, restorer="wiener") for each in (psf, wrapped))
    np.testing.assert_array_equal(given.image, centred.image)
    assert given.warnings == centred.warnings
    np.testing.assert_allclose(bd.clean_psf(wrapped + 0.01), bd.clean_psf(psf + 0.01), atol=1e-7)


SWING = np.diff(np.arcsin(np.linspace(-1, 1, 22)))  # a vibration dwells at its ends


@pytest.mark.parametrize(
    "psf", [np.eye(9), np.diag(SWING), np.pad(SWING[None], [(0, 6), (0, 0)]), np.outer(*[0.5 ** np.arange(9)] * 2)]
)
def test_a_shake_with_its_peak_in_a_corner_is_not_moved(channels, psf):
    np.testing.assert_allclose(bd.deconvolve(channels[0], psf, restorer="wiener").psf, psf / psf.sum(), rtol=1e-5)


@pytest.mark.parametrize(
    ("dtype", "mark"),
    [
        ("f4", np.finfo("f4").min),
        ("f4", 3.4e38),
        ("f4", -1e38),
        ("f8", -3.402823e38),
        ("f8", np.finfo("f8").min),
        ("f2", -65504),
    ],
)
def test_a_mark_for_no_data_at_the_end_of_the_float_range_is_as_nan(channels, dtype, mark):
    blank = np.random.default_rng(0).random(channels[0].shape) < 0.01
    marked, with_nan = (np.where(blank, value, channels[0].astype(float)).astype(dtype) for value in (mark, np.nan))
    np.testing.assert_array_equal(bd.deconvolve(marked, PSFS[0]).image, bd.deconvolve(with_nan, PSFS[0]).image)
