"""What an image shows is measured once, for the estimator, the restorer and the checks."""

import numpy as np
import pytest
import scenes

import napari_blinddeconv as bd
from napari_blinddeconv.solver.measures import scenery
from napari_blinddeconv.solver.model.methods import Scenery

SEEING = bd.moffat_psf((21, 21), 4)


@pytest.mark.parametrize(
    ("scene", "blur"), [(scenes.sky(), "stars"), (scenes.cells(), "learned")], ids=["sky", "cells"]
)
@pytest.mark.parametrize("colours", [1, 3])
def test_a_blind_run_measures_it_once(scene, blur, colours, monkeypatch):
    measured = []
    monkeypatch.setattr(scenery, "Scenery", lambda **found: measured.append(found) or Scenery(**found))
    image = np.dstack([scenes.counted(scene, SEEING, seed)[0] for seed in range(colours)]).squeeze()
    result = bd.deconvolve(image)
    assert [found["is_sky"] for found in measured] == [blur == "stars"]
    assert (result.details[0]["blur"] == "stars", result._round_psf > 0) == (blur == "stars",) * 2
