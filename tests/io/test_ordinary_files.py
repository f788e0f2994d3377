"""Files that other programs write every day, and that a plain reading of the format would get wrong."""

import struct
import tracemalloc
from pathlib import Path

import av
import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
import vendors
import zarr
from astropy.io import fits
from PIL import Image, ImageOps

import napari_blinddeconv as bd
from napari_blinddeconv.io import formats

RANDOM = np.random.default_rng(0).integers(0, 256, (40, 16, 32), np.uint8)
VOLUME = RANDOM[:4].astype("u2") * 201
RAMP = np.arange(256, dtype="u1")


@pytest.fixture(autouse=True)
def _lazily_in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("napari_blinddeconv.io.files._SMALL", 0)


def read(name, content=None):
    if content is not None:
        Path(name).write_bytes(content)
    (stack,) = bd.read(name)
    return stack


def movie(name, frames, layout):
    with av.open(name, "w") as container:
        stream = container.add_stream("png", rate=25, width=32, height=16, pix_fmt=layout)
        for frame in (*(av.VideoFrame.from_ndarray(frame, layout) for frame in frames), None):
            container.mux(stream.encode(frame))
    return bytearray(Path(name).read_bytes())


@pytest.mark.parametrize("is_grey", [True, False])
def test_an_avi_keeps_its_palette_whichever_frame_is_read_first(is_grey):
    palette = np.stack([RAMP, RAMP, RAMP if is_grey else RAMP[::-1]], 1)
    data = read("a.avi", vendors.paletted_avi(RANDOM, palette)).data
    for index in (35, 2, 20):
        np.testing.assert_array_equal(data[index], RANDOM[index] if is_grey else palette[RANDOM[index]])


@pytest.mark.parametrize("lit", [slice(1, 19), slice(37, 38)])
def test_a_colour_video_with_blank_frames_stays_in_colour(lit):
    frames = np.zeros((*RANDOM.shape, 3), "u1")
    frames[lit, ..., 0] = RANDOM[lit]
    np.testing.assert_array_equal(read("a.mov", movie("a.mov", frames, "rgb24")).data, frames)


@pytest.mark.parametrize(
    ("matrix", "shown"),
    [
        ((-1, 0, 0, 1), np.fliplr),
        ((1, 0, 0, -1), np.flipud),
        ((-1, 0, 0, -1), np.flip),
        ((0, 1, -1, 0), lambda frame: np.rot90(frame, -1)),
        ((0, -1, 1, 0), np.rot90),
        ((0, 1, 1, 0), np.transpose),
    ],
)
def test_a_video_is_turned_and_mirrored_as_a_player_shows_it(matrix, shown):
    content = movie("a.mov", RANDOM[:2], "gray")
    struct.pack_into(">ii4xii", content, content.index(b"tkhd") + 44, *(entry << 16 for entry in matrix))
    np.testing.assert_array_equal(read("a.mov", content).data[1], shown(RANDOM[1]))


def test_an_old_quicktime_file_needs_no_type_atom():
    content = movie("a.mov", RANDOM[:2], "gray").replace(b"ftyp", b"wide", 1)
    np.testing.assert_array_equal(read("a.mov", content).data, RANDOM[:2])


def test_avif_is_a_photograph_with_all_its_bits_and_upright():
    deep = np.moveaxis(VOLUME[:3] >> 6, 0, -1).copy()
    stack = read("a.avif", imagecodecs.avif_encode(deep, level=100, bitspersample=10))
    assert stack.axes == "YXS"
    np.testing.assert_allclose(stack.data, deep, atol=2)
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(RANDOM[0]).save("b.avif", exif=exif, quality=100)
    with Image.open("b.avif") as picture:
        np.testing.assert_allclose(read("b.avif").data, ImageOps.exif_transpose(picture), atol=1)


@pytest.mark.parametrize(
    ("brands", "what"), [(b"heic\0\0\0\0mif1", "HEIC"), (b"mif1\0\0\0\0heic", "HEIC"), (b"crx ", "raw")]
)
def test_other_photographs_that_begin_like_a_video_are_named(brands, what):
    with pytest.raises(bd.InputError, match=f"{what}.*Export it"):
        read("a.heic", b"\0\0\0\x18ftyp" + brands + bytes(99))


