"""The PSF from a slide of beads: the mean of the lone ones, less their own size."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.solver.arrays import ROUNDING, TINY, Array, Shape, quantile
from napari_blinddeconv.solver.measures.noise import NoiseModel
from napari_blinddeconv.solver.measures.sources import REACH, Source, by_size, sources_in
from napari_blinddeconv.solver.measures.star_average import shape_for, stacked
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.observation import Observation, joined
from napari_blinddeconv.solver.model.operators import Blur
from napari_blinddeconv.solver.numerics.grid import Grid
from napari_blinddeconv.solver.numerics.resampling import binned
from napari_blinddeconv.solver.numerics.spectra import squared
from napari_blinddeconv.solver.optimize.richardson_lucy import richardson_lucy

# More beads than this add little, and need much memory.
MOST_BEADS = 300
# A bead is cut out up to this many pixels wide.
WIDEST = 71
# Two channels show the same bead if it lies within this many of its footprints in both.
_SAME_BEAD = 1.5
# The bead is drawn on a grid this many times finer.
_FINER = 7
_ITERATIONS = 100
# The image of a filled sphere is at least this share of its diameter wide.
_LEAST_WIDTH = 0.8


@dataclass(frozen=True)
class Bead:
    """`source` lies in `view`, which is cut from a frame of the slide. `position` is in the whole slide."""

    source: Source
    view: Observation
    frame: int
    position: Array

    @property
    def fwhm(self) -> tuple[float, ...]:
        """In pixels, with the bead's own size."""
        centre, sides = np.rint(self.source.centre).astype(int).tolist(), [n + 3 | 1 for n in self.source.sides]
        return psfs.fwhm(psfs.resized(self.view.values - self.view.median, sides, centre))

    def with_flaw(self, flaw: str) -> "Bead":
        return replace(self, source=replace(self.source, flaw=flaw))


def beads_in(view: Observation, noise: float, frame: int, corner: Sequence[int]) -> tuple[list[Bead], float]:
    """Those in a standardised part of a slide, and the lowest peak that would count."""
    sources, least = sources_in(view, noise, (REACH,) * len(view.shape), view.seen | view.clipped, 4 * MOST_BEADS)
    beads = []
    for source in sources:
        reach = (
            np.array(shape_for([replace(source, sides=tuple(np.add(source.sides, 4)))], (WIDEST,) * len(corner))) // 2
        )
        first = np.maximum(np.rint(source.centre).astype(int) - reach, 0)
        part = view.cropped(tuple(map(slice, first, np.rint(source.centre).astype(int) + reach + 1)))
        own = replace(part, **joined([part]))  # a copy, so that the slide is freed
        beads.append(Bead(replace(source, centre=source.centre - first), own, frame, source.centre + corner))
    return beads, least


def mean_of_beads(
    beads: Sequence[Bead], least: float, noise: NoiseModel, limit: Shape, most: int
) -> tuple[Array | None, list[Bead]]:
    """The mean of the `most` brightest lone ones, and all of them with the flaws of those that it leaves out."""
    beads = sorted(beads, key=lambda bead: -bead.source.peak)
    sized = by_size([bead.source for bead in beads], least)
    beads = [bead.with_flaw(source.flaw) for bead, source in zip(beads, sized, strict=True)]
    lone = [number for number, bead in enumerate(beads) if not bead.source.flaw]
    if not lone:
        return None, beads
    sources = [beads[number].source for number in lone[:most]]
    psf, matching = stacked([beads[number].view for number in lone[:most]], noise, sources, shape_for(sources, limit))
    for rank, number in enumerate(lone):
        if rank >= most or not matching[rank]:
            beads[number] = beads[number].with_flaw("not needed" if rank >= most else "unlike the others")
    return psf, beads


def shift_between(first: Sequence[Bead], second: Sequence[Bead]) -> Array | None:
    """The pixels by which the accepted beads lie further in the second channel. None unless most are in both."""
    ones, others = ([bead for bead in beads if not bead.source.flaw] for beads in (first, second))
    offsets = []
    for bead in ones:
        near = np.reshape(
            [each.position - bead.position for each in others if each.frame == bead.frame], (-1, bead.position.size)
        )
        distances = np.linalg.norm(near / bead.source.sides, axis=1)
        if distances.min(initial=np.inf) < _SAME_BEAD:
            offsets.append(near[distances.argmin()])
    return np.median(offsets, axis=0) if 2 * len(offsets) > min(len(ones), len(others)) > 0 else None


def without_bead(image: Array, diameter_um: float, spacing: Sequence[float]) -> Array:
    """By Richardson and Lucy's iteration, which keeps the PSF positive. The bead is a filled sphere."""
    width = min(psfs.fwhm(image)[-2:]) * spacing[-1]
    if width < _LEAST_WIDTH * diameter_um:
        raise InputError(
            f"The beads appear {width:.2g} µm wide, so they cannot have a diameter of {diameter_um:g} µm. "
            "Give bead_um and the spacing in micrometres."
        )
    bead = _sphere(diameter_um, spacing)
    grid = Grid(np.add(image.shape, bead.shape).tolist(), spacing)
    observed, blur = grid.place(image), Blur(grid, grid.shape, grid.otf(bead))
    psf = richardson_lucy(
        blur, lambda blurred: observed - blurred, observed, _ITERATIONS, ROUNDING * float(observed.max())
    )
    # Where the image has only noise, as at most frequencies, there is nothing to sharpen.
    power = ndimage.uniform_filter(squared(grid.transform(observed)), 3, mode="nearest")
    signal = (1 - quantile(power, 0.5) / (power + TINY)).clip(0)
    return psfs.normalised(grid.cut(observed + grid.filtered(psf - observed, signal), image.shape).clip(0))


def _sphere(diameter_um: float, spacing: Sequence[float]) -> Array:
    """In a flat image, its projection."""
    sides = [2 * int(diameter_um / step / 2 + 0.5) + 1 for step in spacing]
    fine = np.ix_(
        *((np.arange(n * _FINER) - n * _FINER // 2) * step / _FINER for n, step in zip(sides, spacing, strict=True))
    )
    inside = np.asarray(diameter_um**2 / 4 - sum(along**2 for along in fine)).clip(0)
    density = np.sqrt(inside) if len(sides) == 2 else inside > 0
    return psfs.normalised(binned(density, [_FINER] * len(sides)))
