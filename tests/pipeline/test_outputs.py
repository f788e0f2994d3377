"""Runs that collide, are killed or are taken up again, and all that must reach the saved file."""

import os
import shutil
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import scenes
import tifffile
import zarr
from astropy.io import fits

import napari_blinddeconv as bd
from napari_blinddeconv.cli.main import main
from napari_blinddeconv.io import protection
from napari_blinddeconv.pipeline import fingerprints
from napari_blinddeconv.pipeline.restore import Restored
from napari_blinddeconv.solver.numerics import cores

PSF = bd.gaussian_psf((11, 11), 3)
SUFFIXES = ["tif", "ome.tif", "ome.zarr", "fits"]


@pytest.fixture(autouse=True)
def _one_tile_at_a_time(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cores, "available", lambda: 1)


@pytest.fixture
def movie():
    return np.stack([scenes.counted(scenes.cells(60), PSF, seed)[0] for seed in range(8)]).astype(np.float32)


@pytest.fixture
def solved(monkeypatch):
    """The frames of the tiles that are solved."""
    frames, real = [], Restored._solved
    monkeypatch.setattr(Restored, "_solved", lambda own, tile, n: frames.append(tile[0].start) or real(own, tile, n))
    return frames


def lazily(frames, psf=PSF, **options):
    return bd.deconvolve(da.from_array(frames), psf, **{"axes": "TYX", "restorer": "wiener"} | options)


def after(tiles, action):
    waiting = [action]
    return lambda progress: waiting and progress.tiles_done >= tiles and waiting.pop()()


def interrupt(result, tiles, path="out.zarr"):
    with pytest.raises(ZeroDivisionError):
        bd.write(path, result, progress=after(tiles, lambda: 1 / 0))


def saved(path="out.zarr"):
    return np.asarray(bd.read(path)[0].data)


def listing():
    return sorted(path.name for path in Path().iterdir())


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("names", [("out.zarr", None), ("out.tif", None), ("other.tif", "psf.tif")])
def test_a_second_run_on_a_file_that_is_being_written_is_refused(movie, names, overwrite):
    first, (name, psf) = lazily(movie), names
    own = name.replace("other", "out")

    def second():
        with pytest.raises(bd.InputError, match="Another run is writing"):
            bd.write(name, lazily(movie + 5000), psf=psf, overwrite=overwrite)
        bd.write("unrelated.tif", bd.Stack(movie[0]))

    bd.write(own, first, psf="psf.tif", progress=after(3, second))
    np.testing.assert_array_equal(saved(own), first.image)
    assert listing() == [own, "psf.tif", "unrelated.tif"]


def test_a_file_that_appears_meanwhile_is_not_replaced(movie):
    with pytest.raises(bd.InputError, match="already exists"):
        bd.write("out.tif", lazily(movie), progress=after(3, lambda: Path("out.tif").write_text("theirs")))
    assert (listing(), Path("out.tif").read_text()) == (["out.tif"], "theirs")


