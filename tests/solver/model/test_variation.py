"""The operator for a blur that varies."""

from dataclasses import replace

import numpy as np
import pytest
import scenes

import napari_blinddeconv as bd
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.operator import MaskedBlur
from napari_blinddeconv.solver.model.variation import decomposed


@pytest.mark.parametrize(("shape", "nodes"), [((40, 50), (2, 3)), ((12, 20, 22), (3, 1, 1))])
def test_it_blurs_each_point_by_its_own_psf_and_has_an_exact_adjoint(shape, nodes):
    rng = np.random.default_rng(0)
    field = bd.PsfField(rng.random((1, *nodes, *[5] * len(shape))) ** 4, shape)
    seen = rng.random(shape) < 0.8
    view = Observation(np.zeros(shape, np.float32), seen, np.zeros(shape, bool), (1.0,) * len(shape))
    mean, variation = decomposed(field.psfs[0], shape)
    blur = MaskedBlur(replace(view, variation=variation), mean.shape)
    image, residual = rng.normal(size=(2, *blur.grid.shape)).astype(np.float32)
    forward = np.vdot(blur.predict(image, blur.transfer(mean)) * blur.seen, residual)
    assert forward == pytest.approx(np.vdot(image, blur.adjoint(residual, blur.transfer(mean))), rel=1e-4)

    image = np.abs(image)
    inside = (slice(2, -2),) * len(shape)
    predicted = blur.predict(image, blur.transfer(mean))[blur.frame]
    np.testing.assert_allclose(predicted[inside], scenes.varied(image[blur.frame], field)[inside], atol=1e-4)
