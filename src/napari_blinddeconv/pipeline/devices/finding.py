"""The devices of this process that answer to a name, and that solve a small problem as the CPU does."""

import sys
import threading
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy import ndimage

from napari_blinddeconv.lazy import tasks
from napari_blinddeconv.solver import restoration
from napari_blinddeconv.solver.model.methods import Exposure, Settings
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.restorers.local_wiener import LocalWiener
from napari_blinddeconv.solver.restorers.photon import Photon

_NO_PYTORCH = 'PyTorch is not installed. Install it with: pip install "napari-blinddeconv[gpu]"'
_NO_GPU = (
    "PyTorch finds no GPU. It needs one by NVIDIA, AMD or Apple, its driver, and a build of PyTorch for it: "
    "see https://pytorch.org/get-started"
)
# On Linux, a GPU's driver makes one of these: NVIDIA's, AMD's, and that under Windows.
_DRIVERS = Path("/dev/nvidiactl"), Path("/dev/kfd"), Path("/dev/dxg")
# A device's result may differ from the CPU's by this share of what the restoration changes.
_TOLERANCE = 0.01

_lock = threading.Lock()


@dataclass(frozen=True)
class Found:
    """The `names` that work, and the least free `memory` among them in bytes. If there are none, `reason` says why."""

    names: tuple[str, ...] = ()
    memory: int | None = None
    reason: str | None = None
    has_failed: bool = False  # whether there is a device, which did not pass


def found_for(asked: str) -> Found:
    """`asked` is "auto", "gpu", "torch-cpu" or a GPU's name."""
    if find_spec("torch") is None:
        return Found(reason=_NO_PYTORCH)
    if asked == "auto" and "torch" not in sys.modules and not _may_have_a_gpu():
        return Found(reason="this machine has no driver for a GPU")
    try:
        from napari_blinddeconv.pipeline.devices import pytorch
    except (ImportError, OSError) as error:
        return Found(reason=f"PyTorch cannot be loaded ({error}). Install it again", has_failed=True)

    names = [asked] if asked == pytorch.ON_THE_CPU else pytorch.gpu_names()
    if not names:
        return Found(reason=_NO_GPU)
    wanted = [name for name in names if asked in ("auto", "gpu", name, name.partition(":")[0])]
    if not wanted:
        return Found(reason=f"there is no {asked}. Choose one of: {', '.join(names)}")
    if (number := tasks.worker_number()) is not None:
        wanted = [wanted[number % len(wanted)]]
    with _lock:
        failures = {name: _failure_of(name) for name in wanted}
    working = tuple(name for name, failure in failures.items() if failure is None)
    if not working:
        return Found(reason=f"{failures[wanted[0]]}. Update its driver and PyTorch", has_failed=True)
    # Rounded down to a power of 2, so that the tiles, and with them the result, seldom depend on other programs.
    return Found(working, 2 ** (max(min(map(pytorch.free_memory, working)), 1).bit_length() - 1))


def _may_have_a_gpu() -> bool:
    return sys.platform != "linux" or any(path.exists() for path in _DRIVERS)


@cache
def _failure_of(name: str) -> str | None:
    """What goes wrong as the device restores a small stack and a small photograph, if anything does."""
    from napari_blinddeconv.pipeline.devices.pytorch import Namespace

    for shape, restorer in (((10, 24, 24), Photon(iterations=6)), ((40, 40), LocalWiener(iterations=6))):
        exposure = _small_exposure(shape)
        expected = restoration.restore([exposure], restorer, Settings())
        try:
            image = restoration.restore([exposure], restorer, Settings(xp=Namespace(name)))
        except Exception as error:  # a build without kernels for this GPU, or a back end without some operation
            first_line = f"{type(error).__name__}: {error}".splitlines()[0]
            return f"{name} failed on a small problem ({first_line})"
        if not np.linalg.norm(image - expected) < _TOLERANCE * np.linalg.norm(expected - exposure.view.values):
            return f"{name} solves a small problem otherwise than the CPU does"
    return None


def _small_exposure(shape: tuple[int, ...]) -> Exposure:
    """A lopsided blur of random blocks, with photon noise, holes and clipped pixels."""
    rng = np.random.default_rng(0)
    psf = rng.random((3,) * len(shape), np.float32)
    psf /= psf.sum()
    light = ndimage.convolve(20 + 400.0 * (ndimage.gaussian_filter(rng.normal(size=shape), 2) > 0), psf)
    values = rng.poisson(light).clip(0, 450).astype(np.float32)
    view = Observation(values, (values < 450) & (rng.random(shape) < 0.98), values == 450, (1.0,) * len(shape))
    return Exposure(view, psf, view)
