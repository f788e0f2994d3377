"""Layers that are fused, movies, and finer pixels, in a real window."""

import numpy as np
import pytest
from scipy import ndimage

import napari_blinddeconv as bd
import recordings as rec

PSF = rec.gaussian((7, 2.5, 2.5), 3)


@pytest.fixture
def panel(viewer, opened):
    viewer.window.resize(1440, 900)
    return opened("Deconvolve")


@pytest.mark.filterwarnings("ignore:Non-orthogonal slicing")
def test_selected_layers_are_fused_by_their_transforms(viewer, panel, press):
    scene = rec.specimen((40, 48, 40), rec.gaussian(1, 3))[1]
    turned = np.array([[0, 0, 1, 0], [0, 1, 0, 0], [-1, 0, 0, 39 * 0.2], [0, 0, 0, 1]])
    front, side = (rec.exposed(ndimage.convolve(each, PSF)) for each in (scene, np.rot90(scene, 1, (0, 2))))
    first = viewer.add_image(front, name="front", scale=(0.2,) * 3, units="um")
    viewer.dims.ndisplay = 3  # napari cannot slice a layer that is turned onto its side
    second = viewer.add_image(side, name="side", scale=(0.2,) * 3, units="um", affine=turned)
    panel.image.value, panel.psf.value = first, viewer.add_image(PSF, name="psf", visible=False)
    assert not panel.fuse.visible
    viewer.layers.selection = {first, second}
    assert (panel.fuse.visible, panel.fuse.text) == (True, "Fuse the 2 selected layers")
    panel.fuse.value = True
    layers, arguments = panel.call()
    assert "Done" in press(panel, panel.run)
    result = viewer.layers["front deconvolved"]
    assert np.std(result.data - scene) < 0.8 * np.std(bd.deconvolve(front, PSF).image - scene)
    np.testing.assert_array_equal(bd.deconvolve_layer(layers, **arguments)[0].data, result.data)
    assert "Light kept" in press(panel, panel.outcome.assess)


def test_a_time_lapse_is_offered_as_a_movie(viewer, panel, press):
    light = rec.specimen((96, 96), rec.gaussian(3), peak=200)[0]
    y, x = np.indices(light.shape)
    frames = [ndimage.map_coordinates(light, [y + t * np.sin(x / 12), x], mode="reflect") for t in range(9)]
    panel.image.value = viewer.add_image(rec.exposed(np.stack(frames)), name="cell", axis_labels=tuple("tyx"))
    assert panel.assumptions.line.text() == "9 frames: a movie?"
    press(panel, panel.assumptions.remedy)
    assert panel.assumptions.line.text() == "9 frames help each other."
    press(panel, panel.run)
    assert viewer.layers["cell deconvolved"].metadata["recipe"]["options"]["frames"] == "movie"


@pytest.mark.parametrize("place", [{}, {"scale": (0.2, 0.2), "units": "um", "translate": (3, 4), "rotate": 30}])
def test_finer_pixels_cover_the_same_field(viewer, panel, press, choose_file, tmp_path, place):
    places = rec.scattered()
    panel.image.value = sky = viewer.add_image(
        rec.exposed(rec.SKY + rec.starlight(places, fwhm=2.6)), name="sky", **place
    )
    panel.settings.controls["upsample"].value = 2
    press(panel, panel.preview)
    preview = viewer.layers["sky preview"]
    np.testing.assert_allclose(preview.scale, sky.scale / 2)
    press(panel, panel.run)
    result = viewer.layers["sky deconvolved"]
    np.testing.assert_allclose(result.data_to_world((319.5, 319.5)), sky.data_to_world((159.5, 159.5)), atol=1e-6)
    assert sky.contrast_limits == pytest.approx(4 * np.array(result.contrast_limits))
    press(panel, panel.outcome.sources)
    points = viewer.layers["sky sources"]
    found = np.array([sky.world_to_data(points.data_to_world(each)) for each in points.data])
    assert np.median(np.linalg.norm(found[:, None] - places, axis=2).min(0)) < 0.1
    assert "Light kept" in press(panel, panel.outcome.assess)
    np.testing.assert_allclose(viewer.layers["sky residual"].scale, sky.scale)
    choose_file(tmp_path / "out.ome.tif")
    press(panel, panel.outcome.save)
    assert bd.read(tmp_path / "out.ome.tif")[0].spacing == ((0.1, 0.1) if place else None)
