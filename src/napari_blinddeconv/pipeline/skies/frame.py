"""Restoring any window of a sky's frame, with one list of sources for all its colours and channels."""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_blinddeconv.lazy.blocks import Window
from napari_blinddeconv.pipeline.checking import Attempt, Outcome
from napari_blinddeconv.pipeline.frame_solver import FrameSolver
from napari_blinddeconv.pipeline.skies import sightings
from napari_blinddeconv.pipeline.skies.white_light import WhiteLight
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.restorers.sky import Sky
from napari_blinddeconv.solver.sky.catalogue import Catalogue
from napari_blinddeconv.solver.sky.matching import matched
from napari_blinddeconv.solver.sky.psf_refinement import refined
from napari_blinddeconv.solver.sky_restoration import located, restore_sky, sources_in, width_reached
from napari_blinddeconv.tiling import bayer
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import Survey

# A PSF whose peak is further off than this many pixels was placed on purpose, and refining would move it.
_CENTRED = 0.25


class SourceLists:
    """Those of one frame, by window. They are found in the white light of these `channels`, which have these PSFs."""

    def __init__(self, scene: Scene, frame: int, channels: range, kernels: Array, nodes: Array | None) -> None:
        self._scene, self._frame, self._channels, self._nodes = scene, frame, channels, nodes
        self._psf = psfs.normalised(kernels.mean(0))
        self._lock = threading.Lock()
        self._white: WhiteLight | None = None
        self._found: dict[tuple[Any, ...], Catalogue | None] = {}

    def of(self, window: Window, find: Callable[..., Catalogue | None]) -> Catalogue | None:
        key = tuple((span.start, span.stop) for span in window)
        with self._lock:
            if self._white is None:
                checked = Survey(self._scene, self._frame, self._channels[len(self._channels) // 2]).checked_window()
                self._white = WhiteLight(self._scene, self._frame, self._channels, checked)
                self._psf = self._psf if self._nodes is not None else fitted_to(self._white.sample, self._psf)
        if key not in self._found:
            view, sample = self._white.view(window), self._white.sample
            exposure = Outcome().exposure(view, self._psf, sample, self._nodes, self._scene.shape, window)
            self._found[key] = find(exposure, colours=len(self._channels) * self._scene.colours)
        return self._found[key]


class SkySolver(FrameSolver):
    """`lists` serve an image with several colours or channels. With `refits`, each colour has a PSF of its own."""

    def __init__(self, *arguments: Any, lists: SourceLists | None, refits: bool, star_size: float | None) -> None:
        super().__init__(*arguments)
        self._lists = lists
        self._star_size = (
            self._settings.resolution if star_size is None else star_size / self._scene.period / self._settings.upsample
        )
        if refits and self._nodes is None:
            (piece,) = self.frames.pieces_in(self.checked_window)
            is_grey, psf = self._scene.colours == 1, self._kernels[0][0]
            self._kernels = [
                fitted_to(piece.sample(colour), psf, is_grey)[None] for colour in range(self._scene.colours)
            ]
        self._positions = None if self._scene.positions is None else self._followed(self._scene.positions)

    def attempt(self, window: Window, outcome: Outcome) -> Attempt:
        sky, settings, period = self.restorer, self._settings, self._scene.period
        assert isinstance(sky, Sky)
        (piece,), corner = self.frames.pieces_in(window), np.array([span.start for span in window])
        if self._options.frames == "movie":
            piece = self._with_neighbours(piece, window)
        given = self._given_in(window)
        find = partial(sources_in, sky=sky, settings=settings, given=given)
        sources = self._lists.of(window, find) if self._lists else None
        colours = range(len(self._kernels))
        # A mosaic's white light lies in the middle of its cells, and each colour beside that.
        sites = np.array(bayer.sites(period) if period > 1 else [(0, 0)] * len(colours))
        skies, rows = [], []
        for colour, site in enumerate(sites):
            (exposure,), (trusted,) = (self._exposures([piece], colour, window, each) for each in (Outcome(), outcome))
            own = sources and replace(sources, places=sources.places + ((period - 1) / 2 - site) / period)
            restored = restore_sky(exposure, trusted, sky, settings, self._star_size, own, given, self._devices.restore)
            skies.append(restored)
            rows.append(
                sightings.of(restored, colour, (restored.stars.places + settings.upsample * corner) * period + site)
            )
        return Attempt(
            piece.as_recorded([each.image for each in skies]),
            [each.sharpened for each in skies],
            [each.extended.view for each in skies],
            [each.extended.psf for each in skies],
            skies[0].settings,
            piece.as_recorded([each.starless for each in skies]),
            np.concatenate(rows),
        )

    def resolution(self, outcome: Outcome) -> tuple[float, ...] | None:
        if not (wanted := self._settings.resolution):
            return None
        share = width_reached(self._kernels[0][0], wanted) / wanted
        return tuple(round(share * fwhm, 2) for fwhm in super().resolution(outcome) or ())

    def _given_in(self, window: Window) -> Catalogue | None:
        if self._positions is None:
            return None
        starts, stops = np.transpose([(span.start, span.stop) for span in window])
        (numbers,) = ((self._positions > starts - 0.5) & (self._positions < stops - 0.5)).all(1).nonzero()
        return Catalogue.of_points(
            self._positions[numbers] - starts, numbers=numbers * 1.0, shares=np.ones(len(numbers))
        )

    def _followed(self, positions: Array) -> Array:
        """On the solver's pixels, and moved as the stars have moved since the first frame."""
        period, psf = self._scene.period, self._kernels[0][0]
        places = (positions - (period - 1) / 2) / period
        if self._frame == 0:
            return np.asarray(places)
        surveys = Survey(self._scene, 0, self._channel), self.frames
        first, own = (located(each.samples[0].grey(anywhere=True), each.samples[0].corners, psf) for each in surveys)
        motion = matched(first, own, psfs.mean_fwhm(psf))
        return np.asarray(places if motion is None else motion(places))


def fitted_to(view: Observation, psf: Array, has_wings: bool = False) -> Array:
    """Each colour and each frame of a sky has its own blur, so the PSF is refined on its own stars."""
    is_centred = psf.size > 1 and np.abs(psfs.peak_centre(psf) - np.array(psf.shape) // 2).max() <= _CENTRED
    return (
        refined(view.standardised()[0], psf, psf.shape, has_wings)[0]
        if is_centred and view.seen.any() and view.units[1]
        else psf
    )
