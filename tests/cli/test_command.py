import os
import subprocess
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import scenes
import tifffile
from astropy.io import fits
from PIL import Image, ImageOps

import napari_blinddeconv as bd
from napari_blinddeconv import demo
from napari_blinddeconv.cli.main import main
from napari_blinddeconv.io import tiff


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, small, psf):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("in.tif", small)
    tifffile.imwrite("psf.tif", psf)


@pytest.fixture
def colour(small):
    return (np.dstack([small, small[::-1], small / 2]).clip(0, 1) * 250).astype(np.uint8)


def run(line):
    return main(line.split())


def listing():
    return {path.name for path in Path().rglob("*") if path.is_file()} - {"in.tif", "psf.tif"}


def test_it_saves_the_result_the_psf_and_a_picture(small, capsys):
    assert (
        run("in.tif -o out.tif --picture --psf-size 13 --strength 2 --method log-mm --method-option alternations=3")
        == 0
    )
    expected = bd.deconvolve(small, psf_size=13, strength=2, method={"name": "log-mm", "alternations": 3})
    np.testing.assert_array_equal(tifffile.imread("out.tif"), expected.image)
    np.testing.assert_array_equal(tifffile.imread("out_psf.tif"), expected.psf)
    assert listing() == {"out.tif", "out_psf.tif", "out_comparison.png"}
    assert np.asarray(Image.open("out_comparison.png")).std() > 30
    assert "100%" in capsys.readouterr().err


def test_the_command_does_not_import_the_gui():
    code = "import sys, napari_blinddeconv.cli.main; sys.exit(bool({'napari', 'qtpy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_small_fits_file_needs_neither_dask_nor_tables_nor_numbas_compiler():
    sky = scenes.counted(scenes.sky(), bd.moffat_psf((15, 15), 3.5))[0]
    bd.write("sky.fits", bd.Stack(sky))
    expected = bd.deconvolve(sky).image  # which also fills the cache of compiled loops
    code = "import sys; from napari_blinddeconv.cli.start import start; print(start(), *sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", code, "sky.fits", "-o", "sharp.fits", "-q"], text=True)
    status, *loaded = printed.split()
    assert status == "0"
    assert not {"dask", "astropy.table", "PIL", "scipy.signal", "numba.np.linalg"} & set(loaded)
    with fits.open("sharp.fits") as hdus:
        hdus.verify("exception")
        np.testing.assert_allclose(hdus[0].data, expected, rtol=1e-4)
        assert '"kind": "result"' in hdus["BLINDDECONV"].data["JSON"][0]


def test_the_demo_deblurs_the_sample(capsys):
    assert demo.deblur_into(Path("demo")) == 0
    told = capsys.readouterr()
    assert all(f"{name}_deconvolved_comparison.png" in told.out for name in ("nuclei", "mitosis"))
    assert "Warning" not in told.err
    assert tifffile.imread("demo/mitosis_deconvolved_psf.tif").ndim == 3


@pytest.mark.parametrize("output", ["out.tif", "out.ome.tif"])
def test_imagej_spacing_axes_and_channel_ratio_survive(output):
    volume = scenes.boxes((6, 20, 24), 10).astype(np.float32)
    metadata = {"axes": "ZCYX", "spacing": 0.3, "unit": "micron"}
    data = np.stack([volume, 5 * volume, 0 * volume], axis=1)
    tifffile.imwrite("stack.tif", data, imagej=True, resolution=(10, 10), metadata=metadata)
    assert run(f"stack.tif -o {output} --effort quick") == 0
    saved = bd.read(output)[0]
    assert (saved.axes, saved.spacing) == ("ZCYX", pytest.approx((0.3, 0.1, 0.1)))
    np.testing.assert_allclose(saved.data[:, 1], 5 * saved.data[:, 0], atol=0.02)
    assert not np.any(saved.data[:, 2])
    assert run("stack.tif -o again.tif --effort quick --psf out_psf.tif") == 0
    np.testing.assert_allclose(tifffile.imread("again.tif"), saved.data, atol=1e-3)


def test_unknown_spacing_stays_unknown(small):
    tifffile.imwrite("print.tif", small, resolution=(300, 300), resolutionunit="inch")
    assert run("print.tif -o out.tif --psf psf.tif") == 0
    assert bd.read("out.tif")[0].spacing is None


@pytest.mark.parametrize("axes", ["YXS", "SYX", "YXC", "CZYX", "TZCYX", "ZTYX", "TYXS"])
def test_tiff_keeps_the_meaning_of_every_axis(axes):
    lengths = {"T": 2, "S": 3, "C": 4, "Z": 5, "Y": 6, "X": 7}
    data = np.random.default_rng(0).random([lengths[axis] for axis in axes], np.float32)
    bd.write("x.tif", bd.Stack(data, axes, metadata={"text": "<µ=&>\n"}))
    saved = bd.read("x.tif")[0]
    np.testing.assert_array_equal(saved.data.transpose([saved.axes.index(axis) for axis in axes]), data)
    assert saved.metadata["text"] == "<µ=&>\n"


