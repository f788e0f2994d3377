"""What an astronomer checks in a sharpened sky, with no truth to compare it to."""

import numpy as np
from scipy import ndimage

import sources
from images import grey
from simulate import FWHM_PER_SIGMA, Array
from sources import band_passed, deviation


def figures(observed: Array, image: Array) -> dict[str, float]:
    comparison = _Comparison(observed, image)
    return comparison.star_shapes() | {
        "photometry": comparison.photometry(),
        "light": comparison.light(),
        "invented": comparison.invented(),
        "grain": comparison.grain(),
        "rings": comparison.rings(),
    }


class _Comparison:
    """The recording and the result, both less the recording's sky."""

    def __init__(self, observed: Array, image: Array) -> None:
        observed, image = (grey(each) if each.ndim == 3 else each.astype(float) for each in (observed, image))
        known = np.isfinite(observed)
        sky = sources.sky_level(np.where(known, observed, np.nanmedian(observed)))
        self._before = np.where(known, observed - sky, 0)
        self._after = np.where(known, image - sky, 0)
        broad = ndimage.gaussian_filter(self._before + sky, 10)
        self._empty = known & (broad <= np.percentile(broad[known], 30))
        self._noise = deviation(self._before[self._empty])
        self._broken = ~known | sources.saturated(observed)
        self._stars, self._fwhm = sources.lone_stars(self._before, self._broken)

    def star_shapes(self) -> dict[str, float]:
        """Medians over the stars.

        `width` is their FWHM over the recording's, and `collapsed` is 1 if they are narrower than the pixels can show.
        `oval` is their ellipticity, and `shift` is how many pixels they moved.
        """
        before = sources.shapes(self._before, self._stars, self._fwhm)
        after = sources.shapes(self._after, self._stars, self._fwhm)
        least_fwhm = 0.85 * min(2, np.median(before.fwhms))
        moves = after.centres - before.centres
        return {
            "width": float(np.median(after.fwhms / before.fwhms)),
            "collapsed": float(np.median(after.fwhms) < least_fwhm),
            "oval": float(np.median(after.ellipticities)),
            "shift": float(np.median(np.hypot(*moves.T))),
        }

    def photometry(self) -> float:
        """The scatter of the bright stars' light against the recording's."""
        before = np.array([sources.flux(self._before, place, self._fwhm) for place in self._stars])
        after = np.array([sources.flux(self._after, place, self._fwhm) for place in self._stars])
        aperture_noise = 4.4 * self._fwhm * self._noise
        bright = before >= min(30 * aperture_noise, np.median(before))
        ratios = after[bright] / before[bright]
        return float(np.median(np.abs(ratios / np.median(ratios) - 1)))

    def light(self) -> float:
        """The light that was added or lost, as a share of the sources'."""
        clear = ~ndimage.maximum_filter(self._broken, int(8 * self._fwhm))
        lit = ndimage.gaussian_filter(self._before, 1) > self._noise
        change = (self._after - self._before)[clear].sum()
        return float(abs(change) / self._before[clear & lit].sum())

    def invented(self) -> float:
        """The share of the result's sources that stand where the recording shows nothing at any scale."""
        height = self._after - ndimage.median_filter(self._after, 11)
        found = sources.peaks(height, max(2 * self._noise, 5 * deviation(height)), 5)
        evidence = self._before > 4 * self._noise
        star_sigma = self._fwhm / FWHM_PER_SIGMA
        for width in (0.7, star_sigma, 2 * star_sigma):
            contrast = band_passed(self._before, width)
            evidence |= contrast > 3 * deviation(contrast[self._empty])
        is_real = ndimage.maximum_filter(evidence, 3)[tuple(found.T)]
        return float(np.count_nonzero(~is_real) / max(len(found), 1))

    def grain(self) -> float:
        """The empty sky's noise at the scale of a star, over the recording's."""
        before = deviation(band_passed(self._before, self._fwhm / 4)[self._empty])
        after = deviation(band_passed(self._after, self._fwhm / 4)[self._empty])
        return float(np.divide(after, before))

    def rings(self) -> float:
        """How much further than in the recording the light rises again outwards from the eight brightest stars.

        It is measured in an asinh stretch, and from about 1 it is plain to see.
        """
        smooth = ndimage.gaussian_filter(self._before, self._fwhm)
        brightest = sources.peaks(smooth, self._noise, int(4 * self._fwhm))[:8]
        before, after = (ndimage.gaussian_filter(image, 0.6) for image in (self._before, self._after))
        rises = []
        for place in brightest:
            old, new = self._rays(before, place), self._rays(after, place)
            core_ends = np.argmax(old < 0.5 * old.max(), axis=1)
            rises.append(max(self._rise(new, core_ends) - self._rise(old, core_ends), 0))
        return float(np.mean(rises))

    def _rays(self, image: Array, place: Array) -> Array:
        """The profiles outwards from `place`, with one row for each direction."""
        directions = np.exp(2j * np.pi * np.arange(24) / 24)
        offsets = directions[:, None] * np.arange(0, 6 * self._fwhm, 0.5)
        row, column = place
        return ndimage.map_coordinates(image, [row + offsets.imag, column + offsets.real], order=1, mode="nearest")

    def _rise(self, rays: Array, starts: Array) -> float:
        """The greatest climb along the median ray, each ray being followed from its start."""
        climbs = []
        for ray, start in zip(rays, starts, strict=True):
            stretched = np.arcsinh(ray[start:] / (3 * self._noise))
            climbs.append(np.nanmax(stretched - np.minimum.accumulate(stretched)))
        return float(np.median(climbs))
