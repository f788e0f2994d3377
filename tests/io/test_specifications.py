"""What each format's specification says of its files, beyond the usual case."""

import json
import os
import struct
from pathlib import Path

import dask.array
import mrcfile
import ngff_zarr
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable

import napari_blinddeconv as bd
from napari_blinddeconv.lazy.interchange import source_of

BOX = np.ones((3, 3))


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def noise(*shape, dtype="f4"):
    return np.random.default_rng(0).uniform(100, 200, shape).astype(dtype)


def first(path):
    return bd.read(path)[0]


def sharpened(stack):
    return bd.deconvolve(stack, BOX[None] if "Z" in stack.axes else BOX, restorer="wiener")


def ome(*images, uuid=9):
    return f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:{uuid}">{"".join(images)}</OME>'


def image(body, step=0.1, z=1, c=1, t=1):
    sizes = f'SizeX="8" SizeY="8" SizeZ="{z}" SizeC="{c}" SizeT="{t}" PhysicalSizeX="{step}" PhysicalSizeY="{step}"'
    return f'<Image><Pixels DimensionOrder="XYZCT" Type="uint8" {sizes}>{body}</Pixels></Image>'


def plane(file, channel=0):
    return f'<TiffData FirstC="{channel}" IFD="0"><UUID FileName="{file}.ome.tif">urn:{file}</UUID></TiffData>'


def write_member(number, *images, pages=1):
    """All its pixels are its number plus 1."""
    pixels = np.full((pages, 8, 8), number + 1, "u1")
    described = '<?xml version="1.0"?>' + ome(*images, uuid=number)
    tifffile.imwrite(f"{number}.ome.tif", pixels, description=described, metadata=None, photometric="minisblack")


def test_each_image_of_an_ome_set_has_its_own_pixels_and_spacing():
    for number in (0, 1):
        write_member(number, image("<MetadataOnly/>", step=5), image(plane(0), 0.1), image(plane(1), 0.2))
    for name in ("0.ome.tif", "1.ome.tif"):
        assert [(int(each.data[0, 0]), each.spacing[0]) for each in bd.read(name)] == [(1, 0.1), (2, 0.2)]


def test_a_set_with_a_companion_file_is_read_whole_and_none_of_its_files_is_replaced():
    Path("set.companion.ome").write_text(ome(image(plane(0) + plane(1, channel=1), c=2)))
    for number in (0, 1):
        write_member(number, '<BinaryOnly MetadataFile="set.companion.ome" UUID="urn:9"/>')
    stack = first("0.ome.tif")
    assert (stack.axes, stack.spacing, np.asarray(stack.data)[:, 0, 0].tolist()) == ("CYX", (0.1, 0.1), [1, 2])
    with pytest.raises(bd.InputError, match="inputs are never overwritten"):
        bd.write("1.ome.tif", sharpened(stack), overwrite=True)
    Path("1.ome.tif").unlink()
    with pytest.raises(bd.InputError, match=r"1\.ome\.tif' is missing"):
        first("0.ome.tif")


def test_planes_that_were_never_recorded_are_masked():
    write_member(0, image('<TiffData PlaneCount="3"/>', z=5), pages=3)
    stack = first("0.ome.tif")
    assert np.asarray(stack.mask).all((1, 2)).tolist() == [False, False, False, True, True]
    assert np.asarray(stack.data)[:3].all()


def test_an_axis_that_is_not_space_is_never_depth():
    tifffile.imwrite("spectrum.ome.tif", noise(6, 8, 8), metadata={"axes": "EYX"})
    zarr.create_array("angles.zarr", data=noise(6, 8, 8), dimension_names=["angle", "y", "x"])
    fits.writeto("radio.fits", noise(2, 6, 8, 8), fits.Header([("CTYPE3", "FREQ"), ("CTYPE4", "STOKES")]))
    assert {first(name).axes for name in ("spectrum.ome.tif", "angles.zarr", "radio.fits")} == {"CYX"}
    assert sum(each.data.size for each in bd.read("radio.fits")) == 2 * 6 * 64


