"""Files through napari's own File menu."""

import numpy as np
import pytest
import yaml
from astropy.io import fits
from qtpy.QtWidgets import QApplication

import napari_blinddeconv as bd
from napari_blinddeconv.io import formats

PLUGIN = "napari-blinddeconv"


def test_the_manifest_names_every_format():
    from importlib.resources import files

    contributions = yaml.safe_load((files(bd) / "napari.yaml").read_text())["contributions"]
    patterns = tuple(pattern[1:] for pattern in contributions["readers"][0]["filename_patterns"])
    assert all(suffix.endswith(patterns) for kind in formats.FORMATS for suffix in kind.suffixes)


def test_a_fits_mask_becomes_the_mask_and_the_header_reaches_the_saved_result(
    viewer, opened, press, small, psf, tmp_path
):
    flags, broken = np.zeros(small.shape, np.uint8), small.copy()
    flags[9, 9], broken[9, 9] = 8, 99
    header = fits.Header({"OBJECT": "M 13", "SATURATE": 0.85})
    fits.HDUList([fits.PrimaryHDU(broken, header), fits.ImageHDU(flags, name="DQ")]).writeto(tmp_path / "a.fits.gz")
    panel = opened("Deconvolve")
    _, mask = viewer.open((tmp_path / "a.fits.gz").rename(tmp_path / "A.FITS.GZ"), plugin=PLUGIN)
    assert panel.exclude.value is mask
    panel.psf.value = viewer.add_image(psf)
    press(panel, panel.run)
    viewer.layers["A deconvolved"].save(str(tmp_path / "out.fits"), plugin=PLUGIN)
    data, kept = fits.getdata(tmp_path / "out.fits", header=True)
    np.testing.assert_array_equal(data, bd.deconvolve(broken, psf, exclude=flags, saturation=0.85).image)
    assert (kept["OBJECT"], bd.read_recipe(tmp_path / "out.fits")["arrays"]) == ("M 13", ["psf"])


@pytest.mark.parametrize("is_painted", [False, True])
def test_each_channel_keeps_its_files_mask_beside_a_painted_one(
    viewer, opened, press, small, psf, tmp_path, is_painted
):
    flags, painted = np.zeros((2, *small.shape), np.uint8), np.zeros(small.shape, np.uint8)
    flags[0, 8:12, 8:12] = flags[1, 30:34, 40:44] = 8
    broken = np.where(flags, np.float32(0.2), small)
    image = fits.PrimaryHDU(broken, fits.Header({"CTYPE3": "WAVE"}))
    fits.HDUList([image, fits.ImageHDU(flags, name="DQ")]).writeto(tmp_path / "a.fits")
    panel = opened("Deconvolve")
    viewer.open(tmp_path / "a.fits", plugin=PLUGIN)
    panel.psf.value, panel.channels.value = viewer.add_image(psf), True
    if is_painted:
        press(panel, panel.marking.new_mask)
        panel.exclude.value.data[50:54, 20:24] = painted[50:54, 20:24] = panel.exclude.value.selected_label
    press(panel, panel.run)
    names = [f"a channel {index} deconvolved" for index in range(2)]
    press(panel, panel.recipes.copy)
    exec(QApplication.clipboard().text(), {})
    for name, channel, flagged in zip(names, broken, flags, strict=True):
        expected = bd.deconvolve(channel, psf, exclude=flagged | painted).image
        np.testing.assert_array_equal(viewer.layers[name].data, expected)
        np.testing.assert_array_equal(viewer.layers[f"{name} [1]"].data, expected)


def test_channels_that_are_saved_together_keep_the_doubt_and_the_warnings_of_each(viewer, small, tmp_path):
    for name, warnings in (("DNA", []), ("actin", ["The PSF is doubtful."])):
        viewer.add_image(small, name=name, metadata={"warnings": warnings, "doubtful": bool(warnings)})
    viewer.layers.save(str(tmp_path / "both.ome.tif"), plugin=PLUGIN)
    saved = bd.read(tmp_path / "both.ome.tif")[0].metadata
    assert (saved["doubtful"], saved["warnings"]) == (True, ["actin: The PSF is doubtful."])


def test_channels_open_as_layers_and_are_saved_together_but_never_over_their_file(viewer, tmp_path, monkeypatch):
    monkeypatch.setattr("napari_blinddeconv.io.files._SMALL", 0)
    data = np.random.default_rng(0).integers(0, 999, (2, 3, 2100, 8), np.uint16)
    facts = {"channel_names": ["DAPI", "GFP"], "optics": [{"wavelength_nm": 450}, {"wavelength_nm": 520}]}
    bd.write(tmp_path / "a.ome.zarr", bd.Stack(data, "CZYX", (0.3, 0.1, 0.1), metadata=facts))
    layers = viewer.open(tmp_path / "a.ome.zarr", plugin=PLUGIN)
    assert [(layer.name, layer.colormap.name, layer.multiscale) for layer in layers] == [
        ("a DAPI", "blue", True),
        ("a GFP", "green", True),
    ]
    assert (layers[1].scale.tolist(), str(layers[1].units[0])) == ([0.3, 0.1, 0.1], "micrometer")
    viewer.layers.save(str(tmp_path / "b.ome.tif"), plugin=PLUGIN)
    (saved,) = bd.read(tmp_path / "b.ome.tif")
    np.testing.assert_array_equal(saved.data, data.swapaxes(0, 1))
    assert (saved.axes, saved.spacing, facts.items() <= saved.metadata.items()) == (
        "ZCYX",
        pytest.approx((0.3, 0.1, 0.1)),
        True,
    )
    with pytest.raises(OSError, match="never overwritten"):
        viewer.layers.save(str(tmp_path / "a.ome.zarr"), plugin=PLUGIN)


def test_files_of_one_name_keep_their_own_masks(viewer, opened, small, tmp_path):
    panel, files = opened("Deconvolve"), []
    for night in ("first", "second"):
        (tmp_path / night).mkdir()
        flags = fits.ImageHDU(np.zeros(small.shape, np.uint8), name="DQ")
        fits.HDUList([fits.PrimaryHDU(small), flags]).writeto(tmp_path / night / "a.fits")
        files.append(viewer.open(tmp_path / night / "a.fits", plugin=PLUGIN))
    for image, mask in reversed(files):
        panel.image.value = image
        assert panel.arguments()["exclude"] is mask
