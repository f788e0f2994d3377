"""The ranking of the searches for a free-form PSF."""

import numpy as np

from napari_blinddeconv.solver.estimation import pose
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.search.contest import EDGES, Contest


def test_a_search_is_ranked_once_so_that_it_cannot_agree_with_itself(small, psf):
    seen = np.ones(small.shape, bool)
    contest = Contest(pose(Observation(small, seen, ~seen, (1.0, 1.0)), psf.shape, 1.0), psf.shape, psf.shape, None)
    for _ in range(2):
        contest._enter((EDGES, psf.shape))
    assert len(contest.ranked) == 1
