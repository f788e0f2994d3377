"""How findings are put to the user."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from napari_blinddeconv.errors import printable
from napari_blinddeconv.io.stack import FILES, MOST_LAYERS
from napari_blinddeconv.pipeline.checking import Outcome
from napari_blinddeconv.pipeline.devices.choosing import TOO_SMALL
from napari_blinddeconv.pipeline.findings import LEAST_FWHM, Finding, Remark
from napari_blinddeconv.pipeline.reports import Index, Report
from napari_blinddeconv.pipeline.results import PsfEstimate
from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.measures.faults import Fault
from napari_blinddeconv.solver.model.optics import Optics, resolution_um
from napari_blinddeconv.tiling import bayer
from napari_blinddeconv.tiling.axes import Layout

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
    "missed": "The image{where} repeats its edges as a shaken one does, but no PSF was found that explains this, so "
    "the blur stays. Give a PSF or a larger PSF size, or a region with clear edges or the streak of a lamp.",
    "no stars": "No unsaturated point source was found{where}, so the input is returned unchanged. "
    "Give a PSF, or use another method.",
    "few stars": "Too few point sources{where} agree, so the PSF may be that of a small object, such as a galaxy. "
    "Give a region around points that you trust, or a PSF.",
    "undersampled": "The PSF{where} spans 2 pixels at most, so the image is undersampled, and points cannot be "
    "sharpened evenly. Use smaller pixels or planes if you can.",
    "cut off": "The PSF{where} fills the {support} pixels in which it was sought, so it may be cut off or wrong. "
    "Try a larger PSF size, or a larger view.",
    "uncertain": "The PSF{where} is uncertain, so the result may ring. Compare it with the input. "
    "A PSF size, a region with clear edges or a thorough effort may help.",
    "no field": "How the blur{where} varies could not be found, so one PSF is used. That takes stars, a larger flat "
    "image, or for a stack, optics with the specimen's index.",
    "uneven": "The blur{where} seems to differ across the field, so parts of the result may ring. "
    "Crop the image, or give a region for the part that matters.",
}
_KINDS = {
    "given": "The PSF was given",
    "none": "The PSF is a point",
    "free-form": "The PSF is free-form, as for camera shake",
    "lamps": "The PSF is the streak that small lamps have drawn",
    "smooth": "The PSF is free-form and smooth, as for drift behind a lens",
    "learned": "The PSF is read from the finest features of the image",
    "optical": "The PSF is a fitted {model} model",
    "stars": "The PSF is the mean of the point sources, {sources} in all",
    "multi-frame": "Each frame has its own PSF",
}
_FAULTS: dict[Fault, str] = {
    "light": "light that was lost or added",
    "halos": "dark halos",
    "rings": "rings",
    "residual": "structure left in the residual",
}
CROPPED_WINGS = (
    "The PSF's faint wings were cut off to fit the memory, so some haze stays in the result. "
    "Give more memory to remove it."
)
UNFUSED = (
    "The frames look like a burst: one scene that jumps or blurs from frame to frame. Each is sharpened by itself. "
    'For one far sharper image, give frames="fuse".'
)
STRETCHED = (
    "The sky was stretched, so that was undone first, and applied to the result again. The fluxes of its sources are "
    "in arbitrary units. Linear data give better results. To take the values as they are, give stretch=None."
)
_PROCESSED = (
    "The image was already sharpened, as an Airyscan or SIM result is. So its PSF is not taken from the lens, and "
    "it has little left to gain. If it is raw, give its kind of microscope."
)
OTHER_SKEW = "The stack has another skew than the rest of its batch, so it gets a PSF of its own."
UNPLACED = "The fused image could not be matched to a frame with sky coordinates, so it has none. Plate-solve it again."
_CAUSES = {"defects": "defective", "empty": "in empty areas", "saturated": "saturated"}
# Flicker of this share of the light is worth a warning.
_PLAIN_FLICKER = 0.01


def left_out_of_the_fusion(frames: Sequence[int], metadata: Mapping[str, Any]) -> str:
    return (
        f"These frames do not overlap the rest, or could not be placed, and were left out: {_named(frames, metadata)}."
    )


def nothing_to_fuse(unplaced: Sequence[int], metadata: Mapping[str, Any]) -> str:
    return (
        f"Nothing is left to fuse, since these frames do not overlap the other, or could not be placed on it: "
        f"{_named(unplaced, metadata)}. Check that all show one scene. Plate-solve exposures, and give views an affine "
        "that turns them into one frame to within a few degrees."
    )


def _named(frames: Sequence[int], metadata: Mapping[str, Any]) -> str:
    files = metadata.get(FILES, ())
    return ", ".join(str(files[frame]["name"]) if frame < len(files) else str(frame) for frame in frames)


def report_warnings(reports: Mapping[Index, Report], counts: Shape, is_fused: bool) -> list[str]:
    """The reports are by frame and channel, of which there are `counts`."""
    outcomes = {index: report.outcome for index, report in reports.items() if report.outcome}
    return _inspection_warnings(reports, counts) + _check_warnings(outcomes, (1, counts[1]) if is_fused else counts)


def _inspection_warnings(reports: Mapping[Index, Report], counts: Shape) -> list[str]:
    warnings = []
    lit_channels = {channel for (_, channel), report in reports.items() if not report.is_blank}
    blank = sorted(index for index, report in reports.items() if report.is_blank and index[1] in lit_channels)
    if blank:
        warnings.append(
            f"Nothing was recorded{_where(blank, counts)}: all pixels are alike, or masked. If something was, the "
            "input is incomplete, so copy it again."
        )
    wrong = sorted(index for index, report in reports.items() if report.wrong_gain)
    if wrong:
        warnings.append(
            f"The noise{_where(wrong, counts)} does not fit the stated gain of {reports[wrong[0]].wrong_gain:g} "
            "electrons for each count, as happens when an image is scaled or stacked. The gain was measured instead."
        )
    clipped = sorted(index for index, report in reports.items() if report.is_clipped_to_black)
    if clipped:
        warnings.append(
            f"The sky{_where(clipped, counts)} was clipped to black, and so is the result's. Faint light is lost, and "
            "fluxes are less sure. If you can, deconvolve the image before that step."
        )
    sizes = {index: report.flicker for index, report in reports.items()}
    flickering = sorted(index for index, size in sizes.items() if size > _PLAIN_FLICKER)
    if flickering:
        warnings.append(
            f"The brightness{_where(flickering, counts)} flickers by {max(sizes.values()):.0%} from plane to plane. "
            "That was not sharpened, and each plane keeps its own exposure. Correct it before you compare planes."
        )
    for fault in sorted({fault for report in reports.values() for fault in report.slice_faults}):
        where = _where(sorted(index for index, report in reports.items() if fault in report.slice_faults), counts)
        warnings.append(f"The image{where} has {fault}, which were undone first. To keep them, give defects=None.")
    return warnings


def _check_warnings(outcomes: Mapping[tuple[int, int], Outcome], counts: Shape) -> list[str]:
    """What the checks of the restored frames and channels saw."""
    warnings = []
    mended = sorted(index for index, outcome in outcomes.items() if outcome.first_faults and not outcome.faults)
    if mended:
        seen = _listed({fault for index in mended for fault in outcomes[index].first_faults})
        warnings.append(
            f"The result{_where(mended, counts)} showed {seen}, so it was restored again with the PSF at "
            f"{min(outcomes[index].width for index in mended):.0%} of its width, and is sharpened less. "
            "The PSF is probably too wide, or of the wrong shape."
        )
    failed = sorted(index for index, outcome in outcomes.items() if outcome.faults)
    if failed:
        seen = _listed({fault for index in failed for fault in outcomes[index].faults})
        width = min(outcomes[index].width for index in failed)
        remedy = f", even with the PSF at {width:.0%} of its width" if width < 1 else ""
        gentle = "So it is only slightly sharpened. " if any(outcomes[index].share < 1 for index in failed) else ""
        warnings.append(
            f"The result{_where(failed, counts)} shows {seen}{remedy}. {gentle}Do not trust it: compare it with the "
            "input. Another PSF, a higher strength or a mask over what is broken may help."
        )
    return warnings


def _listed(faults: set[Fault]) -> str:
    *others, last = (words for fault, words in _FAULTS.items() if fault in faults)
    return f"{', '.join(others)} and {last}" if others else last


def optics_warnings(optics: Optics | None, spacing: tuple[float, ...] | None) -> list[str]:
    if optics and optics.kind == "processed":
        return [_PROCESSED]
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


def taken_for_frames(layout: Layout) -> str:
    return (
        f"The file does not say what its {layout.length('Z')} pages are, and they do not go through focus as a z-stack "
        f'does. So each is sharpened by itself. If they are a z-stack, name the axes, as in axes="{layout.axes}".'
    )


def taken_for_one_series(pattern: str) -> str:
    return (
        "The files' names hold several numbers, but do not say what they count. So each file is taken for a frame. "
        f"If they are channels and planes, open the folder with a pattern, such as FOLDER/{pattern}."
    )


def taken_for_skewed(skew: Array) -> str:
    return (
        f"The stack is skewed, as a stage-scanned light sheet's is: from plane to plane, a point moves by "
        f"{skew[0]:.3g} pixels along Y and {skew[1]:.3g} along X. It is restored as it is, under a PSF with that skew. "
        "If it is upright, give skew=None."
    )


def taken_for_transmitted_light(channels: tuple[int, ...]) -> str:
    return (
        f"By its name, the image in channel {' and channel '.join(map(str, channels))} is of transmitted light, "
        "so it is returned unchanged. To restore it, give untouched=None."
    )


def bayer_warnings(pattern: str | None) -> list[str]:
    if pattern is None:
        return []
    is_named, period = pattern not in bayer.UNNAMED.values(), bayer.period_of(pattern)
    kind = f"{pattern} Bayer mosaic" if is_named else f"colour mosaic with cells of {period} x {period} pixels"
    return [
        f"The image is a raw {kind}, so its {period**2} sets of pixels are restored apart, under a PSF on the pixels "
        "of one set. The result is a mosaic again: demosaic it as you would the input."
    ]


def fwhm_in(details: Mapping[str, Any]) -> tuple[list[float], str]:
    """One PSF's widths, and their unit."""
    for key, unit in (("fwhm_arcsec", "arcseconds"), ("fwhm_um", "µm")):
        if details.get(key):
            return details[key], unit
    return details["fwhm_px"], "pixels"


