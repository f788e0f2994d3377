"""A layer's place in the world, from the file to the result and back to a file."""

import numpy as np
import pytest
from napari.layers import Image

import napari_blinddeconv as bd
from napari_blinddeconv.gui.layers.files import open_layers, reader_for, save_layers
from napari_blinddeconv.gui.layers.scripts import script_for

VALUES = np.random.default_rng(0).uniform(100, 200, (24, 24))


@pytest.mark.parametrize(
    "place",
    [
        {"scale": (0.1, 0.1), "translate": (50, -70)},
        {"affine": [[0, 0.1, 5], [-0.1, 0, 7], [0, 0, 1]]},
        {"scale": (0.1, 0.1), "rotate": 30},
    ],
)
def test_a_saved_result_opens_where_its_input_lay(tmp_path, place):
    layer = Image(VALUES, units=("um", "um"), **place)
    result = bd.deconvolve_layer(layer, np.ones((3, 3)), restorer="wiener")[0]
    assert result.metadata["spacing"] == pytest.approx((0.1, 0.1))
    save_layers(str(tmp_path / "out.ome.tif"), [result.as_layer_data_tuple()])
    ((data, given, _),) = open_layers(str(tmp_path / "out.ome.tif"))
    np.testing.assert_allclose(Image(data, **given).data_to_world((3, 20)), layer.data_to_world((3, 20)))


def test_the_reader_declines_what_it_cannot_open(tmp_path):
    (tmp_path / "notes.tif").write_text("no image")
    others = tmp_path / "notes.tif", tmp_path / "gone.tif", "s3://bucket/a.zarr", "https://example.org/a.tif"
    assert [reader_for(str(path)) for path in others] == [None] * 4
    assert reader_for("https://example.org/a.ome.zarr")


def test_a_script_opens_all_the_frames_of_a_stack(tmp_path, viewer):
    names = [str(tmp_path / f"{index}.tif") for index in range(2)]
    for name in names:
        bd.write(name, bd.Stack(VALUES))
    (layer,) = viewer.open(names, stack=True, plugin="napari-blinddeconv")
    assert f"viewer.open({names!r}, stack=True" in script_for(layer, {})
