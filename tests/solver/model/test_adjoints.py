"""Each operator agrees with its adjoint, and so does whatever is composed of them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_blinddeconv.solver.fields.from_roll import _Roll
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.operators import Operator, diagonal, fourier, inverse_fourier, jointly, stacked
from napari_blinddeconv.solver.model.recording import MaskedBlur
from napari_blinddeconv.solver.model.sampling import Sampling
from napari_blinddeconv.solver.model.variation import decomposed


def random(rng, shape):
    return rng.normal(size=shape).astype(np.float32)


def blur_of(rng, shape, varies):
    seen, nodes = np.ones(shape, bool), (2,) * len(shape)
    psf, variation = decomposed(rng.random((*nodes, *[3] * len(shape)), np.float32), shape)
    view = Observation(random(rng, shape), seen, ~seen, (1.0,) * len(shape), variation=variation if varies else None)
    return MaskedBlur(view, psf.shape).operator(psf)


def operators_for(rng, shape):
    uniform, other, varying = (blur_of(rng, shape, varies) for varies in (False, False, True))
    grid = uniform.grid
    weights, in_frame = diagonal(random(rng, grid.shape)), np.zeros(grid.shape, np.float32)
    in_frame[tuple(map(slice, shape))] = 1

    def framed(blurs):
        """`jointly` holds only within the frame, and may overwrite what it is given."""
        each = Operator(*[lambda parts: [part * in_frame for part in parts]] * 2)
        return each @ jointly(blurs) @ diagonal(np.ones(grid.shape, np.float32))

    places = rng.random((len(shape), 50)) * (np.array(grid.shape)[:, None] - 0.01) - 0.495
    return grid, {
        "sampling": Sampling(grid, places),
        "sampled blur": Sampling(grid, places) @ uniform,
        "diagonal": weights,
        "filter": inverse_fourier(grid) @ diagonal(uniform.otf) @ fourier(grid),
        "gradient": Operator(grid.gradient, grid.gradient_adjoint),
        "blur": uniform,
        "varying blur": varying,
        "product": varying @ weights @ uniform,
        "sum": uniform + weights @ other,
        "stack": stacked([uniform, weights, varying]),
        "one frame": framed([uniform]),
        "burst": framed([uniform, other]),
        "burst that varies": framed([uniform, varying]),
    }


def assert_adjoint(operator, x, rng):
    forward = np.asarray(operator.forward(x))
    y = random(rng, forward.shape)
    assert forward.any()
    rounding = 1e-5 * float(np.linalg.norm(forward) * np.linalg.norm(y))
    assert float(np.vdot(forward, y)) == pytest.approx(float(np.vdot(x, operator.adjoint(y))), abs=rounding)


shapes = st.lists(st.integers(2, 14), min_size=2, max_size=3).map(tuple)


@given(shape=shapes, seed=st.integers(0, 99))
def test_each_operator_agrees_with_its_adjoint(shape, seed):
    rng = np.random.default_rng(seed)
    grid, operators = operators_for(rng, shape)
    for operator in operators.values():
        assert_adjoint(operator, random(rng, grid.shape), rng)


def test_a_cameras_poses_agree_with_their_adjoint():
    rng, roll = np.random.default_rng(0), _Roll((200, 300), 15)
    assert_adjoint(roll._seen_at(rng.uniform(0, 200, (4, 2))), random(rng, roll._poses.shape), rng)


@given(shape=shapes, count=st.integers(1, 3))
def test_blurring_jointly_gives_what_each_blur_gives(shape, count):
    rng = np.random.default_rng(0)
    blurs = [blur_of(rng, shape, False) for _ in range(count)]
    scene, frame = random(rng, blurs[0].grid.shape), tuple(map(slice, shape))
    for joint, blur in zip(jointly(blurs).forward(scene.copy()), blurs, strict=True):
        np.testing.assert_allclose(joint[frame], blur.forward(scene)[frame], atol=1e-4)
