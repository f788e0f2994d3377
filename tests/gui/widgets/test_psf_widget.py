"""The PSF widget's real controls, in a real napari window."""

import numpy as np
import pytest
import scenes

import napari_blinddeconv as bd
from napari_blinddeconv.gui.widgets.psf_maker import WAYS


def test_a_psf_is_inspected_in_physical_units_at_the_channel_of_the_slider(viewer, opened):
    psfs = np.stack([bd.gaussian_psf((15, 21, 21), (4, width, 3)) for width in (5, 8)])
    viewer.add_image(
        psfs, axis_labels="czyx", scale=(1, 300, 100, 100), units=("pixel", "nm", "nm", "nm"), metadata={"kind": "psf"}
    )
    panel = opened("PSF")
    for channel, width in enumerate((0.5, 0.8)):
        viewer.dims.set_current_step(0, channel)
        shown = [float(part.split()[1]) for part in panel.widths.text().removeprefix("FWHM:").split(",")]
        assert (shown, panel.widths.text()[-2:]) == (pytest.approx([0.3, width, 1.2], rel=0.05), "µm")
    *views, profiles, mtf = panel.plots.figure.axes
    assert [view.images[0].get_array().shape for view in views] == [(21, 21), (15, 21), (15, 21)]
    np.testing.assert_allclose(profiles.lines[0].get_ydata(), psfs[1, 7, 10] / psfs[1].max(), atol=1e-5)
    frequencies, contrast = mtf.lines[1].get_data()
    np.testing.assert_allclose(contrast, np.exp(-2 * (np.pi * frequencies * 0.8 / 2.355) ** 2), atol=0.02)
    panel.psf.value = viewer.add_image(np.ones((5, 5)))
    assert "is flat" in panel.runner.status.text()


def test_a_psf_from_optics_is_saved_and_used_on_data_with_other_pixels(
    viewer, opened, press, qtbot, choose_file, tmp_path
):
    panel, optics = opened("PSF"), {"na": 1.1, "wavelength_nm": 520}
    assert "size of a pixel" in press(panel, panel.maker.make)
    for control, text in {
        panel.maker.spacing: "0.05 x 0.05",
        **{panel.maker.optics.controls[k]: str(v) for k, v in optics.items()},
    }.items():
        qtbot.keyClicks(control.native, text)
    press(panel, panel.maker.make)
    made = bd.optical_psf((33, 33), 0.05, optics)
    np.testing.assert_array_equal(panel.psf.value.data, made)
    choose_file(tmp_path / "psf.tif")
    press(panel, panel.save)
    viewer.layers.clear()

    counts = scenes.counted(scenes.cells(100), bd.optical_psf((17, 17), 0.1, optics))[0]
    viewer.add_image(np.stack([counts] * 2), name="cells", axis_labels="tyx", scale=(1, 0.1, 0.1))
    viewer.open(tmp_path / "psf.tif", plugin="napari-blinddeconv")
    press(panel, panel.use)
    deconvolver = opened("Deconvolve")
    press(deconvolver, deconvolver.run)
    expected = bd.deconvolve(counts, made, spacing=0.1, psf_spacing=0.05).image
    np.testing.assert_array_equal(viewer.layers["cells deconvolved"].data[1], expected)


def test_a_psf_is_taken_from_stars_or_from_a_sharp_and_a_blurred_layer(viewer, opened, press, observed, truth, psf):
    panel, seeing = opened("PSF"), bd.moffat_psf((21, 21), (3, 5), angle=30)
    viewer.add_image(scenes.counted(scenes.sky(), seeing)[0])
    panel.maker.way.value = WAYS[1]
    press(panel, panel.maker.make)
    assert scenes.similarity(panel.psf.value.data, seeing) > 0.98

    panel.maker.way.value, panel.maker.size_px.value = WAYS[2], 13
    assert "are the same" in press(panel, panel.maker.make)
    panel.maker.image.value, panel.maker.sharp.value = viewer.add_image(observed), viewer.add_image(truth)
    press(panel, panel.maker.make)
    np.testing.assert_allclose(panel.psf.value.data[1:-1, 1:-1], psf, atol=0.01)


def test_a_psf_field_is_shown_saved_and_used(viewer, opened, press, choose_file, tmp_path):
    nodes = [[bd.gaussian_psf((21, 21), (3 + y, 3 + 2 * x)) for x in range(3)] for y in range(2)]
    field = bd.PsfField(np.array([nodes]), scenes.cells().shape)
    image = viewer.add_image(np.random.default_rng(0).poisson(scenes.varied(20 + scenes.cells(), field)))
    result, psf = map(viewer.add_layer, bd.deconvolve_layer(image, field))
    panel = opened("PSF")
    mosaic, widths, elongations = (axes.images[0].get_array() for axes in panel.field_plots.figure.axes[:3])
    assert mosaic.shape == (2 * 21, 3 * 21)
    assert (widths[0, 0], elongations[0, 0]) == pytest.approx((3, 1), rel=0.05)
    assert elongations[0, 2] == pytest.approx(7 / 3, rel=0.1)

    choose_file(tmp_path / "field.tif")
    press(panel, panel.save_field)
    (opened_file,) = viewer.open(tmp_path / "field.tif", plugin="napari-blinddeconv")
    for given in (psf, opened_file):
        np.testing.assert_array_equal(bd.deconvolve_layer(image, given)[0].data, result.data)
    smaller = viewer.add_image(image.data[:90, :90])
    assert bd.deconvolve_layer(smaller, psf)[1].metadata["psf_field"] is None
    panel.psf.value = smaller
    assert not panel.field_plots.isVisible()
