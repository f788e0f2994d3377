"""A night's exposures of one sky, fused."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scipy import spatial

import napari_blinddeconv as bd
import recordings as rec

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
