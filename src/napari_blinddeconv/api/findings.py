"""What each estimate found, and how that is put to the user."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from napari_blinddeconv.solver import psf as psfs
from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.optics import Optics, resolution_um
from napari_blinddeconv.solver.problem import Verdict

Remark = Literal[
    "featureless",
    "sharp",
    "slight",
    "no gain",
    "cut off",
    "uncertain",
    "uneven",
    "no stars",
    "few stars",
    "undersampled",
]

_LEAST_CONFIDENCE = 0.5
# Blur is slight if a box of this side holds this share of the PSF's light.
_SLIGHT_SIDE = 5
_SLIGHT_LIGHT = 0.85
# A PSF is sampled well if it is this many pixels wide. Stated optics get this much tolerance.
_LEAST_FWHM = 2.0
_TOLERANCE = 1.25
# Aligning undersampled sources widens their mean by about this much.
_STACKING_BLUR = 1.1

_SENTENCES: dict[Remark, str] = {
    "featureless": "There is too little structure{where} to estimate a PSF from, so the input is returned "
    "unchanged. Give a PSF, or use a view with edges or points in it.",
    "sharp": "No blur was found{where}, so the input is returned unchanged.",
    "slight": "Only slight blur was found{where}, so little changes. If the image is more blurred than that, "
    "give a region with clear edges and no bright lights.",
    "no gain": "No PSF explains the image{where} better than no blur, so the input is returned unchanged. "
    "If it is blurred, give a PSF or its size, or a region with clear edges.",
    "no stars": "No unsaturated point source was found{where}, so the input is returned unchanged. "
    "Give a PSF, or use another method.",
    "few stars": "Too few point sources{where} agree, so the PSF may be that of a galaxy or another small object. "
    "Give a region around stars that you trust, or a PSF.",
    "undersampled": "The PSF{where} spans 2 pixels at most, so the image is undersampled, and points cannot be "
    "sharpened evenly. Use smaller pixels or planes if you can.",
    "cut off": "The PSF{where} fills the {support} pixels in which it was sought, so it may be cut off or wrong. "
    "Try a larger PSF size, or a larger view.",
    "uncertain": "The PSF{where} is uncertain, so the result may ring. Compare it with the input. "
    "A PSF size, a region with clear edges or a thorough effort may help.",
    "uneven": "The blur{where} seems to differ across the field, so parts of the result may ring. "
    "Crop the image, or give a region for the part that matters.",
}
_KINDS = {
    "none": "The PSF is a point",
    "free-form": "The PSF is free-form, as for camera shake",
    "smooth": "The PSF is free-form and smooth, as for drift behind a lens",
    "optical": "The PSF is a fitted {model} model",
    "stars": "The PSF is the mean of the point sources, {sources} in all",
    "multi-frame": "Each frame has its own PSF",
}


@dataclass(frozen=True)
class Finding:
    """One PSF. Only a method that judges its own result gives a `verdict`."""

    psf: Array
    support: Shape
    remarks: tuple[Remark, ...] = ()
    verdict: Verdict | None = None

    @property
    def doubtful(self) -> bool:
        return any(remark not in ("sharp", "slight", "undersampled") for remark in self.remarks)

    @property
    def leaves_unchanged(self) -> bool:
        return any(remark in ("featureless", "sharp", "no gain", "no stars") for remark in self.remarks)

    @property
    def confidence(self) -> float | None:
        if self.verdict is None:
            return 0.0 if "featureless" in self.remarks else None
        return min(self.verdict.confidence, 0.4) if self.doubtful else self.verdict.confidence


def remarks_on(psf: Array, verdict: Verdict, uneven: bool) -> tuple[Remark, ...]:
    unsure = verdict.confidence < _LEAST_CONFIDENCE
    if verdict.blur == "none":
        return ("no gain" if unsure else "sharp",)
    if verdict.blur == "stars" and psf.size == 1:
        return ("no stars",)
    remarks: list[Remark] = []
    if verdict.blur != "optical" and psfs.fills_support(psf, verdict.support):  # a model's haze always does
        remarks.append("cut off")
    if uneven:
        remarks.append("uneven")
    if unsure and not remarks:
        remarks.append("few stars" if verdict.blur == "stars" else "uncertain")
    if verdict.blur == "stars" and min(psfs.fwhm(psf)[-2:]) < _STACKING_BLUR * _LEAST_FWHM:
        remarks.append("undersampled")
    compact = psfs.resized(psf, (_SLIGHT_SIDE,) * psf.ndim).sum() > _SLIGHT_LIGHT
    if verdict.blur == "free-form" and compact and "cut off" not in remarks:
        remarks.append("slight")
    return tuple(remarks)


def optics_warnings(optics: Optics | None, spacing: tuple[float, ...] | None) -> list[str]:
    resolution = resolution_um(optics)
    if resolution is None:
        return []
    if spacing is None:
        return ["The optics cannot be used without the size of the pixels. Give the spacing too."]
    needed = [width / _LEAST_FWHM for width in (resolution[0], resolution[1], resolution[1])][-len(spacing) :]
    if all(step <= _TOLERANCE * most for step, most in zip(spacing, needed, strict=True)):
        return []
    return [
        f"The image is undersampled: these optics call for a spacing of {' x '.join(f'{n:.2g}' for n in needed)} µm "
        "or less. Blur and haze are reduced, but the finest detail is lost."
    ]


def bayer_warnings(pattern: str | None) -> list[str]:
    if pattern is None:
        return []
    return [
        f"The image is a raw {pattern} Bayer mosaic, so its four sets of pixels are restored apart, under a PSF with "
        "half as many pixels across. The result is a mosaic again: demosaic it as you would the input."
    ]


def details_of(finding: Finding, spacing: tuple[float, ...] | None) -> dict[str, Any]:
    widths = psfs.fwhm(finding.psf)
    return {
        "blur": finding.verdict.blur if finding.verdict else "none" if finding.leaves_unchanged else "free-form",
        "fwhm_px": list(widths),
        "fwhm_um": None if spacing is None else [width * step for width, step in zip(widths, spacing, strict=True)],
        **(finding.verdict.values if finding.verdict else {}),
    }


def described(details: Mapping[str, Any]) -> str:
    """One PSF's details as a sentence."""
    widths, unit = (details["fwhm_um"], "µm") if details["fwhm_um"] else (details["fwhm_px"], "pixels")
    return (
        f"{_KINDS[details['blur']].format(**details)}, with a FWHM of {' x '.join(f'{w:.3g}' for w in widths)} {unit}."
    )


def warnings_for(findings: dict[tuple[int, int], Finding], counts: Shape) -> list[str]:
    """One sentence for each kind of remark. The findings are by frame and channel, of which there are `counts`."""
    warnings = []
    for remark, sentence in _SENTENCES.items():
        indices = [index for index, finding in findings.items() if remark in finding.remarks]
        if indices:
            support = " x ".join(map(str, findings[indices[0]].support))
            warnings.append(sentence.format(where=_where(indices, counts), support=support))
    return warnings


def _where(indices: list[tuple[int, int]], shape: Shape) -> str:
    names = [
        " ".join(f"{word} {i}" for word, i, n in zip(("frame", "channel"), index, shape, strict=False) if n > 1)
        for index in indices
    ]
    more = f" and {len(names) - 4} more" if len(names) > 4 else ""
    return f" in {', '.join(names[:4])}{more}" if names[0] else ""
