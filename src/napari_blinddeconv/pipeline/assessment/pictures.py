"""Pictures of the input, the result and the PSF, in the middle frame. A stack is projected from above and the side."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from napari_blinddeconv.io import luts, pictures
from napari_blinddeconv.io.stack import MOST_LAYERS
from napari_blinddeconv.lazy.blocks import middle_of
from napari_blinddeconv.lazy.interchange import source_of
from napari_blinddeconv.lazy.sources import Relabelled
from napari_blinddeconv.pipeline.assessment.panels import Scale, panel_of, sheet_of
from napari_blinddeconv.pipeline.display import limits_for, stretch
from napari_blinddeconv.pipeline.finer_pixels import brightness_of
from napari_blinddeconv.pipeline.results import Result
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.tiling.axes import Layout
from napari_blinddeconv.tiling.bayer import period_of

# Of larger data, they show the middle.
_LARGEST = {2: (6400, 6400), 3: (128, 768, 768)}
# A stack's PSF is shown up to this many FWHMs deep and wide. Its cone would leave the core a dot.
_PSF_FWHMS = 5, 12, 12
# A residual is shown up to this many times the noise.
RESIDUAL_REACH = 4


@dataclass(frozen=True)
class _Look:
    low: float
    high: float
    gamma: float = 1.0
    lut: str = luts.WHITE

    def of(self, view: Array) -> Array:
        """From samples along the last axis to red, green and blue."""
        share = np.nan_to_num((view - self.low) / (self.high - self.low or 1)).clip(0, 1) ** self.gamma
        levels = np.rint(255 * share).astype(np.uint16)
        return np.asarray(levels if view.shape[-1] == 3 else luts.as_table(self.lut).T[levels[..., 0]], np.uint16)


def comparison(
    before: Any, layout: Layout, result: Result, after: Any, channel: int | None = None
) -> dict[str, Image.Image]:
    """Of one channel in grey, or of all in their colours. The input and the result's pixels `after` are shown alike."""
    count, factor = layout.length("C"), result.recipe["options"].get("upsample", 1)
    colours = dict(enumerate(luts.of_channels(result.metadata, count)))
    if channel is not None or count > MOST_LAYERS:
        colours = {count // 2 if channel is None else channel: luts.WHITE}
    skew = np.array(result.details[0].get("skew_px", (0, 0)))
    shown: list[list[list[Array]]] = []  # by channel, panel and view
    for index, lut in colours.items():
        given = _views(_volume(before, layout, index, skew))
        sharp = _views(_volume(after, Layout(result.axes, after.shape), index, skew * factor, factor))
        sharp = [view / brightness_of(result.metadata, factor) for view in sharp]
        is_photograph = before.dtype == np.uint8 and layout.colours == 3
        low, high, gamma = (0.0, 255.0, 1.0) if is_photograph else stretch(given[0])
        if len(colours) > 1 and result.starless is None:  # stretched channels would add up to white
            gamma = 1.0
        if gamma == 1 and layout.colours < 3:
            low, high = limits_for(sharp[0], (low, high))
        look, psf = _Look(low, high, gamma, lut), _views(_psf_of(result, index, skew))
        of_psf = _Look(0, psf[0].max(), 0.5, lut)  # the root shows the tails
        shown.append([list(map(look.of, given)), list(map(look.of, sharp)), list(map(of_psf.of, psf))])
    spacing = result.recipe["options"]["spacing"]
    scales = [
        Scale(each[-1], "µm", each[0] / each[-1]) if each else None
        for each in (spacing, result.spacing, result.psf_spacing)
    ]
    if arcseconds := result.details[0].get("fwhm_arcsec"):
        pixel = arcseconds[-1] / result.details[0]["fwhm_px"][-1]
        period = period_of(result.recipe["options"]["bayer"])
        scales = [Scale(pixel / finer, "arcsec") for finer in (period, period * factor, 1)]
    panels = zip(("Before", "After", "PSF"), zip(*shown, strict=True), scales, strict=True)
    return {caption: panel_of(_blended(channels), scale) for caption, channels, scale in panels}


def trust(residual: Array, error: Array | None, layout: Layout, channel: int) -> dict[str, Image.Image]:
    """Of a stack, the middle plane of the residual."""
    volume = _volume(residual, layout, channel)
    plane = np.moveaxis(np.nan_to_num(volume[:, volume.shape[1] // 2] if volume.ndim == 4 else volume), 0, -1)
    caption = f"Residual, from -{RESIDUAL_REACH} to {RESIDUAL_REACH} times the noise"
    shown = {caption: panel_of([_Look(-RESIDUAL_REACH, RESIDUAL_REACH).of(plane)])}
    if error is not None:
        errors = _views(_volume(error, layout, channel))[0]
        high = stretch(errors)[1]
        shown[f"Standard error, from 0 to {high:.3g}"] = panel_of([_Look(0, high, 0.5).of(errors)])
    return shown


def save_comparison(path: Path, before: Any, layout: Layout, result: Result) -> None:
    """Side by side, as a PNG."""
    pictures.write(path, np.asarray(sheet_of(comparison(before, layout, result, result.image))), ".png", "comparison")


def _volume(image: Any, layout: Layout, channel: int, skew: Array | None = None, factor: int = 1) -> Array:
    """The samples come first. A skewed stack is set upright to the nearest pixel."""
    at = {"T": layout.length("T") // 2, "C": channel % layout.length("C")}
    source = Relabelled(source_of("The image", image), layout.axes, "S" + layout.spatial, at)
    *planes, height, width = _LARGEST[len(layout.spatial)]
    middle = middle_of(source.shape[1:], (*planes, factor * height, factor * width))
    samples = source[(slice(3 if layout.colours >= 3 else 1), *middle)].astype(np.float32)
    if skew is None or not skew.any():
        return samples
    shifts = np.rint(np.outer(np.arange(samples.shape[1]), -skew)).astype(int)
    pairs = zip(samples.swapaxes(0, 1), shifts - shifts.min(0), shifts.max(0) - shifts, strict=True)
    moved = [np.pad(plane, [(0, 0), *zip(a, b, strict=True)], constant_values=np.nan) for plane, a, b in pairs]
    return np.stack(moved, 1)


def _psf_of(result: Result, channel: int, skew: Array) -> Array:
    psf = np.nan_to_num(_volume(result.psf, Layout(result.psf_axes, result.psf.shape), channel, skew)[0])
    sides = [max(psf.shape[-2:]) + 2] * 2
    if psf.ndim == 3:
        depth, *across = result.details[0]["fwhm_px"]
        widths = np.multiply(_PSF_FWHMS, (depth, min(across), min(across)))
        sides = [int(side) | 1 for side in np.minimum(widths, [len(psf), *sides])]
    return psfs.resized(psf, sides)[None]


def _views(volume: Array) -> list[Array]:
    """With the samples last."""
    views = [volume] if volume.ndim == 3 else [np.fmax.reduce(volume, axis) for axis in (1, 2)]
    return [np.moveaxis(view, 0, -1) for view in views]


def _blended(channels: Sequence[Sequence[Array]]) -> list[Array]:
    return [np.asarray(sum(views)).clip(0, 255) for views in zip(*channels, strict=True)]
