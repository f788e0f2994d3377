"""Channels that are passed through."""

from functools import cache

import numpy as np
import pytest

import napari_blinddeconv as bd
import recordings as rec
from napari_blinddeconv.cli.main import main

PSF = bd.gaussian_psf((9, 11, 11), 3.5)


@cache
def stack(names=("GFP", "ChS1-T1 T-PMT"), axes="CZYX"):
    data = np.stack([rec.exposed(rec.specimen((12, 48, 48), PSF, seed=seed)[0], seed) for seed in (0, 1)])
    return bd.Stack(data, axes, metadata={"channel_names": list(names)})


def passed(given, **options):
    result = bd.deconvolve(given, effort="quick", **options)
    return [channel for channel in (0, 1) if np.array_equal(result.image[channel], given.data[channel])], result


@pytest.mark.parametrize("psf", [None, PSF], ids=["blind", "given"])
def test_transmitted_light_in_a_stack_is_passed_through(psf):
    channels, result = passed(stack(), psf=psf)
    assert channels == [1]
    assert rec.warns(result, "channel 1 (ChS1-T1 T-PMT) is of transmitted light")
    assert not rec.warns(result, "No blur")


@pytest.mark.parametrize(("untouched", "expected"), [(None, []), (0, [0]), ([0, 1], [0, 1]), ("0, 1", [0, 1])])
def test_the_channels_can_be_chosen(untouched, expected):
    channels, result = passed(stack(), psf=PSF, untouched=untouched)
    assert channels == expected
    assert np.array_equal(bd.replay(result.recipe, stack(), psf=PSF).image, result.image)


def test_other_names_and_flat_images_are_restored():
    for names in (("transferrin", "BFP"), ("trans-Golgi", "GFP"), ("td Tomato", "GFP"), ("BF test 0", "BF test 1")):
        assert passed(stack(names), psf=PSF)[0] == []
    assert passed(stack(axes="CTYX"), psf=PSF[4])[0] == []


def test_a_channel_that_is_not_there_is_refused():
    with pytest.raises(bd.InputError, match="channels from 0 to 1"):
        bd.deconvolve(stack(), untouched=2)


def test_a_batch_passes_them_through(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a", "b"):
        bd.write(f"{name}.tif", stack())
    assert main(["a.tif", "b.tif", "-o", "out", "--batch", "shared", "--effort", "quick", "--untouched", "0"]) == 0
    saved = np.asarray(bd.read("out/b_deconvolved.tif")[0].data)
    assert [np.array_equal(*pair) for pair in zip(saved, stack().data, strict=True)] == [True, False]


def test_a_warning_names_its_channel():
    cells = rec.exposed(rec.specimen((64, 64), rec.gaussian(3.5))[0])
    stack = bd.Stack(np.stack([cells, np.zeros_like(cells)]), "CYX", metadata={"channel_names": ["GFP", "Cy5"]})
    assert rec.warns(bd.deconvolve(stack), "in channel 1 (Cy5)")
