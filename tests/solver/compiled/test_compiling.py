"""Compiling and caching, on loops of one line, since the solver's own take long."""

import errno
import os
import shutil
import subprocess
import sys
import types

import numba
import pytest
from numba.core.caching import IndexDataCacheFile
from numba.experimental import jitclass

import napari_blinddeconv as bd
from napari_blinddeconv.solver.compiled import caching, compiling


def python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment, check=True)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(caching, "_said", {caching.NOTICE})
    return tmp_path / "cache"


@pytest.fixture(params=["compiled", "compiled_apart"])
def run_anew(request, tmp_path, cache, monkeypatch):
    """Define and run a loop as a new process would. It gives `factor * 4`, and whether the loop came from the cache."""

    def run(factor=2):
        path = tmp_path / "loop.py"
        source = f"def times(x):\n    return {factor} * x\n"
        if not path.exists() or path.read_text() != source:
            path.write_text(source)
        module = types.ModuleType("loop")
        monkeypatch.setitem(sys.modules, "loop", module)
        exec(compile(source, path, "exec"), vars(module))
        if request.param == "compiled":
            loop = compiling.compiled(module.times)
            return loop(4), bool(loop.stats.cache_hits)
        loop = compiling.compiled_apart(module.times, "int64(int64)")
        return loop.ctypes(4), bool(loop.cache_hits)

    return run


DAMAGES = {
    "emptied": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "garbage": lambda data: b"garbage" * 100,
    "partly zeroed": lambda data: data[:100] + bytes(200) + data[300:],  # in a .nbc, this still unpickles
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_cache_is_named_and_repaired(run_anew, cache, caplog, suffix, damage):
    assert run_anew() == (8, False)
    (path,) = cache.rglob(f"*.{suffix}")
    path.write_bytes(DAMAGES[damage](path.read_bytes()))
    assert run_anew() == (8, False)
    assert run_anew() == (8, True)
    (message,) = caplog.messages
    assert f"{path.parent} is damaged" in message


def test_an_index_that_can_be_neither_read_nor_replaced_does_not_stop_a_run(run_anew, cache, caplog):
    run_anew()
    (index,) = cache.rglob("*.nbi")
    index.unlink()
    index.mkdir()
    assert run_anew() == (8, False)
    assert "Set NUMBA_CACHE_DIR" in caplog.text


def test_a_disk_that_fills_up_after_the_index_is_written_leaves_no_outdated_loop(run_anew, caplog):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert run_anew(2) == (8, False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_save_data", fail)
        assert run_anew(100_000) == (400_000, False)
    assert "No space left on device" in caplog.text
    assert run_anew(100_000) == (400_000, False)
    assert run_anew(100_000) == (400_000, True)


def write_loop_of_the_solver(folder):
    (folder / "loop.py").write_text(
        f"from {compiling.__name__} import compiled\n__name__ = '{compiling.__name__}'\n"
        "@compiled\ndef double(x):\n    return 2 * x\n"
    )


def test_a_write_that_fails_halfway_is_named_and_the_run_goes_on(tmp_path):
    pytest.importorskip("resource")
    write_loop_of_the_solver(tmp_path)
    code = "import loop, resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000)); print(loop.double(4))"
    run = python(code, PYTHONPATH=str(tmp_path), NUMBA_CACHE_DIR=str(tmp_path / "cache"), PYTHONDONTWRITEBYTECODE="1")
    assert run.stdout == "8\n"
    assert "File too large" in run.stderr
    assert "Set NUMBA_CACHE_DIR" in run.stderr


@pytest.fixture
def homeless(tmp_path):
    """An environment in which only the temporary folder can hold a cache."""
    write_loop_of_the_solver(tmp_path)
    nowhere = tmp_path / "__pycache__"
    nowhere.touch()  # no folder can be made there, not even by root
    return {
        "HOME": str(nowhere),
        "XDG_CACHE_HOME": str(nowhere),
        "NUMBA_CACHE_DIR": "",
        "TMPDIR": str(tmp_path),
        "PYTHONPATH": str(tmp_path),
    }


def test_a_loop_is_compiled_once_and_announced_where_neither_its_folder_nor_a_home_is_writable(homeless):
    first, second = (python("import loop; print(loop.double(4))", **homeless) for _ in range(2))
    assert (first.stdout, second.stdout) == ("8\n", "8\n")
    assert (first.stderr.count(caching.NOTICE), second.stderr.count(caching.NOTICE)) == (1, 0)


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_with_no_safe_place_for_a_cache_a_loop_runs_and_names_the_way_out(homeless, tmp_path):
    shared = tmp_path / f"blinddeconv-compiled-{os.getuid()}"
    shared.mkdir()
    shared.chmod(0o777)
    run = python("import loop; print(loop.double(4))", **homeless)
    assert run.stdout == "8\n"
    assert "Set NUMBA_CACHE_DIR" in run.stderr
    assert not list(shared.iterdir())


def test_a_cached_loop_follows_an_update_of_one_that_it_calls(tmp_path):
    shutil.copy(compiling.__file__, tmp_path)
    (tmp_path / "caller.py").write_text(
        "from compiling import compiled\nfrom part import part\n@compiled\ndef whole():\n    return part()\n"
    )
    for value in ("1", "22"):
        (tmp_path / "part.py").write_text(f"from compiling import inlined\n@inlined\ndef part():\n    return {value}\n")
        assert python("import caller; print(caller.whole())", PYTHONPATH=str(tmp_path)).stdout.strip() == value


def test_without_the_jit_a_run_names_the_variable_with_either_fft():
    code = """
import os, numpy as np, napari_blinddeconv as bd
for name in ("own", "scipy"):
    os.environ["BLINDDECONV_FFT"] = name
    try:
        bd.deconvolve(np.random.default_rng(0).random((40, 40)), np.ones((3, 3)))
    except bd.InputError as error:
        print(error)
"""
    lines = python(code, NUMBA_DISABLE_JIT="1").stdout.splitlines()
    assert len(lines) == 2
    assert all("NUMBA_DISABLE_JIT" in line and "Unset" in line for line in lines)


def test_other_packages_can_use_numba_after_a_run(small, psf):
    bd.deconvolve(small, psf)

    @jitclass([("count", numba.int64)])
    class Counter:
        def __init__(self, count):
            self.count = count

    assert Counter(3).count == 3


def test_importing_every_module_changes_nothing_for_other_packages():
    code = """
import importlib, logging, os, pkgutil, warnings
import astropy.io.fits, napari.layers, numba, numpy, qtpy.QtWidgets, requests, scipy.signal, torch, zarr
from numba.core import event
def state():
    listeners = [each for kind in event._registered.values() for each in kind]
    return dict(os.environ), list(warnings.filters), numpy.geterr(), list(logging.root.handlers), listeners
before = state()
import napari_blinddeconv as bd
for module in pkgutil.walk_packages(bd.__path__, "napari_blinddeconv."):
    importlib.import_module(module.name)
print(state() == before)
"""
    assert python("import os; os.environ.pop('KMP_DUPLICATE_LIB_OK', None)" + code).stdout == "True\n"
