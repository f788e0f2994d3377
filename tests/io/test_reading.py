import gzip
import pickle
import struct
import sys
import tracemalloc
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace as Record

import dask.array as da
import mrcfile
import nd2
import numpy as np
import pytest
import tifffile
import vendors
import zarr
from astropy.io import fits
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image

import napari_blinddeconv as bd
from napari_blinddeconv.io import files
from napari_blinddeconv.lazy.interchange import source_of

VOLUME = np.random.default_rng(0).integers(0, 60000, (5, 24, 32)).astype(np.uint16)
PLANE = VOLUME[0]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["small", "large"])
def size(request, monkeypatch):
    """Every file is also read the way that large ones are."""
    if request.param == "large":
        monkeypatch.setattr(files, "_SMALL", 0)


def holds(stack, expected):
    np.testing.assert_array_equal(stack.data, expected)
    sent = pickle.loads(pickle.dumps(source_of("", stack.data)))  # as to a worker
    np.testing.assert_array_equal(sent[(slice(1, None),) * expected.ndim], expected[(slice(1, None),) * expected.ndim])
    return stack.data.dtype == expected.dtype


def saved(name, content):
    Path(name).write_bytes(content)
    return name


@pytest.mark.parametrize("name", ["a.fits", "A.FIT", "a.fts", "a.fits.gz", "a.fits.bz2", "a.fits.fz", "misnamed.tif"])
def test_fits_in_every_wrapping(name, size):
    hdus = [fits.PrimaryHDU(), (fits.CompImageHDU if name.endswith("fz") else fits.ImageHDU)(VOLUME[None])]
    fits.HDUList(hdus).writeto(name)
    (stack,) = bd.read(name)
    assert holds(stack, VOLUME)
    assert (stack.axes, stack.spacing, stack.name.lower()) == ("TYX", None, name.split(".")[0].lower())


def test_fits_scaling_and_blanks(size):
    hdu = fits.PrimaryHDU(np.array([[-32768, 4], [10, -6]], ">i2"))
    hdu.header.update(BSCALE=0.5, BZERO=100, BLANK=-32768)
    hdu.writeto("a.fits")
    assert holds(bd.read("a.fits")[0], np.array([[np.nan, 102], [105, 97]], np.float32))


@pytest.mark.parametrize(("planes", "cards", "axes"), [(3, {}, "SYX"), (4, {}, "TYX"), (3, {"CTYPE3": "FREQ"}, "CYX")])
def test_the_planes_of_a_fits_cube_are_named(planes, cards, axes):
    fits.writeto("a.fits", VOLUME[:planes], fits.Header(cards))
    assert bd.read("a.fits")[0].axes == axes


@pytest.mark.parametrize(
    ("cards", "gain"),
    [
        ({"GAIN": 2.5}, 2.5),
        ({"GAIN": 120, "EGAIN": 4}, 0.25),  # 12 bits, shifted up to 16
        ({"GAIN": 20, "XPIXSZ": 3.8}, None),  # a capture program's setting
        ({"GAIN": 3.7, "BUNIT": "MJy/sr"}, None),
        ({"GAIN": "high"}, None),
    ],
)
def test_only_a_gain_in_electrons_for_each_count_is_taken(cards, gain):
    fits.writeto("a.fits", PLANE & 0xFFF0, fits.Header(cards))
    assert bd.read("a.fits")[0].metadata.get("gain") == gain


def test_each_science_extension_gets_its_own_mask_and_errors():
    flags = [np.eye(24, 32, k, dtype=np.int16) * 4 for k in (0, 1)]
    hdus = [fits.PrimaryHDU(header=fits.Header({"SATURATE": 5e4}))]
    for version in (1, 2):
        named = {"ERR": PLANE * 0 + version, "SCI": VOLUME[version], "DQ": flags[version - 1]}
        hdus += [fits.ImageHDU(data, name=name, ver=version) for name, data in named.items()]
    fits.HDUList(hdus).writeto("a.fits")
    stacks = bd.read("a.fits")
    assert [stack.name for stack in stacks] == ["a SCI 1", "a SCI 2"]
    assert [np.unique(np.asarray(stack.variance)).tolist() for stack in stacks] == [[1], [4]]
    np.testing.assert_array_equal(stacks[1].mask, flags[1] != 0)
    assert stacks[1].metadata["saturation"] == 5e4


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compression": "zlib", "tile": (16, 16)},
        {"bigtiff": True, "byteorder": ">"},
        {"compression": "lzw", "ome": True},
    ],
)
def test_tiff_in_every_wrapping(options, size):
    tifffile.imwrite("a.tif", VOLUME, metadata={"axes": "TYX"}, **options)
    (stack,) = bd.read("a.tif")
    assert holds(stack, VOLUME)
    assert (stack.axes, stack.spacing) == ("TYX", None)


