"""Imaris, XISF and video."""

import base64
import hashlib
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import av
import h5py
import imagecodecs
import numpy as np
import pytest

import napari_blinddeconv as bd
from napari_blinddeconv.cli.main import main
from napari_blinddeconv.io import zeiss

VALUES = np.random.default_rng(0).integers(0, 60000, (3, 6, 10)).astype("u2")


@pytest.fixture(autouse=True)
def _lazily_in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("napari_blinddeconv.io.files._SMALL", 0)


def spell(group, **texts):
    for name, text in texts.items():
        group.attrs[name] = np.frombuffer(str(text).encode(), "S1")


def test_imaris_is_read_without_its_padding_and_with_its_calibration():
    with h5py.File("cells.ims", "w") as file:
        for time, channel in np.ndindex(2, 2):
            group = file.create_group(f"DataSet/ResolutionLevel 0/TimePoint {time}/Channel {channel}")
            group.create_dataset("Data", data=np.pad(VALUES + time + 2 * channel, (0, 2)), compression="gzip")
            spell(group, ImageSizeX=10, ImageSizeY=6, ImageSizeZ=3)
        extents = {"ExtMin0": 100, "ExtMax0": 101, "ExtMin1": 0, "ExtMax1": 0.6, "ExtMin2": 0, "ExtMax2": 1.5}
        spell(file.create_group("DataSetInfo/Image"), Unit="um", NumericalAperture=1.2, **extents)
        spell(file.create_group("DataSetInfo/Channel 0"), Name="DNA", LSMEmissionWavelength="460 nm")
        times = {"TimePoint1": "2020-01-01 10:00:00.000", "TimePoint2": "2020-01-01 10:01:30.000"}
        spell(file.create_group("DataSetInfo/TimeInfo"), **times)
    (stack,) = bd.read("cells.ims")
    assert (stack.axes, stack.spacing) == ("TCZYX", pytest.approx((0.5, 0.1, 0.1)))
    np.testing.assert_array_equal(stack.data[1, 1], VALUES + 3)
    assert stack.metadata["optics"][0] == {"na": 1.2, "wavelength_nm": 460}
    assert (stack.metadata["origin_um"]["X"], stack.metadata["time_step_s"]) == (pytest.approx(100.05), 90)


def write_xisf(attributes, block, inside="", geometry="10:6:3"):
    location = "" if "location" in attributes else f'location="attachment:2048:{len(block)}"'
    header = (
        f'<xisf version="1.0" xmlns="http://www.pixinsight.com/xisf"><Image geometry="{geometry}" '
        f'sampleFormat="UInt16" {attributes} {location}>{inside}</Image></xisf>'
    ).encode()
    Path("in.xisf").write_bytes((b"XISF0100" + len(header).to_bytes(8, "little") + header).ljust(2048, b"\0") + block)


SHUFFLED = VALUES.view("u1").reshape(-1, 2).T.tobytes()
HALVES = [imagecodecs.zlib_encode(half) for half in (SHUFFLED[:200], SHUFFLED[200:])]


@pytest.mark.parametrize(
    ("attributes", "block", "inside"),
    [
        (f'checksum="sha-256:{hashlib.sha256(VALUES).hexdigest()}"', VALUES.tobytes(), ""),
        ('byteOrder="big" pixelStorage="Normal"', VALUES.transpose(1, 2, 0).astype(">u2").tobytes(), ""),
        ('compression="lz4hc+sh:360:2"', imagecodecs.lz4_encode(SHUFFLED), ""),
        ('compression="zstd:360"', imagecodecs.zstd_encode(VALUES.tobytes()), ""),
        (f'compression="zlib+sh:360:2" subblocks="{len(HALVES[0])},200:{len(HALVES[1])},160"', b"".join(HALVES), ""),
        ('location="embedded"', b"", f'<Data encoding="base64">{base64.b64encode(VALUES).decode()}</Data>'),
    ],
    ids=["checksum", "interleaved", "lz4", "zstd", "subblocks", "embedded"],
)
def test_every_storage_of_xisf_gives_the_same_pixels(attributes, block, inside):
    write_xisf(attributes, block, inside)
    (stack,) = bd.read("in.xisf")
    np.testing.assert_array_equal(np.moveaxis(np.asarray(stack.data), stack.axes.index("S"), 0), VALUES)


