"""Peak memory and time of runs from zarr to zarr, each beside a run on a tenth of the data.

Every run is the `blinddeconv` command in a process of its own, and is blind.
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
from scipy import ndimage

import napari_blinddeconv as bd

CASES = {
    "image": {"full": (16384, 16384), "tenth": (5181, 5181), "fwhm": (3.5, 3.5), "psf_size": "21"},
    "volume": {"full": (128, 1024, 1024), "tenth": (128, 324, 324), "fwhm": (3.5, 2.5, 2.5), "psf_size": "11"},
}
PATTERNS = {2: (1024, 1024), 3: (64, 256, 256)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"some of: {', '.join(CASES)}")
    parser.add_argument("--memory", default="1GB")
    parser.add_argument("--effort", default="normal")
    parser.add_argument("--tenth-only", action="store_true")
    arguments = parser.parse_args()
    for name in arguments.cases:
        case, seconds = CASES[name], {}
        for size in ("tenth", "full")[: 1 if arguments.tenth_only else 2]:
            with tempfile.TemporaryDirectory() as folder:
                source = Path(folder) / "in.zarr"
                specimen(case[size], case["fwhm"]).to_zarr(source)
                flags = ["--memory", arguments.memory, "--effort", arguments.effort, "--psf-size", case["psf_size"]]
                seconds[size], peak = measured([str(source), "-o", f"{folder}/out.ome.zarr", "--quiet", *flags])
            shape, each = " x ".join(map(str, case[size])), seconds[size] / np.prod(case[size]) * 1e6
            print(f"{shape}: peak {peak / 1e9:.2f} GB, {seconds[size]:.0f} s, {each:.2f} µs for each pixel", flush=True)
        if "full" in seconds:
            print(f"Ten times the {name} takes {seconds['full'] / seconds['tenth']:.1f} times as long.", flush=True)


def specimen(shape: tuple[int, ...], fwhm: tuple[float, ...]) -> da.Array:
    """Photon counts of textured blobs, in chunks that are whole planes or wide strips, unlike any tile."""
    rng, sides = np.random.default_rng(0), PATTERNS[len(shape)]
    blobs, grain = (ndimage.gaussian_filter(rng.normal(size=sides), width, mode="wrap") for width in (5, 1))
    scene = 1000 * (0.02 + (blobs > blobs.std() / 2) * (0.6 + grain).clip(0))
    counts = rng.poisson(ndimage.gaussian_filter(scene, np.divide(fwhm, 2.355), mode="wrap")).astype(np.uint16)
    tiled = da.tile(da.from_array(counts, sides), [-(-n // side) for n, side in zip(shape, sides, strict=True)])
    return tiled[tuple(map(slice, shape))].rechunk((1, -1, -1) if len(shape) == 3 else (100, 4000))


def measured(arguments: list[str]) -> tuple[float, int]:
    """The seconds and the peak resident bytes of one command.

    A small process starts it, since a child's peak begins at the size of its parent.
    """
    command = f"import sys; from {bd.__name__}.cli.main import main; sys.exit(main(sys.argv[1:]))"
    starter = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    start = time.perf_counter()
    peak = subprocess.check_output([sys.executable, "-c", starter, sys.executable, "-c", command, *arguments])
    return time.perf_counter() - start, int(peak) * (1 if os.uname().sysname == "Darwin" else 1024)


if __name__ == "__main__":
    main()
