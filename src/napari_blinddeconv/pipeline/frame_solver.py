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
from napari_blinddeconv.solver.sky.psf_refinement import refined
from napari_blinddeconv.tiling.piece import Piece, median_of
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import Survey

# A PSF whose peak is further off than this many pixels was placed on purpose, and refining would move it.
_CENTRED = 0.25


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
    ) -> None:
        self.frames, self._shape, self._nodes, self._devices = frames, scene.shape, nodes, devices
        self.checked_window = frames.checked_window()
        self._strides, round_psf, scenery = scene.strides, round_psf_of(options), frames.scenery
        if options.resolution == "auto":  # another channel is no sky, and all are treated alike
            scenery = replace(scenery, is_sky=False)
        self._restorer, cutoffs = options.restorer_for(scenery, varies=nodes is not None), None
        if options.resolution == "auto" and self._restorer.takes_cutoffs:
            greys = [piece.grey(anywhere=True) if scene.colours > 1 else piece.sample(0) for piece in frames.samples]
            cutoffs = cutoffs_for(greys, kernels.mean(0), options.optics_of(channel) if options.spacing else None)
        effort = EFFORTS[options.effort]
        self._settings = Settings(options.strength, effort, round_psf / scene.strides[-1], scenery, cutoffs)
        self._kernels = [kernels] * scene.colours
        if scene.colours > 1 and len(scene.shape) == 2 and self._restorer.meets_resolution and nodes is None:
            self._kernels = [psf[None] for psf in self._by_colour(kernels[0])]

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
            widths = resolution_of(self._kernels[0].mean(0), settings.cutoffs)
            if outcome.share < 1:  # it is hardly sharpened
                widths = psfs.fwhm(self._kernels[0].mean(0))
        elif settings.resolution:
            widths = tuple(settings.resolution * spacing[-1] / step for step in spacing)
        else:
            return None
        return tuple(round(fwhm * stride, 2) for fwhm, stride in zip(widths, self._strides, strict=True))

    def _exposures(self, pieces: Sequence[Piece], colour: int, window: Window, outcome: Outcome) -> list[Exposure]:
        exposures = []
        for piece, sample, psf in zip(pieces, self.frames.samples, self._kernels[colour], strict=True):
            if self._nodes is None:
                exposures.append(Exposure(piece.sample(colour), outcome.trusted(psf), sample.sample(colour)))
            else:
                mean, variation = outcome.trusted_field(self._nodes, self._shape)
                view = replace(piece.sample(colour), variation=variation.moved([span.start for span in window]))
                exposures.append(Exposure(view, mean, sample.sample(colour)))
        return exposures

    def _by_colour(self, psf: Array) -> list[Array]:
        """Each colour of a sky has its own blur, so each gets the PSF refined on its own stars."""
        (piece,), found = self.frames.pieces_in(self.checked_window), [psf] * len(self._kernels)
        if psf.size == 1 or np.abs(psfs.peak_centre(psf) - np.array(psf.shape) // 2).max() > _CENTRED:
            return found
        for colour in range(len(found)):
            view = piece.sample(colour)
            if view.seen.any():
                found[colour] = refined(view.standardised()[0], psf, psf.shape)
        return found
