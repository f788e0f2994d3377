"""Which device is taken, and how tiles are shared among several. Its GPUs are PyTorch's CPU under other names."""

import json
import subprocess
import sys
import time
from collections import Counter

import dask.array as da
import numpy as np
import pytest
import scenes
import torch
from clusters import ON_A_FREE_PORT
from distributed import Client, LocalCluster
from scenes import rms

import napari_blinddeconv as bd
from napari_blinddeconv.cli.main import main
from napari_blinddeconv.lazy import tasks
from napari_blinddeconv.pipeline.devices import choosing, finding, pytorch
from napari_blinddeconv.solver import restoration
from napari_blinddeconv.tiling import tiles


@pytest.fixture
def gpus(monkeypatch):
    """There are two, on which any job pays. This counts the restorations that each was asked for."""
    used, real = Counter(), pytorch.Namespace

    def namespace(name):
        used[name] += 1
        time.sleep(0.02)
        return real(pytorch.ON_THE_CPU)

    monkeypatch.setattr(pytorch, "Namespace", namespace)
    monkeypatch.setattr(pytorch, "gpu_names", lambda: ["cuda:0", "cuda:1"])
    monkeypatch.setattr(pytorch, "free_memory", lambda _: 2**33)
    monkeypatch.setattr(choosing, "_PIXELS_FOR_EACH_CORE", 0)
    finding._failure_of.cache_clear()
    yield used
    finding._failure_of.cache_clear()


@pytest.fixture
def wide(stack):
    observed, _, options, _ = stack
    return np.tile(observed, (1, 3, 3)), options["psf"]


def place_of(result):
    return result.details[0]["device"], result.details[0]["why_on_cpu"]


