"""A day in a facility: a batch, a bead slide, channels with settings of their own, and a skewed stack."""

import csv

import numpy as np
import pytest

import napari_blinddeconv as bd
import recordings as rec

SPACING = 0.2, 0.08, 0.08


def cells_of(table, column):
    return [table.item(row, column).text() for row in range(table.rowCount())]


def two_channels(viewer, tmp_path, data, axes):
    bd.write(tmp_path / "two.ome.tif", bd.Stack(np.stack(data), axes, SPACING[1 - len(axes) :]))
    return viewer.open(tmp_path / "two.ome.tif", plugin="napari-blinddeconv")


def test_a_folder_runs_with_deconvolves_settings_past_a_bad_file(opened, press, choose_file, tmp_path):
    folder = tmp_path / "day.1"
    folder.mkdir()
    for seed, name in enumerate(["=b1.tif", "c.tif"]):
        bd.write(folder / name, bd.Stack(rec.exposed(rec.specimen((64, 64), rec.gaussian(3.5), seed=seed)[0])))
    (folder / "bad.tif").write_text("no image")
    opened("Deconvolve").settings.strength.value = 3
    panel = opened("Batch")
    assert "no folder" in press(panel, panel.run)
    panel.source.value = folder
    assert "2 of 3 images are done" in press(panel, panel.run)
    assert cells_of(panel.table, 0) == ["=b1.tif", "bad.tif", "c.tif"]
    assert bd.read_recipe(tmp_path / "day.1_deconvolved" / "c_deconvolved.tif")["options"]["strength"] == 3
    press(panel, panel.run)
    assert cells_of(panel.table, 4) == ["done before", "", "done before"]
    choose_file(tmp_path / "table.csv")
    press(panel, panel.save)
    assert len(list(csv.reader((tmp_path / "table.csv").read_text("utf-8-sig").splitlines()))) == 4


def test_a_plate_is_cancelled_and_goes_on(opened, press, click, qtbot, tmp_path):
    rec.save_plate(tmp_path / "screen.zarr", fields=4)
    panel = opened("Batch")
    panel.source.value, panel.output.value = tmp_path / "screen.zarr", tmp_path / "out"
    click(panel.run)
    qtbot.waitUntil(lambda: bool(panel.rows), timeout=120_000)
    panel.runner.cancel_button.click()
    assert press(panel) == "Cancelled."
    assert not (tmp_path / "out" / "screen_deconvolved.ome.zarr").exists()
    assert "12 of 12 images are done" in press(panel, panel.run)
    assert cells_of(panel.table, 4)[0] == "done before"
    assert len(bd.read(tmp_path / "out" / "screen_deconvolved.ome.zarr")) == 12


def test_a_bead_slide_gives_points_a_table_and_the_shift(viewer, opened, press, choose_file, tmp_path):
    places = np.array([(15, y, x) for y in (25, 60, 119) for x in (25, 60, 95)], float)
    slides = [rec.bead_slide((30, 120, 120), places + shift) for shift in ((0, 0, 0), (0, 0, 2))]
    first, _ = two_channels(viewer, tmp_path, slides, "CZYX")
    panel = opened("PSF")
    maker = panel.maker
    maker.way.value, maker.image.value, maker.diameter.value = "Beads or stars", first, 0.05
    maker.optics.value = {"na": 1.2, "wavelength_nm": 520}
    press(panel, maker.make)
    points = viewer.layers["two beads"]
    assert list(points.border_color[:, 1] == 1) == list(points.features["accepted"])
    assert sorted(set(cells_of(maker.beads.table, 4))) == ["accepted", "cut off"]
    assert all(words in maker.beads.summary.text() for words in ("12 of 18", "Theory expects", "first channel's"))
    choose_file(tmp_path / "beads.csv")
    press(panel, maker.beads.save)
    assert "fwhm_x_um" in (tmp_path / "beads.csv").read_text()
    press(panel, panel.use)
    deconvolver = opened("Deconvolve")
    deconvolver.image.value = first
    press(deconvolver, deconvolver.run)
    green, red = (layer.data[15, 25, 18:33] for layer in viewer.layers[-2:])
    assert green.argmax() == red.argmax()


def test_channels_have_their_own_strength_and_one_report(viewer, opened, press, choose_file, tmp_path):
    two_channels(viewer, tmp_path, [rec.exposed(rec.specimen((64, 64), rec.gaussian(3.5))[0])] * 2, "CYX")
    panel = opened("Deconvolve")
    panel.settings.strength.each.native.setText("1, 5")
    panel.settings.optics.controls["wavelength_nm"].native.setText("520, 610")
    press(panel, panel.run)
    options = [layer.metadata["recipe"]["options"] for layer in viewer.layers[-2:]]
    assert [(each["strength"], each["optics"]["wavelength_nm"]) for each in options] == [(1, 520), (5, 610)]
    choose_file(tmp_path / "report.html")
    press(panel, panel.outcome.report)
    assert "All channels" in (tmp_path / "report.html").read_text(encoding="utf-8")
    choose_file(tmp_path / "sharp.ome.tif")
    press(panel, panel.outcome.save)
    panel.settings.load({})
    panel.folds["Recipe and checks"].unfold()
    press(panel, panel.recipes.load)
    assert panel.settings.options()["strength"] == [1, 5]
    assert panel.settings.options()["optics"]["wavelength_nm"] == [520, 610]
    assert "failed" not in press(panel, panel.preview)


@pytest.mark.filterwarnings("ignore:Non-orthogonal slicing")
def test_a_skewed_result_is_shown_upright_and_can_be_resampled(viewer, opened, press):
    z, y, x = np.indices((12, 40, 60))
    source = viewer.add_image(
        rec.exposed(50 + 900 * np.exp(-((y - 20) ** 2 + (x - 10 - 3 * z) ** 2) / 8)), scale=SPACING
    )
    panel = opened("Deconvolve")
    press(panel, panel.run)
    result = viewer.layers[-1]
    press(panel, panel.outcome.deskew)
    for layer in (source, result, viewer.layers[-1]):
        ends = [
            layer.data_to_world((at, *np.unravel_index(layer.data[at].argmax(), layer.data.shape[1:]))) for at in (2, 9)
        ]
        np.testing.assert_allclose(ends, [(0.4, 1.6, 0.8), (1.8, 1.6, 0.8)], atol=0.09)
    assert not np.any(viewer.layers[-1].shear)
