"""Peak memory and time of large runs: python benchmarks/large.py

Every run is the `blinddeconv` command in a process of its own. `image`, `volume` and `depth` are blind, from zarr
to zarr under a budget, each beside a run on a tenth of the data. `stack` has its PSF given, and no budget.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np

import napari_blinddeconv as bd
from blobs import SIDES, pattern

SPOT = bd.gaussian_psf((11, 11, 11), (3.5, 2.5, 2.5))
# The tenth and the whole, and the PSF.
GROWING = {
    "image": ((5181, 5181), (16384, 16384), bd.gaussian_psf((21, 21), 3.5)),
    "volume": ((128, 324, 324), (128, 1024, 1024), SPOT),
    "depth": ((64, 512, 512), (640, 512, 512), SPOT),
}
MICROSCOPE = (0.25, 0.1, 0.1), {"na": 1.2, "wavelength_nm": 520}
STACK = (40, 512, 512), bd.optical_psf((21, 33, 33), *MICROSCOPE)
COMMAND = str(Path(sys.executable).with_name("blinddeconv"))


def main() -> None:
    names = ["stack", *GROWING]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=names, help=f"some of: {', '.join(names)}")
    parser.add_argument("--memory", default="1GB")
    arguments = parser.parse_args()
    for name in arguments.cases:
        if name == "stack":
            run(*STACK, [], is_blind=False)
            continue
        *shapes, psf = GROWING[name]
        flags = ["--memory", arguments.memory, "--psf-size", str(len(psf))]
        tenth, whole = (run(shape, psf, flags, is_blind=True) for shape in shapes)
        longer, larger = np.divide(whole, tenth)
        print(f"Ten times the {name} takes {longer:.1f} times as long, in {larger:.2f} times the memory.", flush=True)


def run(shape: tuple[int, ...], psf: np.ndarray, flags: list[str], is_blind: bool) -> tuple[float, int]:
    with tempfile.TemporaryDirectory() as folder:
        specimen(shape, psf).to_zarr(f"{folder}/in.zarr")
        bd.write(Path(folder) / "psf.tif", bd.Stack(psf))
        flags = [*flags, "--axes", "ZYX"[-len(shape) :], *([] if is_blind else ["--psf", f"{folder}/psf.tif"])]
        seconds, peak = measured([f"{folder}/in.zarr", "-o", f"{folder}/out.ome.zarr", "--quiet", *flags])
    sides, each = " x ".join(map(str, shape)), seconds / np.prod(shape) * 1e6
    print(f"{sides}: peak {peak / 1e9:.2f} GB, {seconds:.0f} s, {each:.2f} µs for each pixel", flush=True)
    return seconds, peak


def specimen(shape: tuple[int, ...], psf: np.ndarray) -> da.Array:
    """Photon counts, in chunks that are whole planes or wide strips, unlike any tile."""
    counts, sides = pattern(psf)[0], SIDES[len(shape)]
    tiled = da.tile(da.from_array(counts, sides), [-(-n // side) for n, side in zip(shape, sides, strict=True)])
    return tiled[tuple(map(slice, shape))].rechunk((1, -1, -1) if len(shape) == 3 else (100, 4000))


def measured(arguments: list[str]) -> tuple[float, int]:
    """The seconds and the peak resident bytes of one command.

    A small process starts it, since a child's peak begins at the size of its parent.
    """
    starter = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    start = time.perf_counter()
    peak = subprocess.check_output([sys.executable, "-c", starter, COMMAND, *arguments])
    return time.perf_counter() - start, int(peak) * (1 if os.uname().sysname == "Darwin" else 1024)


if __name__ == "__main__":
    main()
