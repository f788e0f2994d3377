"""How wide an image's finest features are, measured on the image itself."""

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Mask
from napari_blinddeconv.solver.numerics import filters

# The strongest few features are measured, each within this many pixels of its peak.
_FEATURES, _REACH = 60, 24
# Noise and texture make weaker peaks, so a feature has this share of the height of the fifth strongest.
_STRONG = 0.15


def feature_widths(image: Array, usable: Mask, of_stars: bool) -> list[float | None]:
    """Along each axis, the median FWHM in pixels of the brightest stars, or of the slope across the steepest edges.

    A sharp edge's slope has the shape of the PSF. None where nothing can be measured.
    """
    if not usable.any():
        return [None] * image.ndim
    values = np.where(usable, image, np.median(image[usable])).astype(np.float32)
    safe = filters.eroded(usable, (5, 5))
    widths = []
    for axis in range(image.ndim):
        signal = values - np.median(values) if of_stars else _slopes(values, axis)
        widths.append(_median_width(signal, safe, axis))
    return widths


def _slopes(values: Array, axis: int) -> Array:
    """Smoothed along the edge, which lowers the noise and keeps the width."""
    along = filters.gaussian(values, 1.0, [other for other in range(values.ndim) if other != axis])
    return np.asarray(np.abs(np.diff(along, axis=axis, append=along.take([-1], axis))))


def _median_width(signal: Array, safe: Mask, axis: int) -> float | None:
    peaks = filters.peaks(signal, (signal > 0) & safe, 7)[:_FEATURES]
    heights, widths = signal[tuple(peaks.T)], []
    for peak in peaks[heights >= _STRONG * heights[:5].min(initial=np.inf)]:
        line = signal[(*peak[:axis], slice(None), *peak[axis + 1 :])] / signal[tuple(peak)]
        halves = [_reach_of_half(side[:_REACH]) for side in (line[peak[axis] :], line[peak[axis] :: -1])]
        widths.append(sum(halves))
    finite = [width for width in widths if np.isfinite(width)]
    return float(np.median(finite)) if finite else None


def _reach_of_half(falling: Array) -> float:
    below = np.flatnonzero(falling < 0.5)
    if not below.size:
        return np.nan
    inner, outer = falling[below[0] - 1 : below[0] + 1]
    return float(below[0] - (0.5 - outer) / (inner - outer))