@pytest.mark.parametrize(
    ("attributes", "geometry", "cause"),
    [('checksum="sha1:00"', "10:6:3", "checksum"), ("", "90000:90000:1", "impossible size")],
)
def test_damaged_xisf_is_refused(attributes, geometry, cause):
    write_xisf(attributes, VALUES.tobytes(), geometry=geometry)
    with pytest.raises(bd.InputError, match=cause):
        np.asarray(bd.read("in.xisf")[0].data)


def test_an_xisf_result_keeps_its_keywords_and_astrometry_and_states_its_range():
    inside = (
        """<FITSKeyword name="OBJECT" value="'M 57 &amp; O''Neil'" comment="target"/>"""
        '<FITSKeyword name="EGAIN" value="0.25" comment=""/><ColorFilterArray pattern="GRBG" width="2" height="2"/>'
        '<Property id="PCL:AstrometricSolution:X" type="F64Vector" length="1" location="attachment:2048:8"/>'
    )
    write_xisf("", VALUES.tobytes(), inside, geometry="10:18:1")
    result = bd.deconvolve(bd.read("in.xisf")[0], np.ones((3, 3)), restorer="wiener").compute()
    bd.write("out.xisf", result)
    (saved,) = bd.read("out.xisf")
    np.testing.assert_array_equal(saved.data, result.image)
    assert (saved.metadata["bayer"], saved.metadata["gain"], saved.metadata["kind"]) == ("GRBG", 0.25, "result")
    assert "'M 57 & O''Neil'" in saved.metadata["header"]
    assert base64.b64encode(VALUES.tobytes()[:8]).decode() in saved.metadata["xisf_properties"][0]
    assert saved.metadata["bounds"] == [0, 65535]
    assert b'bounds="0.0:65535.0"' in Path("out.xisf").read_bytes()
    bd.write("bright.xisf", replace(result, image=3 * result.image))
    assert f'bounds="0.0:{float(3 * result.image.max())!r}"'.encode() in Path("bright.xisf").read_bytes()
    with pytest.raises(bd.InputError, match="holds one grey or colour image"):
        bd.write("frames.xisf", bd.Stack(VALUES, "TYX"))


@pytest.mark.parametrize(
    ("name", "codec", "layout", "options"),
    [
        ("raw.avi", "rawvideo", "gray", {}),
        ("packed.avi", "mpeg4", "yuv420p", {"g": "10"}),
        ("reordered.avi", "mpeg4", "yuv420p", {"g": "10", "bf": "2"}),
        ("reordered.mp4", "mpeg4", "yuv420p", {"g": "10", "bf": "2"}),
    ],
)
def test_a_video_is_a_burst_whose_frames_can_be_read_in_any_order(name, codec, layout, options):
    with av.open(name, "w") as container:
        stream = container.add_stream(
            codec, rate=50, options=options | {"qmax": "2"}, width=64, height=48, pix_fmt=layout
        )
        for index in range(40):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.full((48, 64), 30 + 5 * index, "u1"), "gray")))
        container.mux(stream.encode())
    (stack,) = bd.read(name)
    assert (stack.axes, stack.data.shape, stack.metadata["time_step_s"]) == ("TYX", (40, 48, 64), 0.02)
    for index in (39, 3, 29, 30, 9, 0):
        assert np.asarray(stack.data[index]).mean() == pytest.approx(30 + 5 * index, abs=2)
    Path(name).write_bytes(Path(name).read_bytes()[:-600])
    with pytest.raises(bd.InputError, match="damaged"):
        bd.read(name)


def test_the_command_says_that_a_folder_is_one_stack(capsys):
    for index, frame in enumerate(VALUES):
        bd.write(f"frames/{index}.tif", bd.Stack(frame, "YX"))
    assert main(["frames", "--plan"]) == 0
    assert "3 files in frames are taken as the frames of one stack. To treat them apart" in capsys.readouterr().err


def test_the_gaps_in_a_czi_mosaic_are_masked():
    def block(y, x):
        return SimpleNamespace(start=(y, x), shape=(4, 5))

    full = [block(y, x) for y in (10, 13) for x in (-5, 0)]
    assert zeiss._gaps(full) is None
    expected = np.zeros((7, 10))
    expected[4:, 5:] = 1
    np.testing.assert_array_equal(zeiss._gaps(full[:-1]).whole(), expected)