def test_ome_tiff_tells_spacing_channels_and_optics():
    channels = {"Name": ["DAPI", "<b>GFP"], "EmissionWavelength": [460, 520], "AcquisitionMode": ["SPIM"] * 2}
    sizes = {"PhysicalSizeX": 100, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.1}
    tifffile.imwrite("a.ome.tif", VOLUME[:2], metadata={"axes": "CYX", "Channel": channels, **sizes})
    lens = '<Instrument ID="i"><Objective ID="o" LensNA="1.2" Immersion="Water"/></Instrument><Image '
    tifffile.tiffcomment("a.ome.tif", tifffile.tiffcomment("a.ome.tif").replace("<Image ", lens))
    (stack,) = bd.read("a.ome.tif")
    assert (stack.spacing, stack.metadata["channel_names"]) == (pytest.approx((0.1, 0.1)), ["DAPI", "<b>GFP"])
    assert stack.metadata["optics"][1] == {
        "na": 1.2,
        "immersion_index": 1.333,
        "wavelength_nm": 520,
        "kind": "light-sheet",
    }


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_multiscale_ome_zarr(version, size):
    group = zarr.open_group("a.zarr", mode="w", zarr_format=2 if version == "0.4" else 3)
    datasets = []
    for level, step in enumerate((1, 2)):
        group.create_array(f"s{level}", data=VOLUME[None, :, ::step, ::step], chunks=(1, 2, 9, 9))
        datasets.append(
            {
                "path": f"s{level}",
                "coordinateTransformations": [{"type": "scale", "scale": [1, 300, 100 * step, 100 * step]}],
            }
        )
    axes = [{"name": "c", "type": "channel"}, *({"name": a, "type": "space", "unit": "nanometer"} for a in "zyx")]
    described = {"multiscales": [{"axes": axes, "datasets": datasets}], "omero": {"channels": [{"label": "GFP"}]}}
    group.update_attributes(described if version == "0.4" else {"ome": described | {"version": version}})
    (stack,) = bd.read("a.zarr")
    assert holds(stack, VOLUME)
    assert (stack.axes, stack.spacing, stack.metadata["channel_names"]) == (
        "ZYX",
        pytest.approx((0.3, 0.1, 0.1)),
        ["GFP"],
    )
    np.testing.assert_array_equal(stack.levels[0], VOLUME[:, ::2, ::2])


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("flag", [0, 1])
def test_ser_is_read_in_the_right_byte_order_whatever_its_flag(small, order, flag, size):
    frames = (np.stack([small, small[::-1]]).clip(0, 1) * 4000).astype(np.uint16)
    assert holds(bd.read(saved("a.ser", vendors.ser(frames.astype(f"{order}u2"), flag=flag)))[0], frames)


def test_ser_colours(size):
    frames = VOLUME[:, :, :30].reshape(5, 24, 10, 3).astype(np.uint8)
    assert holds(bd.read(saved("a.ser", vendors.ser(frames[..., ::-1], colour=101)))[0], frames)
    assert bd.read(saved("b.ser", vendors.ser(frames[..., 0], colour=9)))[0].metadata["bayer"] == "GRBG"


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    fields=st.dictionaries(st.integers(0, 6), st.integers(-(2**31), 2**31 - 1) | st.integers(-1, 20) | st.just(100)),
    length=st.none() | st.integers(0, 400),
)
def test_a_mangled_ser_header_gives_data_or_a_refusal(fields, length):
    content = bytearray(vendors.ser(VOLUME))
    for index, value in fields.items():
        struct.pack_into("<i", content, 14 + 4 * index, value)
    try:
        data = np.asarray(bd.read(saved("a.ser", content[:length]))[0].data)
    except bd.InputError as error:
        assert "a.ser" in str(error)  # noqa: PT017 - either outcome is right
    else:
        assert 0 < data.nbytes <= VOLUME.nbytes


