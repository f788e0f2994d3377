"""The models of instruments that `optical` fits, with where their fits start."""

import math
from dataclasses import replace

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.instruments import psf_models as models
from napari_blinddeconv.solver.instruments.spectral_fit import Family
from napari_blinddeconv.solver.model.optics import Optics

# A power spectrum has many minima in the aberrations. These starts are defocus, astigmatism and coma.
_ABERRATION_STARTS = (
    (0.5, 0.1, 0, 0.1, 0),
    (1.4, 0.1, 0, 0, 0.1),
    (0.5, 0.4, 0, 0.4, 0.1),
    (0.5, 0, 0.4, -0.1, 0.4),
    (0.5, -0.4, 0, 0.3, -0.3),
    (0.5, 0, -0.4, 0.3, 0.3),
)
_ABERRATION_HOLD = 0.003
_NYQUIST = 0.5
# Measured 3-D PSFs have far more light in their wings than a Gaussian has.
VOLUME_BETA = 2.0


def lens(shape: Shape, cutoff: float | None) -> Family:
    """A round pupil in 2-D. Without a known `cutoff`, the image is taken to be sampled about as Nyquist asks."""
    usual = math.log(cutoff or _NYQUIST)

    def aberrations(p: Array) -> models.Aberrations:
        return models.Aberrations(p[1], (p[2], p[3]), (p[4], p[5]))

    def describe(p: Array) -> dict[str, float]:
        sizes = {"defocus": abs(p[1]), "astigmatism": math.hypot(*p[2:4]), "coma": math.hypot(*p[4:6])}
        return {"cutoff": _bounded(p[0], 0.03, 2), **sizes}

    return Family(
        "pupil",
        lambda p: models.lens(shape, _bounded(p[0], 0.03, 2), aberrations(p)),
        describe,
        usual=[usual, 0, 0, 0, 0, 0],
        holds=[0.5 if cutoff else 0.3, *[_ABERRATION_HOLD] * 5],
        starts=[(usual, *start) for start in _ABERRATION_STARTS],
    )


def microscope(shape: Shape, spacing: tuple[float, ...], optics: Optics) -> Family:
    """A 3-D pupil, whose aperture may be less than the stated one, with spherical aberration."""
    stated = optics.na
    assert stated is not None

    def aperture(p: Array) -> float:
        return stated * _bounded(-abs(p[0]), 0.3, 1)

    return Family(
        "pupil",
        lambda p: models.microscope(
            shape, spacing, replace(optics, na=aperture(p)), models.Aberrations(spherical=p[1])
        ),
        lambda p: {"na": aperture(p), "spherical": p[1]},
        usual=[0, 0],
        holds=[0.15, 0.3],
        starts=[(0.1, 0.1)],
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

    def describe(p: Array) -> dict[str, float]:
        values = {}
        if flat:
            values["axis_ratio"] = widths(p)[1] / widths(p)[0]
            values["angle_deg"] = math.degrees(angle(p))
        if beta:
            values["beta"] = beta
        return values

    name = "moffat" if beta else "gaussian"
    usual = [1.0, 0, 0] if flat else [1.0, 1.5]
    return Family(name, psf, describe, usual, holds=[0.01] * len(usual), starts=[np.add(usual, 0.02).tolist()])


def _bounded(log: float, low: float, high: float) -> float:
    return math.exp(min(max(log, math.log(low)), math.log(high)))
