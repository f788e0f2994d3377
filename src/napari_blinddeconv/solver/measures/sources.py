"""Finding the point sources in an image: the most compact of its sources."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import Array, Mask, Shape, exact_quantile
from napari_blinddeconv.solver.measures.noise import noise_level
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.resampling import resample

# Sources are sought up to this many pixels wide, after smoothing by this deviation.
REACH = 49
_SMOOTHING = 1.2
# A source's smoothed peak stands this many times the noise of one pixel above the sky.
_LEAST_PEAK = 4
_MOST_SOURCES = 80
# A source's footprint is where it has this share of its peak.
_FOOTPRINT = 0.3
# Nothing is sharper than a point. So points have this quantile of the footprints, give or take this factor, among
# the sources that are this many times as bright as the faintest.
_SHARPEST = 0.1
_ALIKE = 1.18
_CLEAR = 3
# The smooth light of a sky is measured in blocks of this side, which are larger than any star.
_BLOCK = 40
# So many sources that are alike tell a size. They are no points if they are this many times as wide as the PSF.
FEWEST_POINTS = 4
RESOLVED = 1.25
# Stars differ in brightness by more than this factor, and equal spheres do not. This share at each end is left out of
# that, or one speck would decide it.
UNEVEN, _STRAYS = 2.5, 0.1


@dataclass(frozen=True)
class Source:
    centre: Array
    sides: Shape
    area: int
    peak: float
    flaw: str = ""  # why it shows no PSF


def without_background(view: Observation) -> Observation:
    """A flat view less its smooth light, which is interpolated between the medians of blocks."""
    counts = [max(n // _BLOCK, 1) for n in view.shape]
    sides = [n // count for n, count in zip(view.shape, counts, strict=True)]
    blocks = view.values[: counts[0] * sides[0], : counts[1] * sides[1]].reshape(counts[0], sides[0], -1, sides[1])
    medians = np.median(blocks[:, ::2, :, ::2], axis=(1, 3))
    background = resample(medians, view.shape, np.divide(view.shape, counts).tolist())
    return replace(view, values=view.values - background)


def point_sources(view: Observation, noise: float, reach: Shape) -> tuple[list[Source], int]:
    """The point sources, brightest first, and how many whole sources there were. None is wider than `reach`."""
    sources, least = sources_in(view, noise, reach, view.seen, _MOST_SOURCES)
    whole = [source for source in sources if not source.flaw]
    return [source for source in by_size(whole, least) if not source.flaw], len(whole)


def are_resolved(view: Observation, psf: Array, is_a_specimen: bool) -> bool:
    """Whether even the smallest sources in a flat, standardised view are wider than points under this PSF.

    Uneven ones may still be stars under a PSF that is too narrow, unless it is known that the view `is_a_specimen`.
    """
    sources, _ = point_sources(without_background(view), noise_level(view), (REACH, REACH))
    if len(sources) < FEWEST_POINTS or (spread_of([each.peak for each in sources]) > UNEVEN and not is_a_specimen):
        return False
    point = filters.gaussian(np.pad(psf, _BLOCK), _SMOOTHING)
    area = np.count_nonzero(point > _FOOTPRINT * point.max())
    return bool(np.median([each.area for each in sources]) > RESOLVED**2 * area)


def spread_of(brightnesses: Sequence[float]) -> float:
    """The bright ones over the faint ones."""
    ranked, strays = sorted(brightnesses), int(_STRAYS * (len(brightnesses) - 1))
    return ranked[-1 - strays] / ranked[strays]


def sources_in(view: Observation, noise: float, reach: Shape, where: Mask, most: int) -> tuple[list[Source], float]:
    """Those of the `most` highest peaks that are no part of a brighter one, and the lowest peak that would count."""
    smooth = filters.gaussian(view.values - np.float32(exact_quantile(view.values[view.seen], 0.5)), _SMOOTHING)
    least = max(_LEAST_PEAK * noise, 2e-3 * float(smooth.max()))
    peaks = filters.peaks(smooth, (smooth > least) & where, 5)[:most]
    return [source for peak in peaks if (source := _measured(view, smooth, peak, reach, least))], least


def by_size(sources: Sequence[Source], least: float) -> list[Source]:
    """With a flaw on those that are not as large as the points among them. They come brightest first."""
    whole = [source for source in sources if not source.flaw]
    if not whole:
        return list(sources)
    clear = np.array([source.area for source in whole if source.peak >= min(_CLEAR * least, whole[0].peak)])
    smallest = np.quantile(clear, _SHARPEST, method="lower")
    typical = np.median(clear[(clear >= smallest / _ALIKE) & (clear <= smallest * _ALIKE)])

    def flaw(size: float) -> str:
        return "too large" if size > _ALIKE else "too small" if size < 1 / _ALIKE else ""

    return [replace(source, flaw=source.flaw or flaw(source.area / typical)) for source in sources]


def centre_of(psf: Array) -> Array:
    """As that of a source is measured, in pixels from its origin."""
    smooth = ndimage.gaussian_filter(psf, _SMOOTHING, mode="constant")
    centre = ndimage.center_of_mass((smooth - _FOOTPRINT * smooth.max()).clip(0))
    return np.asarray(centre - np.array(psf.shape) // 2)


def _measured(view: Observation, smooth: Array, peak: Array, reach: Shape, least: float) -> Source | None:
    """None if the source is part of a brighter one."""
    window = tuple(slice(max(at - side // 2, 0), at + side // 2 + 1) for at, side in zip(peak, reach, strict=True))
    corner = np.array([span.start for span in window])
    light, at = smooth[window] - exact_quantile(smooth[window].ravel(), 0.5), tuple(peak - corner)
    if light[at] < least:
        return None
    labels, _ = ndimage.label(light > _FOOTPRINT * light[at])
    footprint = labels == labels[at]
    spans = ndimage.find_objects(footprint.view(np.uint8))[0]
    cut_off = any(n > 3 and (span.start == 0 or span.stop == n) for span, n in zip(spans, light.shape, strict=True))
    if light[footprint].max() > light[at]:
        return None
    is_hidden = view.seen[window][footprint].mean() < 0.95 or not view.seen[tuple(peak)]
    flaw = "cut off" if cut_off else "saturated or masked" if is_hidden else ""
    centre = corner + np.array(ndimage.center_of_mass((light - _FOOTPRINT * light[at]) * footprint))
    return Source(centre, tuple(span.stop - span.start for span in spans), int(footprint.sum()), float(light[at]), flaw)
