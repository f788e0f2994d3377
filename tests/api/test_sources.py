"""What a sky's result can be measured by: its table of stars, its two layers, and its light curves."""

import csv

import dask.array as da
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from scipy import ndimage, spatial

import napari_blinddeconv as bd
import recordings as rec
from napari_blinddeconv.cli.main import main

PLACES = rec.scattered(186)
FLUXES = np.random.default_rng(1).permutation(np.geomspace(3e3, 2e5, len(PLACES)))
LIGHT = rec.starlight(PLACES, FLUXES, 186)
FIELD = rec.exposed(rec.SKY + LIGHT)
HEADER = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 30.0, "CRPIX1": 90.0, "CRPIX2": 70.0}
HEADER |= {"CD1_1": -1e-4, "CD2_2": 1e-4}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def result():
    return bd.deconvolve(FIELD)


def at(table, places, within=0.5):
    distances, rows = spatial.KDTree(np.column_stack([table["y"], table["x"]])).query(places)
    assert distances.max() < within
    return table[rows]


def apertures(image, places, radius):
    return np.array(
        [(image - np.median(image))[rec.distances_from([each], image.shape) < radius].sum() for each in places]
    )


def test_every_star_is_listed_once_with_its_flux_and_a_true_error(result):
    assert result.sources.colnames == ["id", "frame", "channel", "y", "x", "flux", "flux_error"]
    assert sorted(result.sources["id"]) == list(range(len(PLACES)))
    stars = at(result.sources, PLACES)
    scale = np.median(stars["flux"] / FLUXES)
    assert scale == pytest.approx(1, abs=0.03)
    assert np.std((stars["flux"] - scale * FLUXES) / stars["flux_error"]) == pytest.approx(1, abs=0.35)


def test_stars_and_starless_add_up_and_each_holds_its_own():
    nebula = rec.nebula(186, 60)
    result = bd.deconvolve(rec.exposed(rec.SKY + nebula + LIGHT))
    np.testing.assert_allclose(result.stars + result.starless, result.image, rtol=1e-5)
    assert result.stars.sum() == pytest.approx(FLUXES.sum(), rel=0.04)
    assert np.abs(ndimage.gaussian_filter(result.starless - nebula - rec.SKY, 2)).max() < 2 * rec.SKY**0.5


def test_what_is_no_sky_has_no_stars(small):
    result = bd.deconvolve(small, bd.gaussian_psf((5, 5), 2))
    assert (result.sources, result.stars, result.starless) == (None, None, None)
    with pytest.raises(bd.InputError, match="not restored as a sky"):
        bd.write("out.tif", result, stars="stars.tif")


def test_the_stars_size_is_set_apart_from_the_nebulas_resolution(result):
    larger = bd.deconvolve(FIELD, star_size=3.2)
    assert np.median(rec.star_shapes(larger.image, PLACES, 3)[1]) == pytest.approx(3.2, rel=0.05)
    np.testing.assert_array_equal(larger.starless, result.starless)


def test_a_close_pair_is_two_stars_and_an_oblong_galaxy_is_none():
    pair = np.array([[(33, 45), (35.1, 47.1)], [(85, 111), (85, 114)]]).reshape(-1, 2)
    galaxy = ndimage.gaussian_filter(rec.starlight([(137, 72)], [4e4], 186), (0.1, 1.5))
    lone = rec.distances_from([*pair, (137, 72)], FIELD.shape)[tuple(PLACES.astype(int).T)] > 16
    light = rec.starlight(PLACES[lone], FLUXES[lone], 186) + rec.starlight(pair, [2e4] * 4, 186) + galaxy
    table = bd.deconvolve(rec.exposed(rec.SKY + light)).sources
    np.testing.assert_allclose(at(table, pair)["flux"], 2e4, rtol=0.15)
    assert len(table) == lone.sum() + 4


def test_faint_galaxies_keep_their_width():
    is_star = FLUXES > 3e4
    galaxies = ndimage.gaussian_filter(rec.starlight(PLACES[~is_star], [3500] * (~is_star).sum(), 186), 1.2)
    result = bd.deconvolve(rec.exposed(rec.SKY + galaxies + rec.starlight(PLACES[is_star], FLUXES[is_star], 186)))
    widths = rec.star_shapes(result.image, PLACES[~is_star], 3)[1]
    assert np.median(widths) == pytest.approx(np.hypot(result.resolution, 1.2 * 2.355), rel=0.15)


