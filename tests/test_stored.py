"""Recipes, and the files that released versions wrote. Samples in `stored/` are added to, never changed."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile

import napari_blinddeconv as bd
from napari_blinddeconv.cli.main import main

STORED = Path(__file__).parent / "stored"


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
