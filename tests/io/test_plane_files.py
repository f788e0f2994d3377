"""Folders with one file for each plane."""

import json
import uuid

import numpy as np
import pytest
import tifffile

import napari_blinddeconv as bd

PIXELS = np.random.default_rng(0).integers(1, 4000, (2, 2, 11, 12, 14), np.uint16)


def save(folder, name, tags=lambda t, c, z: {}, pixels=PIXELS):
    for t, c, z in np.ndindex(pixels.shape[:3]):
        path = folder / name.format(t=t + 1, c=c + 1, z=z + 1, dye=("DAPI", "GFP")[c], id=str(uuid.uuid4()).upper())
        path.parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(path, pixels[t, c, z], metadata=None, **tags(t, c, z))


@pytest.mark.parametrize(
    "name",
    [
        "cells_t{t:03}_z{z:03}_c{c:03}.tif",
        "cells_T{t}_Z{z}_C{c}.tif",
        "Image 3_s1t{t}z{z:02}c{c}_ORG.tif",
        "Series004_t{t}_z{z:02}_ch{c:02}.tif",
        "Default/img_channel{c:03}_position000_time{t:09}_z{z:03}.tif",
        "Pos0/img_{t:09}_{dye}_{z:03}.tif",
        "TimePoint_{t}/ZStep_{z}/plate_C03_s1_w{c}{id}.tif",
    ],
)
def test_the_names_place_each_plane(tmp_path, name):
    save(tmp_path, name)
    (stack,) = bd.read(tmp_path)
    assert stack.axes == "TCZYX"
    assert np.array_equal(np.asarray(stack.data), PIXELS)


def metaseries(t, c, z):
    stated = [
        ("spatial-calibration-state", "bool", "on"),
        ("spatial-calibration-x", "float", 0.3),
        ("spatial-calibration-y", "float", 0.3),
        ("spatial-calibration-units", "string", "um"),
        ("z-position", "float", 9000 + 1.5 * z),
        ("wavelength", "float", (450, 536)[c]),
        ("_IllumSetting_", "string", ("DAPI", "FITC")[c]),
        ("_MagNA_", "float", 0.75),
        ("_MagSetting_", "string", "20X Plan Apo"),
        ("IXConfocal Module Disk", "string", "IN - 60 um pinhole - Running"),
    ]
    props = "".join(f'<prop id="{name}" type="{kind}" value="{value}"/>' for name, kind, value in stated)
    return {"software": "MetaSeries", "description": f"<MetaData><PlaneInfo>{props}</PlaneInfo></MetaData>"}


def test_an_imagexpress_plate_has_its_sites_its_spacing_and_its_optics(tmp_path):
    for site in ("C03_s1", "C03_s2", "C04_s1"):
        save(tmp_path, f"ZStep_{{z}}/plate_{site}_w{{c}}{{id}}.tif", metaseries, PIXELS[:1])
        save(tmp_path, f"ZStep_{{z}}/plate_{site}_w{{c}}_thumb{{id}}.tif", pixels=PIXELS[:1, ..., :4, :4])
        save(tmp_path, f"ZStep_0/plate_{site}_w{{c}}{{id}}.tif", pixels=PIXELS[:1, :, :1])
    stacks = bd.read(tmp_path)
    assert [stack.name.split()[-1] for stack in stacks] == ["plate_C03_s1", "plate_C03_s2", "plate_C04_s1"]
    assert np.array_equal(np.asarray(stacks[2].data), PIXELS[0])
    assert stacks[2].spacing == pytest.approx((1.5, 0.3, 0.3))
    assert stacks[2].metadata["channel_names"] == ["DAPI", "FITC"]
    green = {"na": 0.75, "wavelength_nm": 536, "kind": "spinning-disk", "pinhole_au": pytest.approx(3.44, abs=0.01)}
    assert stacks[2].metadata["optics"][1] == green


def test_micro_manager_states_the_spacing(tmp_path):
    def tags(t, c, z):
        text = json.dumps({"PixelSizeUm": 0.11, "ZPositionUm": -0.4 * z, "Channel": ("red", "blue")[c]})
        return {"extratags": [(51123, "s", 0, text)]}

    save(tmp_path, "img_channel{c:03}_position000_time{t:09}_z{z:03}.tif", tags)
    (stack,) = bd.read(tmp_path)
    assert stack.spacing == pytest.approx((0.4, 0.11, 0.11))
    assert stack.metadata["channel_names"] == ["red", "blue"]


def test_a_plane_that_is_missing_is_masked(tmp_path):
    save(tmp_path, "a_t{t}_c{c}_z{z}.tif")
    (tmp_path / "a_t2_c1_z7.tif").unlink()
    (stack,) = bd.read(tmp_path)
    assert np.argwhere(np.asarray(stack.mask).any((3, 4))).tolist() == [[1, 0, 6]]
    assert np.array_equal(np.where(np.asarray(stack.mask), PIXELS, np.asarray(stack.data)), PIXELS)


@pytest.mark.parametrize("name", ["plate_C{z:02}.tif", "W{z:05}.tif", "quiz{z}.tif", "a3c{z}.tif", "a_z1_t{z}.tif"])
def test_other_numbers_are_frames(tmp_path, name):
    save(tmp_path, name, pixels=PIXELS[:1, :1])
    assert [stack.axes for stack in bd.read(tmp_path)] == ["TYX"]


def test_two_files_for_one_plane_are_refused(tmp_path):
    save(tmp_path, "a_z{z}.tif", pixels=PIXELS[:1, :1])
    tifffile.imwrite(tmp_path / "a_z03.tif", PIXELS[0, 0, 0])
    with pytest.raises(bd.InputError, match="hold the same plane"):
        bd.read(tmp_path)


def test_no_plane_is_replaced_and_a_result_in_the_folder_is_skipped(tmp_path):
    save(tmp_path, "a_z{z}.tif", pixels=PIXELS[:1, :1])
    result = bd.deconvolve(bd.read(tmp_path)[0], np.ones((1, 3, 3)), effort="quick")
    with pytest.raises(bd.InputError, match="input"):
        bd.write(tmp_path / "a_z2.tif", result, overwrite=True)
    bd.write(tmp_path / "sharp.tif", result)
    assert [stack.data.shape for stack in bd.read(tmp_path)] == [PIXELS.shape[2:]]


def test_bare_numbers_are_frames_until_a_pattern_says_what_they_count(tmp_path):
    planes = np.random.default_rng(0).integers(0, 999, (2, 3, 12, 12), np.uint16)
    for channel, plane in np.ndindex(2, 3):
        tifffile.imwrite(tmp_path / f"img_{channel}_{plane + 9}.tif", planes[channel, plane])
    warnings = bd.deconvolve(bd.read(tmp_path)[0], np.ones((1, 1))).warnings
    assert any("img_{c}_{z}.tif" in warning for warning in warnings)
    (stack,) = bd.read(tmp_path / "img_{c}_{z}.tif")
    assert stack.axes == "CZYX"
    np.testing.assert_array_equal(stack.data, planes)
    assert [each.axes for each in bd.read(tmp_path / "img_{p}_{t}.tif")] == ["TYX"] * 2
    with pytest.raises(bd.InputError, match="No file"):
        bd.read(tmp_path / "other_{z}.tif")