def series(fwhms, shifts, dips):
    frames = []
    for seed, (fwhm, shift, dip) in enumerate(zip(fwhms, shifts, dips, strict=True)):
        fluxes = np.where(FLUXES.max() == FLUXES, dip, 1) * FLUXES
        frames.append(rec.exposed(rec.SKY + rec.starlight(PLACES + shift, fluxes, 186, fwhm), seed))
    return np.stack(frames)


def test_a_star_keeps_its_id_as_the_field_drifts_and_flips():
    shifts = np.array([(0, 0), (5.3, -7.6), (-3, 9.1), (0, 0)])
    frames = series([3, 3.8, 3.3, 3], shifts, [1, 1, 0.97, 1])
    frames[3] = frames[3, ::-1, ::-1]
    table = bd.deconvolve(frames, axes="TYX").sources
    places = [*(PLACES + shift for shift in shifts[:3]), 185 - PLACES]
    by_frame = [at(table[table["frame"] == frame], own) for frame, own in enumerate(places)]
    assert all(list(each["id"]) == list(by_frame[0]["id"]) for each in by_frame)
    bright = np.argsort(FLUXES)[-8:]
    curve = [each["flux"][bright[-1]] / each["flux"][bright[:-1]].sum() for each in by_frame]
    np.testing.assert_allclose(np.divide(curve, curve[0]), [1, 1, 0.97, 1], atol=0.012)


def test_apertures_on_undersampled_frames_scatter_no_more_than_on_the_input():
    shifts = np.random.default_rng(0).uniform(-1, 1, (6, 2))
    frames, bright = series([1.8, 2.3, 2, 1.7, 2.5, 2.1], shifts, [1] * 6), PLACES[FLUXES > 2e4]

    def scatter(images):
        light = np.array([apertures(image, bright + shift, 4.5) for image, shift in zip(images, shifts, strict=True)])
        light /= light.mean(0)
        return np.std(light / light.mean(1, keepdims=True))

    assert scatter(bd.deconvolve(frames, axes="TYX").image) < 1.2 * scatter(frames)


def test_given_positions_are_measured_in_every_frame_however_faint():
    faint, shift = PLACES[:20] + 12, np.array([4.2, -6.5])
    more = [rec.starlight(faint + each, [400] * 20, 186) for each in (0, shift)]
    frames = series([4, 4], [0, shift], [1, 1]) + more
    table = bd.deconvolve(frames, axes="TYX", positions=[*faint, (-50, 20)]).sources
    given = table[table["id"] < 21]
    assert (list(given["id"]), list(given["frame"])) == ([*np.repeat(range(20), 2)], [0, 1] * 20)
    np.testing.assert_allclose(np.column_stack([given["y"], given["x"]])[1::2], faint + shift, atol=0.2)
    assert given["flux"].mean() == pytest.approx(400, rel=0.2)


@pytest.mark.parametrize(
    ("positions", "message"),
    [
        ([1, 2, 3], "a row of y and x"),
        ({"row": [1], "column": [2]}, "It needs y and x"),
        ({"ra": [1], "dec": [2]}, "no WCS"),
        ({"y": [20, np.nan], "x": [20, 30]}, "y of positions lacks a number in row 1"),
        ([(500, 500)], "None of the 1 positions"),
    ],
)
def test_positions_that_cannot_be_used_are_refused(positions, message):
    with pytest.raises(bd.InputError, match=message):
        bd.deconvolve(FIELD, positions=positions)


def test_all_colours_and_channels_share_their_stars():
    colours = np.random.default_rng(2).uniform(0.4, 1, (3, len(PLACES)))
    colours[2, :5] = 0  # these are not there in blue
    light = [rec.starlight(PLACES, own * FLUXES, 186, fwhm) for own, fwhm in zip(colours, (3.6, 4, 4.6), strict=True)]
    channels = rec.exposed(rec.SKY + np.stack(light))
    for image, axes in ((channels, "CYX"), (np.moveaxis(channels, 0, -1), "YXS")):
        table = bd.deconvolve(image, axes=axes).sources
        assert len(table) == 3 * len(PLACES)
        for channel, own in enumerate(colours):
            stars = at(table[table["channel"] == channel], PLACES)
            assert (np.abs(stars["flux"] - own * FLUXES) < 0.04 * own * FLUXES + 4 * stars["flux_error"]).all()


