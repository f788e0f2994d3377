"""Saving, and what flows from a file through the solver into the next file."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import scenes
import tifffile
import vendors
import zarr
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import napari_blinddeconv as bd
from napari_blinddeconv.cli.main import main

SUFFIXES = ["tif", "ome.tif", "ome.zarr", "fits"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, psf):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("psf.tif", psf)


def run(line):
    return main(line.split())


@st.composite
def stacks(draw):
    axes = "".join(draw(st.permutations([*draw(st.sets(st.sampled_from("TCZS")).map(sorted)), "Y", "X"])))
    shape = [draw(st.integers(1, 5)) for _ in axes]
    dtype = np.dtype(draw(st.sampled_from(["u1", "i1", "u2", "i2", ">u2", "u4", "i4", "f4", ">f4", "f8"])))
    data = (
        np.random.default_rng(0).integers(0, 256, np.prod(shape) * dtype.itemsize, np.uint8).view(dtype).reshape(shape)
    )
    spacing = draw(st.none() | st.tuples(*[st.floats(1e-3, 1e3)] * (3 if "Z" in axes else 2)))
    return bd.Stack(data, axes, spacing)


@pytest.mark.parametrize("suffix", SUFFIXES)
@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(stack=stacks())
def test_write_then_read_gives_back_data_axes_and_spacing(suffix, stack):
    if suffix == "ome.zarr" and {"C", "S"} <= set(stack.axes):
        with pytest.raises(bd.InputError, match="has both"):
            bd.write(f"a.{suffix}", stack, overwrite=True)
        return
    bd.write(f"a.{suffix}", stack, overwrite=True)
    (back,) = bd.read(f"a.{suffix}")
    assert (back.axes, back.spacing, back.data.dtype.name) == (stack.axes, stack.spacing, stack.data.dtype.name)
    np.testing.assert_array_equal(back.data, stack.data)


def test_other_programs_read_what_is_written():
    data = np.arange(2 * 3 * 2100 * 4, dtype=np.uint16).reshape(3, 2, 2100, 4)
    stack = bd.Stack(data, "ZCYX", (0.3, 0.1, 0.1), metadata={"channel_names": ['"<a&\0', "µ"]})
    for suffix in SUFFIXES:
        bd.write(f"a.{suffix}", stack)
    with tifffile.TiffFile("a.tif") as imagej, tifffile.TiffFile("a.ome.tif") as ome:
        assert (imagej.imagej_metadata["spacing"], imagej.pages.first.resolution) == (0.3, (10, 10))
        pixels = tifffile.xml2dict(ome.ome_metadata)["OME"]["Image"]["Pixels"]
        assert (pixels["PhysicalSizeZ"], [channel["Name"] for channel in pixels["Channel"]]) == (0.3, ['"<a&?', "µ"])
        np.testing.assert_array_equal([imagej.asarray(), ome.asarray()], [data, data])
    with fits.open("a.fits") as hdus:
        hdus.verify("exception")
        np.testing.assert_array_equal(hdus[0].data, data)
    group = zarr.open_group("a.ome.zarr")
    (multiscale,) = group.attrs["ome"]["multiscales"]
    assert [axis["name"] for axis in multiscale["axes"]] == list("czyx")
    assert multiscale["datasets"][1]["coordinateTransformations"][0]["scale"] == [1, 0.3, 0.2, 0.2]
    np.testing.assert_array_equal(group["0"], data.swapaxes(0, 1))
    np.testing.assert_allclose(group["1"][0, 0], data[0, 0].reshape(1050, 2, 2, 2).mean((1, 3)), atol=0.5)


def test_a_fits_result_keeps_header_and_wcs_and_the_solver_gets_what_the_file_knows(small, psf):
    wcs = WCS(naxis=3)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN", "FREQ"], [10, 20, 1e9], [-1e-4, 1e-4, 1]
    header, counts = wcs.to_header(), (small.clip(0, 0.8) * 5e4).astype(np.uint16)
    header.update(SATURATE=39000, GAIN=2.5, HISTORY="flat-fielded")
    flags = np.zeros(small.shape, np.uint8)
    flags[30, 30], counts[30, 30] = 1, 0
    primary = fits.PrimaryHDU(header=fits.Header({"OBJECT": "M 13"}))
    fits.HDUList([primary, fits.ImageHDU(counts[None], header, "SCI"), fits.ImageHDU(flags[None], name="DQ")]).writeto(
        "in.fit"
    )
    assert run("in.fit -o results --psf psf.tif") == 0
    data, kept = fits.getdata("results/in_deconvolved.fits", header=True)
    np.testing.assert_array_equal(data, [bd.deconvolve(counts, psf, saturation=39000, gain=2.5, exclude=flags).image])
    np.testing.assert_allclose(WCS(kept).all_pix2world([[3, 7, 0]], 0), wcs.all_pix2world([[3, 7, 0]], 0))
    assert (kept["OBJECT"], kept["HISTORY"][0], "BZERO" in kept) == ("M 13", "flat-fielded", False)
    assert "Deconvolved by napari-blinddeconv" in kept["HISTORY"][1]
    assert bd.read("results/in_deconvolved_psf.fits")[0].metadata["kind"] == "psf"


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_each_channel_is_fitted_with_its_own_optics_and_the_result_keeps_them(suffix):
    data = np.stack([scenes.boxes((8, 24, 24), n) * 900 + 50 for n in (9, 20)])
    Path("in.dv").write_bytes(vendors.dv(data, (0.3, 0.1, 0.1), (450, 650)))
    result = bd.deconvolve(bd.read("in.dv")[0], np.ones((3, 3, 3)), optics={"na": 1.2})
    bd.write(f"out.{suffix}", result)
    (saved,) = bd.read(f"out.{suffix}")
    assert (saved.axes, saved.spacing) == ("CZYX", pytest.approx((0.3, 0.1, 0.1)))
    assert saved.metadata["channel_names"] == ["450 nm", "650 nm"]
    assert [(each["na"], each["wavelength_nm"]) for each in saved.metadata["optics"]] == [(1.2, 450), (1.2, 650)]
    assert bd.read_recipe(f"out.{suffix}") == result.recipe


def test_a_longer_wavelength_gets_a_wider_psf():
    optics = [{"na": 1.0, "wavelength_nm": wavelength} for wavelength in (400, 800)]
    data = [scenes.counted(scenes.cells(110), bd.optical_psf((21, 21), 0.07, each))[0] for each in optics]
    found = bd.estimate_psf(np.stack(data), axes="CYX", spacing=0.07, optics=optics, method="optical", effort="quick")
    assert found.details[1]["fwhm_um"][0] == pytest.approx(2 * found.details[0]["fwhm_um"][0], rel=0.3)


@pytest.mark.parametrize("shape", [(64, 72), (63, 71)])
def test_a_bayer_mosaic_is_restored_colour_by_colour(small, shape):
    mosaic = (small * np.tile([[1, 3], [3, 0.2]], (32, 36)))[: shape[0], : shape[1]].astype(np.float32)
    fits.writeto("in.fits", mosaic, fits.Header({"BAYERPAT": "GRBG", "XBAYROFF": 1}))
    result = bd.deconvolve(bd.read("in.fits")[0], scenes.shake(5), saturation=None, resolution=0)
    assert result.image.shape == shape
    assert "RGGB Bayer mosaic" in result.warnings[0]
    np.testing.assert_array_equal(
        result.image[::2, ::2], bd.deconvolve(mosaic[::2, ::2], scenes.shake(5), saturation=None, resolution=0).image
    )
    np.testing.assert_allclose(result.image[1::2, 1::2].mean(), mosaic[1::2, 1::2].mean(), rtol=0.03)


def test_converting_to_integers_reports_what_was_clipped():
    stack = bd.Stack(np.array([[-3, 0.6, 254.6], [255.4, 300, np.nan]], np.float32))
    with pytest.warns(UserWarning, match="3 values were clipped to the range of uint8"):
        assert len(bd.write("a.tif", stack, dtype="uint8")) == 1
    assert tifffile.imread("a.tif").tolist() == [[0, 1, 255], [255, 255, 0]]
    with warnings.catch_warnings(action="error"):
        assert bd.write("b.tif", bd.Stack(stack.data[:1]), dtype="int16") == []


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_only_what_is_no_input_is_replaced_and_only_on_request(suffix, small, psf):
    first, second = f"first.{suffix}", f"second.{suffix}"
    for name in (first, second):
        bd.write(name, bd.Stack(small))
    result = bd.deconvolve(bd.read(first)[0], psf)
    with pytest.raises(bd.InputError, match="overwrite=True"):
        bd.write(second, result)
    with pytest.raises(bd.InputError, match="never overwritten"):
        bd.write(first, result, overwrite=True)
    np.testing.assert_array_equal([bd.read(first)[0].data, bd.read(second)[0].data], [small, small])
    bd.write(second, result, overwrite=True)
    np.testing.assert_array_equal(bd.read(second)[0].data, result.image)
    assert {path.name for path in Path().iterdir()} == {first, second, "psf.tif"}


def test_a_bare_zarr_input_and_a_foreign_folder_are_safe(small, psf):
    result = bd.deconvolve(zarr.create_array("in.zarr", data=small), psf)
    Path("photos.zarr").mkdir()
    for name, cause in (
        ("in.zarr", "never overwritten"),
        ("in.zarr/c/x.tif", "never overwritten"),
        ("photos.zarr", "is a folder"),
    ):
        with pytest.raises(bd.InputError, match=cause):
            bd.write(name, result, overwrite=True)


def test_a_recipe_replays_on_other_files_which_keep_their_own_facts(small):
    bd.write("a.tif", bd.Stack(small, "YX", (0.1, 0.1)))
    bd.write("b.tif", bd.Stack(np.stack([small, small[::-1]]), "TYX", (0.2, 0.2)))
    assert run("a.tif -o first.tif --psf-size 9 --strength 3 --method map-admm --method-option alternations=2") == 0
    assert run("b.tif -o second.tif --recipe first.tif --strength 2") == 0
    used = bd.read_recipe("second.tif")["options"]
    assert (used["axes"], used["spacing"], used["strength"], used["method"]["alternations"]) == (
        "TYX",
        [0.2, 0.2],
        2,
        2,
    )
    Path("notepad.json").write_text(json.dumps(bd.read_recipe("first.tif"), indent=1), "utf-16", newline="\r\n")
    assert run("a.tif -o third.tif --recipe notepad.json") == 0
    np.testing.assert_array_equal(tifffile.imread("third.tif"), tifffile.imread("first.tif"))


def test_a_batch_lists_its_failures_and_shows_names_as_text(small, capsys):
    hdus = [fits.PrimaryHDU(), *(fits.ImageHDU(small, name=name) for name in ("../up", "SCI"))]
    fits.HDUList(hdus).writeto("two.fits")
    Path("bad\x1b[2J.ser").write_bytes(vendors.ser(np.ones((2, 9, 9), np.uint8))[:-1])
    assert run("bad\x1b[2J.ser missing.tif two.fits -o out --image all --psf psf.tif --format ome.tif") == 1
    errors = capsys.readouterr().err
    assert "2 of 3 inputs failed: bad?[2J.ser, missing.tif" in errors
    assert "\x1b[2J" not in errors
    assert sorted(path.name for path in Path("out").glob("*.ome.tif")) == [
        f"two_{i}_deconvolved.ome.tif" for i in (0, 1)
    ]
