"""What a wrong PSF or a failed restoration leaves in an image, measured against the recording alone.

Each fault has a size, which is over 1 where the check fails. `benchmarks/checks.py` shows how often that happens to
good results and to harmed ones. The limits catch plain faults only: a PSF that is a little too wide passes.
"""

import math
import operator
from typing import Literal

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import ROUNDING, TINY, Array, Mask, quantile
from napari_blinddeconv.solver.measures.noise import NoiseModel, noise_model, sky_noise_model
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.methods import Scenery, Settings
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.recording import PSF_ERROR, MaskedBlur, room_for
from napari_blinddeconv.solver.numerics import cores, filters
from napari_blinddeconv.solver.numerics.grid import Grid
from napari_blinddeconv.solver.numerics.spectra import power_of

Fault = Literal["light", "halos", "rings", "residual"]

# In the units that each measure states.
LIMITS: dict[Fault, float] = {"light": 0.02, "halos": 0.15, "rings": 0.28, "residual": 1.3}
# Images are compared after smoothing by this deviation, which leaves this share of white noise.
_SMOOTHING = 1.2
_NOISE_LEFT = 1 / (2 * math.sqrt(math.pi) * _SMOOTHING)
# No pixel's residual counts for more than this many times its noise.
_LARGEST_RESIDUAL = 6
# Fewer pixels than this tell nothing. Nor do noise and rounding under this deviation, in standardised units.
_FEWEST_PIXELS = 400
_LEAST_NOISE = 1e-3
# A restorer keeps the input where its model fails. That may happen to this share of the pixels over that quantile.
_MOST_GIVEN_UP = 0.6
_BRIGHT = 0.98
# Saturation makes a box of at most this many FWHMs unsure.
_GLARE = 3
# Its wings reach as far as this share of the PSF's light.
_ALL_LIGHT = 0.9995
# Input that was kept fades into the restored image within a square of this many FWHMs.
_FADING = 5
# The two flanks of a filament echo each other by about this much. In a stack, haze hides that until it is removed.
_FILAMENT_ECHO = 0.15
_PLANE = -2, -1


def faults_in(view: Observation, image: Array, psf: Array, settings: Settings) -> dict[Fault, float]:
    """`image` was restored from `view` with `psf`, under these `settings`. What cannot be checked is left out."""
    if np.count_nonzero(view.seen) < _FEWEST_PIXELS or not view.units[1]:
        return {}
    rounding = ROUNDING * (abs(view.units[0]) + view.units[1])
    kept = filters.eroded(np.isclose(image, view.values, ROUNDING, rounding), (3, 3))
    given_up = _given_up(view, kept) / _MOST_GIVEN_UP if psf.max() < 1 else 0.0
    width = psfs.mean_fwhm(psf)
    counted = _counted(view, kept, psf, width)
    if np.count_nonzero(counted) < _FEWEST_PIXELS:
        return {"residual": given_up}
    comparison = _Comparison(view, image, psf, width, settings, counted)
    # The wings of saturated sources are unknown, and those of what was kept are blurred twice in the comparison.
    in_glare = filters.dilated(view.clipped | kept, [side | 1 for side in psfs.extent(psf, _ALL_LIGHT)])

    def of_the_misfit() -> dict[Fault, float]:
        residual = comparison.residual()
        structure = max(comparison.structure_in(residual), given_up * LIMITS["residual"])
        if comparison.is_haze:  # much of the light then comes from outside the view
            return {"residual": structure}
        return {"light": comparison.lost_light(residual, counted & ~in_glare), "residual": structure}

    def of_the_image() -> dict[Fault, float]:
        return {"halos": comparison.dark_halos(), "rings": comparison.rings()}

    found = operator.or_(*cores.both_if_large(image.size, of_the_misfit, of_the_image))
    return {fault: found[fault] / limit for fault, limit in LIMITS.items() if fault in found}


def in_units_of(view: Observation, image: Array) -> Observation:
    """An image that was restored from `view`, in its standardised units, without the holes that were not bridged."""
    _, mean, deviation = view.standardised()
    known = np.isfinite(image) & (view.seen | (image != view.values))
    return Observation(image, known, np.zeros_like(known), view.spacing, variation=view.variation).scaled(
        mean, deviation
    )


def expected_noise(view: Observation, scenery: Scenery) -> NoiseModel:
    """What a good restoration leaves in its residual, in the view's standardised units."""
    standard = view.standardised()[0]
    return sky_noise_model(standard) if scenery.is_sky else noise_model(standard)


def _given_up(view: Observation, kept: Mask) -> float:
    """The share of the bright pixels that came back as they were, other than around saturated ones."""
    if not (kept & view.seen).any():
        return 0.0
    labels, _ = ndimage.label(ndimage.binary_fill_holes(kept) if view.clipped.any() else kept)
    bright = labels[view.seen & (view.values > quantile(view.values, _BRIGHT, view.seen))]
    return float(np.count_nonzero((bright > 0) & ~np.isin(bright, labels[view.clipped])) / max(len(bright), 1))