@pytest.mark.parametrize("shuffle", [False, True])
def test_imaris_with_lz4_chunks(shuffle):
    with h5py.File("a.ims", "w") as file:
        name, filters = (
            "DataSet/ResolutionLevel 0/TimePoint 0/Channel 0/Data",
            {"compression": 32004, "shuffle": shuffle},
        )
        data = file.create_dataset(name, (4, 16, 40), "<u2", chunks=(4, 16, 16), allow_unknown_filter=True, **filters)
        for x in (0, 16):
            raw = VOLUME[..., x : x + 16].copy().view("u1").reshape(-1, 2)
            data.id.write_direct_chunk((0, 0, x), imagecodecs.lz4h5_encode((raw.T if shuffle else raw).tobytes()))
    np.testing.assert_array_equal(read("a.ims").data[1:, :, 5:], np.pad(VOLUME, [(0, 0), (0, 0), (0, 8)])[1:, :, 5:])


def test_imaris_with_an_unknown_compression_names_it():
    with h5py.File("a.ims", "w") as file:
        name = "DataSet/ResolutionLevel 0/TimePoint 0/Channel 0/Data"
        file.create_dataset(name, (4, 16, 16), "u2", chunks=True, compression=32015, allow_unknown_filter=True)
    with pytest.raises(bd.InputError, match="HDF5 filter 32015"):
        np.asarray(read("a.ims").data)


@pytest.mark.parametrize("finer", [1, 2])
@pytest.mark.parametrize("packing", [{}, {"zstd": True}, {"lzw": True}])
def test_every_storage_of_czi_gives_the_same_pixels_colour_and_time_step(finer, packing):
    stack = read("a.czi", vendors.czi(VOLUME, (1, 1, 1), finer=finer, **packing))
    np.testing.assert_array_equal(stack.data, VOLUME)
    assert (stack.metadata["luts"], stack.metadata["time_step_s"]) == (["00FF80"], 2.5)


def test_a_lif_time_lapse_gives_its_step_and_colour():
    content = vendors.lif(RANDOM[:4], 0.25)
    for old, new in (('DimID="3"', 'DimID="4"'), ('0.75e-6" Unit="m"', '7.50e+0" Unit="s"')):
        content = content.replace(old.encode("utf-16-le"), new.encode("utf-16-le"))
    stack = read("a.lif", content)
    assert (stack.axes, stack.metadata["time_step_s"], stack.metadata["luts"]) == ("TYX", 2.5, ["00FF00"])


@pytest.mark.parametrize("place", ["lif xml", "lif block", "czi xml"])
def test_a_tiny_file_that_claims_gigabytes_of_text_is_refused_at_once(place):
    formats.by_name(Path(f"a.{place[:3]}")).module  # noqa: B018 - importing allocates too
    content = bytearray(vendors.lif(RANDOM[:4], 1) if "lif" in place else vendors.czi(VOLUME, (1, 1, 1)))
    offset = {"lif xml": 9, "lif block": len(content) - RANDOM[:4].nbytes - 24, "czi xml": 576}[place]
    struct.pack_into("<i", content, offset, 2**31 - 1)
    tracemalloc.start()
    with pytest.raises(bd.InputError, match="impossible size"):
        read(f"a.{place[:3]}", content)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def test_a_thumbnail_is_no_image():
    with tifffile.TiffWriter("a.tif") as file:
        file.write(np.zeros((5, 7, 3), "u1"), subfiletype=1, metadata=None)
        file.write(VOLUME[0], metadata=None)
    np.testing.assert_array_equal(read("a.tif").data, VOLUME[0])


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("flag", [0, 1])
def test_the_byte_order_of_ser_is_found_wherever_the_planet_is(small, order, flag):
    frames = np.zeros((5, 200, 72), "u2")
    frames[:2, :64] = small.clip(0) * 4000
    np.testing.assert_array_equal(read("a.ser", vendors.ser(frames.astype(f"{order}u2"), flag=flag)).data, frames)


@pytest.mark.parametrize("counted", [0, 5, 40])
@pytest.mark.parametrize("end", ["nothing", "times", "part of a frame"])
def test_ser_gives_all_the_frames_that_it_holds_and_their_step(counted, end):
    frames = RANDOM[:, :4, :8].copy()  # their times take the room of ten more
    times = 638 * 10**15 + 200_000 * np.arange(40, dtype="<i8")
    content = bytearray(vendors.ser(frames) + {"nothing": b"", "times": times.tobytes()}.get(end, bytes(9)))
    struct.pack_into("<i", content, 38, counted)
    stack = read("a.ser", content)
    np.testing.assert_array_equal(stack.data, frames)
    assert stack.metadata.get("time_step_s") == (pytest.approx(0.02) if end == "times" else None)


