"""The compiled loops, against SciPy and against each other."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba.core.errors import TypingError
from scipy import fft, ndimage

import napari_blinddeconv as bd
from napari_blinddeconv.solver.compiled import stencils
from napari_blinddeconv.solver.numerics import cores, filters
from napari_blinddeconv.solver.numerics.grid import Grid
from napari_blinddeconv.solver.optimize import image_step, wiener_step


@given(
    least=st.lists(st.integers(1, 130), min_size=2, max_size=3),
    batch=st.sampled_from([(), (1,), (3,)]),
    shared=st.booleans(),
)
def test_the_fft_agrees_with_scipys(least, batch, shared):
    grid, axes = Grid([min(least[0], 20), *least[1:]], [1] * len(least)), range(-len(least), 0)
    values = np.random.default_rng(0).normal(size=batch + grid.shape).astype(np.float32)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cores, "threads_for", lambda _: 1 + 2 * shared)
        spectrum = grid.transform(values)
        whole = fft.fftn(values, axes=axes)
        np.testing.assert_allclose(spectrum, whole[..., : grid.halved[-1]], atol=3e-6 * grid.size**0.5)
        assert (abs(spectrum) ** 2 * grid.multiplicity).sum() == pytest.approx((abs(whole) ** 2).sum(), rel=1e-4)
        spectrum *= np.complex64(0.6 + 0.8j)  # no longer that of real values
        expected = fft.irfftn(spectrum, grid.shape, axes)
        np.testing.assert_allclose(grid.invert(spectrum), expected, atol=5e-6)


def test_the_fft_agrees_with_scipys_at_every_length_up_to_5000():
    for length in sorted({fft.next_fast_len(n, real=True) for n in range(1, 5000)}):
        grid = Grid((length, 8), (1, 1))
        values = np.random.default_rng(0).normal(size=grid.shape).astype(np.float32)
        np.testing.assert_allclose(grid.transform(values), fft.fft2(values), atol=3e-6 * grid.size**0.5)


@given(least=st.lists(st.integers(1, 40), min_size=2, max_size=3), threads=st.integers(1, 3), data=st.data())
def test_a_prepared_filter_and_its_adjoint_agree_with_the_two_transforms(least, threads, data):
    grid, frame = Grid(least, [1] * len(least)), tuple(data.draw(st.integers(1, n)) for n in least)
    values, kernel = np.random.default_rng(0).normal(size=(2, *grid.shape)).astype(np.float32)
    spectrum = grid.transform(kernel) / np.float32(grid.size**0.5)
    inside, framed = tuple(map(slice, frame)), np.zeros_like(values)
    framed[inside] = values[inside]
    into_frame, out_of_frame = grid.filters(spectrum, frame)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cores, "threads_for", lambda _: threads)
        blurred, spread = into_frame(values.copy()), out_of_frame(framed.copy())
    np.testing.assert_allclose(blurred[inside], grid.invert(grid.transform(values) * spectrum)[inside], atol=1e-5)
    np.testing.assert_allclose(spread, grid.invert(grid.transform(framed) * spectrum.conj()), atol=1e-5)


@given(shape=st.lists(st.integers(1, 30), min_size=2, max_size=3), data=st.data())
def test_growing_and_shrinking_masks_agrees_with_scipy(shape, data):
    sides = [2 * data.draw(st.integers(0, 20)) + 1 for _ in shape]
    mask = np.random.default_rng(0).random(shape) < data.draw(st.sampled_from([0.003, 0.05]))
    np.testing.assert_array_equal(filters.dilated(mask, sides), ndimage.maximum_filter(mask, sides, mode="nearest"))
    np.testing.assert_array_equal(filters.eroded(~mask, sides), ndimage.minimum_filter(~mask, sides, mode="nearest"))


@given(shape=st.lists(st.integers(1, 30), min_size=2, max_size=3), reach=st.integers(0, 20))
def test_the_least_value_nearby_agrees_with_scipys(shape, reach):
    values, side = np.random.default_rng(0).random(shape, np.float32), 2 * reach + 1
    expected = ndimage.minimum_filter(values, side, mode="nearest", axes=(-2, -1))
    np.testing.assert_array_equal(filters.least(values, side), expected)


@given(shape=st.lists(st.integers(1, 40), min_size=2, max_size=3), deviation=st.floats(0.4, 8))
def test_smoothing_agrees_with_scipys(shape, deviation):
    values = np.random.default_rng(0).random(shape, np.float32)
    np.testing.assert_allclose(
        filters.gaussian(values, deviation),
        ndimage.gaussian_filter(values, deviation, truncate=filters.REACH),
        atol=1e-5,
    )


def test_the_fused_iterations_agree_with_the_separate_ones(observed, monkeypatch):
    fused = bd.deconvolve(observed, psf_size=13, effort="quick").image
    monkeypatch.setattr(image_step, "_SMALL", 0)
    np.testing.assert_allclose(bd.deconvolve(observed, psf_size=13, effort="quick").image, fused, atol=2e-3)


def test_the_block_filter_agrees_with_scipys_cosine_transform():
    grid, rng = Grid((32, 40), (1, 1)), np.random.default_rng(0)
    (noisy, pilot), variances = rng.random((2, *grid.shape), np.float32), rng.random((8, 8), np.float32) / 10
    total, weight = np.zeros((2, *grid.shape))
    for (dy, dx), y, x in itertools.product(wiener_step.OFFSETS, range(0, 32, 8), range(0, 40, 8)):
        at = np.ix_((y + dy + np.arange(8)) % 32, (x + dx + np.arange(8)) % 40)
        power = fft.dctn(pilot[at], norm="ortho") ** 2
        gain = power / (power + 2 * variances)
        total[at] += fft.idctn(gain * fft.dctn(noisy[at], norm="ortho"), norm="ortho") / (gain**2).sum()
        weight[at] += 1 / (gain**2).sum()
    found = wiener_step.block_filtered(grid, noisy, pilot, variances, 2 + 0 * noisy)
    np.testing.assert_allclose(found, total / weight, atol=1e-4)


def test_a_compiled_loop_refuses_an_array_of_the_wrong_type():
    grid = Grid((4, 8), (1, 1))
    with pytest.raises(TypingError):
        stencils.differences(0, 4, grid.lattice, np.zeros(64, np.float32), np.zeros(32))
