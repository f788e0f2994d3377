"""Laying pictures out: a view from above over one from the side, a scale bar, and captions."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from napari_blinddeconv.solver.arrays import Array

_SIDES = (420, 1600)
_GAP = 8
_CAPTION = 28
_BACKGROUND = "#262930"
# The scale bar spans this share of the width at most.
_BAR = 0.3


@dataclass(frozen=True)
class Scale:
    """The width of a pixel, and how many of those lie between two planes."""

    pixel: float
    unit: str
    aspect: float = 1.0


def panel_of(views: Sequence[Array], scale: Scale | None = None) -> Image.Image:
    """A second view is from the side, and is drawn in its true proportions."""
    height, width = views[0].shape[:2]
    heights = [height, *(len(view) * (scale.aspect if scale else 1) for view in views[1:])]
    longest = max(width, sum(heights))
    zoom = np.clip(longest, *_SIDES) / longest
    sizes = [(max(1, round(zoom * width)), max(1, round(zoom * each))) for each in heights]
    panel = Image.new("RGB", (sizes[0][0], sum(size[1] + _GAP for size in sizes) - _GAP), _BACKGROUND)
    resampling = Image.Resampling.NEAREST if zoom >= 1 else Image.Resampling.LANCZOS
    for view, size, top in zip(views, sizes, (0, sizes[0][1] + _GAP), strict=False):
        panel.paste(Image.fromarray(view.astype(np.uint8)).resize(size, resampling), (0, top))
    if scale:
        _draw_bar(panel, sizes[0][1], scale.pixel / zoom, scale.unit)
    return panel


def sheet_of(panels: Mapping[str, Image.Image]) -> Image.Image:
    """Side by side, under their captions."""
    total = sum(panel.width + _GAP for panel in panels.values()) + _GAP
    sheet = Image.new("RGB", (total, max(panel.height for panel in panels.values()) + _CAPTION + _GAP), _BACKGROUND)
    left = _GAP
    for caption, panel in panels.items():
        ImageDraw.Draw(sheet).text((left, 5), caption, "white", ImageFont.load_default(16))
        sheet.paste(panel, (left, _CAPTION))
        left += panel.width + _GAP
    return sheet


def _draw_bar(panel: Image.Image, bottom: int, pixel: float, unit: str) -> None:
    """In the lower left corner of the first view. Its length is 1, 2 or 5 times a power of ten."""
    from matplotlib import font_manager  # whose font has a micro sign

    most = _BAR * panel.width * pixel
    power = 10.0 ** math.floor(math.log10(most))
    length = max(step * power for step in (1, 2, 5) if step * power <= most or step == 1)
    size = max(panel.width // 30, 13)
    left, base, draw = size, bottom - size, ImageDraw.Draw(panel)
    draw.rectangle((left - 1, base - size // 4 - 1, left + round(length / pixel), base + 1), "white", "black")
    font = ImageFont.truetype(font_manager.findfont("DejaVu Sans"), size)
    draw.text((left, base - size // 2), f"{length:g} {unit}", "white", font, "ls", stroke_width=1, stroke_fill="black")