@pytest.mark.parametrize("following", ["out.tif", "other.tif"])
def test_a_dead_run_blocks_nobody_and_leaves_nothing_after_the_next(movie, following):
    code = (
        "import os, numpy, napari_blinddeconv as bd\n"
        "bd.write('out.tif', bd.Stack(numpy.ones((9, 9))), progress=lambda _: os._exit(3))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 3
    assert len(listing()) == 2
    bd.write(following, bd.Stack(movie[0]))
    assert listing() == [following]


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_the_command_tidies_up_when_it_is_terminated(movie):
    tifffile.imwrite("in.tif", movie[0])
    code = (
        "import os, sys; from napari_blinddeconv.io import tiff; from napari_blinddeconv.cli.start import start\n"
        f"tiff.finish = lambda *_: os.kill(os.getpid(), {int(signal.SIGTERM)})\n"
        "sys.exit(start())"
    )
    assert subprocess.run([sys.executable, "-c", code, "in.tif", "-o", "out.tif", "--effort=quick"]).returncode == 130
    assert listing() == ["in.tif"]


@pytest.mark.parametrize("change", ["nothing", "pixel", "mask", "pixel in place"])
def test_a_resumed_run_solves_again_only_the_frames_that_changed(movie, solved, change):
    mask = np.zeros(movie.shape, bool)
    array = zarr.create_array("in.zarr", data=movie)
    result = bd.deconvolve(array, PSF, axes="TYX", restorer="wiener", exclude=mask)
    interrupt(result, 6)
    if change == "mask":
        mask[1, 3:6, 40:43] = True
    elif change != "nothing":
        array[1, 3, 40] += 50
    again = bd.deconvolve(array, PSF, axes="TYX", restorer="wiener", exclude=mask)
    solved.clear()
    bd.write("out.zarr", result if "in place" in change else again)
    assert solved == ([6, 7] if change == "nothing" else [1, 6, 7])
    np.testing.assert_array_equal(saved(), again.image)
    assert not Path("out.zarr/run").exists()


def test_a_change_anywhere_in_a_frame_renews_all_its_tiles(movie, solved):
    frames = np.tile(movie[:3], (1, 3, 3))
    first = lazily(frames, memory="2MB")
    interrupt(first, first.plan.tiles - 1)
    frames[0, -9:, -9:] *= 2
    solved.clear()
    bd.write("out.zarr", lazily(frames, memory="2MB"))
    assert solved == [0] * (first.plan.tiles // 3) + [2]
    assert first.plan.tiles > 3


def test_tiles_go_with_a_psf_that_was_estimated_from_a_frame_that_changed(movie):
    options = {"psf": None, "method": "map-admm", "psf_size": 7, "effort": "quick"}
    first = lazily(movie[:3], **options)
    interrupt(first, 2)
    movie[2] = 3 * movie[2].T
    second = lazily(movie[:3], **options)
    expected = np.asarray(second.image)
    bd.write("out.zarr", second)
    assert not np.array_equal(first.psf, second.psf)
    np.testing.assert_array_equal(saved(), expected)


def test_tiles_go_with_what_the_file_said_of_them(movie, solved):
    first, second = (
        bd.deconvolve(bd.Stack(da.from_array(movie), "TYX", metadata={"saturation": level}), PSF, restorer="wiener")
        for level in (1e6, float(np.quantile(movie, 0.99)))
    )
    interrupt(first, 6)
    solved.clear()
    bd.write("out.zarr", second)
    assert solved == list(range(8))


def test_overwrite_starts_afresh(movie, solved):
    interrupt(lazily(movie), 6)
    solved.clear()
    bd.write("out.zarr", lazily(movie), overwrite=True)
    assert solved == list(range(8))


def test_another_release_keeps_the_psfs_and_solves_the_tiles_again(movie, solved, monkeypatch):
    options = {"psf": None, "method": "map-admm", "psf_size": 7, "effort": "quick"}
    interrupt(lazily(movie, **options), 6)
    np.savez("out.zarr.unfinished/run/psfs.npz", psf=PSF, unchanged=np.zeros((1, 1), bool))
    monkeypatch.setattr(fingerprints, "edition", lambda: "later")
    solved.clear()
    result = lazily(movie, **options)
    bd.write("out.zarr", result, psf="psf.tif")
    assert solved == list(range(8))
    np.testing.assert_array_equal([saved("psf.tif"), result.psf], [PSF, PSF])
    np.testing.assert_allclose(saved(), lazily(movie, effort="quick").image, rtol=1e-4)


@pytest.fixture
def one_sharp_frame():
    """A movie with a frame for which the PSF is far too wide. It is none of those that are checked at once."""
    wide, scene = bd.gaussian_psf((21, 21), 6), scenes.cells(110)
    frames = np.stack([scenes.counted(scene, wide, seed)[0] for seed in range(10)])
    frames[0] = scenes.counted(scene, bd.gaussian_psf((21, 21), 1.8))[0]
    in_memory = bd.deconvolve(frames, wide, axes="TYX")
    result = lazily(frames, wide, restorer="auto")
    assert (in_memory.doubtful, result.doubtful) == (True, False)
    return result, in_memory


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_checks_of_every_frame_reach_the_result_and_the_file(one_sharp_frame, suffix):
    result, in_memory = one_sharp_frame
    with pytest.warns(UserWarning, match="in frame 0"):
        bd.write(f"out.{suffix}", result, psf="psf.tif")
    assert (result.doubtful, result.warnings) == (True, in_memory.warnings)
    for stack in (bd.read(f"out.{suffix}")[0], bd.read("psf.tif")[0]):
        assert (stack.metadata["doubtful"], stack.metadata["warnings"]) == (True, in_memory.warnings)
        assert stack.metadata["recipe"]["measured"] == in_memory.recipe["measured"]
    np.testing.assert_array_equal(saved(f"out.{suffix}"), in_memory.image)


@pytest.mark.parametrize("way", ["compute", "dask", "resumed"])
def test_the_checks_of_every_frame_are_told_however_it_is_solved(one_sharp_frame, way):
    result, in_memory = one_sharp_frame
    if way == "compute":
        result = result.compute()
    elif way == "dask":
        result.image.compute()
    else:
        interrupt(result, 2)
        result._run.restored.reports.pop((0, 0))  # as in another process
        with pytest.warns(UserWarning, match="in frame 0"):
            bd.write("out.zarr", result)
    assert (result.doubtful, result.warnings) == (True, in_memory.warnings)


@pytest.mark.parametrize("cards", range(0, 36, 4))
def test_a_fits_header_grows_for_late_warnings_without_harm_to_the_image(movie, cards):
    movie[0] = 0
    header = "\n".join(f"CARD{index:<4}= {index:20}".ljust(80) for index in range(cards))
    result = bd.deconvolve(bd.Stack(da.from_array(movie), "TYX", metadata={"header": header}), PSF, restorer="wiener")
    with pytest.warns(UserWarning, match="Nothing was recorded in frame 0"):
        bd.write("out.fits", result)
    with fits.open("out.fits") as hdus:
        hdus.verify("exception")
        assert "Nothing was recorded" in str(hdus[0].header["HISTORY"])
        np.testing.assert_array_equal(hdus[0].data, result.image)


@pytest.mark.parametrize("opener", [lambda path: bd.read(path)[0], zarr.open, da.from_zarr])
def test_a_missing_chunk_is_told(movie, opener):
    zarr.create_array("in.zarr", data=movie, chunks=(1, 25, 25), dimension_names="tyx")
    assert not bd.deconvolve(opener("in.zarr"), PSF, axes="TYX").warnings
    shutil.rmtree("in.zarr/c/1/0")
    assert "2 of the input's 32 zarr chunks are missing" in str(
        bd.deconvolve(opener("in.zarr"), PSF, axes="TYX").warnings
    )


OPENERS = {
    "in.zarr": [
        da.from_zarr,
        lambda name: 2 * da.from_zarr(name)[1:, 1:],
        lambda name: zarr.open(f"file://{Path(name).absolute()}"),
        lambda name: zarr.open(name)[:],
    ],
    "in.tif": [
        tifffile.imread,
        lambda name: tifffile.memmap(name, mode="r")[2:],
        lambda name: da.from_array(tifffile.imread(name)),
        lambda name: zarr.open(tifffile.imread(name, aszarr=True), mode="r"),
        lambda name: da.from_delayed(dask.delayed(tifffile.imread)(name), (50, 50), "f4")[2:],
        lambda name: bd.read(name)[0].data[2:],
    ],
    "in.fits": [lambda name: fits.getdata(name, memmap=False)],
    "in.png": [lambda name: bd.read(name)[0].data[2:]],
}


@pytest.mark.parametrize(("name", "index"), [(name, i) for name, each in OPENERS.items() for i in range(len(each))])
def test_an_input_is_never_replaced_however_it_was_opened(movie, name, index):
    image = (movie[0] * 200 / movie[0].max()).astype("u1" if name == "in.png" else "f4")
    zarr.create_array(name, data=image) if name == "in.zarr" else bd.write(name, bd.Stack(image))
    opened = OPENERS[name][index](name)
    result = bd.deconvolve(opened, PSF, restorer="wiener")
    for each in (result, result.compute()):
        with pytest.raises(bd.InputError, match="never overwritten"):
            bd.write(name, each, overwrite=True, dtype=image.dtype)
    np.testing.assert_array_equal(saved(name), image)
    for _ in range(2):
        bd.write("out.tif", result, overwrite=True)
    if isinstance(opened, zarr.Array):
        opened.store.close()


def test_a_result_that_equals_its_input_can_be_replaced():
    result = bd.deconvolve(np.ones((20, 20), np.float32))
    for _ in range(2):
        bd.write("out.tif", result, overwrite=True)
    np.testing.assert_array_equal(saved("out.tif"), 1)


@pytest.mark.parametrize("suffix", ["tif", "zarr", "png"])
@pytest.mark.parametrize(("scale", "offset", "dtype"), [(1, 0, "uint16"), (4000, 1000, "uint8")])
def test_a_type_that_would_flatten_the_image_is_refused(small, suffix, scale, offset, dtype):
    with pytest.raises(bd.InputError, match="would be flattened"):
        bd.write(f"out.{suffix}", bd.Stack(scale * small + offset), dtype=dtype)
    assert not listing()


@pytest.mark.parametrize(("scale", "offset"), [(1e-50, 0), (1, 1e9)])
def test_float32_may_flatten_too(small, scale, offset):
    with pytest.raises(bd.InputError, match=r"would be flattened.*float64"):
        bd.write("out.tif", bd.Stack(scale * small.astype(float) + offset), dtype="float32")


def test_faint_detail_or_one_channel_that_is_flattened_is_told(small):
    stars = small.copy()
    stars[5, 5] = 300
    with pytest.warns(UserWarning, match="Most values differ by less than one step"):
        bd.write("a.tif", bd.Stack(stars), dtype="uint16")
    with pytest.warns(UserWarning, match="Most values in channel 1 differ"):
        bd.write("b.tif", bd.Stack(np.stack([900 * small + 99, small + 1]), "CYX"), dtype="uint16")
    with warnings.catch_warnings(action="error"):
        bd.write("c.tif", bd.Stack((small > 0.5).astype("f4")), dtype="uint8")
        bd.write("d.tif", bd.deconvolve(np.full((30, 30), 100.0), PSF), dtype="uint8")


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_saved_fits_keeps_the_files_mask_and_the_given_one(movie, is_lazy):
    flags, painted = np.zeros(movie.shape, np.int16), np.zeros(movie.shape[1:], bool)
    flags[2, 5:9, 5:9], painted[30, 30] = 512, True
    fits.HDUList([fits.PrimaryHDU(movie), fits.ImageHDU(flags, name="DQ")]).writeto("in.fits")
    stack = bd.read("in.fits")[0] if is_lazy else bd.Stack(movie, "TYX", mask=flags)
    bd.write("out.fits", bd.deconvolve(stack, PSF, exclude=painted, restorer="wiener"))
    np.testing.assert_array_equal(fits.getdata("out.fits", "DQ"), (flags != 0) | painted)
    np.testing.assert_array_equal(bd.read("out.fits")[0].mask, (flags != 0) | painted)


def test_results_of_one_batch_never_share_a_name(movie, capsys):
    bd.write("psf.tif", bd.Stack(PSF))
    fits.HDUList([fits.PrimaryHDU(movie[0]), fits.ImageHDU(movie[1])]).writeto("a.fits")
    fits.writeto("a_0.fits", movie[2] + 5000)
    flags = ["--psf=psf.tif", "--restorer=wiener", "--overwrite", "-o", "out/"]
    assert main(["a.fits", "a_0.fits", "--image=all", *flags]) == 1
    assert "was just saved for a.fits" in capsys.readouterr().err
    assert saved("out/a_0_deconvolved.fits").mean() < 5000
    for name in ("b.tif", "b.zarr"):  # their PSFs would be one file
        bd.write(name, bd.Stack(movie[0]))
    assert main(["b.tif", "b.zarr", *flags]) == 1
    assert "both be saved as out/b_deconvolved_psf.tif" in capsys.readouterr().err.replace(os.sep, "/")


def test_a_batch_looks_at_each_file_a_fixed_number_of_times(movie, monkeypatch):
    looks, real = [], protection.identity_of
    monkeypatch.setattr(protection, "identity_of", lambda path: looks.append(path) or real(path))
    bd.write("psf.tif", bd.Stack(PSF))
    for index in range(12):
        tifffile.imwrite(f"{index}.tif", movie[0, :20, :20])
    counts = []
    for files in (3, 12):
        looks.clear()
        assert (
            main([*(f"{i}.tif" for i in range(files)), "--psf=psf.tif", "--restorer=wiener", "-o", f"out{files}"]) == 0
        )
        counts.append(len(looks) / files)
    assert counts[1] <= counts[0]
