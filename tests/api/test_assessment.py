"""`assess`, and its report."""

import base64
import io
import re
import shutil
import subprocess

import numpy as np
import pytest
import scenes
from PIL import Image
from scipy import ndimage

import napari_blinddeconv as bd
import recordings as rec
from napari_blinddeconv.cli.main import main

SEEING = bd.moffat_psf((21, 21), 4)
NAME = "<img src=x onerror=\"document.title='run'\">"


@pytest.fixture(scope="module")
def cells():
    return scenes.counted(scenes.cells(), SEEING)[0]


def test_a_right_psf_leaves_noise_and_a_wrong_one_fails_a_check(cells):
    found = bd.assess(cells, bd.deconvolve(cells, SEEING))
    assert found.residual.shape == cells.shape
    assert np.nanstd(found.residual) == pytest.approx(1, abs=0.15)
    assert found.figures["light_kept"] == pytest.approx(1, abs=0.02)
    assert set(found.figures["checks"].values()) == {"passed"}
    assert found.error is None
    wrong = bd.deconvolve(cells, bd.moffat_psf((41, 41), 12), restorer="wiener")
    assert "failed" in bd.assess(cells, wrong).figures["checks"].values()


def test_the_resolution_is_measured_on_edges_or_on_stars():
    squares = np.kron(np.random.default_rng(0).random((6, 6)), np.ones((30, 30)))
    counts = np.random.default_rng(0).poisson(100 + 20000 * ndimage.gaussian_filter(squares, 2))
    figures = bd.assess(counts, bd.deconvolve(counts, bd.gaussian_psf((17, 17), 4.71), spacing=0.1)).figures
    assert figures["resolution_before_um"] == pytest.approx([0.471, 0.471], rel=0.1)
    assert max(figures["resolution_after_px"]) < 3.5
    sky = rec.exposed(200 + rec.starlight(rec.scattered()))
    result = bd.deconvolve(sky)
    figures = bd.assess(sky, result).figures
    assert figures["resolution_of"] == "stars"
    assert figures["resolution_before_px"] == pytest.approx([4, 4], rel=0.1)
    assert figures["resolution_after_px"] == pytest.approx([result.resolution] * 2, rel=0.2)
    assert figures["residual_rms"] == pytest.approx(1, abs=0.25)


def test_the_error_is_the_scatter_of_independent_recordings():
    others = [scenes.counted(scenes.cells(110), SEEING, seed)[0] for seed in range(10)]
    results = [bd.deconvolve(each, SEEING) for each in others]
    error = bd.assess(others[0], results[0], 10).error
    assert scenes.rms(error) == pytest.approx(scenes.rms(np.std([r.image for r in results], 0, ddof=1)), rel=0.3)


@pytest.mark.parametrize(
    ("axes", "shape", "options"),
    [
        ("YXS", (51, 60, 4), {"gamma": 2.2}),
        ("CTYX", (2, 3, 50, 60), {}),
        ("YX", (51, 61), {"bayer": "RGGB"}),
        ("TYX", (6, 50, 60), {"frames": "fuse"}),
        ("TYX", (8, 50, 60), {"frames": "fuse", "keep": 0.5}),
    ],
)
def test_the_maps_have_the_results_shape_and_nothing_where_it_is_masked(cells, axes, shape, options):
    plane = cells[: shape[axes.index("Y")], : shape[axes.index("X")]].clip(0)
    image = np.random.default_rng(0).poisson(np.broadcast_to(plane[..., None] if "S" in axes else plane, shape))
    mask = np.zeros(plane.shape, bool)
    mask[20:24, 30:34] = True
    result = bd.deconvolve(image, SEEING, axes=axes, exclude=mask, **options)
    found = bd.assess(image, result, 2, exclude=mask)
    assert found.residual.shape == found.error.shape == result.image.shape
    residual = found.residual[..., 0] if "S" in axes else found.residual
    assert np.isnan(residual[..., mask]).all()
    assert np.isfinite(residual[..., 10, 10]).all()
    assert len(found.figures["channels"]) == 1 + ("C" in axes)
    assert found.figures["median_error"] > 0
    with pytest.raises(bd.InputError, match="Pass it again"):
        bd.assess(image, result)


def test_what_cannot_be_assessed_is_refused(cells, tmp_path):
    result = bd.deconvolve(cells, SEEING)
    for arguments, cause in [((cells[1:], result), "not from this image"), ((cells, result, 1), "from 2 on")]:
        with pytest.raises(bd.InputError, match=cause):
            bd.assess(*arguments)
    (tmp_path / "old.html").write_text("mine")
    with pytest.raises(bd.InputError, match="already exists"):
        bd.assess(cells, result).save(tmp_path / "old.html")


def test_the_command_saves_a_report(cells, tmp_path):
    bd.write(tmp_path / "in.tif", bd.Stack(cells))
    assert main([str(tmp_path / "in.tif"), "-o", str(tmp_path / "out.tif"), "--report", "--repeats", "2", "-q"]) == 0
    assert "Median standard error" in (tmp_path / "out_report.html").read_text(encoding="utf-8")


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_shows_the_report_with_its_pictures_and_with_names_as_text(cells, tmp_path):
    stack = bd.Stack(cells, "YX", name=NAME)
    bd.assess(stack, bd.deconvolve(stack, SEEING)).save(tmp_path / "report.html")

    def browse(flag):
        quiet = "--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-first-run"
        flags = "--headless", "--no-sandbox", "--disable-gpu", f"--user-data-dir={tmp_path / 'profile'}", *quiet
        command = ["chromium", *flags, "--window-size=1200,1600", flag, (tmp_path / "report.html").as_uri()]
        return subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=80).stdout

    page = browse("--dump-dom")
    assert "<h1>Deconvolution of &lt;img src=x" in page
    assert page.count("<img ") == page.count('src="data:image/png') == 4
    assert "Šroubek" in page
    browse(f"--screenshot={tmp_path / 'page.png'}")
    with Image.open(tmp_path / "page.png") as picture:
        assert (np.asarray(picture.convert("L")) < 200).mean() > 0.25  # far more than text alone darkens


def test_one_report_has_all_channels_in_colour_and_says_what_ran(tmp_path):
    channels = [rec.exposed(rec.specimen((12, 48, 64), rec.gaussian((3, 3, 3), 3), seed=seed)[0]) for seed in (0, 1)]
    stack = bd.Stack(np.stack(channels), "CZYX", (0.3, 0.1, 0.1), metadata={"channel_names": ["GFP", "<RFP>"]})
    optics = {"na": 1.2, "wavelength_nm": [520, 610], "kind": "confocal"}
    result = bd.deconvolve(stack, optics=optics, strength=[1, 2])
    bd.assess(stack, result).save(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for words in ("GFP: The optics", "&lt;RFP&gt;: The optics", "emission at 610 nm", "least squares", "strength of 2"):
        assert words in page
    assert "star" not in re.sub(r"<pre>.*</pre>|base64,[^\"]*", "", page, flags=re.DOTALL)
    first = np.asarray(Image.open(io.BytesIO(base64.b64decode(re.search(r'base64,([^"]*)', page)[1]))))
    assert first.shape[:2] == (240 + 8 + 180, 320)  # the side view is three times as high as its planes are many
    assert first[:200, :, 2].max() == 0 < min(first[:200, :, 0].max(), first[:200, :, 1].max())  # red and green
    assert np.count_nonzero((first[200:240] == 255).all(-1), axis=1).max() == pytest.approx(50, abs=2)  # 1 µm
