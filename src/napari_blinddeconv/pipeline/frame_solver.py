"""Restoring any window of one image, from the frames that show it: one frame, or all those that are fused."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from napari_blinddeconv.lazy.blocks import Window
from napari_blinddeconv.pipeline.checking import Attempt, Outcome
from napari_blinddeconv.pipeline.devices.sharing import Devices
from napari_blinddeconv.pipeline.movies import with_neighbours
from napari_blinddeconv.pipeline.options import EFFORTS, Options
from napari_blinddeconv.pipeline.resolution import cutoffs_for, round_psf_of
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.methods import Exposure, Scenery, Settings
from napari_blinddeconv.solver.model.observation import mean_of
from napari_blinddeconv.solver.model.passband import resolution_of
from napari_blinddeconv.solver.numerics.resampling import binned
from napari_blinddeconv.tiling.piece import Piece, median_of
from napari_blinddeconv.tiling.scene import Scene


class Recordings(Protocol):
    """The frames that make one image, in one channel. `samples` has what is measured on, for each of them."""

    @property
    def samples(self) -> list[Piece]: ...

    @property
    def scenery(self) -> Scenery: ...

    def checked_window(self) -> Window: ...

    def pieces_in(self, window: Window) -> list[Piece]:
        """Marked, and in register."""


class FrameSolver:
    """`kernels` has a PSF for each of the `frames`. `nodes` are the PSFs of a field, which is then used instead."""

    def __init__(
        self,
        scene: Scene,
        options: Options,
        frames: Recordings,
        kernels: Array,
        nodes: Array | None,
        devices: Devices,
        index: tuple[int, int],
        is_sky: bool,
        shared_cutoffs: tuple[float, ...] | None,
    ) -> None:
        self.frames, self._scene, self._nodes, self._devices = frames, scene, nodes, devices
        self.checked_window, self._options = frames.checked_window(), options
        self._frame, self._channel = index
        # All frames and channels are treated alike, whatever each one shows.
        round_psf, scenery = round_psf_of(options), replace(frames.scenery, is_sky=is_sky)
        self.restorer, cutoffs = options.restorer_for(scenery, varies=nodes is not None), None
        if options.resolution == "auto" and self.restorer.takes_cutoffs:
            cutoffs = shared_cutoffs or self._cutoffs(kernels)
        effort, resolution = EFFORTS[options.effort], round_psf / scene.strides[-1] / options.upsample
        self._settings = Settings(
            options.strength_of(self._channel), effort, resolution, scenery, cutoffs, options.upsample
        )
        self._kernels = [kernels] * scene.colours
        if (fractions := scene.colour_fractions) is not None:
            self._kernels = [np.stack([psfs.shifted(psf, -fraction) for psf in kernels]) for fraction in fractions]

    @property
    def algorithm(self) -> str:
        """The name of the restorer that does the work."""
        return "photon" if self.restorer.name == "sky" and len(self._scene.shape) == 3 else self.restorer.name

    def attempt(self, window: Window, outcome: Outcome) -> Attempt:
        """With the PSFs as far as the `outcome` of the checks trusts them."""
        pieces = self.frames.pieces_in(window)
        colours = [self._exposures(pieces, colour, window, outcome) for colour in range(len(self._kernels))]
        solved = colours
        if self._options.frames == "movie":  # it is still checked against its own frame alone
            helped = [self._with_neighbours(pieces[0], window)]
            solved = [self._exposures(helped, colour, window, outcome) for colour in range(len(self._kernels))]
        images = [self._devices.restore(exposures, self.restorer, self._settings) for exposures in solved]
        # The mean of the frames is the image under the mean of their PSFs.
        views = [
            mean_of([each.view for each in exposures if each.sample.seen.any()] or [exposures[0].view])
            for exposures in colours
        ]
        kernels = [np.mean([each.psf for each in exposures], axis=0) for exposures in colours]
        return Attempt(median_of(pieces).as_recorded(images), self._coarse(images), views, kernels, self._settings)

    def resolution(self, outcome: Outcome) -> tuple[float, ...] | None:
        """The FWHM along each axis in the result's pixels, if the result is held to one."""
        settings, spacing = self._settings, self.frames.samples[0].camera.spacing
        if settings.cutoffs:
            psf = self._kernels[0].mean(0)
            widths = psfs.fwhm(psf) if outcome.share < 1 else resolution_of(psf, settings.cutoffs)
        elif settings.resolution:
            widths = tuple(settings.resolution * spacing[-1] / step for step in spacing)
        else:
            return None
        *along_z, along_y, along_x = (fwhm * stride for fwhm, stride in zip(widths, self._scene.strides, strict=True))
        return tuple(round(fwhm, 2) for fwhm in (*along_z, settings.upsample * along_y, settings.upsample * along_x))

    def _cutoffs(self, kernels: Array) -> tuple[float, ...] | None:
        return self._cutoffs_of(self.frames.samples, kernels.mean(0))

    def _cutoffs_of(self, samples: Sequence[Piece], psf: Array) -> tuple[float, ...] | None:
        greys = [piece.grey(anywhere=True) if self._scene.colours > 1 else piece.sample(0) for piece in samples]
        return cutoffs_for(greys, psf, self._options.optics_of(self._channel) if self._options.spacing else None)

    def _with_neighbours(self, piece: Piece, window: Window) -> Piece:
        sample = self.frames.samples[0].grey(anywhere=True)
        return with_neighbours(
            self._scene, (self._frame, self._channel), window, piece, sample, is_bold=not self._settings.scenery.is_sky
        )

    def _coarse(self, images: list[Array]) -> list[Array]:
        """On the data's pixels, where they are checked."""
        factor = self._settings.upsample
        return images if factor == 1 else [binned(image, (factor, factor)) for image in images]

    def _exposures(self, pieces: Sequence[Piece], colour: int, window: Window, outcome: Outcome) -> list[Exposure]:
        return [
            outcome.exposure(piece.sample(colour), psf, sample.sample(colour), self._nodes, self._scene.shape, window)
            for piece, sample, psf in zip(pieces, self.frames.samples, self._kernels[colour], strict=True)
        ]
