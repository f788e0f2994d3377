"""From opening a file to a result that can be seen, trusted and saved, in a window of 1440 x 900."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scenes
from astropy.table import Table
from qtpy.QtWidgets import QLabel

import napari_blinddeconv as bd
import recordings as rec
from napari_blinddeconv import demo

PLUGIN = "napari-blinddeconv"
SEEING = bd.moffat_psf((21, 21), 4)


@pytest.fixture
def panel(viewer, opened):
    viewer.window.resize(1440, 900)
    return opened("Deconvolve")


@pytest.fixture
def open_file(viewer, tmp_path):
    def write_and_open(name, *arguments, **more):
        bd.write(tmp_path / name, bd.Stack(*arguments, **more))
        return viewer.open(tmp_path / name, plugin=PLUGIN)

    return write_and_open


@pytest.fixture(scope="module")
def cells():
    return scenes.counted(scenes.cells(), SEEING)[0]


def shown(layer):
    low, high = layer.contrast_limits
    return ((np.asarray(layer.data) - low) / (high - low)).clip(0, 1) ** layer.gamma


def test_a_stack_is_not_burnt_out_and_keeps_its_sliders(viewer, panel, press):
    (source,) = viewer.open_sample(PLUGIN, "stack")
    source.contrast_limits, steps = (100, source.data.max() / 2), viewer.dims.nsteps
    press(panel, panel.run)
    result = viewer.layers[-1]
    assert (shown(result) == 1).mean() < 0.002
    assert (source.contrast_limits, viewer.dims.nsteps, len(viewer.layers)) == (result.contrast_limits, steps, 2)


def test_a_fits_image_lies_as_in_ds9_for_as_long_as_it_is_open(viewer, open_file):
    image = np.zeros((40, 60), np.float32)
    image[:10] = 1  # the first rows
    (layer,) = open_file("sky.fits", image)
    shot = viewer.screenshot(flash=False)[..., 0]
    assert np.nonzero(shot > 200)[0].mean() > 0.6 * len(shot)
    assert tuple(layer.data_to_world((3, 4))) == (3, 4)
    viewer.layers.remove(layer)
    open_file("cells.tif", image)
    assert np.nonzero(viewer.screenshot(flash=False)[..., 0] > 200)[0].mean() < 0.4 * len(shot)


def test_a_skys_stars_are_measured_shown_and_saved(viewer, panel, press, click, open_file, choose_file, tmp_path):
    places = rec.scattered()
    light = 200 + rec.starlight(places)
    (layer,) = open_file("sky.fits", rec.exposed(light), variance=light)
    layer.translate = 100, 50
    panel.positions.value = viewer.add_points([(133, 83)])
    assert panel.job().stack.variance is not None
    panel.settings.controls["star_size"].value = 3
    press(panel, panel.run)
    for button in (panel.outcome.stars, panel.outcome.starless, panel.outcome.sources):
        click(button)
    image, stars, starless, points = viewer.layers[-4:]
    np.testing.assert_allclose(stars.data + starless.data, image.data, rtol=1e-5)
    assert np.median(rec.star_shapes(image.data, places, 3)[1]) == pytest.approx(3, rel=0.05)
    assert (len(points.data), tuple(points.data_to_world(points.data[0]))) == (len(places) + 1, (133, 83))
    panel.outcome.repeats.value = 2
    press(panel, panel.outcome.assess)
    for name, button in (("stars.csv", panel.outcome.table), ("sharp.fits", panel.outcome.save)):
        choose_file(tmp_path / name)
        assert "Saved" in press(panel, button)
    for table in (Table.read(tmp_path / "stars.csv"), Table.read(tmp_path / "sharp.fits", "SOURCES")):
        np.testing.assert_array_equal(table["flux"], points.features["flux"])
    assert bd.read(tmp_path / "sharp.fits")[0].variance is not None


def test_a_sky_is_stretched_when_it_is_opened_and_when_it_is_sharpened(viewer, panel, press, open_file):
    sky = rec.exposed(200 + rec.starlight(rec.scattered()))
    (layer,) = open_file("sky.fits", sky)
    assert np.median(shown(layer)) > 0.1
    np.testing.assert_array_equal(layer.data, sky)
    panel.image.value = plain = viewer.add_image(sky)
    assert np.median(shown(plain)) < 0.03
    press(panel, panel.run)
    assert np.median(shown(viewer.layers[-1])) > 0.1


def test_a_burst_is_offered_for_fusing_and_saved_as_one_image(panel, press, open_file, choose_file, cells, tmp_path):
    open_file("burst.tif", np.random.default_rng(0).poisson([cells[:80, :80].clip(0)] * 4).astype("u2"), "TYX", 0.2)
    assert panel.assumptions.line.text() == "4 frames: fuse them?"
    press(panel, panel.assumptions.remedy)
    press(panel, panel.run)
    choose_file(tmp_path / "out.ome.tif")
    assert "Saved" in press(panel, panel.outcome.save)
    (saved,) = bd.read(tmp_path / "out.ome.tif")
    assert (saved.axes, saved.spacing, saved.metadata["recipe"]["options"]["frames"]) == ("YX", (0.2, 0.2), "fuse")
    assert bd.read(tmp_path / "out_psf.tif")[0].metadata["kind"] == "psf"
    choose_file(tmp_path / "burst.tif")
    assert "never overwritten" in press(panel, panel.outcome.save)


def test_each_channels_psf_is_in_the_panel_and_becomes_a_layer_on_request(viewer, panel, press, open_file, cells):
    open_file("two.tif", np.stack([cells, cells.T]), "CYX", metadata={"channel_names": ["DNA", "actin"]})
    panel.channels.value = True
    press(panel, panel.run)
    cards = [label.text().split("\n")[0] for label in panel.outcome.cards.findChildren(QLabel) if label.text()]
    assert (cards, len(viewer.layers)) == (["DNA", "actin"], 4)
    press(panel, panel.outcome.psf_layers[1])
    assert viewer.layers[-1].name == "two actin PSF"


def test_typed_optics_stay_with_their_layer_and_reach_the_result_and_the_psf_maker(viewer, panel, opened, press, cells):
    first, other = viewer.add_image(cells), viewer.add_image(cells)
    panel.image.value = first
    assert panel.assumptions.line.text().startswith("No pixel size or optics")
    assert panel.assumptions.line.heightForWidth(panel.assumptions.line.width()) <= panel.assumptions.line.height()
    press(panel, panel.assumptions.remedy)
    assert panel.settings.controls["spacing"].native.isVisible()
    panel.settings.controls["spacing"].value, panel.settings.optics.value = 0.1, {"na": 0.7, "wavelength_nm": 520}
    panel.image.value = other
    assert panel.arguments() == {}
    panel.image.value = first
    assert panel.arguments() == {"spacing": 0.1, "optics": {"na": 0.7, "wavelength_nm": 520}}
    press(panel, panel.marking.new_mask)
    press(panel, panel.run)
    for layer in (first, panel.exclude.value, viewer.layers[-1]):
        assert (layer.scale.tolist(), str(layer.units[0])) == ([0.1, 0.1], "micrometer")
    maker = opened("PSF").maker
    assert (list(maker.spacing.value), maker.optics.value["na"]) == ([0.1, 0.1], 0.7)


def test_a_microscope_is_saved_and_a_stored_one_still_opens(viewer, opened, press, cells, tmp_path, monkeypatch):
    shutil.copy(Path(__file__).parents[2] / "stored" / "microscopes_1.json", tmp_path / "microscopes.json")
    viewer.window.resize(1440, 900)
    viewer.add_image(cells)
    panel = opened("Deconvolve")
    panel.presets.choice.value = "Widefield 60x"
    assert panel.arguments() == {"spacing": [0.1, 0.1], "optics": {"na": 1.2, "wavelength_nm": 520}}
    monkeypatch.setattr("qtpy.QtWidgets.QInputDialog.getText", lambda *_, **__: ("Confocal", True))
    press(panel, panel.presets.save)
    assert type(panel)(viewer).presets.choice.choices == (None, "Confocal", "Widefield 60x")


def test_a_new_file_is_followed_and_a_hidden_layer_is_not_chosen(viewer, panel, open_file, cells):
    open_file("old.tif", cells)
    panel.runner.say("Done.")
    (new,) = open_file("new.tif", cells)
    assert (panel.image.value, panel.runner.status.text()) == (new, "")
    new.visible = False
    assert type(panel)(viewer).image.value.name == "old"


def test_fields_show_their_start_and_lists_their_whole_names(viewer, panel, qtbot, click, cells):
    viewer.add_image(np.stack([cells] * 2), name="a long name " * 5, scale=(0.299999, 0.0645161, 0.0645161))
    assert panel.settings.controls["spacing"].native.text() == "0.3 x 0.0645 x 0.0645"
    box = panel.image.native
    click(box)
    assert box.view().width() > box.fontMetrics().horizontalAdvance(box.currentText())
    box.hidePopup()


def test_the_demo_shows_the_whole_image(viewer, qtbot):
    viewer.window.resize(1440, 900)
    demo.show_sample(viewer)
    qtbot.wait(500)
    assert viewer.layers[0].corner_pixels.tolist() == [[0, 0], [n - 1 for n in viewer.layers[0].data.shape]]


def test_compare_gives_no_residual_to_a_method_that_changed_nothing(viewer, panel, opened, press):
    viewer.add_image(scenes.blurred(scenes.photo(), np.ones((1, 1)))[0])
    compare = opened("Compare")
    for name, tick in compare.methods.items():
        tick.value = name == "auto"
    press(compare, compare.compare)
    assert "found no blur" in compare.scores["auto"].text()
    assert "residual" not in compare.scores["auto"].text()


def test_a_result_is_flipped_assessed_and_reported(viewer, panel, press, choose_file, cells, tmp_path):
    viewer.add_image(cells, name="cells")
    press(panel, panel.run)
    press(panel, panel.before_after.flip)
    assert not viewer.layers["cells deconvolved"].visible
    panel.outcome.repeats.value = 2
    assert "FWHM of edges after" in press(panel, panel.outcome.assess)
    assert np.nanstd(viewer.layers["cells residual"].data) == pytest.approx(1, abs=0.25)
    assert viewer.layers["cells standard error"].data.mean() > 0
    choose_file(tmp_path / "report.html")
    press(panel, panel.outcome.report)
    assert "Median standard error" in (tmp_path / "report.html").read_text(encoding="utf-8")


CLOSING = """
import napari
from qtpy.QtCore import QTimer
from napari_blinddeconv.solver import restoration
from napari_blinddeconv.solver.numerics import heartbeat

