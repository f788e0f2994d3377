"""How findings are put to the user."""

from collections.abc import Mapping
from typing import Any

from napari_blinddeconv.pipeline.findings import LEAST_FWHM, Finding, Remark
from napari_blinddeconv.solver.arrays import Shape
from napari_blinddeconv.solver.model.optics import Optics, resolution_um

# Stated optics may be this much finer than the pixels allow.
_TOLERANCE = 1.25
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


def optics_warnings(optics: Optics | None, spacing: tuple[float, ...] | None) -> list[str]:
    resolution = resolution_um(optics)
    if resolution is None:
        return []
    if spacing is None:
        return ["The optics cannot be used without the size of the pixels. Give the spacing too."]
    needed = [width / LEAST_FWHM for width in (resolution[0], resolution[1], resolution[1])][-len(spacing) :]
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
