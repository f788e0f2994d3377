import numpy as np
import pytest
from scipy.spatial.distance import cdist

from napari_blinddeconv.solver.sky import neighbours


@pytest.mark.parametrize("count", [0, 1, 200])
def test_the_sweep_finds_all_pairs(count):
    rng = np.random.default_rng(count)
    places, fluxes = rng.uniform(0, 60, (count, 2)), rng.normal(3, 2, count)
    distances = cdist(places, places)
    is_near, are_others = distances <= 5, ~np.eye(count, dtype=bool)
    outshone = (is_near & are_others & (fluxes > 0.7 * fluxes[:, None])).any(1)
    np.testing.assert_array_equal(neighbours.outshone(places, fluxes, 5, 0.7), outshone)
    np.testing.assert_allclose(neighbours.glare(places, fluxes, 5), is_near / (distances**2 + 1) @ fluxes)
