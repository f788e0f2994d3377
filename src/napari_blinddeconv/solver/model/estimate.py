"""A PSF that was found, and what is known of it. The fields' names are those of a result's `details`."""

from dataclasses import dataclass, field
from typing import Literal

from napari_blinddeconv.solver.arrays import Array, Shape

# So many point sources that match each other leave no doubt.
_ENOUGH = 6


@dataclass(frozen=True)
class OpticalFit:
    """A fitted model. Each kind fills in its own values. Aberrations are in radians RMS."""

    model: str
    cutoff: float | None = None  # in cycles per pixel
    defocus: float | None = None
    astigmatism: float | None = None
    coma: float | None = None
    spherical: float | None = None
    kind: str | None = None  # of microscope, for a stack
    na: float | None = None
    sheet_um: float | None = None
    half_angle_deg: float | None = None
    axis_ratio: float | None = None
    angle_deg: float | None = None
    beta: float | None = None
    refined: bool | None = None  # whether a free PSF was mixed in


@dataclass(frozen=True)
class PointSources:
    sources: int  # that match each other
    share_of_sources: float = 0.0
    spread: float = 0.0  # the bright ones over the faint ones

    def confidence(self, are_all: bool) -> float:
        """One source alone is what it seems to be. A few alike among many others may be any kind of object."""
        return 1.0 if are_all else min(max((self.sources - 1) / (_ENOUGH - 1), 0), 1)


@dataclass(frozen=True)
class Verdict:
    """What a method that judges its own PSF says of it: the kind of blur, where it looked, and what it fitted."""

    blur: Literal["none", "free-form", "lamps", "smooth", "learned", "optical", "stars", "multi-frame"]
    confidence: float
    support: Shape
    optics: OpticalFit | None = None
    points: PointSources | None = None
    match: float | None = None  # of a shake with the image's echoes
    missed: bool | None = None  # whether the image has echoes that the PSF does not explain
    error: float | None = None  # of the transfer function, as the network predicts it
    shares: dict[str, float] | None = None  # of the candidates that were averaged
    helped_by_channels: list[int] | None = None
    theory_fwhm_um: list[float] | None = None  # that beads would show with the stated optics, if they had no size
    shift_px: list[float] | None = None  # of a channel's beads against those of the first
    shift_um: list[float] | None = None
    ripples: bool | None = None  # whether a burst's local warps were undone


@dataclass(frozen=True)
class Estimate:
    psf: Array
    verdict: Verdict | None = None


@dataclass(frozen=True)
class Judged(Estimate):
    verdict: Verdict = field()  # which is required here