def test_the_cpu_and_a_small_job_never_import_pytorch():
    code = """
import sys, numpy as np, napari_blinddeconv as bd
from napari_blinddeconv.pipeline.devices import choosing, finding
image, psf = np.random.default_rng(0).poisson(50, (64, 64)), bd.gaussian_psf((5, 5), 2)
assert "too small" in bd.deconvolve(image, psf).details[0]["why_on_cpu"]
choosing._PIXELS_FOR_EACH_CORE = 0
bd.deconvolve(image, psf, device="cpu")
finding._may_have_a_gpu = lambda: False
assert "no driver" in bd.deconvolve(image, psf).details[0]["why_on_cpu"]
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_several_gpus_share_the_tiles_and_a_name_takes_one(gpus, wide):
    finding.found_for("gpu")
    gpus.clear()
    result = bd.deconvolve(*wide, memory="60MB")
    assert place_of(result) == ("cuda:0, cuda:1", None)
    assert min(gpus["cuda:0"], gpus["cuda:1"]) >= result.plan.tiles // 4 > 0
    gpus.clear()
    named = bd.deconvolve(*wide, memory="60MB", device="CUDA:1")
    assert (place_of(named), set(gpus)) == (("cuda:1", None), {"cuda:1"})
    np.testing.assert_array_equal(named.image, result.image)


def test_each_worker_of_a_machine_takes_another_gpu(gpus, wide):
    with LocalCluster(n_workers=2, processes=False, protocol="tcp", host="127.0.0.1", **ON_A_FREE_PORT) as cluster:
        client = cluster.get_client()
        found = [client.submit(finding.found_for, "gpu", workers=[n], pure=False).result().names for n in range(2)]
        client.close()
    assert found == [("cuda:0",), ("cuda:1",)]
    assert tasks.worker_number() is None


def test_a_cluster_restores_on_its_workers_devices(stack, monkeypatch, tmp_path):
    observed, _, options, expected = stack
    monkeypatch.setattr(pytorch, "Namespace", None)  # only other processes have the device
    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", **ON_A_FREE_PORT):
        result = bd.deconvolve(da.from_array(observed), **options, device="torch-cpu")
        bd.write(tmp_path / "out.ome.zarr", result)
    assert place_of(result) == ("torch-cpu", None)
    assert 0 < rms(np.asarray(bd.read(tmp_path / "out.ome.zarr")[0].data) - expected) < 0.01 * rms(expected - observed)


def test_tiles_are_planned_by_the_free_memory(gpus, wide, monkeypatch):
    assert bd.plan(*wide, device="gpu").tiles == 1
    monkeypatch.setattr(pytorch, "free_memory", lambda _: 70_000_000)
    plan = bd.plan(*wide, device="gpu")
    assert plan.tiles > 1
    assert tiles.ON_A_DEVICE * plan.tile_memory < 70e6


@pytest.mark.parametrize("most", [300_000, 0])
@pytest.mark.parametrize("error", [torch.OutOfMemoryError("CUDA"), RuntimeError("MPS backend out of memory")])
def test_a_run_goes_on_when_the_memory_runs_out(wide, monkeypatch, caplog, most, error):
    """In smaller tiles, and if none fits, on the CPU."""
    expected, real, sizes = bd.deconvolve(*wide).image, restoration.restore, []
    finding.found_for("torch-cpu")

    def limited(exposures, restorer, settings):
        if settings.xp is not np:
            if exposures[0].view.values.size > most:
                raise error
            sizes.append(exposures[0].view.values.size)
        return real(exposures, restorer, settings)

    monkeypatch.setattr(restoration, "restore", limited)
    image = bd.deconvolve(*wide, device="torch-cpu").image
    assert "smaller tiles" in caplog.text
    assert len(sizes) == (4 if most else 0)
    assert rms(image - expected) < 0.05 * rms(expected - wide[0])


@pytest.mark.parametrize(
    ("fault", "words"),
    [(lambda *given, **named: 1.01 * torch.fft.irfftn(given[0], named["s"]), "otherwise than"), (None, "TypeError")],
)
def test_a_gpu_that_fails_the_small_problem_is_not_taken(gpus, stack, monkeypatch, fault, words):
    observed, _, options, expected = stack
    monkeypatch.setattr("array_api_compat.torch.fft.irfftn", fault)
    result = bd.deconvolve(observed, **options)
    np.testing.assert_array_equal(result.image, expected)
    assert result.details[0]["device"] == "cpu"
    assert words in result.details[0]["why_on_cpu"]
    assert "The GPU was not used" in str(result.warnings)
    with pytest.raises(bd.InputError, match=words):
        bd.deconvolve(observed, **options, device="gpu")


def test_a_device_that_is_not_there_is_refused_before_the_estimate(gpus, small, monkeypatch):
    def refusal(**options):
        with pytest.raises(bd.InputError) as caught:
            bd.deconvolve(small, **options, progress=lambda _: pytest.fail("it began"))
        return str(caught.value)

    assert "Choose one of: auto, cpu, gpu" in refusal(device="tpu")
    assert "Choose one of: cuda:0, cuda:1" in refusal(device="cuda:2")
    assert "wiener restorer runs only on the CPU" in refusal(device="gpu", restorer="wiener")
    monkeypatch.setattr(pytorch, "gpu_names", list)
    assert "a build of PyTorch" in refusal(device="gpu")
    assert "finds no GPU" in bd.deconvolve(small, scenes.shake(5)).details[0]["why_on_cpu"]
    monkeypatch.setattr(finding, "find_spec", lambda _: None)
    assert 'pip install "napari-blinddeconv[gpu]"' in refusal(device="gpu")


def test_a_recipe_from_a_gpu_replays_without_one(gpus, stack, monkeypatch):
    observed, _, options, expected = stack
    recipe = json.loads(json.dumps(bd.deconvolve(observed, **options, device="cuda:1").recipe))
    monkeypatch.setattr(pytorch, "gpu_names", list)
    np.testing.assert_array_equal(bd.replay(recipe, observed, **options).image, expected)


def test_the_command_says_where_it_ran(gpus, small, tmp_path, capsys, monkeypatch):
    bd.write(tmp_path / "in.tif", bd.Stack(small))
    words = [str(tmp_path / "in.tif"), "-o", str(tmp_path / "out.tif"), "--overwrite", "--effort", "quick"]
    assert main([*words, "--device", "cuda:1"]) == 0
    assert "Restored on cuda:1." in capsys.readouterr().out
    monkeypatch.setattr(pytorch, "gpu_names", list)
    assert main(words) == 0
    assert "Restored on the CPU: PyTorch finds no GPU" in capsys.readouterr().out
