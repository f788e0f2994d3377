"""A folder of frames, whose files each keep what is their own."""

from pathlib import Path

import numpy as np
import pytest
import scenes
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from scipy import ndimage

import napari_blinddeconv as bd
from napari_blinddeconv.cli.main import main

PSF = bd.gaussian_psf((11, 11), 3)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("run").mkdir()


@pytest.fixture(scope="module")
def image():
    return scenes.counted(scenes.cells(80), PSF)[0].astype(np.float32)


def save(name, values, *extensions, **cards):
    header = fits.Header({key.replace("_", "-"): value for key, value in cards.items()})
    fits.HDUList([fits.PrimaryHDU(values, header), *extensions]).writeto(f"run/{name}.fits")


@pytest.mark.parametrize("axes", ["TYX", "CYX"])
def test_each_file_is_solved_as_it_is_alone(image, axes):
    flags, level = np.zeros(image.shape, np.uint8), float(np.quantile(image, 0.97))
    flags[20:24, 20:24] = 4
    save(0, image, SATURATE=level)
    save(1, np.where(flags, 9000, image), fits.ImageHDU(flags, name="DQ"), GAIN=20.0)
    save(2, image, SATURATE=1e6, GAIN=1.0)
    together = bd.deconvolve(bd.read("run")[0], PSF, axes=axes).compute()
    for index, frame in enumerate(together.image):
        np.testing.assert_array_equal(frame, bd.deconvolve(bd.read(f"run/{index}.fits")[0], PSF).image)
    assert together.recipe["measured"]["saturation_levels"] == [level, None, 1e6]
    assert " 1 does not fit the stated gain of 20 " in str(together.warnings)
    overruled = bd.deconvolve(bd.read("run")[0], PSF, axes=axes, saturation=None)
    assert overruled.recipe["measured"]["saturation_levels"] == [None] * 3


def test_each_files_time_and_cards_reach_the_saved_result(image):
    times = [f"2026-03-01T23:59:{second}" for second in (10, 20, 50)]
    for index, time in enumerate(times):
        save(f"é{index}", image, DATE_OBS=time, EXPTIME=5 + index, OBJECT="M 13")
    result = bd.deconvolve(bd.read("run")[0], PSF, restorer="wiener")
    bd.write("a.fits", result)
    bd.write("a.ome.tif", result)
    table = fits.getdata("a.fits", "FRAMES")
    assert (table.names, table["DATE-OBS"].tolist()) == (["FILE", "DATE-OBS", "EXPTIME"], times)
    assert table["EXPTIME"].tolist() == [5, 6, 7]
    planes = tifffile.xml2dict(tifffile.tiffcomment("a.ome.tif"))["OME"]["Image"]["Pixels"]["Plane"]
    assert [plane["DeltaT"] for plane in planes] == [0, 10, 40]
    assert [(file["name"], file["time"]) for file in bd.read("a.fits")[0].metadata["files"]] == [
        (f"é{index}.fits", time) for index, time in enumerate(times)
    ]
    assert "time_step_s" not in result.metadata


def test_files_at_even_times_have_a_time_step(image):
    for index in range(3):
        tifffile.imwrite(f"run/{index}.tif", image, datetime=f"2026:03:01 10:0{index}:00")
    assert bd.read("run")[0].metadata["time_step_s"] == 60


def test_further_images_make_further_stacks(image):
    save(0, image, fits.ImageHDU(image + 1, name="CHIP2"))
    save(1, image, fits.ImageHDU(image[:9], name="GUIDER"), fits.ImageHDU(image + 2, name="CHIP2"))
    first, chips, guider = bd.read("run")
    assert (len(first.data), chips.name, guider.data.shape[:2]) == (2, "run CHIP2 1", (1, 9))
    np.testing.assert_array_equal(chips.data, [image + 1, image + 2])


def test_files_with_other_bayer_patterns_are_no_frames_of_one_stack(image):
    save(0, image, BAYERPAT="RGGB")
    save(1, image, BAYERPAT="BGGR")
    with pytest.raises(bd.InputError, match=r"1\.fits has the Bayer pattern BGGR"):
        bd.read("run")


