"""Sharpen every file in a folder with the PSF of the first: python batch.py INPUTS RESULTS"""

import sys
from pathlib import Path

import napari_blinddeconv as bd

inputs, results = map(Path, sys.argv[1:])
psf = None
for path in sorted(inputs.iterdir()):
    try:
        stack = bd.read(path)[0]
        result = bd.deconvolve(stack, psf)
        bd.write(results / f"{stack.name}.ome.tif", result)
    except bd.InputError as error:
        print(f"Skipped: {error}")
        continue
    print(f"Saved {stack.name}.", *result.warnings)
    psf = result.psf
