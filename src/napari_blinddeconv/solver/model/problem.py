"""What estimators and restorers are given, and what they give back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, TypeVar, cast

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.optics import Optics
from napari_blinddeconv.solver.model.parameters import Parameters

T = TypeVar("T")


@dataclass(frozen=True)
class Problem:
    """A standardised observation, its noise in the same units, and a factor on iteration counts."""

    view: Observation
    noise: float
    effort: float
    limit: Shape | None = None  # how far a search may widen its support; None if the user has bounded it
    optics: Optics | None = None  # given only along with a spacing in micrometres
    shared: Observation | None = None  # a sample of the image of which `view` is a tile, in the same units
    unmasked: Observation | None = None  # `view` with its clipped pixels and their glare, in its own units
    calibrated: bool = False  # whether the view's spacing is in micrometres
    is_night: bool = False  # whether the view is from a camera's colour picture of saturated lamps
    bead_um: float | None = None  # the diameter of the beads that the view shows
    resolution: float = 0.0  # the FWHM in pixels of the round PSF that a restored image is to keep

    @property
    def sample(self) -> Observation:
        """What a restorer measures the image on. Its tiles share it, so that they agree."""
        return self.shared or self.view

    def iterations(self, normal: float) -> int:
        return max(1, round(normal * self.effort))


@dataclass(frozen=True)
class Verdict:
    """What a method that judges its own PSF says of it: the kind of blur, where it looked, and what it fitted."""

    blur: Literal["none", "free-form", "lamps", "smooth", "learned", "optical", "stars", "multi-frame"]
    confidence: float
    support: Shape
    values: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class State:
    """The PSF or the image so far, and the share of the work that is done. The last state is the result."""

    array: Array
    done: float
    verdict: Verdict | None = None


class Estimator(Parameters, ABC):
    caveat: ClassVar[str | None] = None  # a warning that makes every result of this method doubtful

    @abstractmethod
    def estimate(self, problem: Problem, support: Shape) -> Iterator[State]:
        """Ever better PSFs, whose light spans about `support` at most."""


class Restorer(Parameters, ABC):
    takes_a_field: ClassVar[bool] = False  # whether it follows a view's `variation`

    def meets_resolution(self, ndim: int) -> bool:
        """Whether its images have the problem's resolution. Those of other restorers are smoothed to it."""
        return False

    @abstractmethod
    def restore(self, problem: Problem, psf: Array, strength: float) -> Iterator[State]:
        """Ever better images, of the observation's shape."""


def finished(states: Generator[State, None, T], listen: Callable[[State], object]) -> T:
    """Run `states` to its end, and return what it returns."""
    while True:
        try:
            state = next(states)
        except StopIteration as stop:
            return cast("T", stop.value)
        listen(state)


def within(states: Iterable[State], start: float, end: float) -> Generator[State, None, Array]:
    """Pass on one stage's states as the part of a longer run from `start` to `end`, and return its result."""
    for state in states:
        yield State(state.array, start + state.done * (end - start))
    return state.array


def rescaled(states: Generator[State, None, T], start: float, end: float) -> Generator[State, None, T]:
    """Like `within`, for a stage that returns something other than its last state."""
    while True:
        try:
            state = next(states)
        except StopIteration as stop:
            return cast("T", stop.value)
        yield State(state.array, start + state.done * (end - start))
