"""The Deconvolve widget's real controls, in a real napari window."""

import threading
from dataclasses import fields

import dask.array as da
import numpy as np
import pytest
import scenes
from qtpy.QtCore import Qt, QThreadPool
from qtpy.QtWidgets import QAbstractButton, QApplication, QLabel, QSlider

import napari_blinddeconv as bd
from napari_blinddeconv.gui.widgets.settings import Settings
from napari_blinddeconv.pipeline.options import OPTIONS
from napari_blinddeconv.pipeline.recipe import plain
from napari_blinddeconv.pipeline.restore import Restored
from napari_blinddeconv.solver import estimation, restoration
from napari_blinddeconv.solver.estimators import ESTIMATORS
from napari_blinddeconv.solver.model.parameters import chosen
from napari_blinddeconv.solver.numerics import heartbeat
from napari_blinddeconv.solver.restorers import RESTORERS


@pytest.fixture
def panel(opened):
    return opened("Deconvolve")


@pytest.fixture
def quick(panel):
    """The panel, set to a method that takes little time."""
    for name, value in {"method": "map-admm", "psf_size": 13}.items():
        panel.settings.controls[name].value = value
    return panel


@pytest.fixture
def held(monkeypatch):
    """Holds the restoration, which goes on reporting, until this event is set."""
    release, real = threading.Event(), restoration.restore

    def slow(*arguments):
        heartbeat.expect(100)
        heartbeat.beat(1)
        heartbeat.beat(54)  # half of the way
        while not release.wait(0.01):
            heartbeat.beat()
        return real(*arguments)

    monkeypatch.setattr(restoration, "restore", slow)
    monkeypatch.setattr(Restored, "check_early", lambda *_: None)  # or that would be held, before the tiles
    yield release
    release.set()


def names(viewer):
    return [layer.name for layer in viewer.layers]


def typing(qtbot, control, text):
    control.native.clear()
    qtbot.keyClicks(control.native, text)


def test_at_first_little_is_shown_and_each_sample_is_sharpened_by_one_click(viewer, panel, press):
    shown = [each.text() for kind in (QLabel, QAbstractButton) for each in panel.findChildren(kind) if each.isVisible()]
    assert {"Image", "It is", "Mask", "Region", "PSF", "Strength", "Preview", "Run"} <= set(shown)
    assert not {"Effort", "Memory", "NA", "Cancel"} & set(shown)
    for key, kind in {"clock": "free-form", "stars": "point sources", "stack": "fitted", "burst": "Each frame"}.items():
        viewer.layers.clear()
        (source,) = viewer.open_sample("napari-blinddeconv", key)
        assert kind in press(panel, panel.run)
        assert names(viewer) == [source.name, f"{source.name} deconvolved"]
        before, after = (np.abs(np.diff(layer.data.astype(float))).max() for layer in viewer.layers[:2])
        assert after > 1.4 * before
        assert (viewer.layers[1].colormap, viewer.layers[1].contrast_limits) == (
            source.colormap,
            source.contrast_limits,
        )


def test_every_option_and_parameter_has_a_control_with_its_default_and_a_tooltip(panel, qtbot):
    controls = panel.settings.controls
    assert set(controls) | {"optics"} == set(OPTIONS)
    for name, control in controls.items():
        assert control.value == OPTIONS[name].default
        widget = getattr(control, "choice", getattr(control, "slider", control))
        assert panel.isAncestorOf(widget.native)
        tooltip = widget.native.toolTip() or widget.tooltip  # a slider's is on an inner widget
        assert tooltip == (OPTIONS[name].tooltip or OPTIONS[name].doc)
    assert panel.arguments() == {}
    for option, table in {"method": ESTIMATORS, "restorer": RESTORERS}.items():
        for name, kind in table.items():
            controls[option].choice.value = name
            form = controls[option].parameters
            assert list(form.controls) == [declared.name for declared in fields(kind)]
            assert plain(chosen(option, {"name": name, **form.everything}, table)) == plain(kind())
            assert all(getattr(each, "choice", each).native.toolTip() for each in form.controls.values())
    typing(qtbot, controls["restorer"].parameters.controls["constant"], "1e-7")
    assert panel.arguments()["restorer"] == {"name": "inverse", "constant": 1e-7}


def test_a_new_declaration_gets_a_control_that_loads_a_recipe(qtbot, new_options):
    settings = Settings()
    assert settings.options() == {}
    settings.controls["new_switch"].native.setCurrentText("none")
    typing(qtbot, settings.controls["new_level"], "2.5")
    assert settings.options() == {"new_switch": None, "new_level": 2.5}
    settings.load({})
    assert settings.options() == {}
    settings.load({"new_switch": None, "new_level": 4.0})
    assert settings.options() == {"new_switch": None, "new_level": 4.0}


