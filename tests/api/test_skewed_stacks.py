"""A stage-scanned light sheet's stack, restored as it was recorded."""

from functools import cache

import numpy as np
import pytest
import scenes

import napari_blinddeconv as bd
import recordings as rec
from napari_blinddeconv.io.geometry import world_matrix

SPACING = 0.25, 0.1, 0.1
PSF = bd.optical_psf((13, 25, 25), SPACING, {"na": 1.1, "wavelength_nm": 520, "kind": "light-sheet", "sheet_um": 1.2})


@cache
def scanned(step=3):
    light, truth = (
        np.array([plane[:, step * z : step * z + 96] for z, plane in enumerate(each)])
        for each in rec.specimen((24, 80, 170), PSF)
    )
    return rec.exposed(light), truth


def gain(image, step=3):
    observed, truth = scanned(step)
    return 20 * np.log10(scenes.smooth_error(observed, truth) / scenes.smooth_error(image, truth))


def test_the_skew_is_found_and_the_psf_has_it():
    result = bd.deconvolve(scanned()[0], spacing=SPACING)
    assert result.details[0]["skew_px"] == pytest.approx([0, -3], abs=0.1)
    assert rec.warns(result, "The stack is skewed")
    assert gain(result.image) > max(gain(bd.deconvolve(scanned()[0], spacing=SPACING, skew=None).image) + 1, 3)


def test_an_upright_stack_has_none():
    assert "skew_px" not in bd.deconvolve(scanned(0)[0], spacing=SPACING).details[0]


def test_a_saved_result_has_its_true_geometry_and_tells_the_next_run(tmp_path):
    bd.write(tmp_path / "out.ome.tif", bd.deconvolve(scanned()[0], spacing=SPACING, skew=-3))
    (saved,) = bd.read(tmp_path / "out.ome.tif")
    assert world_matrix(saved, "ZYX", saved.metadata) @ [4, 10, 8, 1] == pytest.approx([1, 1, 2, 1])
    again = bd.estimate_psf(bd.Stack(scanned()[0], "ZYX", SPACING, metadata={"placement": saved.metadata["placement"]}))
    assert again.details[0]["skew_px"] == pytest.approx([0, -3])
    assert not rec.warns(again, "skewed")


def test_a_flat_image_has_no_skew():
    with pytest.raises(bd.InputError, match="skew is for single z-stacks"):
        bd.deconvolve(scanned()[0][0], skew=2)