def test_xisf_stores_what_would_not_shrink_and_keywords_without_a_value():
    fits.writeto("a.fits", VOLUME[0], fits.Header([("FILTER", None)]))
    bd.write("a.xisf", read("a.fits"))
    content = Path("a.xisf").read_bytes()
    assert b'name="FILTER" value=""' in content
    start, plain = len(content) - VOLUME[0].nbytes, VOLUME[0].tobytes()
    packed = imagecodecs.zlib_encode(bytes(512))
    stated = f'{512 + len(packed)}" compression="zlib:1024" subblocks="512,512:{len(packed)},512"'
    header = content[16:start].rstrip(b"\0").replace(b':1024"', b":" + stated.encode())
    stack = read(
        "b.xisf", (content[:8] + struct.pack("<Q", len(header)) + header).ljust(start, b"\0") + plain[:512] + packed
    )
    np.testing.assert_array_equal(stack.data, VOLUME[0] * (np.arange(16) < 8)[:, None])


def ngff(version, output):
    group = zarr.open_group("a.zarr", mode="w")
    group.create_array("s0", data=VOLUME)
    systems = [
        {"name": name, "axes": [{"name": axis, "type": "space", "unit": unit} for axis in "zyx"]}
        for name, unit in (("atlas", "millimeter"), ("own", "micrometer"))
    ]
    steps = [{"type": "scale", "scale": [0.5, 0.1, 0.1]}, {"type": "translation", "translation": [0, 0, 7]}]
    level = {
        "path": "s0",
        "coordinateTransformations": [{"type": "sequence", "transformations": steps, "output": output}],
    }
    onward = [{"type": "scale", "scale": [0.001] * 3, "input": "own", "output": "atlas"}]
    multiscale = {"coordinateSystems": systems, "datasets": [level], "coordinateTransformations": onward}
    group.attrs["ome"] = {"version": version, "multiscales": [multiscale]}
    return read("a.zarr")


@pytest.mark.parametrize(("version", "output"), [("0.6", {"name": "own"}), ("0.6.dev2", "own")])
def test_ome_zarr_0_6_gives_its_spacing_and_position(version, output):
    stack = ngff(version, output)
    assert (stack.axes, stack.spacing, stack.metadata["origin_um"]) == ("ZYX", (0.5, 0.1, 0.1), {"X": 7})


def test_a_later_ome_zarr_is_refused_by_its_version():
    with pytest.raises(bd.InputError, match=r"OME-Zarr 1\.0, which is newer"):
        ngff("1.0", "own")


@pytest.mark.parametrize("suffix", ["tif", "ome.tif", "ome.zarr", "fits"])
def test_luts_and_the_time_step_survive_any_format(suffix):
    tables = [np.outer((0, 1, 1), RAMP).astype("u1"), np.stack([RAMP, RAMP // 2, RAMP[::-1]])]
    tags = {"axes": "TCYX", "mode": "color", "LUTs": tables, "finterval": 4}
    tifffile.imwrite("a.tif", VOLUME.reshape(2, 2, 16, 32), imagej=True, metadata=tags)
    bd.write(f"b.{suffix}", bd.deconvolve(read("a.tif"), np.ones((3, 3)), restorer="wiener"))
    bd.write("c.tif", read(f"b.{suffix}"))
    with tifffile.TiffFile("c.tif") as saved:
        np.testing.assert_array_equal(saved.imagej_metadata["LUTs"], tables)
        assert (saved.imagej_metadata["mode"], saved.imagej_metadata["finterval"]) == ("color", 4)


def test_other_programs_see_the_colours():
    stack = bd.Stack(VOLUME[:2], "CYX", metadata={"luts": ["00FFFF", "FF0000"]})
    bd.write("a.ome.tif", stack)
    bd.write("a.zarr", stack)
    bd.write("one.tif", bd.Stack(VOLUME[0].astype("f4"), metadata={"luts": ["00FF00"]}))
    with tifffile.TiffFile("a.ome.tif") as ome, tifffile.TiffFile("one.tif") as one:
        channels = tifffile.xml2dict(ome.ome_metadata)["OME"]["Image"]["Pixels"]["Channel"]
        assert [channel["Color"] for channel in channels] == [0x00FFFFFF, 0xFF0000FF - 2**32]
        np.testing.assert_array_equal(one.pages.first.colormap >> 8, np.outer((0, 1, 0), RAMP))
    assert [each["color"] for each in zarr.open("a.zarr").attrs["ome"]["omero"]["channels"]] == ["00FFFF", "FF0000"]