def test_the_form_is_filled_in_from_the_file_and_the_axes_can_be_corrected(
    viewer, panel, press, qtbot, tmp_path, small
):
    optics = {"na": 1.2, "wavelength_nm": 520}
    bd.write(
        tmp_path / "a.tif", bd.Stack(np.stack([small, 3 * small]), "ZYX", (0.3, 0.1, 0.1), metadata={"optics": optics})
    )
    viewer.open(tmp_path / "a.tif", plugin="napari-blinddeconv")
    settings = panel.settings
    assert (settings.axes.current_choice, settings.optics.value) == ("Z-stack (ZYX)", optics)
    assert settings.controls["spacing"].native.text() == "0.3 x 0.1 x 0.1"
    settings.axes.native.setCurrentText("Time series (TYX)")
    typing(qtbot, settings.optics.controls["na"], "1.1")
    panel.psf.value = viewer.add_image(scenes.shake(), name="known")
    press(panel, panel.run)
    used = viewer.layers["a deconvolved"].metadata["recipe"]["options"]
    assert (used["axes"], used["spacing"], used["optics"]["na"], used["optics"]["wavelength_nm"]) == (
        "TYX",
        [0.1, 0.1],
        1.1,
        520,
    )
    expected = bd.deconvolve(small, scenes.shake(), spacing=0.1, optics=optics | {"na": 1.1}).image
    np.testing.assert_allclose(viewer.layers["a deconvolved"].data[0], expected, atol=1e-4)


def test_the_preview_covers_the_view_or_the_region_and_follows_the_slider(
    viewer, quick, press, qtbot, monkeypatch, psf
):
    scene = scenes.boxes((520, 520), 2500)
    observed, truth = scenes.blurred(scene, psf)
    source = viewer.add_image(
        np.stack([0 * observed, observed]), axis_labels="tyx", scale=(1, 2, 2), translate=(0, 9, 9)
    )
    viewer.dims.set_current_step(0, 1)
    viewer.scene.camera.center, viewer.scene.camera.zoom = (409, 609), viewer.canvas.size[0] / 200
    assert "A preview of the view" in press(quick, quick.preview)
    preview = viewer.layers[-1]
    frame, top, left = np.rint(source.world_to_data(preview.data_to_world((0, 0, 0)))).astype(int)
    height, width = preview.data.shape[1:]
    assert (frame, top + height / 2, left + width / 2, height) == pytest.approx((1, 200, 300, 100), abs=3)
    window = np.s_[top : top + height, left : left + width]
    assert scenes.rms(preview.data[0] - truth[window]) < 0.75 * scenes.rms(observed[window] - truth[window])

    with monkeypatch.context() as patch:
        patch.setattr(estimation, "estimate", None)
        roughness = np.abs(np.diff(preview.data)).mean()
        for key in (Qt.Key.Key_Home, Qt.Key.Key_PageUp, Qt.Key.Key_End):
            qtbot.keyClick(quick.settings.strength.slider.native.findChild(QSlider), key)
        press(quick)
        assert (viewer.layers[-1], len(viewer.layers)) == (preview, 2)
        assert np.abs(np.diff(preview.data)).mean() < 0.9 * roughness

    press(quick, quick.marking.new_region)
    assert "region is empty" in press(quick, quick.preview)
    shapes = quick.region.value
    shapes.add_rectangles(
        np.array([shapes.world_to_data(source.data_to_world((1, *at))) for at in ((20, 40), (220, 260))])
    )
    press(quick, quick.preview)
    np.testing.assert_allclose(viewer.layers[-1].extent.world[:, 1:], [(49, 89), (449, 529)], atol=5)
    press(quick, quick.run)
    assert not [name for name in names(viewer) if "preview" in name]


