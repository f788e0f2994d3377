"""Finding and measuring the stars of a real sky. It uses nothing of the product, whose results it measures."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, spatial

from simulate import FWHM_PER_SIGMA, Array


@dataclass(frozen=True)
class Shapes:
    """Of the Gaussians that best match some sources, with one row for each."""

    centres: Array
    fwhms: Array
    ellipticities: Array


def sky_level(image: Array, block: int = 48) -> Array:
    """The medians of blocks, interpolated."""
    bands, strips = (np.array_split(np.arange(n), max(n // block, 1)) for n in image.shape)
    medians = np.array([[np.median(image[np.ix_(rows, columns)]) for columns in strips] for rows in bands])
    return ndimage.zoom(medians, np.divide(image.shape, medians.shape), order=1, mode="nearest", grid_mode=True)


def deviation(values: Array) -> float:
    """From the darker half, where the sources are not."""
    median, one_sigma_below = np.percentile(values, [50, 15.87])
    return float(median - one_sigma_below)


def saturated(image: Array) -> Array:
    sky, level = np.nanmedian(image), np.nanpercentile(image, 99.99)
    on_plateau = np.abs(image - level) < 0.01 * (level - sky)
    if on_plateau.sum() > 20:  # a few pixels may exceed it
        return image >= level - 0.1 * (level - sky)
    highest = np.nanmax(image)
    top = image >= highest - 0.1 * (highest - sky)
    return top if top.sum() > 8 else np.zeros_like(top)


def peaks(image: Array, least: float, size: int) -> Array:
    """The places of the local maxima over `least`, the highest first."""
    found = np.argwhere((image == ndimage.maximum_filter(image, size)) & (image > least))
    return found[np.argsort(-image[tuple(found.T)])]


def band_passed(image: Array, width: float) -> Array:
    return ndimage.gaussian_filter(image, width) - ndimage.gaussian_filter(image, 4 * width)


def lone_stars(image: Array, broken: Array) -> tuple[Array, float]:
    """Up to 100 bright, lone and unsaturated sources of the usual size: their places, and that FWHM."""
    contrast = band_passed(ndimage.median_filter(image, 3), 1.5)
    found = peaks(contrast, 12 * deviation(contrast), 7)
    broken_or_border = np.pad(broken[8:-8, 8:-8], 8, constant_values=True)
    usable = ~ndimage.maximum_filter(broken_or_border, 17)
    places = found[usable[tuple(found.T)]][:200]

    widths = shapes(image, places, 4).fwhms
    fwhm = float(np.percentile(widths[:40], 40))
    is_usual = (widths > 0.6 * fwhm) & (widths < 1.6 * fwhm)

    heights, tree = contrast[tuple(found.T)], spatial.KDTree(found)
    is_lone = []
    for place in places:
        nearby = heights[tree.query_ball_point(place, 2.5 * fwhm)]
        is_lone.append(np.count_nonzero(nearby > 0.15 * contrast[tuple(place)]) == 1)
    return places[is_usual & is_lone][:100], fwhm


def shapes(image: Array, places: Array, fwhm: float) -> Shapes:
    """`fwhm` is a first guess."""
    fits = [_matched_gaussian(image, place, fwhm) for place in places]
    centres = np.array([centre for centre, _ in fits])
    minor, major = np.transpose([variances for _, variances in fits])
    return Shapes(centres, FWHM_PER_SIGMA * (minor * major) ** 0.25, 1 - (minor / major) ** 0.5)


def flux(image: Array, place: Array, fwhm: float) -> float:
    """The light in an aperture, above the median of a ring around it."""
    offsets, values = _around(image, place, int(4 * fwhm) + 1)
    radius = np.hypot(*offsets) / fwhm
    background = np.median(values[(radius > 3) & (radius <= 4)])
    return float((values[radius <= 2.5] - background).sum())


def _matched_gaussian(image: Array, place: Array, fwhm: float) -> tuple[Array, Array]:
    """Its centre and its variances along the minor and major axes, by adaptive moments."""
    reach = int(3 * fwhm) + 2
    offsets, values = _around(image, place, reach)
    on_rim = np.abs(offsets).max(0) == reach
    values = values - np.median(values[on_rim])
    centre, covariance = np.zeros(2), np.eye(2) * (fwhm / FWHM_PER_SIGMA) ** 2
    for _ in range(25):
        away = offsets - centre[:, None]
        gaussian = np.exp(-0.5 * (away * np.linalg.solve(covariance, away)).sum(0))
        weights = (values * gaussian).clip(0) + 1e-30
        centre = offsets @ weights / weights.sum()
        # Weighting a Gaussian by itself halves its covariance.
        variances, axes = np.linalg.eigh(2 * np.cov(offsets, aweights=weights, ddof=0))
        variances = variances.clip(0.15, (1.5 * fwhm) ** 2)
        covariance = axes * variances @ axes.T
    return place + centre, variances


def _around(image: Array, place: Array, reach: int) -> tuple[Array, Array]:
    """The offsets and the values of the pixels in a square around `place`."""
    side = 2 * reach + 1
    offsets = np.indices((side, side)).reshape(2, -1) - reach
    return offsets, ndimage.map_coordinates(image, offsets + place[:, None], order=0)
