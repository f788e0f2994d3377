"""Scoring a result against its input, and against a sharp reference if there is one."""

import math
from dataclasses import dataclass

import numpy as np

from napari_blinddeconv.api.deconvolution import deconvolve
from napari_blinddeconv.solver.arrays import Array, Mask
from napari_blinddeconv.solver.measures.noise import noise_model
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.recording import MaskedBlur

# Alignment needs images at least this wide.
_ALIGNED = 48
# The true PSF is sought in this many pixels more than the largest that was found.
_SPARE = 6


def residual(view: Observation, image: Array, psf: Array, resolution: float) -> float:
    """What the model leaves unexplained at the image's resolution, in units of the noise. Up to 1 is a good fit."""
    inner = np.zeros_like(view.seen)
    margins = [min(side // 2, n // 3) for side, n in zip(psfs.extent(psf), view.shape, strict=True)]
    inner[tuple(slice(margin, n - margin) for margin, n in zip(margins, view.shape, strict=True))] = True
    counted = view.seen & inner & np.isfinite(image)
    if not counted.any() or not view.units[1]:
        return math.nan
    standard, mean, deviation = view.standardised()
    latent = MaskedBlur(
        Observation(image, np.isfinite(image), np.zeros_like(inner), view.spacing).scaled(mean, deviation), psf.shape
    )
    recorded = psfs.at_resolution(standard.values, resolution, view.spacing)
    misfit = latent.operator(psf).forward(latent.observed)[latent.frame] - recorded
    return float(np.sqrt(np.mean((np.square(misfit) / noise_model(standard).variance(standard.values))[counted])))


@dataclass(frozen=True)
class Reference:
    """A sharp image, the blurred one on the same pixels, and the PSF that turns the one into the other."""

    sharp: Array
    blurred: Array
    psf: Array

    @classmethod
    def calibrated(cls, sharp: Array, blurred: Array, seen: Mask, found: list[Array]) -> "Reference":
        from napari_blinddeconv.evaluation import calibrate_psf

        sides = np.minimum(np.max([psfs.extent(psf) for psf in found], axis=0) + _SPARE, np.array(sharp.shape) // 3)
        psf = calibrate_psf(sharp, blurred, sides.clip(1).tolist(), exclude=~seen)
        return cls(np.nan_to_num(sharp), np.nan_to_num(blurred), psf)

    def scores(self, image: Array, psf: Array) -> tuple[float, float]:
        """The PSNR and the error ratio. In 2-D, they are taken at the best shift, and the ratio is Levin's."""
        from napari_blinddeconv.evaluation import aligned_psnr, error_ratio

        low = self.sharp.min()
        span = float(np.ptp(self.sharp))
        image = np.nan_to_num(image)
        if image.ndim == 2 and min(image.shape) >= _ALIGNED:
            blurred, sharp = ((each - low) / span for each in (self.blurred, self.sharp))
            return aligned_psnr(image, self.sharp, peak=span), error_ratio(blurred, sharp, psf, self.psf)
        error = np.mean(np.square(image - self.sharp))
        best = np.mean(np.square(deconvolve(self.blurred, self.psf).image - self.sharp))
        return float(10 * np.log10(span**2 / (error + 1e-30))), float(error / (best + 1e-30))
