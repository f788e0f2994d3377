from functools import cache

import numpy as np
import pytest
import scenes
from scipy import signal

import napari_blinddeconv as bd

SEEING = bd.moffat_psf((15, 15), 3.5)
CONE = bd.optical_psf((31, 81, 81), (0.3, 0.1, 0.1), {"na": 1.1, "wavelength_nm": 520})
SPOT = bd.gaussian_psf((7, 9, 9), (3, 2.5, 2.5))


def _cells():
    return (*scenes.counted(scenes.cells(), SEEING), {"psf": SEEING})


def _stack(psf=SPOT):
    scene = np.pad(20 + 2000 * scenes.boxes((20, 64, 72), 40), [(n // 2, n // 2) for n in psf.shape], "wrap")
    return (*scenes.counted(scene, psf), {"psf": psf})


def _masked(observed, truth, options):
    broken, level = np.zeros(observed.shape, bool), np.quantile(observed, 0.99)
    broken[..., 20:23, 10:40] = True
    return np.where(broken, 0, observed.clip(0, level)), truth, options | {"exclude": broken, "saturation": level}


def _varying(scene, side, nodes):
    psfs = np.array([bd.gaussian_psf((side,) * scene.ndim, width) for width in (2, 2.7, 3.4)])
    field = bd.PsfField(psfs.reshape(1, *nodes, *psfs.shape[1:]), scene.shape)
    return np.random.default_rng(0).poisson(scenes.varied(scene, field).clip(0)), scene, {"psf": field}


def _fused(scene, side):
    psfs = [bd.gaussian_psf((side,) * scene.ndim, width) for width in (2.2, 2.8, 3.4)]
    frames, truths = zip(*(scenes.counted(scene, psf, seed) for seed, psf in enumerate(psfs)), strict=True)
    return np.stack(frames), truths[0], {"psf": np.stack(psfs), "axes": "T" + "ZYX"[-scene.ndim :], "frames": "fuse"}


def _views():
    frames, truth, options = _fused(20 + 2000 * scenes.boxes(), 7)
    stacks = [bd.Stack(frames[0], "ZYX"), bd.Stack(frames[1][::-1, 3:], "ZYX", affine=np.diag([-1.0, 1, 1, 1]))]
    stacks[1].affine[:2, -1] = len(truth) - 1, 3
    return stacks, truth, {"psf": options["psf"][:2], "frames": "fuse"}


def _night():
    scene, psf = 0.3 * scenes.photo(), scenes.shake(11)
    scene[60, 70] = scene[110, 40] = 40
    light = signal.fftconvolve(scene, psf, "valid").clip(0, 1)
    return light, scene[5:-5, 5:-5].clip(0, 1), {"psf": psf, "restorer": "night", "saturation": 1}


def _with(case, **options):
    return (*case[:2], case[2] | options)


CASES = {
    "cells": _cells,
    "masked cells": lambda: _masked(*_cells()),
    "photograph": lambda: (*scenes.blurred(scenes.photo(), scenes.shake()), {"psf": scenes.shake()}),
    "night": _night,
    "sky": lambda: (*scenes.counted(scenes.sky(), SEEING), {"psf": SEEING}),
    "stack": _stack,
    "hazy stack": lambda: _stack(CONE),
    "masked stack": lambda: _masked(*_stack()),
    "varying": lambda: _varying(scenes.cells(), 11, (1, 3)),
    "varying stack": lambda: _varying(20 + 2000 * scenes.boxes(), 7, (3, 1, 1)),
    "fused": lambda: _fused(scenes.cells(), 11),
    "fused stacks": lambda: _fused(20 + 2000 * scenes.boxes(), 7),
    "views": _views,
    "richardson-lucy": lambda: _with(_masked(*_cells()), restorer="richardson-lucy"),
    "richardson-lucy on a stack": lambda: _with(_stack(), restorer="richardson-lucy"),
    "total variation on a stack": lambda: _with(_stack(), restorer="total-variation"),
    "local-wiener on a stack": lambda: _with(_stack(), restorer="local-wiener"),
}


@cache
def _case(name):
    observed, truth, options = CASES[name]()
    return observed, truth, options, bd.deconvolve(observed, **options, device="cpu").image


@pytest.fixture(params=CASES)
def case(request):
    """A recording, its truth, the arguments that restore it, and the CPU's result."""
    return _case(request.param)


@pytest.fixture
def stack():
    return _case("stack")
