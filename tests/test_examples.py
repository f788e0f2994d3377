"""The scripts in `examples`, and the README's code. The cluster's example is run with the other cluster tests."""

import doctest
import inspect
import re
import runpy
import shutil
import sys
from pathlib import Path

import napari
import numpy as np
import pytest
import scenes

import napari_blinddeconv as bd
import recordings as rec
from napari_blinddeconv.cli.main import main

ROOT = Path(__file__).parents[1]


def test_the_viewer_session(viewer):
    runpy.run_path(str(ROOT / "examples" / "viewer_session.py"))
    result = viewer.layers["stars deconvolved"]
    assert result.metadata["recipe"]["arrays"] == ["exclude"]
    assert result.data.max() > 3 * viewer.layers["stars"].data.max()


def test_the_batch(small, tmp_path, monkeypatch, capsys):
    for name in ("a.tif", "c.fits"):
        bd.write(tmp_path / "in" / name, bd.Stack(small))
    (tmp_path / "in" / "b.tif").touch()
    monkeypatch.setattr(sys, "argv", ["batch.py", f"{tmp_path}/in", f"{tmp_path}/out"])
    runpy.run_path(str(ROOT / "examples" / "batch.py"), run_name="__main__")
    assert "b.tif is empty" in capsys.readouterr().out
    first, second = (bd.read(tmp_path / "out" / f"{name}.ome.tif")[0].data for name in "ac")
    np.testing.assert_allclose(first, second, atol=1e-4)
    assert scenes.rms(np.asarray(first) - small) > 0.01


def test_the_readme(small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bd.write("blurred.tif", bd.Stack(small))
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL):
        exec(code, {})
    np.testing.assert_array_equal(bd.read("sharp.ome.tif")[0].data, bd.deconvolve(small).image)


@pytest.mark.parametrize("name", [name for name in bd.__all__ if inspect.isfunction(getattr(bd, name))])
def test_each_public_function_has_an_example_that_runs(small, psf, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    result = bd.deconvolve(small, method="map-admm", effort="quick")
    bd.write("result.tif", result)
    bd.write("bead.tif", bd.Stack(np.pad(psf, 3)))
    shutil.copy(ROOT / "tests" / "stored" / "psf_field_1.tif", "psf_field.tif")
    names = {"bd": bd, "napari": napari, "image": small, "result": result}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(getattr(bd, name)), names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, bool(attempted)) == (0, True)


def test_the_reference_is_that_of_the_code():
    script = runpy.run_path(str(ROOT / "scripts" / "reference.py"))
    assert script["PAGE"].read_text() == script["page"](), "Run: python scripts/reference.py"


@pytest.mark.parametrize(
    ("page", "sample", "name"), [("stack", "stack", "fibres.ome.tif"), ("stars", "stars", "stars.fits")]
)
def test_the_tutorials(viewer, tmp_path, monkeypatch, page, sample, name):
    monkeypatch.chdir(tmp_path)
    (layer,) = viewer.open_sample("napari-blinddeconv", sample)
    layer.save(name, plugin="napari-blinddeconv")
    names = followed(f"tutorial-{page}.md")
    figures = names["found"].figures
    assert figures["resolution_after_px"][0] < 0.8 * figures["resolution_before_px"][0]
    assert bd.read(name.replace(".", "_sharp.", 1))[0].data.shape == layer.data.shape


def followed(page):
    """The names that a tutorial's commands and code leave, in their order."""
    names = {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL):
        if language == "sh":
            assert main(code.split()[1:]) == 0
        else:
            exec(code, names)
    return names


def test_the_tutorial_of_a_plate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rec.save_plate("screen.zarr", wells=("A/1", "B/2"), fields=1)
    names = followed("tutorial-plate.md")
    assert len({row["PSF FWHM"] for row in names["rows"]}) == 1
    assert list(names["means"].values()) == pytest.approx(
        [float(f.data.mean()) for f in bd.read("screen.zarr")], rel=0.03
    )


def test_the_tutorial_of_exposures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    places = np.array(rec.scattered())
    for number, shift in enumerate([(0, 0), (3.3, -2.1), (-4.6, 1.5)]):
        bd.write(f"night/{number}.fits", bd.Stack(rec.exposed(200 + rec.starlight(places + shift), number)))
    result = followed("tutorial-exposures.md")["result"]
    assert result.resolution < 0.6 * result.details[0]["fwhm_px"][0]
    np.testing.assert_allclose(np.asarray(bd.read("deep_again.fits")[0].data), result.image, rtol=0.02, atol=3)