@pytest.mark.parametrize("form", ["lzw", "planar", "big-endian", "png", "misnamed"])
def test_files_as_users_save_them_give_the_same_result(colour, psf, form):
    if form in ("png", "misnamed"):
        Image.fromarray(colour).save("FILE.TIF" if form == "misnamed" else "FILE.PNG", "PNG")
    elif form == "planar":
        tifffile.imwrite("FILE.TIF", colour.transpose(2, 0, 1), photometric="rgb", planarconfig="separate")
    else:
        options = {"compression": "lzw"} if form == "lzw" else {"byteorder": ">", "bigtiff": True}
        tifffile.imwrite("FILE.TIF", colour.astype(np.uint16), **options)
    assert run(f"{listing().pop()} -o out.tif --psf psf.tif") == 0
    saved = tifffile.imread("out.tif")
    saved = saved.transpose(1, 2, 0) if form == "planar" else saved
    np.testing.assert_array_equal(saved, bd.deconvolve(colour, psf).image)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_jpeg_is_read_upright(colour, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(colour).save("x.jpg", exif=exif)
    with Image.open("x.jpg") as picture:
        np.testing.assert_array_equal(bd.read("x.jpg")[0].data, ImageOps.exif_transpose(picture))


def test_16_bit_colour_png_keeps_its_depth_and_clipping_is_reported(colour, psf, capsys):
    deep = colour.astype(np.uint16) * 257
    Path("deep.png").write_bytes(imagecodecs.png_encode(deep))
    assert run("deep.png -o out.png --psf psf.tif --strength 0.05") == 0
    expected = bd.deconvolve(deep, psf, strength=0.05).image.round().clip(0, 65535)
    np.testing.assert_array_equal(bd.read("out.png")[0].data, expected)
    assert "clipped to the range of uint16" in capsys.readouterr().err


def test_a_mask_painted_in_colour_is_used(small, psf):
    paint = np.zeros((*small.shape, 4), np.uint8)
    paint[10:13, 20:23] = 255, 0, 0, 255
    Image.fromarray(paint).save("mask.png")
    assert run("in.tif -o out.tif --psf psf.tif --exclude mask.png") == 0
    np.testing.assert_array_equal(tifffile.imread("out.tif"), bd.deconvolve(small, psf, exclude=paint[..., 0]).image)


def test_a_batch_goes_on_past_a_bad_file(capsys):
    Path("bad.png").write_text("not an image")
    assert run("bad.png in.tif -o results --psf psf.tif") == 1
    assert listing() == {"bad.png", "in_deconvolved.tif", "in_deconvolved_psf.tif"}
    assert "bad.png is not a PNG" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("missing.tif -o out.tif", "No such file"),
        ("in.tif -o in.tif --overwrite", "never overwritten"),
        ("in.tif -o psf.tif", "--overwrite"),
        ("in.tif -o out.bmp", ".tif"),
        ("in.tif -o out.jpg", "cannot hold float32"),
        ("in.tif -o psf.tif/out.tif", "not a folder"),
        ("in.tif psf.tif -o out.tif", "Give a folder"),
        ("in.tif in.tif -o out", "both be saved"),
        ("in.tif -o out.tif --exclude psf.tif", "does not fit"),
        ("in.tif -o out.tif --axes ZYX", "does not match"),
    ],
)
def test_a_refusal_names_its_cause_and_touches_nothing(line, cause, capsys):
    before = [Path(name).read_bytes() for name in ("in.tif", "psf.tif")]
    assert run(line) == 1
    assert cause in capsys.readouterr().err
    assert not listing()
    assert [Path(name).read_bytes() for name in ("in.tif", "psf.tif")] == before


@pytest.mark.parametrize("name", ["x.png", "x.jpg", "x.tif", "imagej.tif", "pages.tif"])
@pytest.mark.parametrize("share", [0, 0.6])
def test_a_truncated_file_is_refused(colour, name, share):
    if name.startswith("x"):
        Image.fromarray(colour).save(name)
    else:
        tifffile.imwrite(name, colour.T.repeat(2, 0), imagej=name == "imagej.tif", metadata=None)
    whole = Path(name).read_bytes()
    Path(name).write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(bd.InputError, match="damaged" if share else "empty"):
        bd.read(name)[0]


def test_a_write_that_fails_midway_leaves_no_file_and_spares_the_old_one(monkeypatch, capsys):
    def full_disk(path, stack, *arguments, create=tiff.create):
        target = create(path, stack, *arguments)
        if stack.metadata["kind"] == "psf":
            raise OSError(28, "No space left on device")
        return target

    Path("out.tif").write_text("old")
    monkeypatch.setattr(tiff, "create", full_disk)
    assert run("in.tif -o out.tif --psf psf.tif --overwrite") == 1
    assert "No space left" in capsys.readouterr().err
    assert listing() == {"out.tif"}
    assert Path("out.tif").read_text() == "old"


def test_methods_and_their_parameters_are_listed(capsys):
    with pytest.raises(SystemExit, match="0"):
        run("--list-methods")
    assert "exponent=0.5" in capsys.readouterr().out


def test_wildcards_are_expanded_where_the_shell_does_not(small, capsys):
    for name in ("a[1] 10.tif", "a[1] 2.tif", "b.tif"):
        tifffile.imwrite(name, small)
    assert main(["a[1]*.ti?", "--plan"]) == 0
    assert [line.split(":")[0] for line in capsys.readouterr().out.splitlines()] == ["a[1] 2", "a[1] 10"]
    assert main(["c*.tif", "--plan"]) == 1


def test_a_name_outside_the_code_page_is_saved_and_logged(small):
    tifffile.imwrite("ДНК.tif", small)
    code = "import sys; from napari_blinddeconv.cli.start import start; sys.exit(start())"
    line = [sys.executable, "-c", code, "ДНК.tif", "--psf=psf.tif", "--restorer=wiener", "-o", "out/"]
    assert b"\\u0414" in subprocess.check_output(line, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert Path("out/ДНК_deconvolved.tif").exists()
