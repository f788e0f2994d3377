"""The models of instruments that `optical` fits."""

import math
from dataclasses import replace

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.instruments import psf_models as models
from napari_blinddeconv.solver.instruments.spectral_fit import Family
from napari_blinddeconv.solver.model.estimate import OpticalFit

# How firmly a fit holds the cut-off and each aberration to their usual values.
_CUTOFF_HOLD = 0.3
_ABERRATION_HOLD = 0.003
_CUTOFFS = 0.03, 2  # the lowest and the highest, in cycles per pixel
# Measured 3-D PSFs have far more light in their wings than a Gaussian has.
VOLUME_BETA = 2.0


def lens(shape: Shape, cutoff: float) -> Family:
    """A round pupil in 2-D, with defocus, astigmatism and coma."""

    def aberrations(p: Array) -> models.Aberrations:
        return models.Aberrations(p[1], (p[2], p[3]), (p[4], p[5]))

    def describe(p: Array) -> OpticalFit:
        return OpticalFit("pupil", _bounded(p[0], *_CUTOFFS), float(abs(p[1])), math.hypot(*p[2:4]), math.hypot(*p[4:]))

    return Family(
        lambda p: models.lens(shape, _bounded(p[0], *_CUTOFFS), aberrations(p)),
        describe,
        usual=[math.log(cutoff), *[0] * 5],
        holds=[_CUTOFF_HOLD, *[_ABERRATION_HOLD] * 5],
    )


def spot(shape: Shape, beta: float | None) -> Family:
    """An elliptical Moffat profile, or without `beta` a Gaussian. In 3-D it is round in the plane."""
    flat = len(shape) == 2

    def widths(p: Array) -> list[float]:
        if flat:
            stretch = math.hypot(p[1], p[2])
            logs = [p[0] - stretch, p[0] + stretch]
        else:
            logs = [p[1], p[0], p[0]]
        return [_bounded(log, 0.3, 200) for log in logs]

    def angle(p: Array) -> float:
        return math.atan2(p[2], p[1]) / 2 if flat else 0.0

    def psf(p: Array) -> Array:
        return models.moffat(shape, widths(p), angle(p), beta) if beta else models.gaussian(shape, widths(p), angle(p))

    def describe(p: Array) -> OpticalFit:
        fitted = OpticalFit("moffat" if beta else "gaussian", beta=beta)
        return (
            replace(fitted, axis_ratio=widths(p)[1] / widths(p)[0], angle_deg=math.degrees(angle(p)))
            if flat
            else fitted
        )

    usual = [1.0, 0, 0] if flat else [1.0, 1.5]
    return Family(psf, describe, usual, holds=[0.01] * len(usual))


def _bounded(log: float, low: float, high: float) -> float:
    return math.exp(min(max(log, math.log(low)), math.log(high)))
