"""A spacing in the wrong unit is refused, and what had to be assumed is said."""

import numpy as np
import pytest

import napari_blinddeconv as bd
import recordings as rec
from napari_blinddeconv.solver import estimation

PSF = rec.gaussian(2, 3)
STACK = rec.exposed(rec.specimen((8, 32, 32), PSF)[0])


@pytest.mark.parametrize("unit", [1e3, 1e-3, 1e-6, (1e3, 1, 1), (1, 1e3, 1e3), (1e-6, 1, 1)])
def test_a_spacing_in_another_unit_is_refused_before_any_work(monkeypatch, unit):
    monkeypatch.delattr(estimation, "pose")
    with pytest.raises(bd.InputError, match=r"micrometres.*nanometres, millimetres or metres"):
        bd.deconvolve(STACK, spacing=np.multiply(rec.SPACING, unit).tolist(), optics=rec.OPTICS)


def test_a_psfs_spacing_in_another_unit_is_named():
    with pytest.raises(bd.InputError, match="micrometres"):
        bd.deconvolve(STACK, PSF, spacing=rec.SPACING, psf_spacing=(250, 90, 90))
    assert rec.warns(bd.deconvolve(STACK, PSF, spacing=rec.SPACING, psf_spacing=(25e-5, 9e-5, 9e-5)), "micrometres")


def test_a_psf_with_a_spacing_for_an_image_without_one_gets_a_warning():
    psf = bd.Stack(PSF, "ZYX", rec.SPACING)
    assert rec.warns(bd.deconvolve(STACK, psf), "the image has none")
    assert not rec.warns(bd.deconvolve(STACK, psf, spacing=rec.SPACING), "the image has none")
