"""The scripts that fit the network and the choice still run on the product's code, here on a few small cases."""

import importlib.util
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from napari_blinddeconv.solver.choice.candidates import Features
from napari_blinddeconv.solver.choice.score import fitted_score
from napari_blinddeconv.solver.learned import network

TRAINING = Path(__file__).parents[1] / "benchmarks/training"


def run(code, folder):
    """In a process of its own, since the scripts' modules have the names of the tests' helpers."""
    done = subprocess.run([sys.executable, "-c", code, folder], cwd=TRAINING, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_choice_can_be_fitted(tmp_path):
    code = """
import pathlib, sys, numpy as np, fit_choice as fit
folder = pathlib.Path(sys.argv[1])
fit.main(folder, folder / "score.json", seeds=range(3), count=2, layers=4)
features = fit.trials(folder, 2, 4, 0)[0][:1, : len(fit.LENSES)]
weights = np.random.default_rng(0).normal(0, 0.1, features.shape[1:])
proposed = {kind: row for kind, row in zip(fit.LENSES, features[0]) if row[0]}
shipped = fit.Score(dict(zip(fit.LENSES, weights))).shares(proposed)
np.testing.assert_allclose([shipped.get(kind, 0) for kind in fit.LENSES], fit._shares(features, weights)[0])
"""
    assert "Held back: the choice gains" in run(code, tmp_path)
    fitted = json.loads((tmp_path / "score.json").read_text())
    assert set(fitted) == set(fitted_score().weights)
    assert all(tuple(row) == Features._fields and np.isfinite(list(row.values())).all() for row in fitted.values())


def test_the_networks_examples_have_the_inputs_that_it_takes(tmp_path):
    code = """
import pathlib, sys, examples
examples._LAYERS, examples._PER_STOCK = 4, 3
print(*examples.examples(pathlib.Path(sys.argv[1]), 0, 1, "hazy")[0].shape)
"""
    assert run(code, tmp_path).split() == ["3", "16", str(len(network._weights("hazy")["middle"]))]


def test_the_network_can_be_fitted(tmp_path):
    if not importlib.util.find_spec("torch"):
        pytest.skip("Fitting the network needs PyTorch.")
    code = """
import pathlib, sys, examples, fit_network as fit
examples._LAYERS, examples._PER_STOCK = 4, 8
fit._SETS, fit._HELD_BACK, fit._STEPS, fit._BATCH = {1: 1}, 2, 3, 4
fit.main(pathlib.Path(sys.argv[1]), pathlib.Path(sys.argv[1]) / "network.npz", "clear")
"""
    run(code, tmp_path)
    with np.load(tmp_path / "network.npz") as fitted:
        assert {name: value.shape for name, value in fitted.items()} == {
            name: value.shape for name, value in network._weights("clear").items()
        }
        assert all(np.isfinite(value).all() for value in fitted.values())
