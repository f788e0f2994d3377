"""A slide of beads: which are used, their table, and the shift between the channels."""

import csv

import numpy as np
import pytest
from scipy import ndimage

import napari_blinddeconv as bd
import recordings as rec
from napari_blinddeconv.cli.main import main
from napari_blinddeconv.solver.model import psf as psfs

SPACING = 0.2, 0.08, 0.08
SHIFT = 0.8, 2.3, -0.6


def centre(image):
    return np.array(ndimage.center_of_mass((image - 0.2 * image.max()).clip(0)))


def test_every_lone_bead_of_a_wide_slide_is_used():
    places = [(15, y, x) for y, x in zip([20, 30, 150, 270, 280, 140], [25, 270, 150, 30, 275, 20], strict=True)]
    found = bd.estimate_psf(rec.bead_slide((30, 300, 300), places), spacing=SPACING, bead_um=0.1)
    assert found.details[0]["sources"] == 6
    assert psfs.similarity(found.psf, rec.gaussian((5, 3.5, 3.5), 3)) > 0.99


def test_a_slide_that_is_too_large_to_measure_whole_gives_each_bead_once():
    places = [(12, y, x) for y in (30, 255.6, 480) for x in (25, 256, 300, 490)]
    found = bd.estimate_psf(rec.bead_slide((24, 520, 520), places), spacing=SPACING, bead_um=0.1)
    assert found.beads["accepted"].sum() == len(found.beads) == 12
    listed = sorted((round(y), round(x)) for y, x in found.beads["y", "x"])
    assert listed == sorted((round(y), x) for _, y, x in places)


def test_the_table_says_why_a_bead_is_rejected_and_how_wide_the_others_are():
    lone = [(15, y, x) for y in (30, 70) for x in (30, 70, 110)]
    slide = rec.bead_slide(
        (30, 150, 150), [*lone, (15, 115, 30), (15, 115, 33.5), (15, 149, 75), *[(15, 115, 115)] * 9]
    )
    found = bd.estimate_psf(
        slide.clip(None, 900), spacing=SPACING, bead_um=0.05, optics={"na": 1, "wavelength_nm": 520}
    )
    rejected, accepted = found.beads[~found.beads["accepted"]], found.beads[found.beads["accepted"]]
    assert list(rejected[np.argsort(rejected["x"])]["reason"]) == ["too large", "cut off", "saturated or masked"]
    assert len(accepted) == 6
    assert np.median(accepted["fwhm_x_um"]) == pytest.approx(3.5 * 0.08, rel=0.1)
    assert np.median(accepted["fwhm_z_um"]) == pytest.approx(5 * 0.2, rel=0.1)
    assert found.details[0]["theory_fwhm_um"] == pytest.approx([1.02, 0.286, 0.286], rel=0.03)


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_shift_between_channels_is_reported_saved_and_corrected(tmp_path, monkeypatch, capsys, ndim):
    monkeypatch.chdir(tmp_path)
    axes, spacing, shift, shape = "C" + "ZYX"[-ndim:], SPACING[-ndim:], SHIFT[-ndim:], (30, 120, 120)[-ndim:]

    def in_two_colours(places):
        places = np.array(places)[:, -ndim:]
        return bd.Stack(np.stack([rec.bead_slide(shape, places + own) for own in (0, np.array(shift))]), axes, spacing)

    bd.write("slide.ome.tif", in_two_colours([(15, y, x) for y in (25, 60.3, 95) for x in (25.5, 60, 95)]))
    assert main(["slide.ome.tif", "-o", "psf.tif", "--psf-only", "--bead-um", "0.05", "--table", "beads.csv"]) == 0
    assert "from the first channel's" in capsys.readouterr().out
    assert len(list(csv.DictReader((tmp_path / "beads.csv").read_text().splitlines()))) == 18
    (saved,) = bd.read("psf.tif")
    assert saved.metadata["recipe"]["measured"]["psfs"][1]["shift_px"] == pytest.approx(shift, abs=0.1)
    specimen = in_two_colours([(14, 50, 70)])
    for psf in (saved, np.asarray(saved.data)):
        result = bd.deconvolve(specimen, psf)
        assert centre(result.image[1]) == pytest.approx(centre(result.image[0]), abs=0.15)
        assert not rec.warns(result, "off centre")


def test_channels_with_other_beads_are_not_shifted():
    slides = [rec.bead_slide((120, 120), [(y, x) for y in (25, 60, 95)]) for x in (30, 80)]
    found = bd.estimate_psf(np.stack(slides), axes="CYX", spacing=0.08, bead_um=0.05)
    assert "shift_px" not in found.details[1]


def test_a_slide_without_beads_says_so():
    found = bd.estimate_psf(rec.exposed(np.full((20, 60, 60), 50.0)), spacing=SPACING, bead_um=0.1)
    assert (found.doubtful, len(found.beads)) == (True, 0)
