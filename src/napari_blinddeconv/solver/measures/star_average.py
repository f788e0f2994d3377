"""A PSF as the robust mean of point sources, aligned to a fraction of a pixel."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import TINY, Array, Mask, Shape, exact_quantile, median_of_finite
from napari_blinddeconv.solver.measures.noise import NoiseModel
from napari_blinddeconv.solver.measures.sources import Source
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.recording import PSF_ERROR
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.resampling import moved

# A PSF is cut out this many footprints wide, plus this many pixels.
_FOOTPRINTS = 2.2
_MARGIN = 12
# Of aligning the sources onto their median, and of weighting them.
_ROUNDS = 3
# Sources are fitted where the PSF has this share of its peak.
_CORE = 0.08
# A source matches if, beyond its noise, it differs from the PSF by less than this share of its energy.
_MISMATCH = 0.015
# In the wings, what stands this many deviations above the PSF after smoothing belongs to a neighbour.
_NEIGHBOUR = 2.5
# Each smoothing stands in wherever the one before it is under this many times its own noise.
_SMOOTHINGS = 1.0, 2.5
_CLEAR = 3
_FAINTEST = 1e-9  # amplitude, by which a source can be divided in float32


def shape_for(sources: Sequence[Source], limit: Shape) -> Shape:
    """That in which their PSF is cut out."""
    sides = np.median([source.sides for source in sources], axis=0)
    return tuple(min(int(_FOOTPRINTS * side + _MARGIN) | 1, most) for side, most in zip(sides, limit, strict=True))


def stacked(
    views: Sequence[Observation], noise: NoiseModel, sources: Sequence[Source], shape: Shape
) -> tuple[Array, Mask]:
    """The PSF, and which of the sources match it. Each lies in its own view."""
    centres = np.array([source.centre for source in sources])
    for _ in range(_ROUNDS):
        # A fraction of a pixel that all sources share belongs to the PSF, and needs no interpolation.
        centres -= np.median(centres - np.rint(centres), axis=0)
        stamps = np.stack([_stamp(view, centre, shape) for view, centre in zip(views, centres, strict=True)])
        variances = noise.variance(np.nan_to_num(stamps))
        stamps -= _sky(stamps)
        template = _median(stamps / _spread(np.nanmax(stamps.reshape(len(stamps), -1), axis=1).clip(_FAINTEST), shape))
        core, images = _core_and_slopes(template)
        fits = [_fit(stamp, variance, core, images) for stamp, variance in zip(stamps, variances, strict=True)]
        amplitudes, shifts, mismatches = (np.array(column) for column in zip(*fits, strict=True))
        centres += shifts
    matching = mismatches < _MISMATCH
    used = matching if matching.any() else mismatches <= np.median(mismatches)
    scales = _spread(amplitudes[used], shape)
    stars, deviations, median = stamps[used] / scales, np.sqrt(variances[used]) / scales, _median(stamps[used] / scales)
    excess = np.nan_to_num(stars - median) / (np.hypot(deviations, PSF_ERROR * median) + TINY)
    stands_out = filters.gaussian(excess, 1.0, (-2, -1)) * 2 * np.sqrt(np.pi) > _NEIGHBOUR  # again of deviation 1
    stars[filters.dilated(stands_out, (3, 3)) & (median < _CORE * median.max())] = np.nan
    return _denoised(*robust_mean(stars, deviations, median)), matching


def _spread(values: Array, shape: Shape) -> Array:
    return values.reshape(-1, *[1] * len(shape))


def _stamp(view: Observation, centre: Array, shape: Shape) -> Array:
    """The pixels around `centre`, with NaN for those that are not seen."""
    whole, padded = np.rint(centre).astype(int), [side + 4 for side in shape]
    along = [at + np.arange(side) - side // 2 for at, side in zip(whole, padded, strict=True)]
    index = np.ix_(*(span.clip(0, n - 1) for span, n in zip(along, view.shape, strict=True)))
    seen = view.seen[index]
    for span, n in zip(np.ix_(*along), view.shape, strict=True):
        seen &= (span >= 0) & (span < n)
    values = view.values[index]
    level = exact_quantile(values.ravel(), 0.5)  # is taken to go on outside
    stamp = np.where(seen, moved(values - level, whole - centre) + level, np.nan)
    return np.asarray(stamp[(slice(2, -2),) * len(shape)])


def _sky(stamps: Array) -> Array:
    return _spread(_median(stamps[:, psfs.rim(stamps.shape[1:])].T), stamps.shape[1:])


def _median(stamps: Array) -> Array:
    return np.nan_to_num(median_of_finite(np.ascontiguousarray(np.moveaxis(stamps, 0, -1))))


def _core_and_slopes(template: Array) -> tuple[Mask, Array]:
    """Where sources are fitted, and along the last axis the template and its slopes."""
    slopes = [np.gradient(template, axis=a) if n > 1 else 0 * template for a, n in enumerate(template.shape)]
    return filters.gaussian(template, 0.7) > _CORE * template.max(), np.stack([template, *slopes], axis=-1)


def _fit(stamp: Array, variance: Array, core: Mask, images: Array) -> tuple[float, Array, float]:
    """The source's amplitude, its shift, and the share of its energy that neither they nor the noise explain."""
    core = core & np.isfinite(stamp)
    columns = images[core]
    found = np.linalg.lstsq(columns, stamp[core])[0]
    misfit = np.square(stamp[core] - columns @ found).sum() - variance[core].sum()
    amplitude = max(float(found[0]), _FAINTEST)
    return amplitude, (-found[1:] / amplitude).clip(-1, 1), float(misfit / (np.square(stamp[core]).sum() + TINY))


def robust_mean(stars: Array, deviations: Array, guess: Array) -> tuple[Array, float]:
    """The weighted mean of stars of one flux, in which outliers count for little, and its error in the wings."""
    variances = np.square(deviations) + np.square(PSF_ERROR * ndimage.maximum_filter(guess, 3)) + TINY
    known, values, mean = np.isfinite(stars), np.nan_to_num(stars), guess
    for _ in range(_ROUNDS):
        weights = known / (variances + np.square((values - mean) / 3))
        least = 1e-3 / variances.max(0)  # the guess stands in where no star is seen
        mean = ((weights * values).sum(0) + least * guess) / (weights.sum(0) + least)
    return mean, float(np.median(weights.sum(0) + least)) ** -0.5


def _denoised(mean: Array, error: float) -> Array:
    """The wings are smoothed as far as their noise needs, so that cutting negative values adds little light."""
    psf = mean - psfs.background(mean)
    noise, faint = error, np.ones(mean.shape, bool)
    for width in _SMOOTHINGS:
        is_mostly_clear = filters.box(psf > _CLEAR * noise, 3, range(psf.ndim)) > 0.5
        faint &= ~filters.dilated(is_mostly_clear, (3,) * psf.ndim)
        # Only faint pixels are averaged, or the core's light would spill into the wings.
        total, count = (ndimage.gaussian_filter(a, width, mode="constant") for a in (psf * faint, 1.0 * faint))
        psf = np.where(faint, total / count.clip(TINY), psf)
        noise = error / (2 * np.sqrt(np.pi) * width) ** (mean.ndim / 2)
    labels, _ = ndimage.label(psf > noise)
    return psfs.normalised(np.where(labels == labels.flat[psf.argmax()], psf.clip(0), 0))
