"""What estimators and restorers are given, and what they give back."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.model.estimate import Estimate
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.optics import Optics
from napari_blinddeconv.solver.model.parameters import Parameters


@dataclass(frozen=True)
class Scenery:
    """What an image shows. It is measured once, so that the estimator, the restorer and the checks agree on it."""

    counts_photons: bool = False  # the noise is a detector's own
    is_sparse: bool = False  # a few lights stand on an even background
    shows_points: bool = False  # its fine detail is nearly all in small lights, such as stars or beads
    is_sky: bool = False  # and those lie on a flat image's noisy background
    is_stack: bool = False
    is_night: bool = False  # it is a camera's colour picture of saturated lamps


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
    bead_um: float | None = None  # the diameter of the beads that the view shows

    def iterations(self, normal: float) -> int:
        return _scaled(normal, self.effort)


class Estimator(Parameters, ABC):
    caveat: ClassVar[str | None] = None  # a warning that makes every result of this method doubtful

    @abstractmethod
    def estimate(self, problem: BlindProblem, support: Shape) -> Estimate:
        """A PSF whose light spans about `support` at most."""


@dataclass(frozen=True)
class Exposure:
    """One frame of the scene, with its PSF. A restorer measures only on `sample`, which all the frame's tiles share."""

    view: Observation
    psf: Array
    sample: Observation


@dataclass(frozen=True)
class Settings:
    strength: float = 1.0
    effort: float = 1.0
    resolution: float = 0.0  # the FWHM in pixels of the round PSF that the image keeps
    scenery: Scenery = Scenery()
    cutoffs: tuple[float, ...] | None = None  # of the detail that it keeps, in cycles per pixel along each axis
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
        """The scene behind standardised exposures that are in register. Only `photon` takes more than one."""


def _scaled(iterations: float, effort: float) -> int:
    return max(1, round(iterations * effort))
