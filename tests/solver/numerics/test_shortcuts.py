"""Faster forms of what NumPy and SciPy offer, against the originals."""

import numpy as np
import pytest
from scipy import fft, ndimage

from napari_blinddeconv.solver.arrays import exact_quantile, median_of_finite
from napari_blinddeconv.solver.numerics import cores
from napari_blinddeconv.solver.numerics.resampling import moved
from napari_blinddeconv.solver.numerics.spectra import small_inverse, small_transform


@pytest.mark.parametrize("side", [8, 15])
def test_small_transforms(side):
    squares = np.random.default_rng(0).random((3, 2, side, side))
    np.testing.assert_allclose(small_transform(squares), fft.rfft2(squares), atol=1e-4)
    np.testing.assert_allclose(small_inverse(fft.rfft2(squares)), squares, atol=1e-5)


@pytest.mark.parametrize("offset", [(0.3, -1.6), (0.0, 2.0, -0.5)])
def test_moved(offset):
    values = np.random.default_rng(0).random((7, 9, 8)[: len(offset)], np.float32)
    np.testing.assert_allclose(moved(values, offset), ndimage.shift(values, offset, mode="grid-constant"), atol=1e-4)


@pytest.mark.parametrize("share", [0, 0.16, 0.5, 1])
@pytest.mark.parametrize("count", [1, 2, 101])
def test_exact_quantile(share, count):
    values = np.random.default_rng(0).random(count)
    assert exact_quantile(values, share) == pytest.approx(np.quantile(values, share))


def test_median_of_finite():
    rows = np.array([[3, 1, 2, 9], [3, np.nan, 1, 2], [np.nan] * 4])
    np.testing.assert_array_equal(median_of_finite(rows), [2.5, 2, np.nan])


@pytest.mark.parametrize("count", [0, 1, 2, 5])
def test_mapped_keeps_the_order(count):
    assert cores.mapped(str, range(count)) == [str(n) for n in range(count)]
