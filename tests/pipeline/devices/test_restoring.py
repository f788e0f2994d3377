"""The GPU's code gives what the CPU's does. Here it runs on PyTorch's CPU, and on each GPU that there is."""

import math

import numpy as np
import pytest
import torch
from scenes import rms, smooth_error
from strict import LikeAGpu

import napari_blinddeconv as bd
import recordings as rec
from napari_blinddeconv.pipeline.devices import finding, pytorch
from napari_blinddeconv.solver.measures.skew import skewed
from napari_blinddeconv.tiling import tiles

needs_a_gpu = pytest.mark.skipif(not pytorch.gpu_names(), reason="needs a GPU")


def assert_alike(image, case):
    observed, truth, _, expected = case
    assert (type(image), image.dtype) == (np.ndarray, np.float32)
    assert abs(20 * math.log10(smooth_error(image, truth) / smooth_error(expected, truth))) < 0.05
    assert rms(image - expected) < 0.01 * rms(expected - (observed[0].data if isinstance(observed, list) else observed))


def test_pytorchs_cpu_gives_the_defaults_result_by_steps_that_a_gpu_has(case):
    observed, _, options, _ = case
    finding.found_for("torch-cpu")
    with LikeAGpu() as gpu:
        result = bd.deconvolve(observed, **options, device="torch-cpu")
    assert_alike(result.image, case)
    assert result.details[0]["device"] == "torch-cpu"
    assert gpu.calls > 300
    assert gpu.peak < tiles.ON_A_DEVICE * result.plan.tile_memory


def test_a_tile_goes_up_once_and_comes_down_once(stack):
    observed, _, options, _ = stack
    finding.found_for("torch-cpu")
    with LikeAGpu() as gpu:
        bd.deconvolve(observed, **options, device="torch-cpu")
    large = [each.dtype for each in gpu.sent if each.size > observed.size / 10]
    assert large == [bool, bool, np.float32]  # seen, clipped and the values
    assert [count for count in gpu.fetched if count > observed.size / 2] == [observed.size]


@needs_a_gpu
@pytest.mark.parametrize("device", ["gpu", *pytorch.gpu_names()])
def test_a_gpu_gives_the_defaults_result(case, device):
    observed, _, options, _ = case
    result = bd.deconvolve(observed, **options, device=device)
    assert_alike(result.image, case)
    assert result.details[0]["device"].startswith(("cuda", "mps"))
    np.testing.assert_array_equal(bd.deconvolve(observed, **options, device=device).image, result.image)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU by NVIDIA or AMD")
def test_a_gpu_that_fills_up_goes_on_in_smaller_tiles(stack, caplog):
    observed, _, options, _ = stack
    large = np.tile(observed, (2, 5, 5))
    expected = bd.deconvolve(large, **options, device="cuda:0").image
    torch.cuda.empty_cache()
    torch.cuda.set_per_process_memory_fraction(2e8 / torch.cuda.get_device_properties(0).total_memory, 0)
    try:
        image = bd.deconvolve(large, **options, device="cuda:0").image
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0, 0)
    assert "smaller tiles" in caplog.text
    assert rms(image - expected) < 0.05 * rms(expected - large)


@pytest.mark.parametrize("restorer", ["local-wiener", "photon"])
def test_a_trail_and_a_leaning_psf_are_restored_alike_by_the_gpus_code(restorer):
    leaning = skewed(rec.gaussian((3, 3, 3), 3), np.array([0, 2.0]))
    for psf, shape in ((np.ones((1, 21)) / 21, (64, 96)), (leaning, (12, 32, 64))):
        image = rec.exposed(rec.specimen(shape, psf)[0])
        own, gpus = (bd.deconvolve(image, psf, restorer=restorer, device=name).image for name in ("cpu", "torch-cpu"))
        np.testing.assert_allclose(gpus, own, atol=5e-3 * own.max())