def test_a_picture_is_read_as_it_is_shown_but_imagejs_colours_are_only_a_display():
    values, colours = np.arange(64, dtype="u1").reshape(8, 8), np.random.default_rng(0).integers(0, 256, (3, 256))
    tifffile.imwrite("negative.tif", values, photometric="miniswhite")
    tifffile.imwrite("palette.tif", values, colormap=(257 * colours).astype("u2"))
    tifffile.imwrite("imagej.tif", values, colormap=(257 * colours).astype("u2"), imagej=True)
    np.testing.assert_array_equal(first("negative.tif").data, 255 - values)
    np.testing.assert_array_equal(first("palette.tif").data, colours.T[values])
    np.testing.assert_array_equal(first("imagej.tif").data, values)
    tifffile.imwrite("print.tif", np.zeros((8, 8, 4), "u1"), photometric="separated")
    with pytest.raises(bd.InputError, match="Save it as RGB"):
        first("print.tif")


def write_mrc(name, data, *edits):
    with mrcfile.new(name) as file:
        file.set_data(data)
    stored = bytearray(Path(name).read_bytes())
    for offset, layout, *values in edits:
        struct.pack_into(layout, stored, offset, *values)
    Path(name).write_bytes(stored)


def test_mrc_bytes_and_axes_are_as_the_header_says():
    values = noise(4, 8, 16, dtype="u1")
    turned = (28, "<3i", 4, 8, 16), (40, "<3f", 4, 16, 48), (64, "<3i", 3, 2, 1)
    write_mrc("imod.mrc", values.view("i1"), (152, "<ii", 1146047817, 0), *turned)
    stack = first("imod.mrc")
    np.testing.assert_array_equal(stack.data, values)
    assert (stack.axes, stack.spacing) == ("XYZ", pytest.approx((3e-4, 2e-4, 1e-4)))


def test_impossible_counts_are_refused_at_once():
    write_mrc("huge.mrc", noise(2, 8, 8), (92, "<i", 2**31 - 1))
    write_member(0, image("<TiffData/>", z=30_000, t=30_000))
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(noise(8, 8))]).writeto("huge.fits")
    stored = Path("huge.fits").read_bytes()
    Path("huge.fits").write_bytes(stored.replace(b"NAXIS   =" + b"2".rjust(21), b"NAXIS   =" + b"900000000".rjust(21)))
    for name in ("huge.mrc", "0.ome.tif", "huge.fits"):
        with pytest.raises(bd.InputError, match="impossible size"):
            first(name)


@pytest.mark.parametrize("kept", [0.01, 0.5, 0.97])
@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}, {"bigtiff": True}, {"imagej": True}, {"ome": True}])
def test_a_truncated_tiff_is_called_truncated(options, kept):
    tifffile.imwrite("cut.tif", noise(6, 32, 32), **options)
    stored = Path("cut.tif").read_bytes()
    Path("cut.tif").write_bytes(stored[: int(kept * len(stored))])
    with pytest.raises(bd.InputError, match="is truncated"):
        first("cut.tif")


def sky_wcs():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [10, 20], [-1e-4, 1e-4]
    return wcs


def corner_in(name):
    with fits.open(name) as hdus:
        return WCS(hdus[0].header, hdus).all_pix2world([[30, 5]], 0)


def test_an_extension_takes_no_coordinates_from_a_primary_image():
    turned = sky_wcs()
    turned.wcs.pc = [[0, 1], [-1, 0]]
    hdus = [fits.PrimaryHDU(noise(40, 40), turned.to_header()), fits.ImageHDU(noise(40, 40), sky_wcs().to_header())]
    fits.HDUList(hdus).writeto("two.fits")
    bd.write("out.fits", sharpened(bd.read("two.fits")[1]))
    np.testing.assert_allclose(corner_in("out.fits"), sky_wcs().all_pix2world([[30, 5]], 0), rtol=0, atol=1e-9)


def test_distortion_tables_go_with_the_result():
    wcs = sky_wcs()
    wcs.cpdis1 = wcs.cpdis2 = DistortionLookupTable(np.full((4, 4), 0.3, "f4"), (1, 1), (1, 1), (16, 16))
    hdus = wcs.to_fits(relax=True)
    hdus[0].data = noise(40, 40)
    hdus.writeto("in.fits")
    bd.write("out.fits", sharpened(first("in.fits")))
    np.testing.assert_array_equal(corner_in("out.fits"), corner_in("in.fits"))