def test_a_folder_of_frames_is_in_natural_order(size):
    Path("run").mkdir()
    for number, plane in zip((1, 2, 9, 10, 100), VOLUME, strict=True):
        Image.fromarray(plane).save(f"run/frame{number}.PNG")
    for junk in ("notes.txt", "._frame1.png"):
        saved(f"run/{junk}", b"junk")
    (stack,) = bd.read("run")
    assert holds(stack, VOLUME)
    assert (stack.axes, stack.name) == ("TYX", "run")
    Image.fromarray(PLANE[1:]).save("run/thumbnail.png")
    with pytest.raises(bd.InputError, match=r"thumbnail\.png holds"):
        np.asarray(bd.read("run")[0].data)


def test_each_frame_of_a_folder_brings_its_own_mask(size):
    Path("run").mkdir()
    flags = (VOLUME > 50_000).astype(np.uint8)
    flags[3] = 0
    for index, (plane, flagged) in enumerate(zip(VOLUME, flags, strict=True)):
        masks = [fits.ImageHDU(flagged, name="DQ")] if flagged.any() else []
        fits.HDUList([fits.PrimaryHDU(plane), *masks]).writeto(f"run/{index}.fits")
    (stack,) = bd.read("run")
    assert holds(stack, VOLUME)
    assert holds(Record(data=stack.mask), flags)


@pytest.mark.parametrize("zstd", [False, True])
def test_czi(zstd, size):
    (stack,) = bd.read(saved("a.czi", vendors.czi(VOLUME, (0.3, 0.1, 0.1), zstd)))
    assert holds(stack, VOLUME)
    assert (stack.axes, stack.spacing) == ("ZYX", pytest.approx((0.3, 0.1, 0.1)))
    assert stack.metadata["optics"] == {"na": 1.4, "immersion_index": 1.518, "wavelength_nm": 520}


def test_lif(size):
    (stack,) = bd.read(saved("a.lif", vendors.lif(VOLUME.astype(np.uint8), 0.25)))
    assert holds(stack, VOLUME.astype(np.uint8))
    assert (stack.axes, stack.spacing, stack.metadata["channel_names"]) == ("ZYX", pytest.approx((0.25,) * 3), ["GFP"])
    assert stack.metadata["optics"] == {"na": 1.3, "immersion_index": 1.46, "wavelength_nm": 520, "kind": "confocal"}


