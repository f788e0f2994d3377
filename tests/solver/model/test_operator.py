import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

from napari_blinddeconv.solver.measures.noise import noise_level
from napari_blinddeconv.solver.measures.saturation import pile_up_level
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.recording import MaskedBlur, room_for
from napari_blinddeconv.solver.numerics.grid import Grid
from napari_blinddeconv.solver.numerics.resampling import resample
from napari_blinddeconv.solver.optimize.image_step import split_gradient
from napari_blinddeconv.solver.optimize.priors import lp_shrinkage, sparse_positive


def view_of(values, seen=None):
    seen = np.ones(values.shape, bool) if seen is None else seen
    return Observation(values.astype(np.float32), seen, np.zeros_like(seen), (1.0,) * values.ndim)


@st.composite
def blurs(draw):
    shape = draw(st.lists(st.integers(1, 12), min_size=2, max_size=3))
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    psf = rng.random([2 * draw(st.integers(0, 4)) + 1 for _ in shape], np.float32)
    return MaskedBlur(view_of(rng.random(shape), rng.random(shape) < 0.7), psf.shape), psf, rng


@given(blurs())
def test_masked_blur_is_a_valid_convolution_of_a_larger_scene(case):
    blur, psf, rng = case
    image = rng.random(blur.grid.shape, np.float32)
    scene = np.roll(image, [k // 2 for k in psf.shape], range(psf.ndim))
    expected = signal.convolve(scene, psf, "valid")[blur.frame]
    np.testing.assert_allclose(blur.operator(psf).forward(image)[blur.frame], expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("shape", "spacing"), [((9, 8), (1, 1)), ((5, 6, 8), (3, 1, 1.5)), ((500, 480), (1, 2))])
def test_gradient_its_adjoint_and_the_laplacian_agree(shape, spacing):
    grid = Grid(shape, spacing)
    image = np.random.default_rng(0).random(grid.shape, np.float32)
    expected = [(np.roll(image, -1, axis) - image) / step for axis, step in enumerate(spacing)]
    np.testing.assert_allclose(grid.gradient(image), expected, atol=1e-6)
    by_fourier = grid.invert(grid.transform(image) * grid.laplacian)
    np.testing.assert_allclose(grid.gradient_adjoint(grid.gradient(image)), by_fourier, atol=1e-5)


@pytest.mark.parametrize("exponent", [0, 0.3, 0.5, 0.8, 1])
def test_shrinkage_gives_the_minimiser_of_the_lp_problem(exponent):
    weight, candidates = 0.2, np.linspace(0, 3, 6001)
    shrinkage, unit = lp_shrinkage(exponent, weight), weight ** (1 / (2 - exponent))
    for index in range(0, 120, 7):
        length = index * unit / 32
        cost = weight * np.where(candidates > 0, candidates**exponent, 0) + (candidates - length) ** 2 / 2
        if exponent == 1 or not 1.1 < length / unit < 1.8:  # the jump is bridged by a ramp
            grid = Grid((1, 8), (1, 1))
            image = np.float32(length) * (np.arange(8, dtype=np.float32)[None] > 0)
            edges = grid.gradient(image)
            split_gradient(grid, grid.gradient(image), edges, image, shrinkage, 1.0)
            found = edges[1, 0, 0]
            assert found == pytest.approx(candidates[cost.argmin()], abs=1e-3)


def test_psf_prior_thresholds_and_limits_the_sum():
    values = np.array([0.9, 0.5, 0.15, -0.3], np.float32)
    np.testing.assert_allclose(sparse_positive(values, 0.1, 5), [0.8, 0.4, 0.05, 0], atol=1e-6)
    np.testing.assert_allclose(sparse_positive(values, 0.1, 1), [0.7, 0.3, 0, 0], atol=1e-6)


def test_resampling_scales_positions_about_the_centre():
    psf = np.zeros((9, 9), np.float32)
    psf[2, 7] = 1
    larger = resample(psf, (17, 17), (2, 2), zero_outside=True)
    np.testing.assert_allclose(ndimage.center_of_mass(larger), (8 - 4, 8 + 6), atol=1e-4)


def test_confining_keeps_the_tail_of_a_lopsided_psf_and_centres_it():
    psf = np.zeros((15, 15), np.float32)
    psf[7, 5:14], psf[7, 5] = 1, 10
    confined = psfs.confined(psf, (9, 9))
    assert np.count_nonzero(confined) == 9
    assert psfs.centre_of_mass(confined) == [n // 2 for n in confined.shape]


def test_noise_is_measured_past_edges_and_holes(truth):
    rng = np.random.default_rng(0)
    seen = rng.random(truth.shape) < 0.9
    noisy = ndimage.gaussian_filter(truth, 1.5) + rng.normal(0, 0.02, truth.shape)
    assert noise_level(view_of(np.where(seen, noisy, 50), seen)) == pytest.approx(0.02, rel=0.08)


def test_only_a_pile_up_counts_as_saturation():
    counts = np.random.default_rng(0).poisson(100, 50_000).astype(np.float32)
    assert pile_up_level(counts) is None
    assert pile_up_level(counts.clip(0, 115)) == 115
    assert pile_up_level(counts / 7 + np.random.default_rng(1).random(50_000)) is None
    assert pile_up_level((counts > 100).astype(np.float32)) is None


def test_no_light_wraps_around_the_narrow_margin_for_haze():
    rng = np.random.default_rng(0)
    image, haze = rng.random((6, 20, 16), np.float32), rng.random((21, 63, 63), np.float32)
    haze /= haze.sum()
    seen = np.ones(image.shape, bool)
    blur = MaskedBlur(Observation(image, seen, ~seen, (1.0,) * 3), room_for(haze))
    assert np.less(blur.grid.shape, haze.shape)[1:].all()
    inside = np.zeros(blur.grid.shape, np.float32)
    inside[blur.frame] = image
    forward = blur.operator(haze).forward
    np.testing.assert_allclose(forward(inside)[blur.frame], signal.convolve(image, haze, "same"), atol=1e-6)
    np.testing.assert_allclose(forward(np.ones_like(inside)), 1, atol=1e-4)
