"""What fusing costs: python benchmarks/fusion.py DATA

For each suite, the time that fusing n recordings takes over n times that of restoring the first. With --night, the
`blinddeconv` command fuses a folder of exposures under a budget, and its peak memory is set against that.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import signal

import napari_blinddeconv as bd
import series
from large import measured


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--night", type=int, nargs=3, metavar=("FRAMES", "HEIGHT", "WIDTH"))
    parser.add_argument("--memory", type=float, default=1.0, help="in GB")
    arguments = parser.parse_args()
    for suite in (series.exposures, series.undersampled, series.views) if arguments.data else ():
        ratios = [ratio_of(case.observed, case.options) for case in suite(arguments.data, np.random.default_rng(0))]
        print(
            f"{suite.__name__}: {np.median(ratios):.2f} times n single runs, and at most {max(ratios[1:]):.2f}",
            flush=True,
        )
    if arguments.night:
        count, *shape = arguments.night
        with tempfile.TemporaryDirectory() as folder:
            write_night(Path(folder) / "night", count, shape)
            flags = ["--memory", f"{arguments.memory}GB", "--quiet", "--overwrite", "-o", f"{folder}/out.fits"]
            one, one_peak = measured([f"{folder}/night/0.fits", *flags])
            fused, peak = measured([f"{folder}/night", "--frames", "fuse", *flags])
        print(f"{fused / one / count:.2f} of n single runs. Peak {peak / 1e9:.2f} GB, {one_peak / 1e9:.2f} for one.")


def ratio_of(frames: np.ndarray, options: dict[str, object]) -> float:
    single = options | {"frames": "shared", "axes": str(options["axes"])[1:]}
    start = time.perf_counter()
    bd.deconvolve(frames[0], **single)
    middle = time.perf_counter()
    bd.deconvolve(frames, **options)
    return (time.perf_counter() - middle) / (middle - start) / len(frames)


def write_night(folder: Path, count: int, shape: list[int]) -> None:
    """Dithered exposures, the later half of which are flipped."""
    rng, dither = np.random.default_rng(0), 40
    points = np.zeros(np.add(shape, dither), np.float32)
    stars = points.size // 5000
    points.flat[rng.integers(points.size, size=stars)] = (1000 / rng.random(stars)).clip(0, 3e5)
    sky = 500 + signal.oaconvolve(points, bd.moffat_psf((31, 31), 3.5), "same")
    folder.mkdir()
    for number in range(count):
        y, x = rng.integers(dither, size=2)
        light = sky[y : y + shape[0], x : x + shape[1]]
        frame = (light + np.sqrt(light) * rng.standard_normal(shape, np.float32)).astype(np.uint16)
        fits.writeto(folder / f"{number}.fits", np.rot90(frame, 2 * (2 * number // count)))


if __name__ == "__main__":
    main()
