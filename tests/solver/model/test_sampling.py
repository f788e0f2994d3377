"""Reading a scene between its pixels, and carrying it to other pixels."""

import numpy as np
import pytest
from scipy import ndimage

import recordings as rec
from napari_blinddeconv.solver.bursts.warps import step_along
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.placing import carried
from napari_blinddeconv.solver.model.sampling import Sampling, to_spline
from napari_blinddeconv.solver.numerics.grid import Grid
from napari_blinddeconv.solver.numerics.resampling import binned, enlarged


@pytest.mark.parametrize("shape", [(20, 32), (9, 12, 16)])
def test_sampling_is_the_quadratic_spline_through_the_pixels(shape):
    rng, grid = np.random.default_rng(0), Grid(shape, (1.0,) * len(shape))
    scene = rng.normal(size=grid.shape).astype(np.float32)
    places = rng.random((len(shape), 200)) * (np.array(grid.shape)[:, None] - 0.02) - 0.49
    found = Sampling(grid, places).forward(grid.filtered(scene, to_spline(grid)))
    np.testing.assert_allclose(found, ndimage.map_coordinates(scene, places, order=2, mode="grid-wrap"), atol=1e-4)


def test_a_psf_is_turned_and_stretched_with_its_pixels():
    turned = carried(rec.gaussian((9, 3)).astype(np.float32), np.array([[0, 2], [-0.5, 0]]))
    assert psfs.fwhm(turned) == pytest.approx((6, 4.5), rel=0.06)
    assert psfs.peak_centre(turned) == pytest.approx(np.array(turned.shape) // 2, abs=0.01)


@pytest.mark.parametrize("factor", [2, 3])
def test_enlarging_keeps_the_light_of_each_pixel(factor):
    image = np.random.default_rng(0).random((2, 7, 9), np.float32)
    np.testing.assert_allclose(binned(enlarged(image, factor), (factor, factor)), image, atol=1e-5)


@pytest.mark.parametrize("shift", [(0.2, -0.1), (0.1, 0.2, -0.15)])
def test_a_step_along_the_slopes_finds_a_small_shift(shift):
    values = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(40,) * len(shift)), 2)
    slopes = np.array(np.gradient(values), np.float32)
    slopes[0] += slopes[-1]  # so that the axes depend on each other
    found = step_along(slopes, np.tensordot(shift, slopes, 1).astype(np.float32), 10)
    assert found.reshape(len(shift), -1).mean(1) == pytest.approx(shift, abs=0.07)