def test_lazy_and_tiled_results_have_the_same_stars(result):
    lazy = bd.deconvolve(da.from_array(FIELD), result.psf, memory="9MB")
    assert lazy.plan.tiles > 1
    assert len(lazy.sources) == len(result.sources)
    np.testing.assert_allclose(at(lazy.sources, PLACES)["flux"], at(result.sources, PLACES)["flux"], rtol=0.02)
    whole = lazy.compute()
    for name in ("stars", "starless"):
        np.testing.assert_array_equal(getattr(lazy, name).compute(), getattr(whole, name))


def test_a_wcs_gives_sky_coordinates_and_arcseconds_and_takes_positions():
    fits.writeto("field.fits", FIELD, fits.Header(HEADER))
    ra, dec = WCS(fits.Header(HEADER)).all_pix2world(PLACES[:, 1], PLACES[:, 0], 0)
    result = bd.deconvolve(bd.read("field.fits")[0], positions=Table({"RA": ra[:3], "Dec": dec[:3]}))
    stars = at(result.sources, PLACES)
    assert list(stars["id"][:3]) == [0, 1, 2]
    np.testing.assert_allclose([stars["ra"], stars["dec"]], [ra, dec], atol=3e-5, rtol=0)
    assert result.details[0]["fwhm_arcsec"] == pytest.approx([1.44, 1.44], rel=0.05)
    assert result.details[0]["resolution_arcsec"] == pytest.approx([0.36 * result.resolution] * 2)


def test_the_parts_of_a_sky_are_saved_with_it(result):
    error = np.full(FIELD.shape, 3.0)
    bd.write("out.fits", result, stars="stars.fits", starless="starless.tif", sources="sources.csv", error=error)
    for table in (Table.read("out.fits", "SOURCES"), Table.read("sources.csv")):
        assert (table == result.sources).all()
    np.testing.assert_array_equal(fits.getdata("out.fits", "ERR"), error)
    (again,) = bd.read("out.fits")
    np.testing.assert_array_equal(again.variance, error**2)
    np.testing.assert_array_equal(bd.read("stars.fits")[0].data, result.stars)
    np.testing.assert_array_equal(bd.read("starless.tif")[0].data, result.starless)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sources": "a.txt"}, r"End it in \.csv"),
        ({"stars": "out.tif"}, "the same name"),
        ({"stars": "a.tif", "starless": "a.tif"}, "cannot share a file"),
        ({"error": FIELD}, "Only a FITS file"),
    ],
)
def test_parts_that_cannot_be_saved_leave_no_file(result, options, message, tmp_path):
    with pytest.raises(bd.InputError, match=message):
        bd.write("out.tif", result, **options)
    assert not list(tmp_path.iterdir())


def test_the_command_measures_given_stars_and_saves_the_parts_and_the_errors(tmp_path):
    fits.writeto("field.fits", FIELD, fits.Header(HEADER))
    y, x = PLACES[3] + 12
    text = f"My stars\r\nname;Y;X\r\n;;\r\nnothing;{y:.2f};{x:.2f}\r\n".replace(".", ",")
    (tmp_path / "mine.csv").write_bytes(text.encode("utf-8-sig"))
    flags = ["--positions", "mine.csv", "--sources", "--stars", "--repeats", "2", "-q"]
    assert main(["field.fits", "-o", "out.fits", *flags]) == 0
    with (tmp_path / "out_sources.csv").open() as file:
        first = next(csv.DictReader(file))
    assert (float(first["y"]), float(first["x"])) == pytest.approx((y, x), abs=0.01)
    assert abs(float(first["flux"])) < 4 * float(first["flux_error"])
    parts = [fits.getdata(f"out{part}.fits") for part in ("", "_stars", "_starless")]
    np.testing.assert_allclose(parts[1] + parts[2], parts[0], rtol=1e-5)
    assert 1 < np.median(fits.getdata("out.fits", "ERR")) < rec.SKY**0.5