def endless(*_):
    while True:
        heartbeat.beat()

def close_once_it_runs():
    if panel.runner.status.text().startswith("Restoring"):
        timer.stop()
        print("closing", flush=True)
        viewer.close()

restoration.restore = endless
viewer = napari.Viewer()
viewer.window.resize(1440, 900)
viewer.open_sample("napari-blinddeconv", "stars")
panel = viewer.window.add_plugin_dock_widget("napari-blinddeconv", "Deconvolve")[1].panel
panel.run.native.click()
timer = QTimer(interval=100, timeout=close_once_it_runs)
timer.start()
napari.run()
"""


def test_closing_the_window_during_a_run_ends_the_program_quietly():
    done = subprocess.run([sys.executable, "-c", CLOSING], capture_output=True, text=True, timeout=200, check=False)
    assert (done.returncode, done.stdout.split()[-1:]) == (0, ["closing"])
    assert "Traceback" not in done.stderr


def test_a_widget_starts_compiling_only_if_nothing_is_cached(tmp_path):
    check = (
        "from napari_blinddeconv.gui.widgets.warming import compile_in_background as start;"
        "process = start(); print(process is not None and process.poll() is None)"
    )
    bd.deconvolve(scenes.photo(40), np.ones((3, 3)))  # fills the usual cache
    for more, expected in (({"NUMBA_CACHE_DIR": str(tmp_path)}, "True"), ({}, "False")):
        assert (
            subprocess.check_output([sys.executable, "-c", check], env=os.environ | more, text=True).strip() == expected
        )