@pytest.mark.parametrize("kind", ["new", "moved labels", "shapes"])
def test_painting_over_a_corrupted_patch_gives_a_better_psf(viewer, quick, press, observed, psf, kind):
    broken, (rows, columns) = scenes.corrupted(observed)
    image = viewer.add_image(broken, name="broken", scale=(0.5, 0.5), translate=(100, -20))
    press(quick, quick.run)
    press(quick, quick.outcome.psf_layers[0])
    unmasked = scenes.similarity(viewer.layers[-1].data, psf)

    place = {"scale": (1.2, 0.8), "translate": (90, -35)}
    if kind == "shapes":
        quick.exclude.value = mask = viewer.add_shapes(**place)
        corners = (rows.start - 1, columns.start - 1), (rows.stop, columns.stop)
        mask.add_rectangles(np.array([mask.world_to_data(image.data_to_world(corner)) for corner in corners]))
    else:
        if kind == "new":
            press(quick, quick.marking.new_mask)
        else:
            quick.exclude.value = viewer.add_labels(np.zeros((150, 150), np.uint8), **place)
        mask = quick.exclude.value
        mask.brush_size = 7
        for y, x in np.mgrid[rows.start : rows.stop + 1 : 4, columns.start : columns.stop + 1 : 4].reshape(2, -1).T:
            mask.paint(mask.world_to_data(image.data_to_world((y, x))), mask.selected_label, refresh=False)
    assert quick.image.value is image
    press(quick, quick.run)
    press(quick, quick.outcome.psf_layers[0])
    assert unmasked < 0.6
    assert scenes.similarity(viewer.layers[-1].data, psf) > 0.85
    np.testing.assert_allclose(viewer.layers[-2].extent.world, image.extent.world)


def test_a_new_mask_holds_the_saturated_pixels_and_what_is_left_out_is_shown(viewer, panel, press, small, psf):
    frames = np.stack([small, small[::-1]]).clip(None, 0.8)
    frames[1, 5, 5] = np.nan
    viewer.add_image(frames, name="a", axis_labels="tyx")
    panel.psf.value = viewer.add_image(psf)
    assert "saturated pixels are red" in press(panel, panel.marking.new_mask)
    assert panel.exclude.value.mode == "paint"
    np.testing.assert_array_equal(panel.exclude.value.data != 0, frames == frames[0].max())
    press(panel, panel.run)  # they stay lower bounds
    np.testing.assert_array_equal(viewer.layers["a deconvolved"].data, bd.deconvolve(frames, psf, axes="TYX").image)

    flat = np.zeros(small.shape, np.uint8)
    flat[30, :9] = 1
    panel.exclude.value = viewer.add_labels(flat)
    press(panel, panel.marking.show_left_out)
    expected = np.where(np.isnan(frames) | (flat > 0), 1, 2 * (frames == frames[0].max()))
    np.testing.assert_array_equal(viewer.layers["a left out"].data, expected)
    assert viewer.layers["a left out"] not in panel.exclude.choices


def test_the_psf_forms_while_the_viewer_runs_and_cancel_leaves_nothing(
    viewer, quick, qtbot, click, press, small, held, tmp_path
):
    viewer.add_image(small)
    quick.output.line_edit.value = str(tmp_path / "out.ome.zarr")
    click(quick.run)
    qtbot.waitUntil(
        lambda: "s left" in quick.runner.status.text() and "Restoring" in quick.runner.status.text(), timeout=120_000
    )
    assert (quick.runner.bar.isVisible(), quick.runner.bar.value(), quick.run.native.isEnabled()) == (True, 51, False)
    assert not quick.runner.psf.pixmap().isNull()
    assert (press(quick, quick.runner.cancel_button), len(viewer.layers)) == ("Cancelled.", 1)
    assert not list(tmp_path.glob("*out*"))

    quick.output.line_edit.value = ""
    click(quick.run)
    viewer.layers.clear()
    held.set()
    press(quick)
    assert names(viewer) == ["small deconvolved"]


def test_closing_the_widget_stops_the_run(viewer, quick, qtbot, click, small, held):
    viewer.add_image(small)
    click(quick.run)
    qtbot.waitUntil(lambda: quick.runner.status.text().startswith("Restoring"), timeout=120_000)
    viewer.window.remove_dock_widget(quick.parent())
    qtbot.waitUntil(lambda: QThreadPool.globalInstance().activeThreadCount() == 0, timeout=20_000)
    qtbot.wait(50)
    viewer.add_image(small)
    assert len(viewer.layers) == 2


def test_multiscale_rgb_lazy_and_split_layers(viewer, panel, press, small, psf, tmp_path):
    expected, known = bd.deconvolve(small, psf).image, viewer.add_image(psf, metadata={"kind": "psf"})
    colour = da.from_array(np.dstack([small] * 3))
    viewer.add_image([colour, colour[::2, ::2]], name="lazy", rgb=True, rotate=20)
    panel.psf.value = known
    press(panel, panel.run)
    result = viewer.layers["lazy deconvolved"]
    assert (type(result.data), result.rgb) == (np.ndarray, True)
    np.testing.assert_allclose(result.data[..., 1], expected, atol=1e-4)

    bd.write(
        tmp_path / "two.ome.tif", bd.Stack(np.stack([small, 2 * small]), "CYX", metadata={"channel_names": ["a", "b"]})
    )
    panel.image.value, _ = viewer.open(tmp_path / "two.ome.tif", plugin="napari-blinddeconv")
    assert panel.channels.native.isVisible()
    panel.channels.value = True
    press(panel, panel.run)
    for factor, name in enumerate("ab", 1):
        source, result = (viewer.layers[f"two {name}{end}"] for end in ("", " deconvolved"))
        np.testing.assert_allclose(result.data, factor * expected, atol=1e-4)
        assert (result.colormap, result.blending, source.visible) == (source.colormap, "additive", False)