def test_an_edited_card_overrules_what_was_saved():
    bd.write("copy.fits", bd.Stack(noise(8, 8), "YX", metadata={"gain": 3.0}))
    assert first("copy.fits").metadata["gain"] == 3
    fits.setval("copy.fits", "GAIN", value=5.0)
    assert first("copy.fits").metadata["gain"] == 5


@pytest.mark.parametrize("name", ["out.ome.zarr", "out.ome.tif", "out.tif"])
def test_a_result_keeps_its_place_and_time_step_in_the_formats_own_fields(name, monkeypatch):
    place = {"origin_um": {"Z": -3.0, "Y": 500.0, "X": 700.0}, "time_step_s": 30.0}
    bd.write(name, sharpened(bd.Stack(noise(2, 3, 24, 24), "TZYX", (0.5, 0.1, 0.1), metadata=place)))
    monkeypatch.setattr("napari_blinddeconv.io.provenance.KEY", "another program")
    found = first(name).metadata
    assert "recipe" not in found
    assert (found["origin_um"], found["time_step_s"]) == (pytest.approx(place["origin_um"]), 30)


@pytest.mark.parametrize(("axes", "shape"), [("YX", (8, 5000)), ("TCZYX", (2, 2, 3, 8, 8)), ("YXS", (8, 8, 3))])
def test_written_ome_zarr_obeys_the_schema(axes, shape):
    metadata = {"channel_names": ["bright", "faint"], "time_step_s": 2.0} if "C" in axes else {}
    bd.write("out.zarr", bd.Stack(noise(*shape), axes, 0.1, metadata=metadata))
    attributes = json.loads(Path("out.zarr/zarr.json").read_text())["attributes"]
    ngff_zarr.validate(attributes, version="0.5")
    del attributes["ome"]["multiscales"][0]["axes"]
    with pytest.raises(Exception, match="axes"):
        ngff_zarr.validate(attributes, version="0.5")


def test_each_channel_has_its_own_display_window():
    bd.write("out.zarr", bd.Stack(np.stack([100 * noise(8, 8), noise(8, 8)]), "CYX", metadata={"channel_names": "ab"}))
    channels = zarr.open_group("out.zarr").attrs["ome"]["omero"]["channels"]
    assert [round(each["window"]["end"], -2) for each in channels] == [20000, 200]


@pytest.mark.parametrize("wrap", [lambda array: array, lambda array: dask.array.from_zarr(array) + 0])
def test_a_zarr_array_at_a_relative_path_is_found_from_another_folder(wrap):
    zarr.create_array("in.zarr", data=noise(24, 24))
    source = source_of("", wrap(zarr.open_array("in.zarr", mode="r")))
    os.chdir("..")
    np.testing.assert_array_equal(source.whole(), noise(24, 24))


def test_a_psf_is_not_saved_inside_its_result():
    with pytest.raises(bd.InputError, match="a name of its own"):
        bd.write("out.zarr", sharpened(bd.Stack(noise(24, 24), "YX")), psf="out.zarr/psf.tif")


def test_files_reach_the_disk_before_they_get_their_name(monkeypatch):
    flushed = []
    monkeypatch.setattr(os, "fsync", lambda file: flushed.append((os.fstat(file).st_ino, Path("out.tif").exists())))
    bd.write("out.tif", bd.Stack(noise(8, 8)))
    assert (Path("out.tif").stat().st_ino, False) in flushed


def test_a_forked_child_opens_the_file_for_itself(monkeypatch):
    monkeypatch.setattr("napari_blinddeconv.io.files._SMALL", 0)
    tifffile.imwrite("in.tif", noise(5, 8, 8), compression="zlib")
    source = source_of("", first("in.tif").data)
    source.whole()
    Path("in.tif").unlink()  # which only a process that opens it anew can notice
    source.whole()
    monkeypatch.setattr(os, "getpid", lambda: -1)
    with pytest.raises(bd.InputError, match="Cannot open"):
        source.whole()
