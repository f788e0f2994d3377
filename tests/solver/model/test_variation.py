"""The operator for a blur that varies."""

from dataclasses import replace

import numpy as np
import pytest
import scenes

import napari_blinddeconv as bd
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.recording import MaskedBlur
from napari_blinddeconv.solver.model.variation import decomposed


@pytest.mark.parametrize(("shape", "nodes"), [((40, 50), (2, 3)), ((12, 20, 22), (3, 1, 1))])
def test_it_blurs_each_point_by_its_own_psf(shape, nodes):
    rng = np.random.default_rng(0)
    field = bd.PsfField(rng.random((1, *nodes, *[5] * len(shape))) ** 4, shape)
    seen = rng.random(shape) < 0.8
    view = Observation(np.zeros(shape, np.float32), seen, np.zeros(shape, bool), (1.0,) * len(shape))
    mean, variation = decomposed(field.psfs[0], shape)
    blur = MaskedBlur(replace(view, variation=variation), mean.shape)
    image = np.abs(rng.normal(size=blur.grid.shape)).astype(np.float32)
    inside = (slice(2, -2),) * len(shape)
    predicted = blur.operator(mean).forward(image)[blur.frame]
    np.testing.assert_allclose(predicted[inside], scenes.varied(image[blur.frame], field)[inside], atol=1e-4)
