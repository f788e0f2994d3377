"""A picture of the input, the result and the PSF, side by side."""

from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from napari_blinddeconv.lazy.interchange import source_of
from napari_blinddeconv.lazy.sources import Relabelled
from napari_blinddeconv.pipeline.results import Result
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.tiling.axes import Layout

_PANEL_SIDES = (256, 1600)
# Of larger data, it shows the middle.
_LARGEST = {2: (6400, 6400), 3: (128, 768, 768)}
_GAP = 8
_CAPTION = 28


def save_comparison(path: Path, before: Any, layout: Layout, result: Result) -> None:
    """As a PNG. Both images have one grey scale. Of a stack, it shows the first frame and channel, projected."""
    planes = [_plane(before, layout), _plane(result.image, Layout(result.axes, result.image.shape))]
    finite = np.concatenate([plane[np.isfinite(plane)] for plane in planes])
    low, high = (0, 255) if before.dtype == np.uint8 else np.percentile(finite if finite.size else [0], [0.1, 99.9])
    height, width = planes[0].shape[:2]
    zoom = np.clip(max(height, width), *_PANEL_SIDES) / max(height, width)
    size = max(1, round(width * zoom)), max(1, round(height * zoom))

    psf = _plane(result.psf, Layout(result.psf_axes, result.psf.shape))[..., 0]
    square = psfs.resized(psf, (max(psf.shape) + 2,) * 2)[..., None] ** 0.5  # the root shows the faint tails
    panels = {
        "Before": _panel(planes[0], low, high, size),
        "After": _panel(planes[1], low, high, size),
        f"PSF, {psf.shape[0]} x {psf.shape[1]}": _panel(square, 0, square.max(), (_PANEL_SIDES[0],) * 2),
    }
    total = sum(panel.width + _GAP for panel in panels.values()) + _GAP
    sheet = Image.new("RGB", (total, max(panel.height for panel in panels.values()) + _CAPTION + _GAP), "#262930")
    left = _GAP
    for caption, panel in panels.items():
        ImageDraw.Draw(sheet).text((left, 5), caption, "white", ImageFont.load_default(16))
        sheet.paste(panel, (left, _CAPTION))
        left += panel.width + _GAP
    sheet.save(path, "PNG")


def _plane(image: Any, layout: Layout) -> Array:
    source = Relabelled(source_of("The image", image), layout.axes, "S" + layout.spatial)
    sides = zip(layout.spatial_shape, _LARGEST[len(layout.spatial)], strict=True)
    middle = (slice(max(0, (n - side) // 2), (n + side) // 2) for n, side in sides)
    samples = source[(slice(3 if layout.colours >= 3 else 1), *middle)].astype(np.float32)
    return np.moveaxis(np.fmax.reduce(samples, 1) if samples.ndim == 4 else samples, 0, -1)


def _panel(plane: Array, low: float, high: float, size: tuple[int, int]) -> Image.Image:
    levels = np.nan_to_num((plane - low) / (high - low or 1)).clip(0, 1)
    panel = Image.fromarray(np.broadcast_to(np.rint(255 * levels), (*plane.shape[:2], 3)).astype(np.uint8))
    return panel.resize(size, Image.Resampling.NEAREST if size[0] >= panel.width else Image.Resampling.LANCZOS)
