"""Measuring how the exposure varies from plane to plane, as it does under a flickering lamp.

Blur along Z makes the light in the planes a smooth curve, so restoring takes any step in it for strong detail. The
planes' light is split into such a curve, white flicker and at most one lasting jump, in the way that is most likely.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from napari_blinddeconv.solver.arrays import TINY, Array, Mask
from napari_blinddeconv.solver.numerics.resampling import binned

# Each plane is reduced to this many blocks along Y and along X.
_BLOCKS = 6
_FEWEST_PLANES = 6
# Less flicker than this share of the light does no harm.
_LEAST = 0.003
# A lamp acts on the whole field: this share of the brighter blocks follow it, with at least this correlation.
_AGREEING = 0.75
_CORRELATION = 0.6
# A bright plane is a thin specimen if its neighbours have this share of its excess, and it outweighs all other steps.
_SHOULDER = 0.15
# A plane with less than this share of its neighbours' light was not lit.
_UNLIT = 0.15
# A jump must raise the logarithm of the likelihood by this much.
_JUMP_EVIDENCE = 12


@dataclass(frozen=True, eq=False)
class Flicker:
    """Each plane's light above `offset` is its `exposure` times what it should be. It is 0 if the plane is unlit."""

    exposure: Array
    offset: float

    @property
    def size(self) -> float:
        return float(self.exposure[self.exposure > 0].std())


def block_means(planes: Array, usable: Array) -> Array:
    """For each plane a row with the means of its blocks, which are NaN where a block is not wholly usable."""
    sides = [max(n // _BLOCKS, 1) for n in planes.shape[1:]]
    known = usable & np.isfinite(planes)
    shares = binned(known, sides)
    means = binned(np.where(known, planes, 0).astype(float), sides) / shares.clip(TINY)
    return np.where(shares > 0.9, means, np.nan).reshape(len(planes), -1)


def flicker_in(blocks: Array) -> Flicker | None:
    """From the `block_means` of all the planes of a stack."""
    recorded = np.isfinite(blocks).mean(1) > 0.25
    light = blocks[recorded]
    light = light[:, np.isfinite(light).all(0)]
    if len(light) < _FEWEST_PLANES or light.shape[1] < 4:
        return None
    exposure, is_unlit = np.ones(len(blocks), np.float32), _unlit(light)
    planes = np.arange(len(light))
    light = np.transpose([np.interp(planes, planes[~is_unlit], block[~is_unlit]) for block in light.T])
    found = _among(light) or Flicker(exposure[recorded], 0.0)
    exposure[recorded] = found.exposure * ~is_unlit
    return Flicker(exposure, found.offset) if exposure[recorded].std() > _LEAST else None


def _unlit(light: Array) -> Mask:
    """The planes that have next to none of the light of those around them."""
    above_dark = light.mean(1) - light.min()
    usual = ndimage.median_filter(above_dark, 5, mode="mirror")
    return np.asarray((above_dark < _UNLIT * usual) & (usual > _UNLIT * above_dark.max()))


def _among(light: Array) -> Flicker | None:
    means = light.mean(1)
    trend = _smooth_part(means - _jump(means))
    excess = means - trend
    bends, common = np.diff(light, 2, axis=0), np.diff(excess, 2)
    if not common.any() or _is_thin_specimen(means):
        return None
    levels = light.mean(0)
    brighter = levels >= np.median(levels)
    correlations = common @ bends / (np.linalg.norm(common) * np.linalg.norm(bends, axis=0) + TINY)
    if (correlations[brighter] > _CORRELATION).mean() < _AGREEING:
        return None
    offset = _offset(levels, common @ bends / (common @ common), float(light.min()))
    exposure = 1 + excess / np.maximum(trend - offset, 1.25 * np.abs(excess) + TINY)
    return Flicker(exposure, offset) if exposure.std() > _LEAST else None


def _ratios(count: int) -> Array:
    """Of the curve's variance to the flicker's: a row for each smoothness, a column for each cosine after the mean."""
    stiffness = (2 * np.sin(np.pi * np.arange(1, count) / (2 * count))) ** 4
    return np.asarray(np.geomspace(1e-6, 1e4, 41)[:, None] / stiffness)


def _jump(means: Array) -> Array:
    """A lasting change of the lamp between two planes, with a mean of 0. It is all zeros without clear evidence."""
    planes = np.arange(len(means))
    after = np.argmax(np.abs(np.diff(means, 3))) + 2  # a jump's third differences are 1, -2 and 1
    curves = np.column_stack([means, planes >= after])
    lines = np.vander(planes, 2) @ np.polyfit(planes, curves, 1)
    data, step = fft.dct(curves - lines, norm="ortho", axis=0)[1:].T
    weights = 1 / (1 + _ratios(len(means)))
    heights = weights @ (data * step) / (weights @ step**2)
    without, with_it = (
        np.log((weights * rest**2).mean(1) + TINY) - np.log(weights).mean(1)
        for rest in (data, data - heights[:, None] * step)
    )
    if len(data) / 2 * (without.min() - with_it.min()) < _JUMP_EVIDENCE:
        return np.zeros(len(means))
    return np.asarray(heights[with_it.argmin()] * (curves[:, 1] - curves[:, 1].mean()))


def _smooth_part(means: Array) -> Array:
    """The likeliest curve with white second differences that lies under white flicker."""
    planes = np.arange(len(means))
    line = np.polyval(np.polyfit(planes, means, 1), planes)
    coefficients = fft.dct(means - line, norm="ortho")
    ratios = _ratios(len(means))
    flicker = (coefficients[1:] ** 2 / (1 + ratios)).mean(1) + TINY
    best = ratios[np.argmin(np.log(flicker) + np.log1p(ratios).mean(1))]
    coefficients[1:] *= best / (1 + best)
    return np.asarray(line + fft.idct(coefficients, norm="ortho"))


def _is_thin_specimen(means: Array) -> bool:
    peaks = np.pad(-np.diff(means, 2), 1)
    plane = int(peaks.argmax())
    if not 2 <= plane < len(means) - 2 or np.square(peaks[plane - 2 : plane + 3]).sum() < 0.8 * np.square(peaks).sum():
        return False
    near, far = ((means[plane - step] + means[plane + step]) / 2 for step in (1, 2))
    return bool(near - far > _SHOULDER * (means[plane] - far))


def _offset(levels: Array, responses: Array, darkest: float) -> float:
    """The level at which blocks would not flicker. `responses` have a mean of 1, and rise with the `levels`."""
    centred = levels - levels.mean()
    slope = float(centred @ responses / (centred @ centred + TINY))
    lowest = darkest - 2 * abs(float(levels.mean()))
    if slope * np.ptp(levels) < 0.1:  # an even field does not tell, and then it does not matter
        return min(0.0, darkest) if darkest else lowest
    return float(np.clip(levels.mean() - 1 / slope, lowest, darkest))
