"""Restoring any window of one image, from the frames that show it: one frame, or all those that are fused."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_blinddeconv.lazy.blocks import Window
from napari_blinddeconv.pipeline.bursts.frames import Frames
from napari_blinddeconv.pipeline.checking import Attempt, Outcome
from napari_blinddeconv.pipeline.devices.sharing import Devices
from napari_blinddeconv.pipeline.options import EFFORTS, Options
from napari_blinddeconv.pipeline.resolution import cutoffs_for, round_psf_of
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.methods import Exposure, Settings
from napari_blinddeconv.solver.model.observation import mean_of
from napari_blinddeconv.solver.model.passband import resolution_of
from napari_blinddeconv.tiling.piece import Piece, median_of
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import Survey


def frames_behind(scene: Scene, index: tuple[int, int], options: Options, given: Array | None) -> Survey | Frames:
    """Those that make the result's frame and channel at `index`. `given` are their PSFs, if the user gave them."""
    return Frames(scene, index[1], options, given) if options.frames == "fuse" else Survey(scene, *index)


class FrameSolver:
    """`kernels` has a PSF for each of the `frames`. `nodes` are the PSFs of a field, which is then used instead."""

    def __init__(
        self,
        scene: Scene,
        options: Options,
        frames: Survey | Frames,
        kernels: Array,
        nodes: Array | None,
        devices: Devices,
        channel: int,
        is_sky: bool,
    ) -> None:
        self.frames, self._scene, self._nodes, self._devices = frames, scene, nodes, devices
        self.checked_window, self._channel = frames.checked_window(), channel
        # All frames and channels are treated alike, whatever each one shows.
        round_psf, scenery = round_psf_of(options), replace(frames.scenery, is_sky=is_sky)
        self._restorer, cutoffs = options.restorer_for(scenery, varies=nodes is not None), None
        if options.resolution == "auto" and self._restorer.takes_cutoffs:
            greys = [piece.grey(anywhere=True) if scene.colours > 1 else piece.sample(0) for piece in frames.samples]
            cutoffs = cutoffs_for(greys, kernels.mean(0), options.optics_of(channel) if options.spacing else None)
        effort = EFFORTS[options.effort]
        self._settings = Settings(options.strength, effort, round_psf / scene.strides[-1], scenery, cutoffs)
        self._kernels = [kernels] * scene.colours
        if (fractions := scene.colour_fractions) is not None:
            self._kernels = [np.stack([psfs.shifted(psf, -fraction) for psf in kernels]) for fraction in fractions]

    def attempt(self, window: Window, outcome: Outcome) -> Attempt:
        """With the PSFs as far as the `outcome` of the checks trusts them."""
        pieces = self.frames.pieces_in(window)
        colours = [self._exposures(pieces, colour, window, outcome) for colour in range(len(self._kernels))]
        images = [self._devices.restore(exposures, self._restorer, self._settings) for exposures in colours]
        # The mean of the frames is the image under the mean of their PSFs.
        views = [
            mean_of([each.view for each in exposures if each.sample.seen.any()] or [exposures[0].view])
            for exposures in colours
        ]
        kernels = [np.mean([each.psf for each in exposures], axis=0) for exposures in colours]
        return Attempt(median_of(pieces).as_recorded(images), images, views, kernels, self._settings)

    def resolution(self, outcome: Outcome) -> tuple[float, ...] | None:
        """The FWHM along each axis in the image's own pixels, if the result is held to one."""
        settings, spacing = self._settings, self.frames.samples[0].camera.spacing
        if settings.cutoffs:
            psf = self._kernels[0].mean(0)
            widths = psfs.fwhm(psf) if outcome.share < 1 else resolution_of(psf, settings.cutoffs)
        elif settings.resolution:
            widths = tuple(settings.resolution * spacing[-1] / step for step in spacing)
        else:
            return None
        return tuple(round(fwhm * stride, 2) for fwhm, stride in zip(widths, self._scene.strides, strict=True))

    def _exposures(self, pieces: Sequence[Piece], colour: int, window: Window, outcome: Outcome) -> list[Exposure]:
        return [
            outcome.exposure(piece.sample(colour), psf, sample.sample(colour), self._nodes, self._scene.shape, window)
            for piece, sample, psf in zip(pieces, self.frames.samples, self._kernels[colour], strict=True)
        ]