@pytest.mark.parametrize(
    ("output", "flags"), [("0a.png", "--frames fuse"), ("sharp.fits", ""), ("a.jpg", "--frames fuse"), ("a.zarr", "")]
)
def test_nothing_that_was_saved_in_the_folder_becomes_a_frame(image, output, flags):
    frames = [(image * 200 / image.max()).astype(np.uint8) + index for index in range(3)]
    for index, frame in enumerate(frames):
        bd.write(f"run/{index}.png", bd.Stack(frame))
    bd.write("psf.tif", bd.Stack(PSF))
    for _ in range(2):
        assert main(f"run -o run/{output} --psf psf.tif --picture --overwrite {flags}".split()) == 0
    np.testing.assert_array_equal(bd.read("run")[0].data, frames)
    assert main(["run", "-o", "run/1.png", "--frames", "fuse", "--overwrite"]) == 1


def test_a_folder_of_results_alone_opens_without_their_psfs(image):
    for index in range(2):
        bd.write(f"run/{index}.tif", bd.deconvolve(image, PSF, restorer="wiener"), psf=f"run/{index}_psf.tif")
    assert bd.read("run")[0].data.shape == (2, *image.shape)


def drifting_frames(count, drift):
    """Frames with their true WCS, and the stars' coordinates."""
    rng = np.random.default_rng(3)
    places = np.indices((3, 3)).reshape(2, -1).T * 26 + 38 + rng.uniform(-7, 7, (9, 2))
    fluxes, (y, x), frames = rng.uniform(3e3, 2e4, 9), np.indices((128, 128)), []
    for number in range(count):
        moved = (number / (count - 1) - 0.5) * np.array(drift) + rng.uniform(-0.5, 0.5, 2)
        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [31, 46], [-3e-4, 3e-4]
        wcs.wcs.crpix = 64 + moved[::-1]
        stars = (
            f * np.exp(-((y - a) ** 2 + (x - b) ** 2) / 6) for f, (a, b) in zip(fluxes, places + moved, strict=True)
        )
        frames.append((rng.poisson(300 + sum(stars)).astype("f4"), wcs.to_header()))
    return frames, wcs.pixel_to_world_values(*(places + moved).T[::-1])


def error_of_the_wcs(path, world):
    image, header = fits.getdata(path, header=True)
    stated, errors = np.transpose(WCS(header).celestial.world_to_pixel_values(*world)[::-1]), []
    smooth = ndimage.gaussian_filter(image - np.median(image), 2)
    for place in stated:
        y, x = np.rint(place).astype(int) - 5
        star = smooth[y : y + 11, x : x + 11]
        star = (star - star.max() / 3).clip(0)
        errors.append(np.hypot(*(np.add(ndimage.center_of_mass(star), (y, x)) - place)))
    return np.median(errors)


@pytest.mark.parametrize("form", ["folder", "first is clouded", "one is solved", "sharpest half", "cube"])
def test_the_wcs_of_a_fused_result_is_true(form):
    frames, world = drifting_frames(6, (14, -25))
    if form == "first is clouded":
        frames[0] = np.random.default_rng(0).poisson(300, (128, 128)).astype("f4"), frames[0][1]
    for index, (values, header) in enumerate(frames):
        fits.writeto(f"run/{index}.fits", values, header if form != "one is solved" or index == 4 else None)
    fits.writeto("cube.fits", np.stack([values for values, _ in frames]), frames[0][1])
    stack = bd.read("cube.fits" if form == "cube" else "run")[0]
    bd.write("a.fits", bd.deconvolve(stack, frames="fuse", effort="quick", keep=0.5 if "half" in form else "auto"))
    assert error_of_the_wcs("a.fits", world) < 0.2


def test_a_fused_result_that_matches_no_solved_frame_has_no_wcs():
    frames, _ = drifting_frames(5, (3, 3))
    fits.writeto("run/0.fits", np.random.default_rng(0).poisson(300, (128, 128)).astype("f4"), frames[0][1])
    for index, (values, _) in enumerate(frames[1:], 1):
        fits.writeto(f"run/{index}.fits", values)
    result = bd.deconvolve(bd.read("run")[0], PSF, frames="fuse", effort="quick")
    assert ("CRVAL1" in result.metadata["header"], "Plate-solve" in str(result.warnings)) == (False, True)


def test_a_fused_fits_is_masked_only_where_no_frame_saw_anything():
    frames, _ = drifting_frames(3, (0, 12))
    flags = np.zeros((128, 128), np.uint8)
    flags[10:12, 40:60] = 1
    for index, (values, _) in enumerate(frames):
        save(index, values, fits.ImageHDU(flags, name="DQ"))
    bd.write("a.fits", bd.deconvolve(bd.read("run")[0], PSF, frames="fuse", effort="quick"))
    rows, columns = fits.getdata("a.fits", "DQ").nonzero()
    assert set(rows) <= {10, 11}
    assert (columns.min(), columns.max()) == pytest.approx((46, 53), abs=1)
