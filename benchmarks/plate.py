"""The command's peak memory on a plate of 384 small fields, against that on one of 24."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import ndimage

import napari_blinddeconv as bd

RUN = """
import resource, sys
from napari_blinddeconv.cli.main import main
status = main(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
sys.exit(status)
"""
OPTICS = {"optics": {"na": 1.2, "wavelength_nm": 520}}


def peak_for(count: int) -> int:
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for number in range(count):
            spots = ndimage.gaussian_filter(2e4 * (rng.random((128, 128)) < 0.02), 1.5)
            field = bd.Stack(rng.poisson(spots + 20).astype(np.uint16), "YX", (0.08, 0.08), metadata=OPTICS)
            bd.write(Path(folder, f"field{number}.tif"), field)
        command = [sys.executable, "-c", RUN, f"{folder}/*.tif", "-o", f"{folder}/out/", "--quiet"]
        return int(subprocess.check_output(command))


if __name__ == "__main__":
    peak_for(2)  # which compiles the solver
    print(f"384 fields need {peak_for(384) / peak_for(24):.2f} times the memory of 24.")
