"""The restorers' steps run on any array library, and there give what the compiled loops give on NumPy's arrays.

`array_api_strict` has nothing but the array API, so a step that passes here needs no more than that.
"""

from dataclasses import replace

import array_api_strict
import numpy as np
import pytest
import scenes

import napari_blinddeconv as bd
from napari_blinddeconv.solver.arrays import namespace
from napari_blinddeconv.solver.model.observation import Background, Observation
from napari_blinddeconv.solver.model.recording import MaskedBlur
from napari_blinddeconv.solver.model.variation import decomposed
from napari_blinddeconv.solver.optimize import image_step
from napari_blinddeconv.solver.optimize.charbonnier import Charbonnier
from napari_blinddeconv.solver.optimize.image_step import ImageStep
from napari_blinddeconv.solver.optimize.photon_fit import Problem, solve
from napari_blinddeconv.solver.optimize.rebalancing import rebalanced
from napari_blinddeconv.solver.optimize.richardson_lucy import richardson_lucy
from napari_blinddeconv.solver.optimize.wiener_step import WienerStep


@pytest.fixture(params=["array_api_strict", "torch"])
def library(request):
    if request.param == "array_api_strict":
        return array_api_strict
    return namespace(pytest.importorskip("torch").zeros(1))


def observed(ndim, varies=False, seed=0):
    """A view with holes and clipped pixels on pixels that are no cubes, and its PSF."""
    rng, psf = np.random.default_rng(seed), bd.gaussian_psf((7,) * ndim, 2.5 + seed).astype(np.float32)
    scene = scenes.boxes((14, 40, 44), 20)
    values = scenes.counted(20 + 400 * (scene if ndim == 3 else scene.mean(0)), psf, seed)[0].astype(np.float32)
    clipped, level = values >= np.quantile(values, 0.98), np.quantile(values, 0.98).astype(np.float32)
    seen = (rng.random(values.shape) < 0.97) & ~clipped
    view = Observation(np.minimum(values, level) / 100, seen, clipped, (2.0, 1.0, 1.2)[-ndim:])
    if varies:
        nodes = np.stack([psf, bd.gaussian_psf(psf.shape, 4)]).reshape(2, *[1] * (ndim - 1), *psf.shape)
        psf, variation = decomposed(nodes.astype(np.float32), view.shape)
        view = replace(view, variation=variation)
    return view, psf


def assert_alike(run, library, start):
    """`run` takes the library. Its result must differ from `start` by far more than the two forms do."""
    compiled, plain = run(np), np.from_dlpack(run(library))
    np.testing.assert_allclose(plain, compiled, atol=1e-3 * np.abs(compiled - start).max(), strict=True)


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize(("frames", "varies"), [(1, False), (1, True), (3, False)])
def test_the_photon_fit(library, ndim, frames, varies):
    views = [observed(ndim, varies, seed) for seed in range(frames)]
    start = MaskedBlur(views[0][0], views[0][1].shape).observed

    def run(xp):
        plain = [MaskedBlur(view, psf.shape, xp).recording(psf) for view, psf in views]
        recordings = [replace(each, weights=50 * each.weights, background=0.1, flux=1.1) for each in plain]
        prior = Charbonnier(plain[0].operator.grid, 0.2, 0.01)
        return solve(Problem(recordings, prior, ndim == 3 and frames == 1 and not varies), xp.asarray(start.copy()), 10)

    assert_alike(run, library, start)


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("is_small", [True, False], ids=["one loop", "a loop for each step"])
@pytest.mark.parametrize(
    ("exponent", "settings"),
    [
        (1.0, {"relaxation": 1.7}),
        (0.5, {"fill_every": 2, "background": Background(0.2, 1.0, True), "ink_penalty": 0.5}),
    ],
)
def test_admm(library, ndim, is_small, exponent, settings, monkeypatch):
    view, psf = observed(ndim)
    monkeypatch.setattr(image_step, "_SMALL", 10**9 * is_small)
    monkeypatch.setattr(image_step, "_NEARLY_ALL", 0)

    def run(xp):
        latent = ImageStep(MaskedBlur(view, psf.shape, xp), 0.3, 0.05, **settings)
        latent.threshold = 0.1
        latent.start(psf)
        latent.iterate(exponent, 0.01, 5)
        return latent.image

    assert_alike(run, library, MaskedBlur(view, psf.shape).observed)


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("step", ["wiener", "rebalancing", "richardson-lucy"])
def test_the_steps_around_them(library, ndim, varies, step):
    view, psf = observed(ndim, varies)

    def run(xp):
        blur = MaskedBlur(view, psf.shape, xp)
        recording, image = blur.recording(psf), blur.observed
        if step == "rebalancing":
            return rebalanced([recording], psf, image, image, 2)
        if step == "richardson-lucy":
            return richardson_lucy(recording.operator, recording.misfit, image, 3, 1e-6)
        wiener = WienerStep(
            recording.operator, 0.01 + 0.01 * blur.grid.laplacian, np.ones(blur.grid.halved, np.float32)
        )
        return wiener.refined(image, recording.residual(image), 0.01 * image)

    assert_alike(run, library, MaskedBlur(view, psf.shape).observed)
