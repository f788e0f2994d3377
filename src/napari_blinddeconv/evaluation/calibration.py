"""Measuring a PSF from a sharp and a blurred image of one scene (Levin et al., section 4.2)."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.evaluation import inputs
from napari_blinddeconv.evaluation.metrics import psf_similarity
from napari_blinddeconv.solver.arrays import Array, Mask, Shape, numeric
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.recording import MaskedBlur
from napari_blinddeconv.solver.optimize.psf_fit import PsfFit

_ROUNDS = 15
_STEPS = 80
# A fit needs this many seen pixels for each of the PSF's.
_LEAST_SAMPLES = 2


@dataclass(frozen=True, kw_only=True, eq=False)
class TilePsfs:
    """PSFs across the field.

    Attributes:
        psfs: One leading axis for each axis of the tiling, then the PSF's. A tile with nothing to measure is NaN.
        whole: The PSF of the whole field.
        similarity: Each tile's `psf_similarity` to `whole`, or NaN. Uniform blur stays near 1.
    """

    psfs: Array = field(repr=False)
    whole: Array = field(repr=False)
    similarity: Array


def calibrate_psf(
    sharp: ArrayLike, blurred: ArrayLike, psf_size: int | Sequence[int], *, exclude: ArrayLike | None = None
) -> Array:
    """The non-negative PSF for which `psf * sharp` best matches `blurred`, whatever their gain and offset.

    The images are 2-D or 3-D. The PSF is not centred, so a shift between them shows in it, and must fit
    into `psf_size`. NaNs and the pixels where `exclude` is True are left out.
    """
    return _required(_fit(*_checked(sharp, blurred, psf_size, exclude)))


def calibrate_tiles(
    sharp: ArrayLike,
    blurred: ArrayLike,
    psf_size: int | Sequence[int],
    *,
    tiles: int | Sequence[int] = 2,
    exclude: ArrayLike | None = None,
) -> TilePsfs:
    """`calibrate_psf` on `tiles` parts along each axis, to show whether the blur varies across the field."""
    scene, observed, seen, support = _checked(sharp, blurred, psf_size, exclude)
    counts = inputs.wholes("tiles", tiles, scene.ndim)
    whole = _required(_fit(scene, observed, seen, support))
    found = np.full((*counts, *support), np.nan, np.float32)
    similarity = np.full(counts, np.nan)
    spans = (np.linspace(0, n, count + 1).astype(int) for n, count in zip(scene.shape, counts, strict=True))
    for index, bounds in zip(np.ndindex(counts), itertools.product(*map(itertools.pairwise, spans)), strict=True):
        inside = np.zeros_like(seen)
        inside[tuple(slice(*ends) for ends in bounds)] = True
        view = tuple(slice(max(a - k // 2, 0), b + k // 2) for (a, b), k in zip(bounds, support, strict=True))
        psf = _fit(scene[view], observed[view], (seen & inside)[view], support)
        if psf is not None:
            found[index] = psf
            similarity[index] = psf_similarity(psf, whole)
    return TilePsfs(psfs=found, whole=whole, similarity=similarity)


def _checked(sharp: object, blurred: object, psf_size: object, exclude: object) -> tuple[Array, Array, Mask, Shape]:
    scene, observed = inputs.pair("The sharp image", sharp, "The blurred image", blurred, finite=False)
    support = tuple(side | 1 for side in inputs.wholes("psf_size", psf_size, scene.ndim))
    left_out = numeric("The exclude mask", False if exclude is None else exclude) != 0
    if left_out.shape not in ((), scene.shape, scene.shape[-2:]):
        raise InputError(f"The exclude mask has the shape {left_out.shape}. Give it the images', {scene.shape}.")
    # A blurred pixel counts only if all the sharp ones behind it are known.
    seen = ndimage.minimum_filter(np.isfinite(scene), support, mode="constant") & np.isfinite(observed) & ~left_out
    return scene, observed, seen, support


def _fit(scene: Array, observed: Array, seen: Mask, support: Shape) -> Array | None:
    if np.count_nonzero(seen) < _LEAST_SAMPLES * np.prod(support):
        return None
    if np.ptp(scene[seen]) == 0 or np.ptp(observed[seen]) == 0:
        return None
    sharp = _on_grid(scene, np.isfinite(scene), support)
    blur = _on_grid(observed, seen, support)
    edges = sharp.observed_gradient * ndimage.maximum_filter(blur.seen, support)
    psf = np.zeros(support, np.float32)
    for _ in range(_ROUNDS):
        psf = PsfFit.to_gradient(blur, edges, psf).solve(psf, steps=_STEPS)
    return psfs.normalised(psf) if psf.any() else None


def _on_grid(values: Array, known: Mask, support: Shape) -> MaskedBlur:
    view = Observation(values, known, np.zeros_like(known), (1.0,) * len(support))
    return MaskedBlur(view.standardised()[0], support)


def _required(psf: Array | None) -> Array:
    if psf is None:
        raise InputError(
            "The images have too few usable pixels or no structure to measure a PSF of this size from. "
            "Use a smaller psf_size, or a larger view with edges in it."
        )
    return psf