def by(sizes: Sequence[float]) -> str:
    """Along each axis."""
    return " x ".join(f"{size:.3g}" for size in sizes)


def described(details: Mapping[str, Any]) -> str:
    """One PSF's details in words."""
    widths, unit = fwhm_in(details)
    sentence = f"{_KINDS[details['blur']].format(**details)}, with a FWHM of {by(widths)} {unit}."
    if details.get("varies"):
        sentence += " That is at the centre, and the blur varies."
    if theory := details.get("theory_fwhm_um"):
        sentence += f" Theory expects {by(theory)} µm."
    if shift := details.get("shift_um") or details.get("shift_px"):
        sentence += (
            f" Its beads lie {by(shift)} {'µm' if details.get('shift_um') else 'pixels'} from the first channel's, "
            "which restoring with it undoes."
        )
    left_out = [f"{count:,} {_CAUSES[cause]}" for cause, count in details.get("left_out", {}).items() if count]
    if left_out:
        sentence += f" Pixels left out: {', '.join(left_out)}."
    if details.get("device", "cpu") != "cpu":
        sentence += f" Restored on {details['device']}."
    elif details.get("why_on_cpu") not in (None, TOO_SMALL):
        sentence += f" Restored on the CPU: {details['why_on_cpu']}."
    return sentence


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


def with_channel_names(warning: str, metadata: Mapping[str, Any]) -> str:
    """After their numbers."""
    names = dict(enumerate(metadata.get("channel_names", ())))

    def named(found: re.Match[str]) -> str:
        name = str(names.get(int(found[1]), found[0]))
        return found[0] if name == found[0] else f"{found[0]} ({printable(name)})"

    return re.sub(r"\bchannel (\d+)\b(?! \()", named, warning)


def channel_names(found: PsfEstimate) -> list[str]:
    """A cube with more channels than can be named counts as one."""
    count = found.psf.shape[found.psf_axes.index("C")] if "C" in found.psf_axes else 1
    count = len(found.details) if "T" not in found.psf_axes else count
    names = found.metadata.get("channel_names", ())
    if count > MOST_LAYERS:
        return ["The first channel"]
    return [str(names[index]) if len(names) == count else f"Channel {index}" for index in range(count)]


def by_channel(found: PsfEstimate) -> list[str]:
    """Each one's PSF in words."""
    names = channel_names(found)
    if len(names) == 1:
        return [described(found.details[0])]
    return [f"{name}: {described(details)}" for name, details in zip(names, found.details, strict=False)]
