"""Speed, as ratios within this run: python benchmarks/speed.py DATA [PART ...]

Costs are in ffts: the time of one float32 FFT and its inverse over the input, by SciPy on one thread. Each is the
median over a suite's cases. It needs Linux, to keep a run to one core.
"""

import argparse
import gc
import os
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy import fft, ndimage
from skimage import data, restoration

import napari_blinddeconv as bd
import simulate
from cases import Case
from large import COMMAND, MICROSCOPE, STACK, specimen
from napari_blinddeconv.solver.numerics import filters, transforms
from score import fft_seconds
from suites import SUITES

RUNS = [
    ("specimens", "blind"),
    ("stacks", "blind"),
    ("skies", "blind"),
    ("levin", "blind"),
    ("levin", "quick"),
    ("specimens", "known"),
    ("stacks", "known"),
    ("stacks", "known and quick"),
]
CORES = sorted(os.sched_getaffinity(0))[:2]
REPEATS = 2
PSF = bd.gaussian_psf((21, 21), 3.5)
IMPORTS = "import scipy.signal, astropy.io.fits"
SHAPES = [(256, 256), (2048, 2048), (64, 256, 256)]


def main() -> None:
    parts = {
        "suites": suites,
        "cores": cores,
        "sizes": sizes,
        "cone": cone,
        "start": start,
        "compiling": compiling,
        "cancel": cancel,
        "fft": back_ends,
        "filters": own_filters,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"some of: {', '.join(parts)}")
    parser.add_argument("--every", type=int, default=1, help="take only every so many cases of a suite")
    arguments = parser.parse_args()
    for image in (data.camera()[:99, :99], counts((99, 99))):  # loads the compiled loops
        bd.deconvolve(image)
    for name in arguments.parts:
        for line in parts[name](arguments):
            print(line, flush=True)


def suites(arguments: argparse.Namespace) -> Iterator[str]:
    yield "| Run | Two cores | One core | scikit-image |\n| --- | --- | --- | --- |"
    for suite, kind in RUNS:
        costs = []
        for case in list(SUITES[suite](arguments.data, np.random.default_rng(0)))[:: arguments.every]:
            given = ({"effort": "quick"} if "quick" in kind else {}) | ({"psf": case.psf} if "known" in kind else {})
            solve = partial(bd.deconvolve, case.observed, **case.options, **given)
            rival = partial(richardson_lucy, case)
            costs.append(
                [
                    in_ffts(solve, 2, case),
                    in_ffts(solve, 1, case),
                    in_ffts(rival, 1, case) if kind == "known" else np.nan,
                ]
            )
        figures = " | ".join(f"{cost:.0f}".replace("nan", "") for cost in np.median(costs, axis=0))
        yield f"| `{suite}`, {kind} | {figures} |"


def cores(_: argparse.Namespace) -> Iterator[str]:
    for name, image, axes in (
        ("16 megapixels", counts((4000, 4000)), "YX"),
        ("32 frames", counts((32, 512, 512)), "TYX"),
    ):
        solve = partial(bd.deconvolve, image, PSF, axes=axes)
        yield f"{name}: two cores are {timed(solve, 1) / timed(solve, 2):.2f} times as fast as one."
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(scipy_ffts, CORES))
        one, two = (timed(lambda count=count: list(pool.map(scipy_ffts, CORES[:count])), 2) for count in (1, 2))
    yield f"The machine itself: two processes of SciPy's FFT do {2 * one / two:.2f} times the work of one."


def sizes(_: argparse.Namespace) -> Iterator[str]:
    small, large = (timed(partial(bd.deconvolve, counts((n, n)), PSF), 2) / n**2 for n in (2000, 6325))
    yield f"A pixel of 40 megapixels takes {large / small:.2f} times as long as one of 4."


def cone(_: argparse.Namespace) -> Iterator[str]:
    shape, core = STACK
    stack = specimen(shape, core).compute()
    wide = bd.optical_psf((79, 129, 129), *MICROSCOPE)
    with_cone, with_core = (timed(partial(bd.deconvolve, stack, psf), 2) for psf in (wide, core))
    yield f"On {named(shape)}, a cone takes {with_cone / with_core:.2f} times as long as its core."


def start(_: argparse.Namespace) -> Iterator[str]:
    """The command on a star field of 512 x 512 pixels."""
    sky = star_field()
    with command_on(sky) as command:
        turns = [[timed(run, 2) for run in (command, partial(bd.deconvolve, sky), run_imports)] for _ in range(3)]
    whole, solve, reference = np.min(turns, axis=0)
    yield f"Beyond its solve, the command takes {(whole - solve) / reference:.2f} times as long as `{IMPORTS}`."


def compiling(_: argparse.Namespace) -> Iterator[str]:
    """How much longer the command takes with an empty cache."""
    reference = timed(run_imports, 2)
    for name, image in (("star field", star_field()), ("specimen", counts((256, 256))), ("photograph", data.clock())):
        with command_on(image) as command, tempfile.TemporaryDirectory() as cache:
            run = partial(command, env=os.environ | {"NUMBA_CACHE_DIR": cache})
            first, second = timeit.repeat(run, number=1, repeat=2)
        extra = first - second
        yield f"A first {name} compiles for {extra:.0f} s, which is {extra / reference:.1f} times `{IMPORTS}`."


def run_imports() -> None:
    subprocess.run([sys.executable, "-c", IMPORTS], check=True)


@contextmanager
def command_on(image: np.ndarray) -> Iterator[Callable[..., object]]:
    with tempfile.TemporaryDirectory() as folder:
        bd.write(f"{folder}/in.fits", bd.Stack(image))
        words = [COMMAND, f"{folder}/in.fits", "-o", f"{folder}/out.fits", "--overwrite"]
        yield partial(subprocess.run, words, capture_output=True, check=True)


