"""A GPU's results and times: python benchmarks/gpu.py

It needs no data. `check` compares the device's results with the CPU's, and fails if they differ. `array` times a stack
with its PSF, from array to array, beside a plain Richardson-Lucy in PyTorch. Those two need only NumPy, SciPy, Numba,
PyTorch, array-api-compat, lazy-loader, psutil and threadpoolctl. `files` times three channels, blind, from OME-Zarr to
OME-Zarr, and also needs dask, zarr, filelock and natsort.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch

import napari_blinddeconv as bd
from blobs import pattern
from napari_blinddeconv.solver.numerics.filters import gaussian

SPACING, OPTICS = (0.3, 0.08, 0.08), {"na": 1.3, "wavelength_nm": 520, "kind": "confocal"}
PSF, FLAT_PSF = bd.optical_psf((21, 33, 33), SPACING, OPTICS), bd.moffat_psf((21, 21), 3.5)
TOLERANCE = 0.05  # decibels
PLAIN_STEPS = 30


def main() -> None:
    parts = {"check": check, "array": array_to_array, "files": file_to_file}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"some of: {', '.join(parts)}")
    parser.add_argument("--device", default="gpu")
    parser.add_argument("--shrink", type=int, default=1, help="divides the timed stacks' sides along Y and X")
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments.device, arguments.shrink)


def check(device: str, _: int) -> None:
    stack, truth = (each[:32, :128, :128] for each in pattern(PSF))
    flat, flat_truth = (each[:400, :400] for each in pattern(FLAT_PSF))
    widths = np.array([bd.moffat_psf((21, 21), width) for width in (3.2, 3.5, 3.8)])
    burst = np.random.default_rng(0).poisson([flat] * 3)
    cases = {
        "stack": (stack, truth, {"psf": PSF}),
        "masked stack": (stack, truth, {"psf": PSF, "exclude": np.arange(128) % 40 == 0, "saturation": 800}),
        "Richardson-Lucy": (stack, truth, {"psf": PSF, "restorer": "richardson-lucy"}),
        "flat image": (flat, flat_truth, {"psf": FLAT_PSF}),
        "local Wiener filter": (flat, flat_truth, {"psf": FLAT_PSF, "restorer": "local-wiener"}),
        "sky": (flat, flat_truth, {"psf": FLAT_PSF, "restorer": "sky"}),
        "varying blur": (flat, flat_truth, {"psf": bd.PsfField(widths[None, None], flat.shape)}),
        "fused frames": (burst, flat_truth, {"psf": FLAT_PSF, "axes": "TYX", "frames": "fuse"}),
    }
    differences = []
    for name, (observed, scene, options) in cases.items():
        on_cpu, on_device = (bd.deconvolve(observed, **options, device=each).image for each in ("cpu", device))
        differences.append(gain(on_device, on_cpu, scene))
        print(f"{name}: {differences[-1]:+.3f} dB against the CPU", flush=True)
    if not np.abs(differences).max() < TOLERANCE:
        sys.exit(f"The results differ by more than {TOLERANCE} dB.")


def array_to_array(device: str, shrink: int) -> None:
    shape = 64, 1024 // shrink, 1024 // shrink
    observed, truth = (repeated(each, shape) for each in pattern(PSF))
    where = bd.deconvolve(observed[:, :64, :64], PSF, device=device).details[0]["device"]
    first = "cpu" if where in ("cpu", "torch-cpu") else where.split(",")[0]
    print(f"{shape} on {torch.cuda.get_device_name(first) if first.startswith('cuda') else where}")
    runs = {
        "the default": lambda: bd.deconvolve(observed, PSF, device=device).image,
        "at quick effort": lambda: bd.deconvolve(observed, PSF, device=device, effort="quick").image,
        f"{PLAIN_STEPS} plain steps of Richardson-Lucy": partial(richardson_lucy, observed, PSF, first),
    }
    for name, run in runs.items():
        (first_time, _), (seconds, image) = timed(run), timed(run)
        print(f"{name}: {seconds:.2f} s, at first {first_time:.2f} s, gain {gain(image, observed, truth):.2f} dB")


def file_to_file(device: str, shrink: int) -> None:
    channel = repeated(pattern(PSF)[0], (60, 2048 // shrink, 2048 // shrink))
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder) / "in.ome.zarr", Path(folder) / "out.ome.zarr"
        bd.write(source, bd.Stack(np.stack([channel] * 3), "CZYX", SPACING, metadata={"optics": OPTICS}))
        seconds, _ = timed(lambda: bd.write(target, bd.deconvolve(bd.read(source)[0], device=device)))
    print(f"3 channels of {channel.shape}, blind, from file to file: {seconds:.1f} s")


def richardson_lucy(observed: np.ndarray, psf: np.ndarray, device: str) -> np.ndarray:
    """As textbooks have it, with periodic borders."""
    data = torch.asarray(observed.astype(np.float32), device=device)
    placed = torch.zeros_like(data)
    placed[tuple(map(slice, psf.shape))] = torch.asarray(psf, dtype=torch.float32, device=device)
    otf = torch.fft.rfftn(placed.roll([-(n // 2) for n in psf.shape], (0, 1, 2)))
    scene = data.clone()
    for _ in range(PLAIN_STEPS):
        ratio = data / torch.fft.irfftn(torch.fft.rfftn(scene) * otf, data.shape).clip(1e-6)
        scene *= torch.fft.irfftn(torch.fft.rfftn(ratio) * otf.conj(), data.shape)
    return scene.cpu().numpy()


def repeated(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    kept = values[tuple(map(slice, shape))]
    return np.pad(kept, [(0, n - side) for n, side in zip(shape, kept.shape, strict=True)], "wrap")


def gain(image: np.ndarray, before: np.ndarray, truth: np.ndarray) -> float:
    """How many decibels nearer to the truth `image` is, after smoothing by one pixel."""
    errors = [np.square(gaussian(np.float32(each - truth), 1.0)).mean() for each in (before, image)]
    return float(10 * np.log10(errors[0] / errors[1]))


def timed(run: Callable[[], object]) -> tuple[float, np.ndarray]:
    start = time.perf_counter()
    result = run()
    return time.perf_counter() - start, np.asarray(result)


if __name__ == "__main__":
    main()
