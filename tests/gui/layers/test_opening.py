"""Files through napari's own File menu."""

import numpy as np
import pytest
import yaml
from astropy.io import fits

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
    assert (kept["OBJECT"], bd.read_recipe(tmp_path / "out.fits")["arrays"]) == ("M 13", ["psf", "exclude"])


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