def star_field() -> np.ndarray:
    rng = np.random.default_rng(0)
    light = simulate.photograph(simulate.sky(rng, 300, 5, 560), simulate.moffat_psf(4, 1.2, 0))[0]
    return simulate.count_photons(light, rng)[:512, :512]


def cancel(_: argparse.Namespace) -> Iterator[str]:
    for name, image in (
        ("photograph", np.tile(data.astronaut(), (4, 4, 1))),
        ("fluorescence image", counts((2048, 2048))),
    ):
        times = [time.perf_counter()]
        bd.deconvolve(image, progress=lambda _, times=times: times.append(time.perf_counter()))
        yield f"On a 4-megapixel {name}, chances to cancel are at most {np.diff(times).max():.2f} s apart."


def back_ends(_: argparse.Namespace) -> Iterator[str]:
    yield "| Run | SciPy's back end, over the own one |\n| --- | --- |"
    for shape in SHAPES:
        values = np.random.default_rng(0).random(shape, np.float32)
        kinds = transforms.OwnFft, transforms.LibraryFft
        own, scipys = (partial(round_trip, kind(shape), values) for kind in kinds)
        yield f"| A transform and its inverse, {named(shape)} | {slowdown(scipys, own):.1f} |"
    for name, solve in (
        ("A blind photograph, 256 x 256", partial(bd.deconvolve, data.clock()[22:278, 72:328])),
        ("A specimen with its PSF, 1024 x 1024", partial(bd.deconvolve, counts((1024, 1024)), PSF)),
    ):
        yield f"| {name} | {slowdown(partial(with_fft, 'scipy', solve), partial(with_fft, 'own', solve)):.1f} |"


def own_filters(_: argparse.Namespace) -> Iterator[str]:
    yield f"| Filter | {' | '.join(map(named, SHAPES))} |\n|{' --- |' * (1 + len(SHAPES))}"
    by_shape = [filter_pairs(shape) for shape in SHAPES]
    for name in by_shape[0]:
        ratios = " | ".join(f"{slowdown(*pairs[name]):.1f}" for pairs in by_shape)
        yield f"| {name} | {ratios} |"


def filter_pairs(shape: tuple[int, ...]) -> dict[str, tuple[Callable[[], object], Callable[[], object]]]:
    """SciPy's counterpart and the own filter, with arguments such as the solver gives."""
    values = np.random.default_rng(0).random(shape, np.float32)
    mask = values < 0.01
    taps = np.array([1.0, -2.0, 1.0])
    pairs = {}
    for deviation in (1, 8):
        pairs[f"`gaussian`, deviation {deviation}"] = (
            partial(ndimage.gaussian_filter, values, deviation, truncate=filters.REACH),
            partial(filters.gaussian, values, deviation),
        )
    pairs["`box`, side 3"] = (
        partial(ndimage.uniform_filter, values, 3, axes=(-2, -1)),
        partial(filters.box, values, 3, (-2, -1)),
    )
    pairs["`correlated`, 3 taps"] = (
        lambda: ndimage.correlate1d(ndimage.correlate1d(values, taps, -2), taps, -1),
        partial(filters.correlated, values, taps, (-2, -1)),
    )
    for side in (5, 31):
        sides = (side,) * len(shape)
        pairs[f"`dilated`, side {side}"] = (
            partial(ndimage.maximum_filter, mask, sides),
            partial(filters.dilated, mask, sides),
        )
    pairs["`eroded`, side 3"] = (
        partial(ndimage.minimum_filter, ~mask, 3, axes=(-2, -1)),
        partial(filters.eroded, ~mask, (3, 3)),
    )
    return pairs


def round_trip(back_end: transforms.OwnFft | transforms.LibraryFft, values: np.ndarray) -> None:
    back_end.invert(back_end.transform(values))


def with_fft(name: str, run: Callable[[], object]) -> None:
    with patch.dict(os.environ, {transforms.VARIABLE: name}):
        run()


def slowdown(run: Callable[[], object], reference: Callable[[], object]) -> float:
    """The time of `run` over that of `reference`, on one core. They take turns, so that both meet the same load."""
    turns = [(timed(run, 1), timed(reference, 1)) for _ in range(3)]
    slow, fast = np.min(turns, axis=0)
    return float(slow / fast)


def named(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))


def counts(shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(specimen(shape[-2:], PSF).compute(), shape).copy()


def richardson_lucy(case: Case) -> None:
    restoration.richardson_lucy(np.nan_to_num(case.observed).clip(0), case.psf.astype(np.float32), 30, clip=False)


def scipy_ffts(core: int) -> None:
    os.sched_setaffinity(0, {core})
    values = np.ones((256, 256), np.float32)
    for _ in range(2000):
        fft.irfftn(fft.rfftn(values))


def in_ffts(run: Callable[[], object], count: int, case: Case) -> float:
    """The unit is measured right after the run, since the machine's speed may wander."""
    with on_cores(count):
        return timeit.timeit(run, "gc.enable()", number=1, globals={"gc": gc}) / fft_seconds(case)


def timed(run: Callable[[], object], count: int) -> float:
    """The best of a few runs on `count` cores, since whatever else the machine does only adds time."""
    with on_cores(count):
        return min(timeit.repeat(run, "gc.enable()", number=1, repeat=REPEATS, globals={"gc": gc}))


@contextmanager
def on_cores(count: int) -> Iterator[None]:
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, CORES[:count])
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


if __name__ == "__main__":
    main()
