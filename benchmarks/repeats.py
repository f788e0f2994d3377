"""Real fields that were recorded twice. What a result shows must be there both times."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

import napari_blinddeconv as bd
from cases import Case, Scores
from images import files_in
from simulate import Array, Random


class RepeatCase(Case):
    """`truth` is the second recording, which is restored by itself. docs/benchmarks.md explains each figure."""

    def score(self, image: Array, psf: Array) -> Scores:
        other = bd.deconvolve(self.truth, **self.options)
        inputs, results = (self.observed, self.truth), (image, other.image)
        coarse = [np.polyfit(_slopes(a, 6), _slopes(b, 6), 1)[0] for a, b in zip(inputs, results, strict=True)]
        before, after = (_slopes(first, 0.7) @ _slopes(second, 0.7) for first, second in (inputs, results))
        widths = [np.square(ndimage.gaussian_filter(np.pad(each, 4), 0.7)).sum() ** -0.5 for each in (psf, other.psf)]
        return {
            "cleaner": float(10 * np.log10(_disagreement(*inputs) / _disagreement(*results))),
            "sharper": float(np.sqrt(max(after, 0) / before / abs(np.prod(coarse)))),
            "psf_ratio": float(max(widths) / min(widths)),
        }


def repeats(data: Path, rng: Random) -> Iterator[Case]:
    """Real short exposures, each with a long one or a second short one of the same field."""
    for path in files_in(data / "repeats"):
        if path.name.endswith("_first.tif"):
            name = path.stem.removesuffix("_first")
            first, second = tifffile.imread(path), tifffile.imread(path.with_stem(f"{name}_second"))
            yield RepeatCase(name, first, second, np.ones((1, 1)))


def _slopes(image: Array, smoothing: float) -> Array:
    inner = ndimage.gaussian_filter(image.astype(float), smoothing)[8:-8, 8:-8]
    return np.concatenate([np.diff(inner, axis=axis).ravel() for axis in (0, 1)])


def _disagreement(first: Array, second: Array) -> float:
    """How far their slopes are from being proportional."""
    return float(1 / max(np.corrcoef(_slopes(first, 0), _slopes(second, 0))[0, 1], 0.01) ** 2 - 1)
