"""A night's exposures of one sky, fused."""

import re
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS, Sip
from clusters import ON_A_FREE_PORT
from distributed import Client
from scipy import spatial

import napari_blinddeconv as bd
import recordings as rec
from napari_blinddeconv.cli.main import main
from napari_blinddeconv.pipeline.fusion import exposures

SIDE = 160
PLACES = rec.scattered(SIDE)
FLUXES = np.random.default_rng(1).permutation(np.geomspace(1e4, 2e5, len(PLACES)))
MIDDLE = (SIDE - 1) / 2
# Each frame's shift along Y and X, its turn in degrees, its FWHM and its transparency.
NIGHT = [
    (0, 0, 0, 4, 1),
    (3.3, -5.6, 1, 3.5, 0.7),
    (-3.3, 5.6, -1, 5, 0.9),
    (2.5, 4.1, 180, 4.5, 1),
    (-6, 1.2, 181, 4, 0.8),
]
CLEAR = np.mean([frame[-1] for frame in NIGHT])


def places_in(down, across, degrees):
    turned = ((PLACES - MIDDLE) @ (1, 1j)) * np.exp(1j * np.radians(degrees))
    return np.column_stack([turned.real + down, turned.imag + across]) + MIDDLE


def night():
    return np.stack(
        [
            rec.exposed(rec.SKY + 30 * seed + clear * rec.starlight(places_in(*move), FLUXES, fwhm=fwhm), seed)
            for seed, (*move, fwhm, clear) in enumerate(NIGHT)
        ]
    )


def fused(frames, *psf, **options):
    return bd.deconvolve(frames, *psf, axes="TYX", frames="fuse", **options)


def measured(result):
    table = result.sources
    distances, rows = spatial.KDTree(np.column_stack([table["y"], table["x"]])).query(PLACES)
    return distances, np.asarray(table["flux"])[rows]


def test_dithered_turned_and_flipped_exposures_give_each_star_once():
    result = fused(night())
    distances, fluxes = measured(result)
    assert not result.warnings
    assert len(result.sources) == len(PLACES)
    assert np.median(distances) < 0.05
    assert np.median(fluxes / FLUXES) == pytest.approx(CLEAR, rel=0.04)
    assert np.median(rec.star_shapes(result.image - rec.SKY, PLACES, 2)[1]) < 2.3
    assert result.psf.shape[0] == len(NIGHT)


def test_one_frame_with_a_doubtful_double_psf_does_not_make_the_night_a_burst(monkeypatch):
    estimate_one, asked = exposures.estimate_one, []

    def double_at_first(*arguments):
        found = estimate_one(*arguments)
        asked.append(found)
        if len(asked) > 1:
            return found
        double = found.psf + np.roll(found.psf, 9, 0)
        return replace(found, psf=double, remarks=("uncertain",), verdict=replace(found.verdict, confidence=0.2))

    monkeypatch.setattr(exposures, "estimate_one", double_at_first)
    assert len(fused(night()).sources) == len(PLACES)


def test_a_satellite_and_cosmic_rays_drop_out():
    frames, (y, x) = night(), np.indices((SIDE, SIDE))
    clean = fused(frames).image
    frames[1] += 150 * np.exp(-((y - 0.6 * x - 20) ** 2) / 4)
    frames[0, 33:36, 85:88] += 5000
    between = rec.distances_from(PLACES, clean.shape) > 10
    assert (fused(frames).image - clean)[between].max() < rec.SKY**0.5


def test_a_frame_of_another_field_is_named_and_left_out():
    frames = night()
    frames[2] = rec.exposed(rec.SKY + rec.starlight(np.random.default_rng(5).uniform(0, SIDE, (25, 2))))
    result = fused(frames)
    assert rec.warns(result, "were left out: 2.")
    assert [entry["kept"] for entry in result.details] == [True, True, False, True, True]
    assert len(result.sources) == len(PLACES)


def test_two_exposures_are_fused_whole_where_the_first_lies():
    result = fused(night()[[0, 3]])
    assert np.isfinite(result.image).all()
    assert len(result.sources) == len(PLACES)
    assert np.median(measured(result)[0]) < 0.05


