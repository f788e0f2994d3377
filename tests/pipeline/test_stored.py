"""Recipes, and the files that released versions wrote. Samples in `stored/` are added to, never changed."""

import json
import shutil
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from scipy import ndimage

import napari_blinddeconv as bd
from napari_blinddeconv.cli.main import main
from napari_blinddeconv.io import plates

STORED = Path(__file__).parents[1] / "stored"
RUN = {"psf": np.ones((3, 3)), "axes": "TYX", "strength": 2}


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


@pytest.mark.parametrize("version", [1, 2])
def test_an_unfinished_run_of_an_earlier_release_is_finished_with_new_tiles(tmp_path, version, monkeypatch):
    monkeypatch.setattr("napari_blinddeconv.pipeline.fingerprints.edition", lambda: "later")
    begun = shutil.copytree(STORED / f"run_{version}.ome.zarr.unfinished", tmp_path / "run.ome.zarr.unfinished")
    zarr.open_array(begun / "0", mode="r+")[0, 0, 0] = -7
    image = da.from_array(frames())
    for other in ({"exclude": frames() == frames().max()}, {"strength": 3}, {"image": image + 1}):
        with pytest.raises(bd.InputError, match="another input or other options"):
            bd.write(tmp_path / "run.ome.zarr", bd.deconvolve(**{"image": image, **RUN} | other))
    result = bd.deconvolve(image, **RUN)
    bd.write(tmp_path / "run.ome.zarr", result)
    np.testing.assert_array_equal(bd.read(tmp_path / "run.ome.zarr")[0].data, result.image)
    assert not begun.exists()


def test_a_blind_run_of_format_1_keeps_its_psf(tmp_path):
    begun = shutil.copytree(STORED / "run_1_blind.ome.zarr.unfinished", tmp_path / "run.ome.zarr.unfinished")
    with np.load(begun / "run" / "psfs.npz") as arrays:
        stored = dict(arrays)
    psf = stored["psf"] = stored["psf"] ** 2 / (stored["psf"] ** 2).sum()  # none that this release would find
    np.savez(begun / "run" / "psfs.npz", **stored)
    image = ndimage.uniform_filter(frames().repeat(5, 1).repeat(5, 2), (1, 3, 3))
    options = {"axes": "TYX", "restorer": "wiener", "defects": None}
    result = bd.deconvolve(da.from_array(image), method="map-admm", psf_size=5, **options)
    bd.write(tmp_path / "run.ome.zarr", result, psf=tmp_path / "psf.tif")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "psf.tif"), psf)
    assert result.details[0]["blur"] == "free-form"
    expected = bd.deconvolve(image, psf, **options).image
    np.testing.assert_allclose(bd.read(tmp_path / "run.ome.zarr")[0].data, expected, atol=1e-3)


def test_a_plate_of_format_1_opens_and_is_known_as_a_result():
    path = Path(__file__).parents[1] / "stored" / "plate_1.ome.zarr"
    (field,) = bd.read(path)
    assert (field.metadata["plate_field"], field.metadata["batch"]["format"], field.data.shape) == (
        "A/1/0",
        1,
        (16, 16),
    )
    assert plates.is_result(path)
