"""What each estimate found."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.estimators.optical import OfMicroscope
from napari_blinddeconv.solver.instruments.beads import Bead
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.estimate import Verdict

Remark = Literal[
    "featureless",
    "sharp",
    "slight",
    "no gain",
    "missed",
    "cut off",
    "uncertain",
    "uneven",
    "no stars",
    "few stars",
    "undersampled",
    "no field",
    "untouched",
]

_LEAST_CONFIDENCE = 0.5
# A doubtful result has this confidence at most.
DOUBTED = 0.4
# Blur is slight if a box of this side holds this share of the PSF's light.
_SLIGHT_SIDE = 5
_SLIGHT_LIGHT = 0.85
# A PSF is sampled well if it is this many pixels wide.
LEAST_FWHM = 2.0
# Aligning undersampled sources widens their mean by about this much.
_STACKING_BLUR = 1.1


@dataclass(frozen=True)
class Finding:
    """One PSF. Only a method that judges its own result gives a `verdict`."""

    psf: Array
    support: Shape
    remarks: tuple[Remark, ...] = ()
    verdict: Verdict | None = None
    field: Array | None = None  # PSFs by node, if the blur varies; `psf` is then the one at the centre
    microscope: OfMicroscope | None = None  # if a stack's PSF is a fitted microscope's
    beads: Sequence[Bead] = ()  # of a slide, also those that were rejected

    @property
    def doubtful(self) -> bool:
        return any(
            remark not in ("sharp", "slight", "undersampled", "no field", "untouched") for remark in self.remarks
        )

    @property
    def is_unsure(self) -> bool:
        return self.verdict is not None and self.verdict.confidence < _LEAST_CONFIDENCE

    @property
    def leaves_unchanged(self) -> bool:
        return any(remark in ("featureless", "sharp", "no gain", "no stars", "untouched") for remark in self.remarks)

    @property
    def confidence(self) -> float | None:
        if self.verdict is None:
            return 0.0 if "featureless" in self.remarks else None
        return min(self.verdict.confidence, DOUBTED) if self.doubtful else self.verdict.confidence


def remarks_on(psf: Array, verdict: Verdict, uneven: bool) -> tuple[Remark, ...]:
    unsure = verdict.confidence < _LEAST_CONFIDENCE
    if verdict.missed and not uneven:
        return ("missed", "no gain") if verdict.blur == "none" else ("missed",)
    if verdict.blur == "none":
        return ("no gain" if unsure else "sharp",)
    if verdict.blur == "stars" and psf.size == 1:
        return ("no stars",)
    remarks: list[Remark] = []
    has_haze = verdict.blur in ("optical", "learned")  # which fills any support
    if not has_haze and psfs.fills_support(psf, verdict.support):
        remarks.append("cut off")
    if uneven:
        remarks.append("uneven")
    if unsure and not remarks:
        remarks.append("few stars" if verdict.blur == "stars" else "uncertain")
    if verdict.blur == "stars" and min(psfs.fwhm(psf)[-2:]) < _STACKING_BLUR * LEAST_FWHM:
        remarks.append("undersampled")
    compact = psfs.resized(psf, (_SLIGHT_SIDE,) * psf.ndim).sum() > _SLIGHT_LIGHT
    if verdict.blur == "free-form" and compact and "cut off" not in remarks:
        remarks.append("slight")
    return tuple(remarks)


def fitted_in(finding: Finding) -> dict[str, Any]:
    """The kind of blur, and the values that were fitted."""
    if finding.verdict is None:
        return {"blur": "none" if finding.leaves_unchanged else "free-form"}
    values = asdict(finding.verdict)
    values |= (values["optics"] or {}) | (values["points"] or {})
    left_out = "confidence", "support", "optics", "points"
    return {name: value for name, value in values.items() if value is not None and name not in left_out}
