"""The PSFs of a light sheet's views, refined on each other: their length, their width, and where each points.

The first view under the second's PSF is the second under the first's, whatever the specimen is. What is left of that
is the misfit of the best scene (Harikumar and Bresler, 1999). It does not see a blur that all share, so the ratio of
a PSF's length to its width is held near the usual one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, optimize
from scipy.spatial.transform import Rotation

from napari_blinddeconv.solver.arrays import TINY, Array
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.placing import carried
from napari_blinddeconv.solver.numerics import filters, heartbeat
from napari_blinddeconv.solver.numerics.grid import Grid
from napari_blinddeconv.solver.numerics.resampling import binned

# Views differ in their direction if the covariances of their PSFs do by this many squared pixels, each way.
_DIFFERENT = 1.0
# The cost of a stretch is its squared logarithm times this, beside that of the misfit's logarithm.
_HOLD = 0.1
_USUAL_RATIO = 4
# The views are compared on cells of this many of the narrowest pixels, between Gaussians of these deviations in such
# pixels. The grid has a margin of so many cells, and so many along the borders do not count.
_CELL, _BAND = 2, (1, 3)
_MARGIN, _BORDER = 8, 3
# So many directions are tried first. The search then begins with steps of this size, and ends at a tenth of that.
_DIRECTIONS, _STEP = 12, 0.15
# The side on which a transfer function is tabulated.
_TABLE = 256


@dataclass(frozen=True)
class SheetView:
    """Its `light` on the common pixels, and its `psf` on pixels with this `spacing`, along whose Z it points.

    `axis` is that direction in the common space. Unless it `is_known`, it only tells to which side the view is tilted.
    """

    light: Observation
    psf: Array
    spacing: tuple[float, ...]
    axis: Array
    is_known: bool


def differ_in_direction(blurs: Sequence[Array]) -> bool:
    """`blurs` are the covariances of the views' PSFs, less any one that they share."""
    variances = np.linalg.eigvalsh(np.subtract(blurs, blurs[0]))
    return bool(np.minimum(-variances[:, 0], variances[:, -1]).max() > _DIFFERENT)


def most_upright(blurs: Sequence[Array]) -> int:
    """The view that is blurred most along Z. That is the first, unless another clearly is."""
    excess = np.subtract(blurs, blurs[0])
    number = int(excess[:, 0, 0].argmax())
    return number if excess[number, 0, 0] > np.abs(excess[number]).max() / 2 else 0


def refined_psfs(views: Sequence[SheetView], may_stretch: bool) -> list[Array]:
    """Each on its own pixels. The first view's axis is known, and is Z if any other is not."""
    misfit, free = _Misfit(views), [number for number, view in enumerate(views) if not view.is_known]
    axes = np.array([view.axis for view in views])
    for number in free:
        side = np.append(0, axes[number, 1:]) / (np.linalg.norm(axes[number, 1:]) + TINY)
        tried = [np.cos(a) * axes[0] + np.sin(a) * side for a in np.linspace(0, np.pi, _DIRECTIONS, endpoint=False)]
        axes[number] = min(tried, key=lambda axis, number=number: misfit(np.ones(2), {0: axes[0], number: axis}))  # type: ignore[misc]
    pivots = np.cross(axes[0], [view.axis for view in views])
    pivots /= np.linalg.norm(pivots, axis=1, keepdims=True) + TINY
    length, *_, width = np.multiply(psfs.fwhm(views[0].psf), views[0].spacing)

    def described(values: Array) -> tuple[Array, Array]:
        angles = np.zeros((len(views), 1))
        angles[free, 0] = values[2:]
        return np.exp(values[:2] * may_stretch), Rotation.from_rotvec(angles * pivots).apply(axes)

    def cost(values: Array) -> float:
        stretches, turned = described(values)
        ratio = length * stretches[0] / (width * stretches[1])
        return misfit(stretches, dict(enumerate(turned))) + float(
            np.log(ratio / _USUAL_RATIO) ** 2 + _HOLD * np.square(values[:2]).sum()
        )

    simplex = _STEP * np.eye(len(free) + 3, len(free) + 2, -1)
    settings = {"initial_simplex": simplex, "xatol": _STEP / 10, "fatol": _STEP / 10}
    (along, across), turned = described(optimize.minimize(cost, simplex[0], method="Nelder-Mead", options=settings).x)
    found = []
    for view, axis in zip(views, turned, strict=True):
        turn = np.eye(3) if view.is_known else Rotation.align_vectors(axis, axes[0])[0].as_matrix()
        found.append(carried(view.psf, turn * [along, across, across] * view.spacing / np.array(view.spacing)[:, None]))
    return found


class _Misfit:
    """Its logarithm, for PSFs that are stretched along and across these axes of these views."""

    def __init__(self, views: Sequence[SheetView]) -> None:
        spacing, shape = np.array(views[0].light.spacing), views[0].light.shape
        sides = np.rint(_CELL * spacing.min() / spacing).clip(1, shape).astype(int).tolist()
        cells = np.floor_divide(shape, sides)
        self._grid = grid = Grid((cells + 2 * _MARGIN).tolist(), (1.0,) * 3)
        margins = [(_MARGIN, total - n - _MARGIN) for n, total in zip(cells, grid.shape, strict=True)]
        self._frequencies = [np.float32(f / step) for f, step in zip(grid.frequencies, spacing * sides, strict=True)]
        self._squares = sum(map(np.square, self._frequencies))
        fine, coarse = (np.exp(-2 * (np.pi * width * float(spacing.min())) ** 2 * self._squares) for width in _BAND)
        lights = (np.pad(binned(view.light.scaled(0, 1).values, sides), margins, "edge") for view in views)
        self._spectra = [grid.transform(light) * (fine * (1 - coarse)) for light in lights]
        box = np.minimum(2 * _BORDER + 1, cells // 2 | 1).tolist()
        self._seen = [filters.eroded(np.pad(binned(view.light.seen, sides) > 0.5, margins), box) for view in views]
        # A PSF is the same all around its axis, so its projection has all of its transfer function.
        self._tables = [np.abs(fft.rfft2(view.psf.sum(1), (_TABLE, _TABLE))) for view in views]
        self._spacings = [view.spacing[::2] for view in views]

    def __call__(self, stretches: Array, axes: dict[int, Array]) -> float:
        heartbeat.beat()
        (_, first), *others = ((number, self._mtf(number, stretches, axis)) for number, axis in axes.items())
        total = TINY
        for number, mtf in others:
            spectrum = (self._spectra[number] * first - self._spectra[0] * mtf) / (np.hypot(first, mtf) + 1e-3)
            total += float(np.square(self._grid.invert(spectrum)[self._seen[0] & self._seen[number]]).sum())
        return float(np.log(total))

    def _mtf(self, number: int, stretches: Array, axis: Array) -> Array:
        along = np.abs(sum(step * f for step, f in zip(axis.tolist(), self._frequencies, strict=True)))
        frequencies = along, np.sqrt((self._squares - along**2).clip(0))
        scales = (_TABLE * stretches * self._spacings[number]).tolist()
        rows, columns = (
            np.minimum(f * scale + 0.5, _TABLE // 2).astype(int) for f, scale in zip(frequencies, scales, strict=True)
        )
        return np.asarray(self._tables[number][rows, columns])
