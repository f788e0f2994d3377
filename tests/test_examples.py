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
    names = {}
    for code in re.findall(
        r"```python\n(.*?)```", (ROOT / "docs" / f"tutorial-{page}.md").read_text("utf-8"), re.DOTALL
    ):
        exec(code, names)
    figures = names["found"].figures
    assert figures["resolution_after_px"][0] < 0.8 * figures["resolution_before_px"][0]
    assert bd.read(name.replace(".", "_sharp.", 1))[0].data.shape == layer.data.shape
