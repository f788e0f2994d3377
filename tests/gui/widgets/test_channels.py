"""A file's channels in the widget: their PSFs, their masks, their colours and their recipe."""

import numpy as np
import pytest
import scenes
import tifffile
from astropy.io import fits
from napari.layers._source import layer_source
from qtpy.QtWidgets import QApplication

import napari_blinddeconv as bd
from napari_blinddeconv.gui.layers.conversion import stack_of
from napari_blinddeconv.gui.layers.scripts import script_for

PLUGIN = "napari-blinddeconv"
PSFS = np.stack([bd.gaussian_psf((15, 15), width) for width in (2.5, 5, 3.5)])


@pytest.fixture(scope="module")
def channels():
    return np.stack([scenes.counted(scenes.cells(90), psf)[0] for psf in PSFS])


@pytest.fixture
def panel(viewer, opened, channels, tmp_path):
    bd.write(tmp_path / "a.tif", bd.Stack(channels, "CYX"))
    made = opened("Deconvolve")
    viewer.open(tmp_path / "a.tif", plugin=PLUGIN)
    made.channels.value = True
    return made


def results(viewer, suffix=""):
    return [viewer.layers[f"a channel {index} deconvolved{suffix}"].data for index in range(3)]


def test_each_channel_keeps_the_psf_that_was_chosen_for_it(viewer, panel, press, channels):
    images, psfs = list(viewer.layers), [viewer.add_image(psf) for psf in PSFS]
    panel.psf.value = psfs[0]
    assert panel.assumptions.line.text() == "One PSF serves all channels."
    panel.image.value, panel.psf.value = images[2], psfs[2]
    assert "a channel 1 has none" in press(panel, panel.run)
    panel.image.value, panel.psf.value = images[1], psfs[1]
    panel.image.value = images[0]
    assert (panel.psf.value, panel.assumptions.line.text()) == (psfs[0], "Each channel has its own PSF.")
    press(panel, panel.run)
    press(panel, panel.recipes.copy)
    exec(QApplication.clipboard().text(), {})
    expected = bd.deconvolve(channels, PSFS, axes="CYX").image
    np.testing.assert_array_equal([results(viewer), results(viewer, " [1]")], [expected, expected])


@pytest.mark.parametrize("metadata", [{}, {"kind": "psf"}], ids=["a layer for each", "one layer"])
def test_a_file_of_psfs_gives_each_channel_its_own(viewer, panel, press, channels, tmp_path, metadata):
    bd.write(tmp_path / "psfs.tif", bd.Stack(PSFS, "CYX", metadata=metadata))
    panel.psf.value = viewer.open(tmp_path / "psfs.tif", plugin=PLUGIN)[-1]
    press(panel, panel.run)
    expected = bd.deconvolve(channels, PSFS, axes="CYX").image
    np.testing.assert_array_equal(results(viewer), expected)
    panel.image.value, panel.channels.value = viewer.layers["a channel 1"], False
    press(panel, panel.run)
    np.testing.assert_array_equal(viewer.layers["a channel 1 deconvolved [1]"].data, expected[1])


@pytest.mark.parametrize(("axes", "read_as"), [("CYX", None), ("ZCYX", None), ("ZCYX", "TYX")])
def test_channels_that_are_saved_together_replay_on_their_file(
    viewer, opened, press, choose_file, channels, tmp_path, axes, read_as
):
    data = channels[:2] if axes == "CYX" else np.stack([np.roll(channels[:2, :48, :48], z, -1) for z in range(5)])
    optics = [{"na": 1.2, "wavelength_nm": wavelength} for wavelength in (450, 650)]
    spacing = (0.3, 0.07, 0.07)[-len(axes) + 1 :]
    bd.write(tmp_path / "a.ome.tif", bd.Stack(data, axes, spacing, metadata={"optics": optics}))
    panel = opened("Deconvolve")
    viewer.open(tmp_path / "a.ome.tif", plugin=PLUGIN)
    panel.channels.value, panel.settings.controls["effort"].value = True, "quick"
    panel.settings.optics.value = panel.settings.optics.value | {"immersion_index": 1.33}
    if read_as:
        panel.settings.axes.value = read_as
    press(panel, panel.run)
    choose_file(tmp_path / "b.ome.tif")
    assert "Saved" in press(panel, panel.outcome.save)
    replayed = bd.replay(tmp_path / "b.ome.tif", bd.read(tmp_path / "a.ome.tif")[0])
    np.testing.assert_array_equal(bd.read(tmp_path / "b.ome.tif")[0].data, replayed.image)
    assert "Loaded" in press(panel, panel.recipes.load)
    assert "Light kept" in press(panel, panel.outcome.assess)


