"""A stage-scanned light sheet's stack, restored as it was recorded."""

from functools import cache

import dask.array as da
import numpy as np
import pytest
import scenes
import vendors
from scipy import ndimage

import napari_blinddeconv as bd
import recordings as rec
from napari_blinddeconv.cli.main import main
from napari_blinddeconv.io.geometry import world_matrix
from napari_blinddeconv.solver.measures.skew import skewed
from napari_blinddeconv.solver.model.psf import fwhm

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
    assert gain(result.image) > max(gain(bd.deconvolve(scanned()[0], spacing=SPACING, skew=None).image) + 3, 5)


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


def test_a_given_psf_that_leans_is_solved_upright():
    assert gain(bd.deconvolve(scanned()[0], skewed(PSF, np.array([0, -3])), spacing=SPACING).image) > 8


def test_a_stack_that_was_deskewed_before_is_taken_for_a_light_sheets():
    planes = [np.pad(plane, [(0, 0), (3 * z, 69 - 3 * z)]) for z, plane in enumerate(scanned()[0])]
    assert bd.estimate_psf(np.stack(planes), spacing=SPACING).details[0]["kind"] == "light-sheet"


@pytest.mark.parametrize("skew", [-3, 1.4])
@pytest.mark.parametrize("is_lazy", [False, True])
def test_deskewing_sets_a_line_upright_and_keeps_its_light_and_its_place(skew, is_lazy):
    z, y, x = np.indices((10, 20, 60))
    line = np.exp(-((y - 8) ** 2 + (x - 35 - skew * z) ** 2) / 8).astype(np.float32)
    image = da.from_array(line) if is_lazy else line
    result = bd.deconvolve(image, np.ones((1, 1, 1)), spacing=SPACING, skew=skew, exclude=(y == 19) & (x == 0))
    upright = bd.deskew(result)
    values = np.asarray(upright.image)
    assert np.ptp([ndimage.center_of_mass(plane) for plane in values], axis=0).max() < 0.03
    assert values.sum() == pytest.approx(line.sum(), rel=1e-3)
    assert np.asarray(upright.mask).sum() == 10
    stack = bd.Stack(values, "ZYX", upright.spacing, metadata=upright.metadata)
    place = world_matrix(stack, "ZYX", stack.metadata) @ [*ndimage.center_of_mass(values), 1]
    assert place[1:3] == pytest.approx([0.8, 3.5], abs=0.005)
    with pytest.raises(bd.InputError, match="no skew"):
        bd.deskew(upright)


def test_a_lattice_lightsheets_file_states_its_skew(tmp_path):
    (tmp_path / "raw.czi").write_bytes(vendors.czi(np.ones((5, 8, 8)), (0.4, 0.145, 0.145), shear="Skew60"))
    (stack,) = bd.read(tmp_path / "raw.czi")
    assert stack.spacing == pytest.approx((0.2, 0.145, 0.145))
    assert world_matrix(stack, "ZYX", stack.metadata) @ [1, 0, 0, 1] == pytest.approx([0.2, 0.4 * 0.75**0.5, 0, 1])


def test_a_batch_shares_a_psf_only_among_stacks_of_one_skew_and_saves_them_upright(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, step in (("a", 0), ("b", 3), ("c", 3)):
        bd.write(f"{name}.tif", bd.Stack(scanned(step)[0], "ZYX", SPACING))
    assert main(["a.tif", "b.tif", "c.tif", "-o", "out", "--batch", "shared", "--deskew", "--picture"]) == 0
    assert capsys.readouterr().err.count("another skew") == 1
    a, b, c = (np.asarray(bd.read(f"out/{name}_deconvolved_psf.tif")[0].data) for name in "abc")
    assert np.array_equal(b, c)
    assert fwhm(b)[2] > 2 * fwhm(a)[2]
    assert [bd.read(f"out/{name}_deconvolved.tif")[0].data.shape[2] > 160 for name in "ab"] == [False, True]
