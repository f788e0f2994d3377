"""Compiling the solver in the background after an installation, while the user is still choosing an image.

It runs in a process of its own, which fills the cache on disk, since compiling on a thread would stall the window.
"""

import atexit
import subprocess
import sys
from functools import cache

from napari_blinddeconv.solver.compiled.compiling import is_cached


@cache
def compile_in_background() -> subprocess.Popen[bytes] | None:
    if is_cached():
        return None
    quiet = subprocess.DEVNULL
    process = subprocess.Popen([sys.executable, "-m", __name__], stdin=quiet, stdout=quiet, stderr=quiet)
    atexit.register(process.wait)
    atexit.register(process.terminate)  # runs first
    return process


def _run_samples() -> None:
    from napari_blinddeconv.api.deconvolution import deconvolve
    from napari_blinddeconv.gui import samples

    ((volume, _, _),) = samples.stack()
    for image in (volume[len(volume) // 2], volume[:, :48, :48], samples.stars()[0][0], samples.clock()[0][0]):
        deconvolve(image, effort="quick")


if __name__ == "__main__":
    _run_samples()