def test_all_channels_run_into_one_file(viewer, panel, press, channels, tmp_path):
    panel.psf.value = viewer.add_image(PSFS[0])
    panel.output.line_edit.value = str(tmp_path / "out.ome.zarr")
    press(panel, panel.run)
    expected = bd.deconvolve(channels, PSFS[0], axes="CYX").image
    np.testing.assert_array_equal([results(viewer), bd.read(tmp_path / "out.ome.zarr")[0].data], [expected, expected])


def test_a_layer_brings_its_files_mask_and_its_result_is_saved_with_it(viewer, channels, tmp_path):
    image, (flags, painted) = channels[0].copy(), np.zeros((2, *channels[0].shape), np.uint8)
    flags[8:12, 8:12] = painted[40:43, 40:43] = 1
    image[8:12, 8:12] *= 3
    fits.HDUList([fits.PrimaryHDU(image), fits.ImageHDU(flags, name="DQ")]).writeto(tmp_path / "a.fits")
    (layer, from_file), labels = viewer.open(tmp_path / "a.fits", plugin=PLUGIN), viewer.add_labels(painted)

    def is_as_with(mask, **given):
        made = bd.deconvolve_layer(layer, PSFS[0], **given)[0]
        return np.array_equal(made.data, bd.deconvolve(image, PSFS[0], exclude=mask).image)

    assert is_as_with(flags)
    assert is_as_with(flags | painted, exclude=labels)
    assert is_as_with(None, exclude=[])
    viewer.add_layer(bd.deconvolve_layer(layer, PSFS[0], exclude=from_file)[0]).save(str(tmp_path / "b.fits"), PLUGIN)
    np.testing.assert_array_equal(fits.getdata(tmp_path / "b.fits", "DQ"), flags)
    assert bd.read_recipe(tmp_path / "b.fits")["arrays"] == ["psf"]
    from_file.data[8:10] = 0
    assert is_as_with(from_file.data, exclude=from_file)


def test_layers_are_shown_and_saved_with_their_files_luts(viewer, channels, tmp_path):
    ramp = np.arange(256, dtype="u1")
    tables = [np.outer((0, 1, 1), ramp).astype("u1"), np.stack([ramp, ramp // 2, ramp[::-1]])]
    tifffile.imwrite(tmp_path / "a.tif", channels[:2], imagej=True, metadata={"mode": "composite", "LUTs": tables})
    first, second = viewer.open(tmp_path / "a.tif", plugin=PLUGIN)
    assert first.colormap.name == "cyan"
    np.testing.assert_allclose(second.colormap.colors[:, :3], tables[1].T / 255, atol=1e-6)
    viewer.layers.save(str(tmp_path / "b.tif"), plugin=PLUGIN)
    with tifffile.TiffFile(tmp_path / "b.tif") as saved:
        np.testing.assert_array_equal(saved.imagej_metadata["LUTs"], tables)


@pytest.mark.parametrize("url", ["https://name:secret@example.org/a.zarr/0", "https://example.org/a.zarr?sig=secret"])
def test_napari_offers_a_url_to_this_reader_and_its_secret_goes_nowhere(viewer, npe2pm, channels, url):
    assert PLUGIN in [reader.plugin_name for reader in npe2pm.iter_compatible_readers(url)]
    with layer_source(path=url, reader_plugin=PLUGIN):
        layer = viewer.add_image(channels[0], name="a")
    assert "example.org/a.zarr" in script_for(layer, {})
    assert "secret" not in script_for(layer, {}) + str(stack_of(layer).path) + str(
        bd.deconvolve_layer(layer, PSFS[0])[0].metadata
    )