def test_a_run_to_disk_opens_lazily_and_scrolling_solves_nothing(
    viewer, panel, press, small, psf, tmp_path, monkeypatch
):
    monkeypatch.setattr("napari_blinddeconv.io.files._SMALL", 0)
    monkeypatch.setattr("napari_blinddeconv.gui.layers.job.budget", lambda _: 1000)
    frames = np.stack([small, 2 * small, 3 * small])
    viewer.add_image(da.from_array(frames, 20), name="long", axis_labels="tyx")
    panel.psf.value = viewer.add_image(psf)
    assert "too much to keep in memory" in press(panel, panel.run)
    assert "3 tiles" in press(panel, panel.show_plan)
    panel.output.line_edit.value = str(tmp_path / "out.ome.zarr")
    assert "Saved" in press(panel, panel.run)
    assert "already exists" in press(panel, panel.run)
    expected, result = bd.deconvolve(frames, psf, axes="TYX").image, viewer.layers["long deconvolved"]
    monkeypatch.setattr(restoration, "restore", None)
    assert isinstance(result.data, da.Array)
    for frame in range(3):
        viewer.dims.set_current_step(0, frame)
        assert result.get_value((frame, 9, 9)) == expected[frame, 9, 9]


def test_a_recipe_restores_the_settings_and_the_script_repeats_the_run(
    viewer, panel, press, qtbot, choose_file, small, tmp_path
):
    bd.write(tmp_path / "it's.tif", bd.Stack(small, spacing=(0.1, 0.1)))
    viewer.open(tmp_path / "it's.tif", plugin="napari-blinddeconv")
    controls = panel.settings.controls
    controls["method"].value, controls["strength"].value = (
        {"name": "probe", "rounds": 1, "estimator": "map-admm"},
        2.345,
    )
    typing(qtbot, controls["psf_size"], "11 x 13")
    typing(qtbot, controls["saturation"], "")
    choose_file(tmp_path / "recipe")
    press(panel, panel.recipes.save)
    press(panel, panel.run)
    first = viewer.layers[1].data
    np.testing.assert_array_equal(bd.replay(tmp_path / "recipe.json", small).image, first)

    panel.settings.load({})
    assert panel.arguments() == {}
    choose_file(tmp_path / "recipe.json")
    assert "Loaded" in press(panel, panel.recipes.load)
    press(panel, panel.recipes.copy)
    viewer.layers.clear()
    exec(QApplication.clipboard().text(), {})
    np.testing.assert_array_equal(viewer.layers["it's deconvolved"].data, first)


def test_refusals_warnings_and_failures_are_plain_sentences(viewer, panel, press, qtbot, small, monkeypatch):
    assert "no image" in press(panel, panel.run)
    viewer.add_image(np.ones((2, 2, 20, 20)))
    assert "too little structure" in press(panel, panel.run)
    typing(qtbot, panel.settings.controls["gain"], "<b>high")
    assert "gain must be" in press(panel, panel.run)
    assert panel.runner.status.textFormat() == Qt.TextFormat.PlainText
    viewer.layers.clear()
    viewer.add_image(small)
    panel.psf.value = viewer.add_image(np.ones((3, 3)))
    for error, text in ((MemoryError(), "not enough memory"), (RuntimeError("odd"), "failed with RuntimeError: odd")):

        def fail(*arguments, error=error):
            raise error

        monkeypatch.setattr(restoration, "restore", fail)
        assert text in press(panel, panel.run)
        assert len(viewer.layers) == 2


@pytest.mark.parametrize("name", ["Deconvolve", "PSF", "Compare"])
def test_nothing_scrolls_sideways_in_a_small_window(viewer, opened, qtbot, small, name):
    viewer.add_image(small, name="a long name " * 20, metadata={"kind": "psf" * (name == "PSF")})
    panel = opened(name)
    panel.runner.say("/a/long/path" * 30)
    for fold in panel.folds.values():
        fold.unfold()
    for method in ESTIMATORS if name == "Deconvolve" else [None]:
        if method:
            panel.settings.controls["method"].value = method
        qtbot.wait(20)
        assert panel.widget().minimumSizeHint().width() <= panel.viewport().width() < 400
    assert viewer.window.geometry()[2:] == (1280, 800)
