"""The kinds of case that suites yield, and how each is scored."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import ndimage

import counting
import star_checks
from images import grey
from napari_blinddeconv import evaluation
from simulate import Array

Scores = dict[str, float]

# A result whose gain is under this many dB was harmed.
HARMED_BELOW = -0.2


@dataclass
class Case:
    """`observed` and `options`, what a user would know, are all that the solver is given."""

    name: str
    observed: Array
    truth: Array
    psf: Array
    options: dict[str, Any] = field(default_factory=dict)

    def score(self, image: Array, psf: Array) -> Scores:
        reach = max(self.psf.shape) // 2 + 8
        psnr = evaluation.aligned_psnr(grey(image).clip(0, 1), grey(self.truth), border=reach + 5, reach=reach)
        return {"psnr": psnr, "similarity": evaluation.psf_similarity(psf, self.psf)}


class PsfCase(Case):
    """Its `truth` is only the input again."""

    def score(self, image: Array, psf: Array) -> Scores:
        return {"similarity": super().score(image, psf)["similarity"]}


@dataclass
class RatioCase(Case):
    """Levin's error ratio: a fixed restoration with the estimated PSF against the true one."""

    unclipped: tuple[Array, Array] | None = None  # the same blur without highlights, and its truth

    def score(self, image: Array, psf: Array) -> Scores:
        blurred, truth = self.unclipped or (self.observed, self.truth)
        ssd, best = (
            evaluation.aligned_ssd(evaluation.reference_restoration(blurred, k), truth) for k in (psf, self.psf)
        )
        scores = {"ratio": ssd / best, "ssd": ssd, "similarity": evaluation.psf_similarity(psf, self.psf)}
        if self.unclipped:
            return scores | {"clipped": float((self.observed >= 1).mean())}
        return scores | {"psnr": evaluation.aligned_psnr(image, truth)}


@dataclass
class CountingCase(Case):
    """Photon counts. `lead` is over Richardson-Lucy with the true PSF, at its best of 160 steps."""

    full_well: float = np.inf

    def gain(self, image: Array) -> float:
        frames = self._frames()
        observed = np.nan_to_num(frames.mean(0), nan=float(np.nanmedian(frames)))
        return counting.gain(image, observed, self.truth, self._valid())

    def score(self, image: Array, psf: Array) -> Scores:
        frames = self._frames()
        psfs = self.psf.reshape(len(frames), *self.psf.shape[-self.truth.ndim :])
        gain = self.gain(image)
        rivals = counting.richardson_lucy(frames, psfs, {5, 10, 20, 40, 80, 160}, 160)
        rival = max(self.gain(r) for r in rivals)
        estimates = psf.reshape(-1, *psf.shape[-self.truth.ndim :])
        return {
            "gain": gain,
            "lead": gain - rival,
            "similarity": float(
                np.mean([evaluation.psf_similarity(*pair) for pair in zip(estimates, psfs, strict=False)])
            ),
            "photometry": counting.photometry_error(image, self.truth, self._valid()),
        }

    def _frames(self) -> Array:
        """With NaN where they are saturated, and with a leading axis even if there is only one."""
        frames = np.where(self.observed < self.full_well, self.observed, np.nan)
        return frames.reshape(-1, *self.truth.shape)

    def _valid(self) -> Array:
        near_gaps = ndimage.maximum_filter(np.isnan(self._frames()).any(0), 13)
        return _interior(self.truth) & ~near_gaps


@dataclass(kw_only=True)
class SceneCase(Case):
    """`truth` is in the camera's counts, unless `any_scale` allows the result any gain and offset."""

    valid: Array | bool = True  # the pixels that are scored
    any_scale: bool = False
    baseline: Array | None = None  # what the gain is over, if not `observed`

    def gain(self, image: Array, within: Array | bool = True) -> float:
        """How many dB nearer to the truth `image` is than the input was."""
        valid = _interior(self.truth) & self.valid & within
        baseline = self.observed if self.baseline is None else self.baseline
        return float(10 * np.log10(self._error(baseline, valid) / self._error(image, valid)))

    def score(self, image: Array, psf: Array) -> Scores:
        return {"gain": self.gain(image)}

    def _error(self, image: Array, valid: Array) -> float:
        return counting.smoothed_error(image, self.truth, valid, self.any_scale)


@dataclass(kw_only=True)
class StretchedCase(SceneCase):
    """A simulated sky, whose errors count as they are seen in a stretch. `detail` is the gain away from the stars."""

    sky: Array
    noise: float
    starless: Array | None = None

    def score(self, image: Array, psf: Array) -> Scores:
        scores = super().score(image, psf)
        if self.starless is not None:
            scores["detail"] = self.gain(image, within=self.starless)
        return scores

    def _error(self, image: Array, valid: Array) -> float:
        return counting.stretched_error(image, self.truth, valid, self.sky, self.noise)


class RealSkyCase(Case):
    """Nothing is known of it: `truth` is the input again, and `psf` is a point."""

    def score(self, image: Array, psf: Array) -> Scores:
        return star_checks.figures(self.observed, image)


def _interior(image: Array, border: int = 4) -> Array:
    return np.pad(np.ones([n - 2 * border for n in image.shape], bool), border)
