"""Recipes, and the files that released versions wrote. Samples in `stored/` are added to, never changed."""

import json
import shutil
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr

import napari_blinddeconv as bd
from napari_blinddeconv.cli.main import main

STORED = Path(__file__).parents[1] / "stored"


def test_a_recipe_survives_json_and_replays_the_run(small):
    method = bd.MapAdmm(exponent=np.float32(0.75), alternations=3)
    result = bd.deconvolve(small, method=method, psf_size=np.int64(9), strength=2, spacing=np.array([0.1, 0.2]))
    replayed = bd.replay(json.loads(json.dumps(result.recipe, allow_nan=False)), small)
    np.testing.assert_array_equal(replayed.image, result.image)
    assert not np.array_equal(bd.deconvolve(small).image, result.image)


def test_a_recipe_asks_for_the_arrays_that_it_was_made_with(small, psf):
    result = bd.deconvolve(small, psf)
    with pytest.raises(bd.InputError, match="Pass psf= again"):
        bd.replay(result.recipe, small)
    np.testing.assert_array_equal(bd.replay(result.recipe, small, psf).image, result.image)


@pytest.mark.parametrize(
    ("recipe", "cause"),
    [([], "not a recipe"), ({"format": 99, "options": {}}, "Upgrade"), ({"format": 1, "options": {"x": 1}}, "'x'")],
)
def test_a_foreign_recipe_is_refused(small, recipe, cause):
    with pytest.raises(bd.InputError, match=cause):
        bd.replay(recipe, small)


def test_recipe_format_1_replays_with_all_its_choices(small):
    recipe = json.loads((STORED / "recipe_1.json").read_text())
    used = bd.replay(recipe, small).recipe["options"]
    for name, value in recipe["options"].items():
        assert value.items() <= used[name].items() if isinstance(value, dict) else used[name] == value


def test_tiff_format_1_opens_whole_and_its_psf_can_be_used(small, tmp_path):
    result, psf = (bd.read(STORED / name)[0] for name in ("result_1.tif", "result_1_psf.tif"))
    assert (result.data.shape, result.axes, result.spacing) == ((32, 36), "YX", pytest.approx((0.1, 0.1)))
    assert (result.metadata["kind"], psf.metadata["kind"]) == ("result", "psf")
    assert result.metadata["recipe"] == json.loads((STORED / "recipe_1.json").read_text())
    tifffile.imwrite(tmp_path / "in.tif", small)
    assert main([f"{tmp_path}/in.tif", "-o", f"{tmp_path}/out.tif", "--psf", f"{STORED}/result_1_psf.tif"]) == 0
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), bd.deconvolve(small, psf.data).image)


def frames():
    """The input of the stored results and of the unfinished run."""
    return np.arange(3 * 12 * 16, dtype=np.uint16).reshape(3, 12, 16) ** 2 % 101


@pytest.mark.parametrize("name", ["result_1.ome.tif", "result_1.fits", "result_1.ome.zarr"])
def test_results_of_format_1_open_whole(name):
    (stack,) = bd.read(STORED / name)
    assert (stack.axes, stack.spacing, stack.data.dtype) == ("TYX", (0.1, 0.2), np.float32)
    np.testing.assert_array_equal(stack.data, tifffile.imread(STORED / "result_1.ome.tif"))
    assert (stack.metadata["kind"], stack.metadata["optics"]["na"]) == ("result", 0.9)
    assert bd.replay(STORED / name, frames(), np.ones((3, 3))).recipe["options"]["strength"] == 2


def test_an_xisf_result_of_format_1_opens_whole():
    (stack,) = bd.read(STORED / "result_1.xisf")
    assert (stack.axes, stack.spacing, stack.metadata["recipe"]["options"]["strength"]) == ("YX", (0.1, 0.2), 2)
    assert np.asarray(stack.data).mean() == pytest.approx(frames()[0].mean(), rel=0.05)


def test_an_unfinished_run_of_format_1_is_finished_and_keeps_its_tiles(tmp_path):
    begun = shutil.copytree(STORED / "run_1.ome.zarr.unfinished", tmp_path / "run.ome.zarr.unfinished")
    zarr.open_array(begun / "0", mode="r+")[0, 0, 0] = -7
    result = bd.deconvolve(da.from_array(frames()), np.ones((3, 3)), axes="TYX", strength=2)
    bd.write(tmp_path / "run.ome.zarr", result)
    data = np.asarray(bd.read(tmp_path / "run.ome.zarr")[0].data)
    assert (data[0, 0, 0], begun.exists()) == (-7, False)
    np.testing.assert_array_equal(data[1:], result.image[1:])


def test_an_unfinished_run_is_finished_though_its_files_mask_was_not_read_then(tmp_path):
    begun = shutil.copytree(STORED / "run_1.ome.zarr.unfinished", tmp_path / "run.ome.zarr.unfinished")
    zarr.open_array(begun / "0", mode="r+")[0, 0, 0] = -7
    image, flags = da.from_array(frames()), frames() == frames().max()
    painted = bd.deconvolve(image, np.ones((3, 3)), axes="TYX", strength=2, exclude=flags)
    with pytest.raises(bd.InputError, match="another input"):
        bd.write(tmp_path / "run.ome.zarr", painted)
    bd.write(tmp_path / "run.ome.zarr", bd.deconvolve(bd.Stack(image, "TYX", mask=flags), np.ones((3, 3)), strength=2))
    assert bd.read(tmp_path / "run.ome.zarr")[0].data[0, 0, 0] == -7
