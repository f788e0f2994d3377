"""What keeps the solver fast: counted, never timed."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import scenes

import napari_blinddeconv as bd
from napari_blinddeconv.solver.compiled import compiling
from napari_blinddeconv.solver.numerics.grid import Grid
from napari_blinddeconv.solver.optimize import image_step, psf_fit


@pytest.fixture
def transformed(monkeypatch):
    """A list of how many pixels each call has transformed, in either direction."""
    counts = []
    costs = {
        (Grid, "transform"): lambda grid, values: values.size,
        (Grid, "invert"): lambda grid, spectrum: 2 * spectrum.size,
        (image_step, "_iterate"): lambda start, stop, every, image, *_: sum(
            (2 + 2 * (index % every == 0)) * image.size for index in range(start, stop)
        ),
        (psf_fit, "_spectra"): lambda power, cross, edges, *_: 3 * edges.size,
        (psf_fit, "_descend"): lambda psf, target, power, *rest: 4 * power.size * rest[-1],
        (psf_fit, "_reduce"): lambda own, target, power, *_: 2 * own.size + 2 * power.size,
    }
    for (owner, name), cost in costs.items():
        real = getattr(owner, name)
        monkeypatch.setattr(
            owner, name, lambda *given, real=real, cost=cost: counts.append(cost(*given)) or real(*given)
        )
    prepare = Grid.filter

    def counted(grid, spectrum):
        apply = prepare(grid, spectrum)
        return lambda values, out: counts.append(2 * values.size) or apply(values, out)

    monkeypatch.setattr(Grid, "filter", counted)
    return counts


MICROSCOPE = {"spacing": (0.3, 0.1, 0.1), "optics": {"na": 1.0, "wavelength_nm": 520}}
SEEING, CONE = bd.moffat_psf((21, 21), 4), bd.optical_psf((21, 33, 33), **MICROSCOPE)
SLAB = np.pad(
    scenes.boxes((10, 90, 90), 25) * (np.random.default_rng(0).random((10, 90, 90)) < 0.3), [(19, 19), (0, 0), (0, 0)]
)
CASES = {
    "shake": lambda: (scenes.blurred(scenes.photo(200), scenes.shake(15)), scenes.shake(15)),
    "cells": lambda: (scenes.counted(scenes.cells(), SEEING), SEEING),
    "stars": lambda: (scenes.counted(scenes.sky(), SEEING), SEEING),
    "volume": lambda: (scenes.counted(20 + 4000 * SLAB, CONE), CONE),
}


@pytest.mark.parametrize(
    ("kind", "how", "most_pairs", "least_gain"),
    [
        ("shake", "quick", 500, 6.5), ("shake", "blind", 2000, 8), ("shake", "known", 100, 18),
        ("cells", "blind", 540, 6.5), ("cells", "known", 70, 10), ("stars", "blind", 80, 24),
        ("stars", "known", 80, 24), ("volume", "blind", 360, 10), ("volume", "known", 330, 12),
    ],
)  # fmt: skip
def test_cost_in_transforms_and_gain_in_decibels(transformed, kind, how, most_pairs, least_gain):
    (observed, truth), psf = CASES[kind]()
    given = {"quick": {"effort": "quick"}, "blind": {}, "known": {"psf": psf}}[how]
    image = bd.deconvolve(observed, **given, **MICROSCOPE if kind == "volume" else {}).image
    gain = 20 * np.log10(scenes.smooth_error(observed, truth) / scenes.smooth_error(image, truth))
    assert sum(transformed) / 2 / observed.size < most_pairs
    assert gain > least_gain


def python(code, **environment):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | environment, check=True
    )


def test_importing_the_package_loads_nothing_heavy():
    loaded = python("import sys, napari_blinddeconv; print(*sys.modules)").stdout.split()
    assert not {"numpy", "scipy", "numba", "dask", "napari"} & set(loaded)
    assert all(getattr(bd, name) for name in bd.__all__)


def test_a_kernel_is_compiled_once_and_announced_where_neither_its_folder_nor_a_home_is_writable(tmp_path):
    (tmp_path / "__pycache__").touch()  # no folder can be made there, not even by root
    (tmp_path / "kernel.py").write_text(
        f"from {compiling.__name__} import compiled\n__name__ = '{compiling.__name__}'\n"
        "@compiled\ndef double(x):\n    return 2 * x\n"
    )
    nowhere = str(tmp_path / "__pycache__")
    places = {
        "HOME": nowhere,
        "XDG_CACHE_HOME": nowhere,
        "NUMBA_CACHE_DIR": "",
        "TMPDIR": str(tmp_path),
        "PYTHONPATH": str(tmp_path),
    }
    first, second = (python("import kernel; print(kernel.double(4))", **places) for _ in range(2))
    assert (first.stdout, second.stdout) == ("8\n", "8\n")
    assert (first.stderr.count(compiling.NOTICE), second.stderr.count(compiling.NOTICE)) == (1, 0)


def test_a_cached_kernel_follows_an_update_of_one_that_it_calls(tmp_path):
    shutil.copy(compiling.__file__, tmp_path)
    (tmp_path / "caller.py").write_text(
        "from compiling import compiled\nfrom part import part\n@compiled\ndef whole():\n    return part()\n"
    )
    for value in ("1", "22"):
        (tmp_path / "part.py").write_text(f"from compiling import inlined\n@inlined\ndef part():\n    return {value}\n")
        assert python("import caller; print(caller.whole())", PYTHONPATH=str(tmp_path)).stdout.strip() == value
