"""What estimators and restorers are given, and what they give back."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.model.estimate import Estimate
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.optics import Optics
from napari_blinddeconv.solver.model.parameters import Parameters
from napari_blinddeconv.solver.model.placing import Placed, carried, magnification


@dataclass(frozen=True)
class Scenery:
    """What an image shows. It is measured once, so that the estimator, the restorer and the checks agree on it."""

    counts_photons: bool = False  # the noise is a detector's own
    is_sparse: bool = False  # a few lights stand on an even background
    shows_points: bool = False  # its fine detail is nearly all in small lights, such as stars or beads
    is_sky: bool = False  # and those lie on a flat image's noisy background
    is_stack: bool = False
    is_night: bool = False  # it is a camera's colour picture of saturated lamps
    pitch: int = 1  # the side of a recorded pixel in its own


@dataclass(frozen=True)
class BlindProblem:
    """A standardised observation whose PSF is sought, its noise in the same units, and a factor on iteration counts."""

    view: Observation
    noise: float
    effort: float
    limit: Shape | None = None  # how far a search may widen its support; None if the user has bounded it
    optics: Optics | None = None  # given only along with a spacing in micrometres
    unmasked: Observation | None = None  # `view` with its clipped pixels and their glare, in its own units
    scenery: Scenery = Scenery()
    calibrated: bool = False  # whether the view's spacing is in micrometres

    def iterations(self, normal: float) -> int:
        return _scaled(normal, self.effort)


class Estimator(Parameters, ABC):
    caveat: ClassVar[str | None] = None  # a warning that makes every result of this method doubtful

    @abstractmethod
    def estimate(self, problem: BlindProblem, support: Shape) -> Estimate:
        """A PSF whose light spans about `support` at most."""


@dataclass(frozen=True)
class Exposure:
    """One frame of the scene, with its PSF. A restorer measures only on `sample`, which all the frame's tiles share.

    If the frame has other pixels than the scene, `placed` is what was recorded, and `view` only a rough copy of it.
    """

    view: Observation
    psf: Array
    sample: Observation
    placed: Placed | None = None

    def scaled(self, zero: float, unit: float) -> "Exposure":
        placed = self.placed and replace(self.placed, view=self.placed.view.scaled(zero, unit))
        return Exposure(self.view.scaled(zero, unit), self.psf, self.sample.scaled(zero, unit), placed)

    def cropped(self, window: tuple[slice, ...]) -> "Exposure":
        placed = self.placed and self.placed.moved([-(span.start or 0) for span in window])
        return replace(self, view=self.view.cropped(window), placed=placed)

    def finer(self, factor: int) -> "Exposure":
        """For a scene whose pixels are this many times finer along Y and X."""
        factors, view = np.array([1, factor, factor][-self.psf.ndim :]), self.view
        matrix = magnification(factors)
        placed = Placed(view, matrix)
        rough = placed.in_register(tuple((factors * view.shape).tolist()), (view.spacing / factors).tolist())
        if self.placed:
            placed = replace(self.placed, matrix=matrix @ self.placed.matrix)
        return Exposure(rough, carried(self.psf, np.diag(factors)), self.sample, placed)


@dataclass(frozen=True)
class Settings:
    strength: float = 1.0
    effort: float = 1.0
    resolution: float = 0.0  # the FWHM in pixels of the round PSF that the image keeps
    scenery: Scenery = Scenery()
    cutoffs: tuple[float, ...] | None = None  # of the detail that it keeps, in cycles per pixel along each axis
    upsample: int = 1  # the image's pixels are this many times finer along Y and X; the other sizes are the data's
    # Makes the arrays that are iterated on: NumPy, or PyTorch for some device. What is measured does not depend on it.
    xp: Any = field(default=np, compare=False)

    def iterations(self, normal: float) -> int:
        return _scaled(normal, self.effort)


class Restorer(Parameters, ABC):
    takes_a_field: ClassVar[bool] = False  # whether it follows a view's `variation`
    takes_a_device: ClassVar[bool] = False  # whether it uses the settings' `xp`, and may return such an array
    takes_cutoffs: ClassVar[bool] = False  # whether it limits its image to the settings' `cutoffs`
    meets_resolution: ClassVar[bool] = False  # the images of other restorers are smoothed to the settings' resolution

    @abstractmethod
    def restore(self, exposures: Sequence[Exposure], settings: Settings) -> Array:
        """The scene behind standardised exposures that are in register. Only `photon` takes more than one.

        It is on the finer pixels that the settings ask for, or else on the exposures' own.
        """


def _scaled(iterations: float, effort: float) -> int:
    return max(1, round(iterations * effort))
