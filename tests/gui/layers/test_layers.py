import numpy as np
import pytest
import scenes
from napari.layers import Image, Labels, Points, Shapes

import napari_blinddeconv as bd
from napari_blinddeconv.gui.layers import masks

PLACE = {"scale": (0.5, 2), "translate": (10, -4), "rotate": 30, "shear": [0.2], "units": "um"}


def mask_on(image, mask):
    """Read in two parts, as tiles do."""
    drawn = masks.mask_on(image, mask)
    return np.concatenate([drawn[(*[slice(None)] * (drawn.ndim - 1), part)] for part in (slice(5), slice(5, None))], -1)


def test_the_result_lands_on_its_source_and_the_psf_beside_it(small, psf):
    affine = [[1, 0.1, 5], [0, 1, 7], [0, 0, 1]]
    source = Image(small, name="cells", colormap="green", axis_labels=("y", "x"), affine=affine, **PLACE)
    image, kernel = bd.deconvolve_layer(source, psf)
    spacing = [
        np.linalg.norm(np.subtract(source.data_to_world(step), source.data_to_world((0, 0)))) for step in np.eye(2)
    ]
    np.testing.assert_allclose(image.data, bd.deconvolve(small, psf, spacing=spacing).image, atol=1e-5)
    np.testing.assert_allclose(image.data_to_world((13, 40)), source.data_to_world((13, 40)))
    np.testing.assert_allclose(kernel.data_to_world((3, 2)), source.data_to_world((3, small.shape[1] + 6)))
    assert (image.name, kernel.name, image.colormap.name) == ("cells deconvolved", "cells PSF", "green")
    assert (image.units, image.axis_labels) == (source.units, source.axis_labels)


def test_rgb_and_multiscale_layers_are_solved_at_full_size(small, psf):
    colour = np.dstack([small] * 3)
    source = Image([colour, colour[::2, ::2]], rgb=True)
    image, kernel = bd.deconvolve_layer(source, psf, exclude=Labels((small > 0.85).astype(int)))
    assert (image.rgb, image.data.shape, kernel.rgb) == (True, colour.shape, False)


def test_a_narrow_volume_is_not_taken_for_colour():
    image, _ = bd.deconvolve_layer(Image(scenes.boxes((9, 20, 3), 9), rgb=False), np.ones((3, 3, 1)))
    assert (image.rgb, image.metadata["recipe"]["options"]["axes"]) == (False, "ZYX")


def test_axis_labels_name_the_axes_and_the_psf_layer_can_be_reused():
    source = Image(np.stack([scenes.boxes((8, 24, 24), n) for n in (9, 20)], 1), axis_labels=("z", "c", "y", "x"))
    image, kernel = bd.deconvolve_layer(source, effort="quick")
    assert kernel.data.shape[1] == 2
    np.testing.assert_allclose(bd.deconvolve_layer(source, kernel, effort="quick")[0].data, image.data, atol=1e-3)


def test_labels_count_where_the_viewer_shows_them():
    image = Image(np.zeros((30, 20)), **PLACE)
    labels = Labels(np.random.default_rng(0).integers(0, 2, (9, 14)), scale=(2.3, 1.7), translate=(1, 2), rotate=-10)
    expected = np.zeros((30, 20), bool)
    for index in np.ndindex(30, 20):
        at = np.rint(labels.world_to_data(image.data_to_world(index))).astype(int)
        expected[index] = (at >= 0).all() and (at < (9, 14)).all() and labels.data[tuple(at)]
    assert expected.sum() > 20
    np.testing.assert_array_equal(mask_on(image, labels), expected)


def test_a_mask_in_other_units_is_converted():
    painted = np.eye(10, dtype=int)
    mask = mask_on(Image(np.zeros((10, 10)), units="um"), Labels(painted, scale=(1000, 1000), units="nm"))
    np.testing.assert_array_equal(mask, painted)


def test_masks_with_fewer_or_more_axes_than_the_image():
    painted = np.zeros((3, 8, 8), int)
    painted[1, 2, 5] = 4
    assert np.argwhere(mask_on(Image(np.zeros((8, 8))), Labels(painted))).tolist() == [[2, 5]]
    every_plane = np.broadcast_to(mask_on(Image(np.zeros((3, 8, 8))), Labels(painted[1])), (3, 8, 8))
    assert np.argwhere(every_plane).tolist() == [[0, 2, 5], [1, 2, 5], [2, 2, 5]]


def test_shapes_follow_their_transform_and_stay_on_their_plane():
    square = np.array([[1, 0, 0], [1, 0, 5], [1, 4, 5], [1, 4, 0]])
    shapes = Shapes([square, square + np.array([50, 0, 0])], scale=(2, 2, 2), translate=(0, 10, 3))
    lit = np.argwhere(mask_on(Image(np.zeros((5, 30, 30))), shapes))
    np.testing.assert_allclose([lit.min(0), lit.max(0)], [(2, 10, 3), (2, 18, 13)], atol=1)
    assert set(lit[:, 0]) == {2}


def test_an_ellipse_is_round():
    ellipse = Shapes([[[5, 5], [5, 45], [25, 45], [25, 5]]], shape_type="ellipse")
    assert mask_on(Image(np.zeros((30, 50))), ellipse).sum() == pytest.approx(np.pi * 10 * 20, rel=0.03)


def test_a_line_covers_its_width():
    line = Shapes([[[10, 2], [10, 28]]], shape_type="line", edge_width=5)
    assert mask_on(Image(np.zeros((30, 30))), line)[:, 15].nonzero()[0].tolist() == [8, 9, 10, 11, 12]


def test_the_wrong_kind_of_layer_is_refused(small):
    with pytest.raises(bd.InputError, match="Image layer"):
        bd.deconvolve_layer(small)
    with pytest.raises(bd.InputError, match="Labels or Shapes"):
        bd.deconvolve_layer(Image(small), exclude=Points())


def test_metadata_of_other_plugins_is_passed_over_and_ours_is_used(small, psf):
    foreign = {"gain": "high", "optics": {"lens": "60x"}, "saturation": [1, 2], "bayer": True, "header": {}}
    image, _ = bd.deconvolve_layer(Image(small, metadata=foreign), psf)
    np.testing.assert_array_equal(image.data, bd.deconvolve(small, psf).image)
    image, _ = bd.deconvolve_layer(Image(small, metadata={"gain": 2, "optics": bd.Optics(na=0.5)}), psf)
    assert (image.metadata["recipe"]["options"]["gain"], image.metadata["optics"]["na"]) == (2, 0.5)
