"""What every method owes: a PSF through M, in 2-D and 3-D, with progress, and by every route."""

import json

import numpy as np
import pytest
import scenes
import tifffile
from scenes import rms, similarity
from scipy import ndimage

import napari_blinddeconv as bd
from napari_blinddeconv.cli.main import main
from napari_blinddeconv.solver.estimators import ESTIMATORS
from napari_blinddeconv.solver.estimators.log_prior import least_epsilon
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.recording import MaskedBlur
from napari_blinddeconv.solver.optimize.priors import log_shrinkage

WORKING = [
    "map-admm",
    "decomposition",
    "probe",
    "log-primal-dual",
    "log-mm",
    "marginal-gaussian",
    "marginal-sparse",
    "edge-reweighted",
]


@pytest.mark.parametrize("method", WORKING)
def test_it_finds_the_psf_and_not_its_mirror_image(observed, psf, method):
    reports = []
    found = bd.estimate_psf(observed, method=method, psf_size=13, progress=reports.append).psf
    assert similarity(found, psf) > max(0.85, similarity(found, np.flip(psf)) + 0.1)
    fractions = [report.fraction for report in reports]
    assert fractions == sorted(fractions)
    assert len(set(fractions)) > 20


@pytest.mark.parametrize("method", WORKING)
def test_it_leaves_out_what_is_masked_or_saturated(psf, method):
    clean, _ = scenes.blurred(scenes.photo(200), psf)
    broken, patch = scenes.corrupted(clean)
    mask = np.zeros(broken.shape, bool)
    mask[patch] = True
    broken[150:175, 20:50] = 3
    found = bd.estimate_psf(broken, method=method, psf_size=13, exclude=mask).psf
    assert similarity(found, psf) > 0.88 * similarity(bd.estimate_psf(clean, method=method, psf_size=13).psf, psf)


@pytest.mark.parametrize("method", WORKING)
def test_it_finds_a_3d_psf(method):
    psf = np.zeros((5, 7, 7))
    psf[(0, 1, 2, 3, 4), (1, 2, 3, 4, 5), (4, 3, 2, 2, 4)] = 1
    psf = ndimage.gaussian_filter(psf, 0.5) / 5
    blobs = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(28, 56, 56)), 3) > 0
    found = bd.estimate_psf(scenes.blurred(blobs * 1.0, psf)[0], psf_size=(7, 9, 9), method=method, effort="quick").psf
    # No blur scores 0.45. A volume this small gives a noisy power spectrum.
    assert similarity(found, psf) > (0.7 if method == "marginal-gaussian" else 0.8)


@pytest.mark.parametrize("method", ESTIMATORS)
@pytest.mark.parametrize("shape", [(9, 9), (8, 9), (1, 40), (2, 12, 12)])
def test_it_survives_tiny_images(method, shape):
    image = ndimage.gaussian_filter(np.random.default_rng(0).random(shape), 1)
    result = bd.deconvolve(image, method=method, effort="quick")
    assert np.isfinite(result.image).all()
    assert result.psf.sum() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("method", ESTIMATORS)
def test_it_replays_from_its_recipe_and_runs_from_the_command(small, method, tmp_path):
    result = bd.deconvolve(small, method=method, effort="quick", psf_size=7)
    np.testing.assert_array_equal(bd.replay(json.loads(json.dumps(result.recipe)), small).image, result.image)
    tifffile.imwrite(tmp_path / "in.tif", small)
    flags = ["--method", method, "--effort", "quick", "--psf-size", "7", "-q"]
    assert main([str(tmp_path / "in.tif"), "-o", str(tmp_path / "out.tif"), *flags]) == 0
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), result.image)


def test_every_method_has_a_public_dataclass():
    assert all(getattr(bd, kind.__name__) is kind and kind.__name__ in bd.__all__ for kind in ESTIMATORS.values())


def test_naive_map_collapses_to_no_blur_and_says_so(observed):
    estimate = bd.estimate_psf(observed, method="naive-map", psf_size=13)
    assert similarity(estimate.psf, np.ones((1, 1))) > 0.9
    assert estimate.doubtful
    assert "baseline" in estimate.warnings[0]


def test_edge_weights_help_joint_map(observed, psf):
    plain, weighted = (
        similarity(bd.estimate_psf(observed, method=method, psf_size=13).psf, psf)
        for method in (bd.EdgeReweighted(edge_relief=1), bd.EdgeReweighted())
    )
    assert weighted > plain + 0.1


def test_probe_removes_the_blur_that_a_weak_estimator_leaves():
    psf = ndimage.gaussian_filter(np.pad([[1.0]], 9), 3)
    observed, _ = scenes.blurred(scenes.photo(), psf, noise=0.001)
    weak = bd.MapAdmm(alternations=1, polish=0, first_weight=500, last_weight=500)
    once, looped = (bd.estimate_psf(observed, method=bd.Probe(estimator=weak, rounds=n), psf_size=15) for n in (1, 4))
    assert similarity(looped.psf, psf) > similarity(once.psf, psf) + 0.02


def test_probe_takes_its_estimator_by_name_and_refuses_others():
    assert bd.Probe(estimator="log-mm").estimator == bd.LogMM()
    with pytest.raises(bd.InputError, match="estimator='nothing' is not known"):
        bd.Probe(estimator="nothing")


def test_the_inverse_restorer_sharpens_up_to_the_borders(observed, truth, psf):
    error = bd.deconvolve(observed, psf, restorer="inverse").image - truth
    assert rms(error) < 0.7 * rms(observed - truth)
    assert rms(error[:8]) < 2 * rms(error)
    assert abs(error.mean()) < 2e-3


def test_the_logarithmic_proximal_map_minimises_its_cost():
    shrinkage, v = log_shrinkage(0.05, 0.01), np.linspace(0, 2, 20_001)
    for r in (0.03, 0.09, 0.6, 1.25):  # away from the ramp that bridges the jump
        best = v[np.argmin(0.01 * np.log(v**2 + 0.05**2) + (v - r) ** 2 / 2)]
        assert r * shrinkage(np.float32([r]))[0] == pytest.approx(best, abs=1e-3)


def test_above_the_least_epsilon_a_constant_image_costs_more_than_the_observation(small):
    seen = np.ones(small.shape, bool)
    blur = MaskedBlur(Observation(small, seen, ~seen, (1.0, 1.0)).standardised()[0], (3, 3))
    slopes = np.square(blur.observed_gradient * blur.seen_gradient).sum(0)[blur.seen]

    def margin(epsilon, weight=2):
        return weight + np.log(epsilon**2) - np.log(slopes + epsilon**2).mean()

    assert margin(least_epsilon(blur, 2)) > 0 > margin(least_epsilon(blur, 2) / 10)