def _counted(view: Observation, kept: Mask, psf: Array, width: float) -> Mask:
    """The seen pixels, away from the borders, from saturation, and from where the input was kept."""
    reach = [min(side, n // 2) | 1 for side, n in zip(psfs.extent(psf, 0.8), view.shape, strict=True)]
    # Haze may be as large as the stack, and one saturated spot must not leave nothing to check.
    core = [min(side, int(_GLARE * fwhm) | 1) for side, fwhm in zip(reach, psfs.fwhm(psf), strict=True)]
    inside = np.zeros(view.shape, bool)
    inside[tuple(slice(side // 2, n - side // 2) for side, n in zip(reach, view.shape, strict=True))] = True
    fading = filters.dilated(kept & view.seen, (int(_FADING * width) | 1,) * 2)
    return view.seen & inside & ~fading & ~filters.dilated(view.clipped | kept, core)


class _Comparison:
    """The recording and the restored image in standardised units, both slightly smoothed. `width` is the PSF's FWHM."""

    def __init__(
        self, view: Observation, image: Array, psf: Array, width: float, settings: Settings, counted: Mask
    ) -> None:
        standard, restored = view.standardised()[0], in_units_of(view, image)
        self._standard, self._restored, self._psf, self._resolution = standard, restored, psf, settings.resolution
        self._counted = counted
        self._width = width
        self.is_haze = any(4 * side > n > 1 for side, n in zip(psfs.extent(psf), view.shape, strict=True))
        self._before = filters.gaussian(standard.values, _SMOOTHING, _PLANE)
        self._after = filters.gaussian(restored.values, _SMOOTHING, _PLANE)
        variance = expected_noise(view, settings.scenery).variance(self._before)
        if view.reliability is not None:
            variance /= view.reliability
        self._noise = (_NOISE_LEFT * np.sqrt(variance)).clip(_LEAST_NOISE)
        side = int(3 * self._width) | 1
        # The amplitude that a wave with this mean departure has.
        self._contrast = (
            np.pi / 2 * filters.box(np.abs(self._before - filters.box(self._before, side, _PLANE)), side, _PLANE)
        )

    def residual(self) -> Array:
        view, blur = self._standard, MaskedBlur(self._restored, room_for(self._psf))
        predicted = blur.operator(self._psf).forward(blur.observed)[blur.frame]
        return np.asarray((psfs.at_resolution(view.values, self._resolution, view.spacing) - predicted) * view.seen)

    def lost_light(self, residual: Array, counted: Mask) -> float:
        """Or added light, as a share of that above the darkest level, and beyond what the noise allows."""
        darkest = quantile(self._before, 0.02, self._counted)
        light = float(np.abs(self._before - darkest).sum(dtype=np.float64))
        chance = 3 * float(np.linalg.norm(self._noise[self._counted])) / _NOISE_LEFT
        return float(max(abs(residual[counted].sum(dtype=np.float64)) - chance, 0) / (light + chance))

    def dark_halos(self) -> float:
        """The light that is dug out of a bare background, as a share of that of the features which stand on it."""
        side = int(5 * self._width) | 1
        bare = (self._contrast < np.pi * self._noise) & self._counted
        if not bare.any():
            return 0.0
        background, restored_background = (
            filters.least(np.where(bare, image, np.float32(np.inf)), side) for image in (self._before, self._after)
        )
        # Where the recording itself dips under its background, the dark features are real.
        on_background = self._counted & (background < filters.least(self._before, side) + 3 * self._noise)
        if not on_background.any():
            return 0.0
        depths = (restored_background - self._after - 3 * self._noise)[on_background].clip(0)
        return float(depths.sum() / np.abs(self._before - background)[on_background].sum().clip(TINY))

    def rings(self) -> float:
        """How much more strongly than in the recording each slope is echoed by an opposite one nearby."""
        hidden = _FILAMENT_ECHO if self.is_haze and self._before.ndim == 3 else 0.0
        return _strongest_echo(self._after, self._counted) - max(_strongest_echo(self._before, self._counted), hidden)

    def structure_in(self, residual: Array) -> float:
        """The residual at the scale of the PSF, in units of the noise and the model's error."""
        smooth = filters.gaussian(residual, _SMOOTHING, _PLANE)
        detail = smooth - filters.gaussian(smooth, max(self._width, 1), _PLANE)
        squares = np.square(detail) / (np.square(self._noise) + np.square(PSF_ERROR * self._contrast))
        return float(np.sqrt(squares[self._counted].clip(0, _LARGEST_RESIDUAL**2).mean()))


def _strongest_echo(image: Array, counted: Mask) -> float:
    """The most negative autocorrelation of the slopes within the planes."""
    grid = Grid(image.shape[-2:], (1.0, 1.0))
    slopes = np.zeros((2, *image.shape[:-2], *grid.shape), np.float32)
    height, width = image.shape[-2:]
    slopes[0, ..., : height - 1, :width] = np.diff(image, axis=-2) * counted[..., 1:, :]
    slopes[1, ..., :height, : width - 1] = np.diff(image, axis=-1) * counted[..., 1:]
    power = power_of(grid.transform(slopes.reshape(-1, *grid.shape)))
    correlation = grid.invert(power.astype(np.complex64))
    return float(-correlation.min() / (correlation.flat[0] + TINY))
