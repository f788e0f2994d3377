"""The Deconvolve widget's controls for defects and resolution, in a real napari window."""

import numpy as np

import napari_blinddeconv as bd
import recordings as rec


def flawed_sky():
    observed = rec.exposed(rec.SKY + rec.starlight(rec.scattered(), fwhm=5))
    observed[[33, 85, 140], [60, 111, 30]] = 30000
    y, x = np.indices(observed.shape)
    empty = x > 152 - 0.08 * y
    return observed * ~empty, empty


def test_defects_are_yellow_and_empty_areas_purple_unless_they_are_taken_as_data(viewer, opened, press):
    panel, (observed, empty) = opened("Deconvolve"), flawed_sky()
    viewer.add_image(observed, name="a")
    assert "defects yellow and empty areas purple" in press(panel, panel.marking.show_left_out)
    layer = viewer.layers["a left out"]
    colours = layer.colormap.map(layer.data)
    np.testing.assert_array_equal((colours == (1, 1, 0, 1)).all(-1), (observed == 30000))
    red, green, blue, opacity = np.moveaxis(colours, -1, 0)
    np.testing.assert_array_equal((np.minimum(red, blue) > 2 * green) & (opacity == 1), empty)

    panel.settings.controls["defects"].native.setCurrentText("Take them as data")
    press(panel, panel.marking.show_left_out)
    assert not viewer.layers["a left out"].data.any()


def test_the_resolution_that_is_typed_is_the_one_that_the_stars_get(viewer, opened, press, qtbot):
    panel, (observed, _) = opened("Deconvolve"), flawed_sky()
    viewer.add_image(observed, name="a")
    box = panel.settings.controls["resolution"].native
    box.clear()
    qtbot.keyClicks(box, "3.5")
    assert "3 defective" in press(panel, panel.run)
    np.testing.assert_array_equal(viewer.layers["a deconvolved"].data, bd.deconvolve(observed, resolution=3.5).image)