def test_dv(size):
    data = np.stack([VOLUME, VOLUME // 2])
    (stack,) = bd.read(saved("a.dv", vendors.dv(data, (0.3, 0.1, 0.1), (525, 632))))
    assert holds(stack, data)
    assert (stack.axes, stack.spacing) == ("CZYX", pytest.approx((0.3, 0.1, 0.1)))
    assert stack.metadata["optics"][1] == {"na": 1.35, "wavelength_nm": 632}


@pytest.mark.parametrize(("angstroms", "spacing"), [(20, pytest.approx((0.002,) * 3)), (0, None)])
def test_mrc(angstroms, spacing, size):
    mrcfile.write("a.mrc", VOLUME, voxel_size=angstroms)
    (stack,) = bd.read("a.mrc")
    assert holds(stack, VOLUME)
    assert (stack.axes, stack.spacing) == ("ZYX", spacing)


def test_each_position_of_an_nd2_file_is_a_stack(monkeypatch):
    """No library writes ND2, so this stands in for the one that reads it."""
    data = np.stack([VOLUME, VOLUME // 2])
    channel = Record(
        channel=Record(name="GFP", color=(0, 255, 0, 1.0), emissionLambdaNm=520, excitationLambdaNm=None),
        microscope=Record(
            objectiveNumericalAperture=0.95,
            immersionRefractiveIndex=1,
            modalityFlags=["camera"],
            pinholeDiameterUm=None,
            objectiveMagnification=40,
        ),
        volume=Record(axesCalibration=(0.1, 0.1, 0.5), axesCalibrated=(True,) * 3),
    )

    class File(suppress):
        sizes, metadata = dict(zip("PZYX", data.shape, strict=True)), Record(channels=[channel])
        shape, dtype, nbytes, read_frame = data.shape, data.dtype, data.nbytes, data.reshape(-1, 24, 32).__getitem__

        def __enter__(self):
            return self

    monkeypatch.setattr(nd2, "ND2File", lambda path: File())
    _, second = bd.read(saved("a.nd2", b"\xda\xce\xbe\x0a"))
    assert holds(second, data[1])
    assert (second.name, second.spacing, second.metadata["optics"]["na"]) == ("a position 1", (0.5, 0.1, 0.1), 0.95)


def test_without_the_extra_the_error_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "nd2", None)
    monkeypatch.delitem(sys.modules, "napari_blinddeconv.io.nikon", raising=False)
    with pytest.raises(bd.InputError, match=r"napari-blinddeconv\[formats\]"):
        bd.read(saved("a.nd2", b"\xda\xce\xbe\x0a"))


def whole_file(name):
    makers = {
        "ser": vendors.ser,
        "czi": lambda v: vendors.czi(v, (1, 1, 1)),
        "dv": lambda v: vendors.dv(v[None], (1, 1, 1), [1]),
    }
    suffix = name.split(".", 1)[1]
    if suffix in makers:
        return makers[suffix](VOLUME)
    if suffix == "lif":
        return vendors.lif(VOLUME.astype(np.uint8), 1)
    if suffix == "mrc":
        mrcfile.write(name, VOLUME)
    elif suffix == "zip.tif":
        tifffile.imwrite(name, VOLUME, compression="zlib")
    elif suffix == "fz":
        fits.CompImageHDU(VOLUME).writeto(name)
    elif suffix == "fits.gz":
        fits.writeto(name, VOLUME)
    else:
        bd.write(name, bd.Stack(VOLUME))
    return Path(name).read_bytes()


@pytest.mark.parametrize(
    "suffix", ["fits", "fits.gz", "fz", "tif", "ome.tif", "zip.tif", "ser", "czi", "lif", "dv", "mrc"]
)
def test_a_truncated_empty_or_mislabelled_file_is_refused_by_name(suffix, size):
    name = f"a.{suffix}"
    whole = whole_file(name)
    for content, cause in (
        (whole[: len(whole) // 2], "damaged"),
        (b"", "empty"),
        (b"<html>Sign in</html>", "damaged|is not a"),
    ):
        with pytest.raises(bd.InputError, match=f"{name} .*({cause})"):
            bd.read(saved(name, content))


def test_what_holds_no_image_is_refused():
    fits.BinTableHDU.from_columns([fits.Column("x", "E", array=[1])]).writeto("table.fits")
    zarr.open_group("group.zarr", mode="w")
    Path("folder").mkdir()
    for name in ("table.fits", "group.zarr", "folder"):
        with pytest.raises(bd.InputError, match="holds no image"):
            bd.read(name)


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz", "a.tif", "a.zip.tif", "a.zarr", "a.mrc", "a.png"])
def test_an_impossible_size_is_refused_before_anything_is_allocated(name):
    if name.endswith("tif"):
        tifffile.imwrite(name, PLANE, compression="zlib" if "zip" in name else None, metadata=None)
        with tifffile.TiffFile(name, mode="r+") as file:
            for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                file.pages.first.tags[tag].overwrite(40_000)
    elif name == "a.zarr":
        zarr.create_array(name, shape=(10**9, 10**9), chunks=(8, 8), dtype="u2")
    elif name == "a.mrc":
        saved(name, struct.pack("<3i", *[10**4] * 3) + whole_file(name)[12:])
    elif name == "a.png":
        Image.fromarray(PLANE).save(name)
        content = Path(name).read_bytes()
        head = b"IHDR" + struct.pack(">2i", 12_000, 12_000) + content[24:29]
        saved(name, content[:12] + head + struct.pack(">I", gzip.zlib.crc32(head)) + content[33:])
    else:
        content = whole_file("b.fits").replace(b"NAXIS1  =                   32", b"NAXIS1  =             16000000")
        saved(name, gzip.compress(content) if name.endswith("gz") else content)
    files.formats.by_name(Path(name)).module  # noqa: B018 - importing allocates too
    tracemalloc.start()
    with pytest.raises(bd.InputError, match="impossible size"):
        bd.read(name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


@pytest.mark.parametrize("name", ["a.tif", "a.fits", "a.ome.zarr"])
def test_a_large_file_is_not_loaded_by_opening_it(name):
    bd.write(name, bd.Stack(da.ones((20, 1000, 1000), dtype="u2"), "TYX"))
    tracemalloc.start()
    (stack,) = bd.read(name)
    corner = source_of("", stack.data)[3, :9, :9]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (corner.sum(), isinstance(stack.data, da.Array)) == (81, True)
    assert peak < stack.data.nbytes / 4
