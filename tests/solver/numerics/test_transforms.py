"""The two FFT back ends, against each other."""

import logging
from importlib.metadata import version

import numpy as np
import pytest
import scenes
from hypothesis import given
from hypothesis import strategies as st

import napari_blinddeconv as bd
from napari_blinddeconv.cli.main import main
from napari_blinddeconv.solver.compiled import admm, fourier
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.operators import Blur, jointly
from napari_blinddeconv.solver.model.recording import MaskedBlur
from napari_blinddeconv.solver.numerics import transforms
from napari_blinddeconv.solver.numerics.grid import Grid, fast_shape
from napari_blinddeconv.solver.optimize import psf_fit


def with_each_back_end(run):
    """What `run` returns with the own FFT, and with SciPy's while the own one is out of reach."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(transforms.VARIABLE, "own")
        own = run()
        patch.setenv(transforms.VARIABLE, "scipy")
        patch.delattr(fourier, "plan_for")
        patch.delattr(admm, "iterate")
        for loop in ("_add_axis", "_descend"):
            patch.delattr(psf_fit, loop)
        return own, run()


@given(least=st.lists(st.integers(1, 40), min_size=2, max_size=3), batch=st.sampled_from([(), (1,), (3,)]))
def test_the_back_ends_transform_invert_and_filter_alike(least, batch):
    shape = fast_shape(least)
    rng = np.random.default_rng(0)
    values = rng.normal(size=batch + shape).astype(np.float32)
    image, kernel = rng.normal(size=(2, *shape)).astype(np.float32)

    def run():
        grid = Grid(least, [1] * len(least))
        norm = np.float32(grid.size**0.5)
        spectrum = grid.transform(values)
        (filtered,) = jointly([Blur(grid, shape, grid.transform(kernel) / norm)]).forward(image.copy())
        return spectrum / norm, grid.invert(spectrum * np.complex64(0.6 + 0.8j)), filtered

    for own, scipys in zip(*with_each_back_end(run), strict=True):
        np.testing.assert_allclose(scipys, own, atol=1e-5, strict=True)


@pytest.mark.parametrize("shape", [(40, 50), (10, 20, 24)])
@pytest.mark.parametrize("whitening", [0.1, np.inf])
def test_the_back_ends_fit_the_same_psf(shape, whitening):
    rng = np.random.default_rng(0)
    seen = rng.random(shape) < 0.9
    view = Observation(rng.normal(size=shape).astype(np.float32), seen, np.zeros_like(seen), (1.0,) * len(shape))
    start = bd.gaussian_psf((5,) * len(shape), 2)

    def run():
        blur = MaskedBlur(view, start.shape)
        damping = 100 * blur.grid.laplacian
        power, cross, misfit = psf_fit.normal_spectra(blur, blur.observed_gradient, start, damping, whitening)
        fit = psf_fit.PsfFit(blur.grid, power, cross.copy(), start.shape)
        return power, cross, misfit, fit.solve(start, 0.01, most=0.5, steps=4), fit.solve_normalised(start)

    for own, scipys in zip(*with_each_back_end(run), strict=True):
        np.testing.assert_allclose(scipys, own, atol=1e-4 * np.abs(own).max())


def test_the_back_ends_deconvolve_a_photograph_alike(observed):
    own, scipys = with_each_back_end(lambda: bd.deconvolve(observed, psf_size=13, effort="quick"))
    assert own.psf.max() < 0.5
    np.testing.assert_allclose(scipys.psf, own.psf, atol=1e-3)
    np.testing.assert_allclose(scipys.image, own.image, atol=2e-3)


def test_the_back_ends_restore_a_volume_of_photon_counts_alike():
    psf = bd.gaussian_psf((5, 7, 7), 2)
    observed = scenes.counted(20 + 400 * scenes.boxes((16, 40, 40), 20), psf)[0]
    own, scipys = with_each_back_end(lambda: bd.deconvolve(observed, psf, restorer="photon").image)
    np.testing.assert_allclose(scipys, own, atol=1e-3 * own.max())


@pytest.mark.parametrize(("setting", "name"), [("", "own"), ("own", "own"), ("SciPy", "scipy")])
def test_the_log_says_once_which_back_end_runs(monkeypatch, caplog, setting, name):
    monkeypatch.setenv(transforms.VARIABLE, setting)
    transforms._log_once.cache_clear()
    with caplog.at_level(logging.INFO, transforms.__name__):
        grids = [Grid((8, 8), (1, 1)) for _ in range(2)]
    assert [message.split(" (")[0] for message in caplog.messages if "FFT" in message] == [f"FFT: {name}"]
    assert grids[0].is_compiled_for(np.zeros(1)) == (name == "own")


@pytest.mark.parametrize(("setting", "said"), [("", "FFT: own"), ("scipy", "FFT: scipy"), ("fftw", "names no FFT")])
def test_the_command_names_the_back_end_apart_from_its_version(monkeypatch, capsys, setting, said):
    monkeypatch.setenv(transforms.VARIABLE, setting)
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    printed = capsys.readouterr()
    assert printed.out == version("napari-blinddeconv") + "\n"
    assert said in printed.err


def test_an_unknown_back_end_is_refused_with_the_choices(monkeypatch, small, psf):
    monkeypatch.setenv(transforms.VARIABLE, "fftw")
    with pytest.raises(bd.InputError, match=r"BLINDDECONV_FFT is 'fftw'.*own or scipy"):
        bd.deconvolve(small, psf)