def test_keep_takes_the_sharpest_exposures():
    assert [entry["kept"] for entry in fused(night(), keep=0.6).details] == [True, True, False, False, True]


def test_the_psf_of_a_fused_sky_can_be_given_again_and_assessed():
    frames = night()
    result = fused(frames)
    assert np.median(measured(fused(frames, result.psf))[1] / measured(result)[1]) == pytest.approx(1, abs=0.01)
    assert np.std(bd.assess(frames, result).residual) < 2


def test_the_colours_of_a_flipped_mosaic_stay_on_their_stars():
    mosaics = night() * np.tile([[0.6, 1], [1, 0.4]], (SIDE // 2, SIDE // 2))
    table = fused(mosaics, bayer="RGGB").sources
    for site in range(4):
        own = table[table["channel"] == site]
        assert np.median(spatial.KDTree(np.column_stack([own["y"], own["x"]])).query(PLACES)[0]) < 0.2


def test_a_folder_of_exposures_keeps_true_sky_coordinates(tmp_path):
    order, frames, worlds = (3, 1, 0, 2, 4), night(), []
    for number, frame in enumerate(order):
        wcs, (down, across, degrees) = WCS(naxis=2), NIGHT[frame][:3]
        wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [31, 46], [3e-4, 3e-4]
        cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        wcs.wcs.crpix, wcs.wcs.pc = np.add([across, down], MIDDLE + 1), [[cos, -sin], [sin, cos]]
        worlds.append(np.transpose(wcs.pixel_to_world_values(*places_in(down, across, degrees).T[::-1])))
        fits.writeto(tmp_path / f"f{number}.fits", frames[frame], wcs.to_header())
    assert np.ptp(worlds, axis=0).max() < 1e-6
    table = bd.deconvolve(bd.read(tmp_path)[0], frames="fuse").compute().sources
    assert np.median(spatial.KDTree(np.column_stack([table["ra"], table["dec"]])).query(worlds[0])[0]) < 0.1 * 3e-4


def test_each_exposure_has_its_own_psf():
    widths = [np.mean(entry["fwhm_px"]) for entry in fused(night()).details]
    assert widths == pytest.approx([frame[3] for frame in NIGHT], rel=0.06)


def test_a_list_of_any_shapes_is_fused_where_the_first_lies():
    frames = night()
    parts = [frames[0][:150], frames[1][12:, 5:], frames[3][:, :140].T, frames[4]]
    result = bd.deconvolve([bd.Stack(part, "YX") for part in parts], frames="fuse")
    assert result.image.shape == (150, SIDE)
    assert np.median(measured(result)[0]) < 0.05
    assert np.nanstd(bd.assess(parts, result).residual) < 2


def test_exposures_of_two_fields_are_refused():
    other = rec.exposed(rec.SKY + rec.starlight(np.random.default_rng(5).uniform(0, SIDE, (25, 2))))
    with pytest.raises(bd.InputError, match=r"Nothing is left to fuse.*elsewhere"):
        bd.deconvolve([bd.Stack(night()[0]), bd.Stack(other, name="elsewhere")], frames="fuse")


def test_little_memory_gives_the_same_sky():
    frames = np.pad(night(), [(0, 0), (60, 60), (60, 60)], constant_values=np.nan)
    whole = fused(frames).image
    tiled = rec.in_tiles(frames, None, "9MB", axes="TYX", frames="fuse").image
    np.testing.assert_array_equal(np.isnan(tiled), np.isnan(whole))
    assert np.nanstd(tiled - whole) < 0.01 * np.nanstd(whole)


def test_dithered_exposures_with_coarse_pixels_give_round_stars_on_finer_ones():
    rng = np.random.default_rng(0)
    shifts = np.vstack([[0, 0], rng.uniform(-4, 4, (7, 2))])
    lights = (rec.starlight(PLACES + shift, FLUXES, fwhm=2.6).reshape(80, 2, 80, 2).sum((1, 3)) for shift in shifts)
    stacks = [bd.Stack(rec.exposed(rec.SKY + light, seed)) for seed, light in enumerate(lights)]
    result = bd.deconvolve(stacks, frames="fuse", upsample=2)
    distances, fluxes = measured(result)
    assert np.median(distances) < 0.1
    assert np.median(fluxes / FLUXES) == pytest.approx(1, abs=0.04)
    assert np.quantile(np.abs(fluxes / FLUXES - 1), 0.9) < 0.03
    assert np.median(rec.star_shapes(result.image - rec.SKY / 4, PLACES, 2)[1]) < 2.3
    assert np.median(result.image) == pytest.approx(rec.SKY / 4, rel=0.02)


def distorted_exposure(path, seed, shape, bend, sky):
    """A few stars say nothing of its distortion, which only its WCS has. It has weights and flags beside it."""
    wcs, terms = WCS(naxis=2), np.zeros((3, 3))
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.cdelt = ["RA---TAN-SIP", "DEC--TAN-SIP"], sky[0], [3e-4, 3e-4]
    wcs.wcs.crpix, terms[2, 0] = [50 + 4.3 * seed, 60 - 3.1 * seed], bend
    wcs.sip = Sip(terms, terms.T, None, None, wcs.wcs.crpix)
    places = np.transpose(wcs.world_to_pixel_values(*sky.T)[::-1])
    image = rec.exposed(rec.SKY + rec.starlight(places, np.geomspace(2e5, 2e4, len(sky))), seed)[: shape[0], : shape[1]]
    flags = np.zeros(shape, np.int16)
    flags[20 + 10 * seed : 28 + 10 * seed, 90:110] = 4
    header = wcs.to_header(relax=True)
    header["EXPTIME"] = 30.0 + seed
    fits.writeto(path.with_suffix(".fits"), image + 50 * flags, header)
    fits.writeto(path.with_suffix(".flags.fits"), flags)
    fits.writeto(path.with_suffix(".weight.fits"), np.full(shape, 1 / rec.SKY, np.float32))


@pytest.mark.parametrize("inputs", ["night", "night/*.fits"])
def test_the_command_places_files_by_their_distorted_wcs(tmp_path, monkeypatch, capsys, inputs):
    monkeypatch.chdir(tmp_path)
    Path("night").mkdir()
    sky = np.array([[31, 46], [31.03, 46.02], [31.004, 46.021], [31.033, 46.001], [31.016, 46.011], [30.992, 46.01]])
    for seed, (shape, bend) in enumerate([((160, 160), 0), ((150, 158), 6e-4), ((160, 155), -6e-4)]):
        distorted_exposure(Path(f"night/f{seed}"), seed, shape, bend, sky)
    distorted_exposure(Path("night/far"), 3, (160, 160), 0, sky + 1)
    assert main([inputs, "--frames", "fuse", "-o", "out.fits", "-q"]) == 0
    assert re.search("left out: .*far", capsys.readouterr().err)
    image, header = fits.getdata("out.fits", header=True, memmap=False)
    assert (image.shape, header["NCOMBINE"], header["TEXPTIME"]) == ((160, 160), 3, 93)
    places = np.transpose(WCS(header).world_to_pixel_values(*sky.T)[::-1])
    centres, widths = rec.star_shapes(image - rec.SKY, places, 2)
    assert np.abs(centres - places).max() < 0.1
    assert widths.max() < 2.4
    assert np.abs(image - rec.SKY)[15:55, 85:115].max() < 2 * rec.SKY**0.5


def test_a_sky_that_is_too_large_to_keep_is_fitted_on_the_workers(tmp_path):
    frames = np.pad(night(), [(0, 0), (0, 540), (0, 540)], constant_values=np.nan)
    with Client(processes=False, n_workers=1, threads_per_worker=1, **ON_A_FREE_PORT):
        result = fused(da.from_array(frames), memory="11MB")
        assert not result._run.restored.scene.image.in_memory
        bd.write(tmp_path / "out.ome.zarr", result)
    whole = fused(night()).image
    assert (
        np.std((np.asarray(bd.read(tmp_path / "out.ome.zarr")[0].data)[:SIDE, :SIDE] - whole)[10:-10, 10:-10])
        < 0.03 * whole.std()
    )
