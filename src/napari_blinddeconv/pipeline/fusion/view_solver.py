"""Restoring any window of a fused image from what each view has recorded of it."""

from dataclasses import replace

import numpy as np

from napari_blinddeconv.lazy.blocks import Window, shape_of
from napari_blinddeconv.pipeline.checking import Attempt, Outcome
from napari_blinddeconv.pipeline.frame_solver import FrameSolver
from napari_blinddeconv.pipeline.fusion.views import matrix_between, window_behind
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.measures.noise import noise_model
from napari_blinddeconv.solver.model.methods import Exposure
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.placing import Placed, carried
from napari_blinddeconv.tiling.piece import Piece
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import Survey


class Views:
    """One channel of a scene's views. Each is measured on its own pixels, and the first stands for the fused image."""

    def __init__(self, scene: Scene, channel: int) -> None:
        self.views, self._channel = scene.views, channel
        self.surveys = [Survey(view.scene, 0, channel) for view in scene.views]
        self.samples, self.scenery = [survey.piece for survey in self.surveys], self.surveys[0].scenery
        scene.inspections.update({(frame, channel): each.inspection for frame, each in enumerate(self.surveys)})

    def checked_window(self) -> Window:
        return self.surveys[0].checked_window()

    def pieces_in(self, window: Window) -> list[Piece]:
        """Only the first view has the pixels of the fused image. It is given without its fading."""
        piece, fading = self.surveys[0].piece_in(window), self.views[0].fadings[self._channel]
        values, colours = piece.values.copy(), len(piece.usable)
        values[:colours] = (values[:colours] - fading.dark) / fading.within(window) + fading.dark
        unfaded = replace(piece, values=values, usable=piece.usable & ~piece.clipped, saturation=None)
        return [replace(unfaded, empty=np.zeros((), bool))]

    def unfaded(self, number: int, piece: Piece, window: Window, colour: int) -> tuple[Observation, Observation]:
        """A view's piece with the light of all and the first one's dark level, and its sample on that level.

        Each pixel counts as much as it did before.
        """
        fading, dark = self.views[number].fadings[self._channel], self.views[0].fadings[self._channel].dark
        view, sample, shares = piece.sample(colour), self.samples[number].sample(colour), fading.within(window)
        light, reliability = (view.values - fading.dark) / shares, np.square(shares)
        if sample.seen.any():
            standard, zero, unit = sample.standardised()
            before, after = (
                noise_model(standard).variance((each - zero) / (unit or 1))
                for each in (view.values, light + fading.dark)
            )
            reliability *= np.nan_to_num(after / before, nan=1)
        if view.reliability is not None:
            reliability *= view.reliability
        return replace(view, values=light + dark, reliability=reliability), self._sample(
            number, colour, dark - fading.dark
        )

    def _sample(self, number: int, colour: int, offset: float) -> Observation:
        sample = self.samples[number].sample(colour)
        return sample.remembered(offset, lambda: replace(sample, values=sample.values + offset)) if offset else sample


class ViewSolver(FrameSolver):
    frames: Views

    def attempt(self, window: Window, outcome: Outcome) -> Attempt:
        """It is checked against the first view."""
        frames, shape, spacing = self.frames, shape_of(window), self.frames.samples[0].camera.spacing
        windows = [window, *(window_behind(window, view.matrix, view.scene) for view in frames.views[1:])]
        pieces = {number: (own, frames.surveys[number].piece_in(own)) for number, own in enumerate(windows) if own}
        images, firsts = [], []
        for colour, kernels in enumerate(self._kernels):
            exposures = []
            for number, (own, piece) in pieces.items():
                (view, sample), matrix = frames.unfaded(number, piece, own, colour), frames.views[number].matrix
                exposure = Exposure(view, outcome.trusted(carried(kernels[number], matrix[:-1, :-1])), sample)
                if number:
                    placed = Placed(view, matrix_between(own, matrix, window))
                    exposure = replace(exposure, view=placed.in_register(shape, spacing), placed=placed)
                exposures.append(exposure)
            images.append(self._devices.restore(exposures, self.restorer, self._settings))
            firsts.append(exposures[0])
        values = replace(pieces[0][1], empty=np.zeros((), bool), flicker=None).as_recorded(images)
        return Attempt(values, self._coarse(images), [e.view for e in firsts], [e.psf for e in firsts], self._settings)

    def _cutoffs(self, kernels: Array) -> tuple[float, ...] | None:
        """Along each axis, that of the view which resolves most there."""
        reaches = []
        for view, sample, psf in zip(self.frames.views, self.frames.samples, kernels, strict=True):
            if own := self._cutoffs_of([sample], psf):
                reaches.append(1 / np.linalg.norm(view.matrix[:-1, :-1] / own, axis=1))
        return tuple(np.max(reaches, axis=0).tolist()) if reaches else None
