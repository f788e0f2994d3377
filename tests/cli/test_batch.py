"""Many images in one run: what they share, and the table."""

import csv
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

import napari_blinddeconv as bd
import recordings as rec
from napari_blinddeconv.batch import saving
from napari_blinddeconv.cli.main import main

OPTICS = {"optics": {"na": 1.2, "wavelength_nm": 520}}


@pytest.fixture(autouse=True)
def fields(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, (name, shape, peak) in enumerate([("=a", (96, 96), 50), ("b", (96, 110), 2000), ("c", (100, 96), 400)]):
        light = rec.specimen(shape, rec.gaussian(3.5), peak, seed=seed)[0]
        bd.write(f"{name}.tif", bd.Stack(rec.exposed(light, seed), "YX", (0.07, 0.07), metadata=OPTICS))


def outcomes(*flags):
    assert main(["=a.tif", "b.tif", "c.tif", "-o", "out", *flags]) == 0
    psfs = [np.asarray(bd.read(path)[0].data) for path in sorted(Path("out").glob("*_psf.tif"))]
    recipes = [bd.read(path)[0].metadata["recipe"] for path in Path("out").glob("*_deconvolved.tif")]
    return len({psf.tobytes() for psf in psfs}), len({each["measured"]["resolution"] for each in recipes})


def test_files_of_one_microscope_share_their_psf_and_their_resolution(capsys):
    assert outcomes() == (1, 1)
    assert capsys.readouterr().err.count("3 images share their PSFs") == 1


def test_they_can_be_treated_apart():
    assert outcomes("--batch", "each") == (3, 3)


@pytest.mark.parametrize(("flags", "count"), [((), 2), (("--batch", "shared"), 1)])
def test_a_file_that_states_nothing_shares_only_if_it_is_told_to(flags, count):
    bd.write("plain.tif", bd.Stack(np.asarray(bd.read("c.tif")[0].data)))
    Path("plain.tif").replace("c.tif")
    assert outcomes(*flags)[0] == count


def test_the_table_has_a_row_for_each_file_and_names_stay_text(capsys):
    Path("bad.tif").write_text("no image")
    assert main(["=a.tif", "bad.tif", "b.tif", "-o", "out", "--table", "all.csv"]) == 1
    assert "light kept" in capsys.readouterr().out
    rows = list(csv.DictReader(Path("all.csv").read_text("utf-8-sig").splitlines()))
    assert [row["file"] for row in rows] == ["'=a.tif", "bad.tif", "b.tif"]
    assert rows[1]["warnings"].startswith("Error")
    assert float(rows[2]["light kept"].removesuffix("%")) == pytest.approx(100, abs=3)
    assert rows[2]["PSF FWHM"].endswith("µm")
    assert main(["b.tif", "-o", "other", "--table", "all.csv"]) == 1
    assert not Path("other").exists()


def test_a_file_with_damaged_pixels_does_not_stop_those_that_it_shares_with(capsys, monkeypatch):
    monkeypatch.setattr("napari_blinddeconv.io.files._SMALL", 0)  # as for a large file, which is read only later
    frames = np.stack([np.asarray(bd.read("b.tif")[0].data)] * 3)
    tifffile.imwrite("b.tif", frames, imagej=True, metadata={"axes": "TYX"}, compression="zlib")
    with tifffile.TiffFile("b.tif", mode="r+") as file:
        file.filehandle.seek(file.pages[1].dataoffsets[0])
        file.filehandle.write(bytes(100))
    assert main(["=a.tif", "b.tif", "c.tif", "-o", "out", "--batch", "shared"]) == 1
    told = capsys.readouterr().err
    assert "3 images share" in told
    assert "1 of 3 inputs failed: b.tif" in told


def test_a_small_crop_does_not_change_the_shared_psf():
    bd.write("crop.tif", bd.Stack(np.asarray(bd.read("c.tif")[0].data)[:24, :24], "YX", (0.07, 0.07), metadata=OPTICS))
    assert main(["b.tif", "c.tif", "-o", "two"]) == main(["b.tif", "c.tif", "crop.tif", "-o", "three"]) == 0
    two, three = (np.asarray(bd.read(next(Path(name).glob("c_*psf.tif")))[0].data) for name in ("two", "three"))
    assert np.array_equal(two, three)


def test_a_run_can_make_only_a_psf():
    assert main(["b.tif", "-o", "psf.tif", "--psf-only"]) == main(["b.tif", "c.tif", "-o", "out", "--psf-only"]) == 0
    assert np.array_equal(np.asarray(bd.read("psf.tif")[0].data), bd.estimate_psf(bd.read("b.tif")[0]).psf)
    assert [path.stem[-4:] for path in Path("out").iterdir()] == ["_psf"] * 2
    assert main(["b.tif", "-o", "psf.tif", "--psf-only"]) == 1
    assert main(["b.tif", "-o", "b.tif", "--psf-only", "--overwrite"]) == 1


def test_a_batch_goes_on_where_it_stopped_and_keeps_what_another_run_made(capsys):
    inputs = ["=a.tif", "b.tif", "c.tif", "-o", "out"]
    assert main(inputs) == 0
    whole, first = Path("out/c_deconvolved.tif").read_bytes(), Path("out/b_deconvolved.tif").stat().st_mtime_ns
    for path in Path("out").glob("c_*"):
        path.unlink()
    assert main([*inputs, "--resume", "--table", "all.csv"]) == 0
    rows = list(csv.DictReader(Path("all.csv").read_text("utf-8-sig").splitlines()))
    assert [row["seconds"] == "done before" for row in rows] == [True, True, False]
    assert len({row["PSF FWHM"] for row in rows}) == 1
    assert Path("out/c_deconvolved.tif").read_bytes() == whole
    assert main([*inputs, "--resume", "--strength", "2"]) == 1
    assert capsys.readouterr().err.count("made from another image, PSF or setting") == 3
    assert Path("out/b_deconvolved.tif").stat().st_mtime_ns == first


def test_a_plate_comes_back_as_a_plate(capsys):
    rec.save_plate("screen.zarr")
    assert main(["screen.zarr", "-o", "out/"]) == 0
    assert "screen B/1/1" in capsys.readouterr().out
    top = zarr.open_group("out/screen_deconvolved.ome.zarr", mode="r")
    plate = top.attrs["ome"]["plate"]
    assert (plate["name"], [well["path"] for well in plate["wells"]]) == ("screen", ["A/1", "A/2", "B/1"])
    assert top["A/2"].attrs["ome"] == {"version": "0.5", "well": {"images": [{"path": "0"}, {"path": "1"}]}}
    given, saved = bd.read("screen.zarr"), bd.read("out/screen_deconvolved.ome.zarr")
    assert [each.metadata["plate_field"] for each in saved] == [each.metadata["plate_field"] for each in given]
    assert all(np.corrcoef(np.ravel(a.data), np.ravel(b.data))[0, 1] > 0.8 for a, b in zip(given, saved, strict=True))
    assert len({np.asarray(bd.read(path)[0].data).tobytes() for path in Path("out").glob("*_fields/*_psf.tif")}) == 1
    assert sorted(path.name for path in Path("out").iterdir()) == [
        "screen_deconvolved.ome.zarr",
        "screen_deconvolved_fields",
    ]
    assert main(["screen.zarr", "-o", "out/"]) == 1


def test_a_plate_survives_an_interruption_and_a_damaged_field(monkeypatch, capsys):
    monkeypatch.setattr("napari_blinddeconv.io.files._SMALL", 0)
    rec.save_plate("screen.zarr", fields=1)
    chunk, command = Path("screen.zarr/B/1/0/0/0.0"), ["screen.zarr", "-o", "sharp.ome.zarr", "--batch", "each"]
    pixels, save, calls = chunk.read_bytes(), saving.save, []
    chunk.write_bytes(b"damaged")

    def interrupted_once(*arguments):
        calls.append(1)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return save(*arguments)

    monkeypatch.setattr(saving, "save", interrupted_once)
    assert main(command) == 130
    assert not Path("sharp.ome.zarr").exists()
    assert main([*command, "--strength", "3"]) == 1
    assert not Path("sharp.ome.zarr").exists()
    assert main(command) == 1
    assert (len(calls), len(bd.read("sharp.ome.zarr"))) == (3, 2)
    chunk.write_bytes(pixels)
    assert main([*command, "--resume"]) == 0
    assert (len(calls), len(bd.read("sharp.ome.zarr"))) == (4, 3)


def test_each_channel_has_its_own_strength_and_optics_and_a_recipe_keeps_them():
    plane = np.asarray(bd.read("b.tif")[0].data)
    bd.write("two.tif", bd.Stack(np.stack([plane] * 2), "CYX", (0.07, 0.07), metadata=OPTICS))
    bd.write("psf.tif", bd.Stack(rec.gaussian(3.5)))
    flags = ["--psf", "psf.tif", "--strength", "1,30", "--optics", "wavelength_nm=450,450.5", "--optics", "na=1.3"]
    assert (
        main(["two.tif", "-o", "a.tif", *flags])
        == main(["two.tif", "-o", "again.tif", *flags[:2], "--recipe", "a.tif"])
        == 0
    )
    (saved,), (again,) = bd.read("a.tif"), bd.read("again.tif")
    assert [(each["na"], each["wavelength_nm"]) for each in saved.metadata["optics"]] == [(1.3, 450), (1.3, 450.5)]
    assert np.array_equal(np.asarray(saved.data), np.asarray(again.data))
    first, second = (np.abs(np.diff(each)).mean() for each in np.asarray(saved.data))
    assert second < 0.9 * first
    assert main(["two.tif", "-o", "c3.tif", "--strength", "1,2,3"]) == 1
