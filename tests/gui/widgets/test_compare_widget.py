"""The Compare widget's real controls, in a real napari window."""

import itertools
import re

import numpy as np
import pytest

import napari_blinddeconv as bd
from napari_blinddeconv.evaluation import aligned_psnr, error_ratio


def test_methods_are_scored_side_by_side_and_one_is_adopted(viewer, opened, press, observed, truth, psf):
    source, deconvolver = viewer.add_image(observed, name="a", scale=(2, 2)), opened("Deconvolve")
    deconvolver.settings.controls["psf_size"].value = 13
    panel = opened("Compare")
    panel.reference.value = viewer.add_image(truth[1:])
    for name, tick in panel.methods.items():
        tick.value = name in ("auto", "naive-map")
    assert "same pixels" in press(panel, panel.compare)
    panel.reference.value = viewer.add_image(truth)
    viewer.fit_to_view()
    press(panel, panel.compare)

    result = bd.deconvolve(observed, psf_size=13)
    np.testing.assert_array_equal(viewer.layers["a auto"].data, result.image)
    np.testing.assert_array_equal(viewer.layers["a auto PSF"].data, result.psf)
    boxes = [viewer.layers[f"a{name}"].extent.world for name in ("", " input", " auto", " auto PSF", " naive-map")]
    assert all(((a[1] < b[0]) | (b[1] < a[0])).any() for a, b in itertools.combinations(boxes, 2))
    good, bad = (
        {k: float(v) for k, v in re.findall(r"(\w+) ([\d.]+)", label.text())} for label in panel.scores.values()
    )
    assert good["confidence"] == pytest.approx(result.confidence, abs=0.01)
    assert good["PSNR"] == pytest.approx(aligned_psnr(result.image, truth, peak=np.ptp(truth)), abs=0.06)
    assert 0.5 < good["residual"] < 3
    assert good["ratio"] == pytest.approx(error_ratio(observed, truth, result.psf, psf), rel=0.15)
    assert bad["ratio"] > good["ratio"]

    press(panel, panel.adopt["naive-map"])
    assert (deconvolver.arguments()["method"], deconvolver.image.value) == ("naive-map", source)
    press(panel, panel.clear)
    assert len(viewer.layers) == 3


def test_before_and_after_are_flipped_and_swiped_on_the_screen(viewer, opened, press, psf):
    source = viewer.add_image(np.full((40, 60), 0.2), name="a", contrast_limits=(0, 1), translate=(5, 9))
    panel = opened("Compare")
    assert "no result yet" in press(panel, panel.before_after.flip)
    viewer.add_layer(bd.deconvolve_layer(source, psf)[0]).data = np.full((40, 60), 0.8)
    viewer.fit_to_view()

    def on_screen():
        picture = viewer.screenshot(flash=False)
        return [round(picture[len(picture) // 2, picture.shape[1] * at // 10, 0] / 255, 1) for at in (3, 7)]

    assert on_screen() == [0.8, 0.8]
    press(panel, panel.before_after.flip)
    assert on_screen() == [0.2, 0.2]
    for position, seen in {50: [0.2, 0.8], 90: [0.2, 0.2], 0: [0.8, 0.8]}.items():
        panel.before_after.swipe.value = position
        assert on_screen() == seen
    assert len(viewer.layers) == 2
