"""Pictures of the input, the result and the PSF. Of a stack they show the middle frame, projected."""

from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from napari_blinddeconv.io import pictures
from napari_blinddeconv.lazy.blocks import middle_of
from napari_blinddeconv.lazy.interchange import source_of
from napari_blinddeconv.lazy.sources import Relabelled
from napari_blinddeconv.pipeline.display import limits_for, stretch
from napari_blinddeconv.pipeline.finer_pixels import brightness_of
from napari_blinddeconv.pipeline.results import Result
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.tiling.axes import Layout

_PANEL_SIDES = (256, 1600)
# Of larger data, they show the middle.
_LARGEST = {2: (6400, 6400), 3: (128, 768, 768)}
_GAP = 8
_CAPTION = 28
# A residual is shown up to this many times the noise.
RESIDUAL_REACH = 4


def comparison(before: Any, layout: Layout, result: Result, after: Any, channel: int = 0) -> dict[str, Image.Image]:
    """Under their captions. The input and the result, whose pixels are `after`, have one grey scale."""
    planes = [_plane(before, layout, channel), _plane(after, Layout(result.axes, after.shape), channel)]
    planes[1] /= brightness_of(result.metadata, result.recipe["options"].get("upsample", 1))
    low, high, gamma = (0.0, 255.0, 1.0) if before.dtype == np.uint8 and layout.colours == 3 else stretch(planes[0])
    if gamma == 1 and layout.colours < 3:
        low, high = limits_for(planes[1], (low, high))
    psf = _plane(result.psf, Layout(result.psf_axes, result.psf.shape), channel)[..., 0]
    square = psfs.resized(psf, (max(psf.shape) + 2,) * 2)[..., None]
    return {
        "Before": _panel(planes[0], low, high, gamma),
        "After": _panel(planes[1], low, high, gamma),
        f"PSF, {psf.shape[0]} x {psf.shape[1]}": _panel(square, 0, square.max(), 0.5),  # the root shows the tails
    }


def trust(residual: Array, error: Array | None, layout: Layout, channel: int) -> dict[str, Image.Image]:
    """Of a stack, the middle plane of the residual."""
    plane = np.nan_to_num(_plane(residual, layout, channel, projected=False))
    caption = f"Residual, from -{RESIDUAL_REACH} to {RESIDUAL_REACH} times the noise"
    shown = {caption: _panel(plane, -RESIDUAL_REACH, RESIDUAL_REACH, 1)}
    if error is not None:
        errors = _plane(error, layout, channel)
        high = stretch(errors)[1]
        shown[f"Standard error, from 0 to {high:.3g}"] = _panel(errors, 0, high, 0.5)
    return shown


def save_comparison(path: Path, before: Any, layout: Layout, result: Result) -> None:
    """Side by side, as a PNG."""
    panels = comparison(before, layout, result, result.image)
    total = sum(panel.width + _GAP for panel in panels.values()) + _GAP
    sheet = Image.new("RGB", (total, max(panel.height for panel in panels.values()) + _CAPTION + _GAP), "#262930")
    left = _GAP
    for caption, panel in panels.items():
        ImageDraw.Draw(sheet).text((left, 5), caption, "white", ImageFont.load_default(16))
        sheet.paste(panel, (left, _CAPTION))
        left += panel.width + _GAP
    pictures.write(path, np.asarray(sheet), ".png", "comparison")


def _plane(image: Any, layout: Layout, channel: int, projected: bool = True) -> Array:
    at = {"T": layout.length("T") // 2, "C": channel % layout.length("C"), "Z": layout.length("Z") // 2}
    spatial = layout.spatial if projected else "YX"
    source = Relabelled(source_of("The image", image), layout.axes, "S" + spatial, at)
    middle = middle_of(source.shape[1:], _LARGEST[len(spatial)])
    samples = source[(slice(3 if layout.colours >= 3 else 1), *middle)].astype(np.float32)
    return np.moveaxis(np.fmax.reduce(samples, 1) if samples.ndim == 4 else samples, 0, -1)


def _panel(plane: Array, low: float, high: float, gamma: float) -> Image.Image:
    height, width = plane.shape[:2]
    zoom = np.clip(max(height, width), *_PANEL_SIDES) / max(height, width)
    levels = np.nan_to_num((plane - low) / (high - low or 1)).clip(0, 1) ** gamma
    panel = Image.fromarray(np.broadcast_to(np.rint(255 * levels), (height, width, 3)).astype(np.uint8))
    size = max(1, round(width * zoom)), max(1, round(height * zoom))
    return panel.resize(size, Image.Resampling.NEAREST if zoom >= 1 else Image.Resampling.LANCZOS)
