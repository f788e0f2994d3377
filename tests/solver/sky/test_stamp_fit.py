"""The compiled steps of fitting stars, against their plain forms."""

import numpy as np
import pytest

from napari_blinddeconv.solver.sky import stamp_fit, stamps
from napari_blinddeconv.solver.sky.catalogue import LANCZOS


@pytest.mark.parametrize("side", [3, 9, 17, 33])
@pytest.mark.parametrize("own_images", [False, True])
def test_a_shifted_gaussian_lies_on_its_place(side, own_images):
    places = np.random.default_rng(side).uniform(0, 50, (5, 2))
    widths = np.array([2.0, 3.0]) + own_images * np.arange(5)[:, None] / 5

    def gaussians(radius, offsets):
        y, x = (np.arange(-radius, radius + 1) - offsets[:, axis, None] for axis in (0, 1))
        squared = y[:, None, :, None] ** 2 + x[:, None, None, :] ** 2
        return np.exp(-squared / (2 * widths[..., None, None] ** 2))

    centred = gaussians(side // 2 + LANCZOS, np.zeros((5, 2)))
    shifted = stamp_fit.shifted(centred if own_images else centred[:1], places)
    np.testing.assert_allclose(shifted, gaussians(side // 2, places - np.rint(places)), atol=0.01)


@pytest.mark.parametrize(("side", "terms"), [(5, 1), (9, 3), (21, 6)])
def test_the_fit_is_weighted_least_squares_with_a_plane(side, terms):
    rng = np.random.default_rng(side)
    columns, data = rng.normal(size=(4, terms, side, side)), rng.normal(size=(4, side, side))
    weights = rng.random(data.shape) * (rng.random(data.shape) > 0.2)
    found, errors, misfits = stamp_fit.least_squares(data, weights, columns)
    plane = [np.ones((side, side)), *np.indices((side, side))]
    for stamp in range(4):
        roots = np.sqrt(weights[stamp]).ravel()
        design = np.reshape([*columns[stamp], *plane], (terms + 3, -1)).T * roots[:, None]
        expected, (misfit,), _, _ = np.linalg.lstsq(design, data[stamp].ravel() * roots)
        np.testing.assert_allclose(found[stamp], expected[:terms], atol=1e-4)
        np.testing.assert_allclose(errors[stamp], np.sqrt(np.diag(np.linalg.inv(design.T @ design)))[:terms], 1e-3)
        assert misfits[stamp] == pytest.approx(misfit, rel=1e-3)


def test_a_hidden_stamp_has_no_light_and_a_vast_error():
    found, errors, _ = stamp_fit.least_squares(np.ones((1, 5, 5)), np.zeros((1, 5, 5)), np.ones((1, 1, 5, 5)))
    assert found.item() == 0
    assert errors.item() > 1e6


@pytest.mark.parametrize("radius", [2, 9])
def test_stamps_wrap_around_the_borders(radius):
    image = np.arange(12 * 15).reshape(12, 15)
    places = np.array([[0, 0], [5.6, 7.4], [11, 3], [-1, 15]])
    for square, place in zip(stamps.cut_out(image, places, radius), np.rint(places).astype(int), strict=True):
        rows, columns = (np.arange(middle - radius, middle + radius + 1) for middle in place)
        np.testing.assert_array_equal(square, image.take(rows, 0, mode="wrap").take(columns, 1, mode="wrap"))
