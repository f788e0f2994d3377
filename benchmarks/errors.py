"""The standard errors of `assess` against the true scatter of independent recordings: python benchmarks/errors.py

Each figure is the root mean square of the error that one recording predicts, over that of the true scatter.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

import numpy as np
from scipy import ndimage
from skimage import data

import napari_blinddeconv as bd
import simulate

SCENES = "specimen", "dim specimen", "stars", "stack of fibres", "stack of beads"
# The brightest pixels are judged apart, since that is where the features are.
BRIGHT = 0.95


def scene_of(name: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, dict[str, object]]:
    """The light on the camera, the PSF, and what a user would know."""
    options: dict[str, object] = {}
    if name == "stars":
        scene, psf = simulate.sky(rng, 60, 4, 230), simulate.moffat_psf(4.5, 1.2, 1)
    elif name.startswith("stack"):
        options = {"spacing": (0.3, 0.1, 0.1), "optics": {"na": 1.0, "wavelength_nm": 520}}
        psf = bd.optical_psf((21, 33, 33), options["spacing"], options["optics"])
        fields = ndimage.gaussian_filter(rng.normal(size=(2, 12, 96, 96)), (0, 2.5, 6, 6))
        fibres = 3000 * np.exp(-np.square(fields / (0.15 * fields.std())).sum(0))
        slab = 2e4 * (rng.random((8, 96, 96)) < 0.01) if "beads" in name else fibres
        scene = 20 + np.pad(slab, [(16, 16), (0, 0), (0, 0)])
    else:
        tissue = 255.0 - data.immunohistochemistry()[:230, :230, 2]
        scene, psf = simulate.exposed(tissue, 100 if "dim" in name else 2000), simulate.aberrated_psf(rng, 0.8, 0.2)
    return simulate.photograph(scene, psf)[0], psf, options


def ratios(repeats: int, seed: int, case: tuple[str, bool]) -> str:
    name, blind = case
    rng = np.random.default_rng(seed)
    light, psf, options = scene_of(name, rng)
    recordings = [simulate.count_photons(light.clip(0), rng) for _ in range(repeats)]
    results = [bd.deconvolve(each, None if blind else psf, **options) for each in recordings]
    images = np.array([result.image for result in results])
    true, stated = images.std(0, ddof=1), bd.assess(recordings[0], results[0], repeats).error
    bright = images.mean(0) > np.quantile(images.mean(0), BRIGHT)
    found = [np.sqrt(np.square(stated[part]).mean() / np.square(true[part]).mean()) for part in (~bright, bright)]
    return f"| {name} | {'blind' if blind else 'given'} | {found[0]:.2f} | {found[1]:.2f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=12)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print("| Scene | PSF | Most pixels | The brightest 5% |\n| --- | --- | --- | --- |")
    with ProcessPoolExecutor(2) as pool:
        for row in pool.map(partial(ratios, arguments.repeats, arguments.seed), product(SCENES, (False, True))):
            print(row, flush=True)


if __name__ == "__main__":
    main()
