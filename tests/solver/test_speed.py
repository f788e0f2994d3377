"""What keeps the solver fast: counted, never timed."""

import subprocess
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scenes
import threadpoolctl
from skimage import color, data

import napari_blinddeconv as bd
from napari_blinddeconv.solver.compiled import admm
from napari_blinddeconv.solver.numerics import cores, transforms
from napari_blinddeconv.solver.numerics.grid import Grid
from napari_blinddeconv.solver.optimize import psf_fit
from napari_blinddeconv.solver.search.searches import Search


@pytest.fixture
def transformed(monkeypatch):
    """How many pixels each function that calls the own FFT has transformed, in either direction."""
    monkeypatch.setenv(transforms.VARIABLE, "own")
    counts = Counter()
    costs = {
        (Grid, "transform"): lambda grid, values: values.size,
        (Grid, "invert"): lambda grid, spectrum: 2 * spectrum.size,
        (admm, "iterate"): lambda fills, plan, lattice, images, *_: 2 * (fills.size + fills.sum()) * images[0].size,
        (psf_fit, "_add_axis"): lambda power, *_: 3 * power.size,
        (psf_fit, "_descend"): lambda psf, target, power, *rest: 4 * power.size * rest[5],
    }

    def counting(name, function, cost):
        def counted(*given):
            with lock:  # two searches run at once
                counts[name] += cost(*given)
            return function(*given)

        return counted

    def counting_filters(*given):
        return [counting("filter", each, lambda values: 2 * values.size) for each in prepare(*given)]

    lock = threading.Lock()
    prepare = Grid.filters
    monkeypatch.setattr(Grid, "filters", counting_filters)
    for (owner, name), cost in costs.items():
        monkeypatch.setattr(owner, name, counting(name, getattr(owner, name), cost))
    return counts


MICROSCOPE = {"spacing": (0.3, 0.1, 0.1), "optics": {"na": 1.0, "wavelength_nm": 520}}
SEEING = bd.moffat_psf((21, 21), 4)
CORE, CONE = bd.optical_psf((21, 33, 33), **MICROSCOPE), bd.optical_psf((41, 71, 71), **MICROSCOPE)
SLAB = scenes.boxes((10, 90, 90), 25) * (np.random.default_rng(0).random((10, 90, 90)) < 0.3)
CASES = {
    "shake": lambda: (scenes.blurred(scenes.photo(200), scenes.shake(15)), scenes.shake(15)),
    "cells": lambda: (scenes.counted(scenes.cells(), SEEING), SEEING),
    "stars": lambda: (scenes.counted(scenes.sky(), SEEING), SEEING),
    "volume": lambda: (scenes.counted(20 + 4000 * np.pad(SLAB, [(19, 19), (0, 0), (0, 0)]), CORE), CORE),
    # A blind run takes a stack's PSF for a whole cone, which is as large as this stack.
    "hazy volume": lambda: (scenes.counted(20 + 4000 * np.pad(SLAB, [(29, 29), (19, 19), (19, 19)]), CONE), CONE),
}


# The hooks that must fire in each kind of run.
PHOTONS = {"transform", "filter"}
EDGES = {"transform", "invert", "iterate"}
SEARCHING = {"iterate", "_add_axis", "_descend"}


@pytest.mark.parametrize(
    ("kind", "how", "callers", "most_pairs", "least_gain"),
    [
        ("shake", "quick", EDGES | SEARCHING, 530, 6.5),
        ("shake", "blind", EDGES | SEARCHING, 2000, 8),
        ("shake", "known", EDGES, 100, 18),
        ("cells", "blind", PHOTONS | SEARCHING, 540, 6.5),
        ("cells", "known", PHOTONS, 85, 10),
        ("stars", "blind", PHOTONS, 180, 24),
        ("stars", "known", PHOTONS, 115, 24),
        ("hazy volume", "blind", PHOTONS, 750, 10),
        ("volume", "known", PHOTONS, 350, 12),
    ],
)
def test_cost_in_transforms_and_gain_in_decibels(transformed, kind, how, callers, most_pairs, least_gain):
    (observed, truth), psf = CASES[kind]()
    given = {"quick": {"effort": "quick"}, "blind": {}, "known": {"psf": psf}}[how]
    image = bd.deconvolve(observed, resolution=0, **given, **MICROSCOPE if "volume" in kind else {}).image
    if kind == "hazy volume":
        image = scenes.scaled_to(image, truth)
    gain = 20 * np.log10(scenes.smooth_error(observed, truth) / scenes.smooth_error(image, truth))
    assert callers <= set(transformed)
    # A count far under the bound means that transforms escape the hooks, or that the bound is due to be lowered.
    assert most_pairs / 2 < transformed.total() / 2 / observed.size < most_pairs
    assert gain > least_gain


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, napari_blinddeconv; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "scipy", "numba", "dask", "napari"} & set(loaded)
    assert all(getattr(bd, name) for name in bd.__all__)


def test_a_plain_shake_is_settled_by_two_searches(monkeypatch):
    ran, run = [], Search.run
    monkeypatch.setattr(Search, "run", lambda search, *given: ran.append(search) or run(search, *given))
    scene = color.rgb2gray(data.astronaut())[:256, 100:356]
    found = bd.estimate_psf(scenes.blurred(scene, scenes.shake(15))[0])
    assert len(ran) == 2
    assert scenes.similarity(found.psf, scenes.shake(15)) > 0.85


def blas_threads():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}


def test_blas_keeps_to_one_thread_during_a_solve_and_gets_its_own_count_back(small, psf):
    with threadpoolctl.threadpool_limits(2, "blas"):
        with cores.solving():
            bd.deconvolve(small, psf)
            assert blas_threads() == {1}
        assert blas_threads() == {2}


def test_blas_gets_its_count_back_when_another_thread_ends_the_last_solve():
    before = blas_threads()
    if before == {1}:
        pytest.skip("BLAS has one thread anyway.")
    first = cores.solving()
    with ThreadPoolExecutor(1) as other:
        other.submit(first.__enter__).result()
        with cores.solving():
            other.submit(first.__exit__, None, None, None).result()
            assert blas_threads() == {1}
        assert blas_threads() == before
        with cores.solving():
            assert blas_threads() == {1}
