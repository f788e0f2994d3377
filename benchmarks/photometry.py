"""How well `Result.sources` measures planted stars: python benchmarks/photometry.py [SEED]

It needs no data. Stars of one signal-to-noise ratio lie on a grid among bright ones, in seeing of 4 pixels. That ratio
is the best that any method could reach, with the PSF, the places and the sky all known.
"""

import argparse

import numpy as np
from scipy import spatial

import napari_blinddeconv as bd

SKY, FWHM, STEP, ROWS = 1000.0, 4.0, 26, 24
LEVELS = 5, 10, 20, 100, 500
SEPARATIONS = 0.6, 0.75, 1.0  # in FWHMs
_REACH = 20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seed", nargs="?", type=int, default=0)
    rng = np.random.default_rng(parser.parse_args().seed)
    print("S/N   positions   found   flux over truth   scatter over error")
    for level in LEVELS:
        places, fluxes, are_planted = field(level, rng)
        image = recorded(places, fluxes, rng)
        for name, positions in (("found", None), ("given", places[are_planted])):
            table = bd.deconvolve(image, positions=positions).sources
            rows = nearest(table, places[are_planted], FWHM / 2)
            flux, error, truth = (
                np.asarray(table["flux"])[rows],
                np.asarray(table["flux_error"])[rows],
                flux_at(level),
            )
            share, spread = len(rows) / are_planted.sum(), np.std((flux - truth) / error)
            print(f"{level:<5} {name:11} {share:<7.0%} {flux.mean() / truth:<17.3f} {spread:.2f}")
    for separation in SEPARATIONS:
        print(f"Equal pairs at S/N 100, {separation} FWHM apart: {share_split(separation, rng):.0%} are split")


def share_split(separation: float, rng: np.random.Generator) -> float:
    """A pair is split if each of its stars is found within a quarter of their distance."""
    places, fluxes, are_pairs = field(100, rng)
    are_pairs &= rng.random(len(places)) < 0.5
    angles = rng.uniform(0, np.pi, are_pairs.sum())
    away = separation * FWHM / 2 * np.column_stack([np.sin(angles), np.cos(angles)])
    halves = places[are_pairs] + away, places[are_pairs] - away
    image = recorded(
        np.vstack([places[~are_pairs], *halves]), np.hstack([fluxes[~are_pairs], *[fluxes[are_pairs]] * 2]), rng
    )
    table = bd.deconvolve(image).sources
    tree = spatial.KDTree(np.column_stack([table["y"], table["x"]]))
    return float((np.max([tree.query(half)[0] for half in halves], axis=0) < separation * FWHM / 4).mean())


def field(level: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stars' places and fluxes, and which of them are at this level. An eighth are bright."""
    places = STEP * (1 + np.indices((ROWS, ROWS)).reshape(2, -1).T) + rng.uniform(-2, 2, (ROWS**2, 2))
    are_planted = rng.random(len(places)) > 1 / 8
    return (
        places,
        np.where(are_planted, flux_at(level), flux_at(max(level, 100)) * rng.uniform(1, 8, len(places))),
        are_planted,
    )


def flux_at(level: float) -> float:
    return level * SKY**0.5 / float(np.linalg.norm(star(np.zeros(2))))


def star(offset: np.ndarray) -> np.ndarray:
    """A Moffat profile with a beta of 3."""
    y, x = np.ogrid[-_REACH : _REACH + 1, -_REACH : _REACH + 1]
    light = (1 + 4 * (2 ** (1 / 3) - 1) * ((y - offset[0]) ** 2 + (x - offset[1]) ** 2) / FWHM**2) ** -3
    return light / light.sum()


def recorded(places: np.ndarray, fluxes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    light = np.full((STEP * (ROWS + 1),) * 2, SKY)
    for place, flux in zip(places, fluxes, strict=True):
        y, x = pixel = np.rint(place).astype(int)
        light[y - _REACH : y + _REACH + 1, x - _REACH : x + _REACH + 1] += flux * star(place - pixel)
    return rng.poisson(light).astype(np.float32)


def nearest(table: object, places: np.ndarray, within: float) -> np.ndarray:
    """The table's rows for those of the places at which it has a star."""
    distances, rows = spatial.KDTree(np.column_stack([table["y"], table["x"]])).query(places)
    return rows[distances < within]


if __name__ == "__main__":
    main()
