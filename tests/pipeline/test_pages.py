"""Pages that a file does not name are sharpened along Z only if they go through focus."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_blinddeconv as bd
import recordings as rec

FRAME = rec.specimen((72, 72), rec.gaussian(3))[0]
TIMES = np.arange(14)[:, None, None]
PAGES = {
    "still": FRAME + 0 * TIMES,
    "bleaching": FRAME * 0.8**TIMES,
    "moving": np.array([ndimage.shift(FRAME, (0.7 * time, 0), mode="mirror") for time in range(14)]),
    "flashing": 20 + FRAME * (TIMES >= 5) * 0.8 ** (TIMES - 5.0),
}


def restored(path, pages, imagej, **options):
    tifffile.imwrite(path, rec.exposed(pages), imagej=imagej, metadata={"axes": "ZYX"} if imagej else None)
    return bd.deconvolve(bd.read(path)[0], effort="quick", **options)


@pytest.mark.parametrize("imagej", [False, True])
@pytest.mark.parametrize("kind", PAGES)
def test_a_time_lapse_is_taken_for_frames(tmp_path, kind, imagej):
    result = restored(tmp_path / "a.tif", PAGES[kind], imagej)
    assert (result.axes, result.psf.ndim) == ("TYX", 2)
    assert rec.warns(result, 'axes="ZYX"')


@pytest.mark.parametrize("imagej", [False, True])
def test_a_stack_is_taken_for_one(tmp_path, imagej):
    slab = np.pad(rec.specimen((6, 72, 72), np.ones((1, 1, 1)), floor=0)[0], [(7, 7), (0, 0), (0, 0)])
    result = restored(tmp_path / "a.tif", 20 + ndimage.gaussian_filter(slab, (2, 1.3, 1.3)), imagej)
    assert (result.axes, result.psf.ndim) == ("ZYX", 3)


@pytest.mark.parametrize("option", [{"axes": "ZYX"}, {"spacing": (0.3, 0.1, 0.1)}])
def test_the_caller_has_the_last_word(tmp_path, option):
    assert restored(tmp_path / "a.tif", PAGES["still"], False, **option).axes == "ZYX"
