"""The fits to a stack see its mask."""

from dataclasses import replace

import numpy as np
import pytest
import scenes
from scipy import ndimage

import napari_blinddeconv as bd
from napari_blinddeconv.solver.instruments.stack_psf import fitted_stack, one_microscope
from napari_blinddeconv.solver.model.methods import BlindProblem
from napari_blinddeconv.solver.model.observation import Observation

WATER, SPACING = bd.Optics(na=1.1, wavelength_nm=520, kind="light-sheet"), (0.3, 0.12, 0.12)


@pytest.fixture(scope="module")
def stack():
    heights = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(44, 150, 150)), (1, 1.5, 1.5))
    psf = bd.optical_psf((15, 25, 25), SPACING, replace(WATER, sheet_um=1.2))
    values = scenes.counted(20 + 3000 * (heights > 1.8 * heights.std()), psf)[0].astype(np.float32)
    return Observation(values, np.ones(values.shape, bool), np.zeros(values.shape, bool), SPACING).standardised()[0]


def fitted_to(view):
    ((found, _),) = one_microscope([fitted_stack(BlindProblem(view, 0.1, 1.0, optics=WATER, calibrated=True))])
    return found.optics.sheet_um, found.aberrations.coefficients


@pytest.mark.parametrize(
    "hidden", [np.s_[:, 30:100, 20:70], np.s_[8:20, 30:100, 20:90], np.s_[20:]], ids=["columns", "box", "planes"]
)
def test_what_lies_under_the_mask_does_not_count(stack, hidden):
    """There it is smeared along Z, and lopsided along X."""
    values, seen = stack.values.copy(), stack.seen.copy()
    smeared = ndimage.gaussian_filter(values, (5, 0, 0))
    values[hidden], seen[hidden] = 20 * (smeared + 0.6 * np.roll(smeared, 3, 2))[hidden], False
    (sheet, aberrations), (misled, _) = fitted_to(replace(stack, seen=seen)), fitted_to(replace(stack, values=values))
    masked, masked_aberrations = fitted_to(replace(stack, values=values, seen=seen))
    assert masked == pytest.approx(sheet, rel=0.03)
    assert misled != pytest.approx(sheet, rel=0.1)
    np.testing.assert_allclose(masked_aberrations, aberrations, atol=0.02)
