import numpy as np
import pytest
import scenes
from scipy import ndimage
from skimage import data

import napari_blinddeconv as bd
from napari_blinddeconv import evaluation as ev
from napari_blinddeconv.evaluation.mixture import Mixture


def test_image_errors_ignore_a_shift_but_not_a_difference(truth):
    moved = np.roll(truth, (3, -7), (0, 1))
    assert ev.aligned_ssd(moved, truth) == 0
    assert ev.aligned_ssd(moved + 0.01, truth) == pytest.approx(120**2 * 1e-4)
    assert ev.aligned_psnr(255 * (moved + 0.01), 255 * truth, peak=255) == pytest.approx(40)
    smooth = ndimage.gaussian_filter(truth, 2)
    half = ndimage.shift(smooth, (0.5, 0), mode="nearest")
    assert ev.aligned_ssd(half, smooth) < 0.05 * np.square(half - smooth)[15:-15, 15:-15].sum()


def test_psf_errors_ignore_shift_size_and_scale_but_not_a_mirror(psf):
    same = 3 * np.pad(psf, ((5, 0), (0, 2)))
    assert (ev.psf_error(same, psf), ev.psf_similarity(same, psf)) == pytest.approx((0, 1), abs=1e-9)
    assert ev.psf_error(np.ones((1, 2)), np.ones((1, 1))) == pytest.approx(0.5)
    assert ev.psf_similarity(np.flip(psf), psf) < 0.8


def test_error_ratios_are_one_for_the_truth_and_large_for_no_blur(observed, truth, psf):
    def inverse(blurred, kernel):
        return bd.deconvolve(blurred, kernel, restorer="inverse").image

    assert ev.error_ratio(observed, truth, psf, psf) == 1
    assert ev.error_ratio(observed, truth, np.ones((1, 1)), psf) > 3
    assert ev.relative_error_ratio(inverse(observed, psf), observed, truth, psf, inverse) == 1
    expected = ev.aligned_ssd(observed, truth) / ev.aligned_ssd(ev.reference_restoration(observed, psf), truth)
    assert ev.absolute_error_ratio(observed, observed, truth, psf) == pytest.approx(expected)


def test_the_cumulative_histogram_and_its_plot(tmp_path):
    ratios = [1.1, 1.9, 2.5, np.inf]
    assert ev.cumulative_histogram(ratios, [2, 3]).tolist() == [0.5, 0.75]
    figure = ev.plot_cumulative_histogram({"first": ratios, "second": [1.0]})
    assert [(line.get_label(), line.get_ydata()[-1]) for line in figure.axes[0].lines] == [
        ("first", 75),
        ("second", 100),
    ]
    figure.savefig(tmp_path / "ratios.png")


def test_calibration_recovers_the_psf_whatever_the_gain_offset_and_holes(observed, truth, psf):
    broken, patch = scenes.corrupted(900 * observed + 40)
    mask = np.zeros(broken.shape, bool)
    mask[patch] = True
    truth[120, 20] = broken[10, 130] = np.nan
    found = ev.calibrate_psf(truth, broken, 11, exclude=mask)
    assert np.abs(found - psf).max() < 0.03 * psf.max()


def test_calibration_works_on_volumes():
    psf = np.random.default_rng(0).random((3, 5, 5)) ** 4
    observed, truth = scenes.blurred(scenes.boxes(), psf / psf.sum())
    assert ev.psf_similarity(ev.calibrate_psf(truth, observed, (3, 5, 5)), psf) > 0.99


def test_tiles_show_where_the_blur_differs(observed, truth, psf):
    assert ev.calibrate_tiles(truth, observed, 11).similarity.min() > 0.98
    other = psf[::-1].T
    observed[75:, 75:] = scenes.blurred(scenes.photo(), other)[0][75:, 75:]
    observed[:75, :75] = np.nan
    tiles = ev.calibrate_tiles(truth, observed, 11)
    assert ev.psf_similarity(tiles.psfs[1, 1], other) > 0.98
    assert ev.psf_similarity(tiles.psfs[0, 1], psf) > 0.98
    assert np.isnan(tiles.similarity[0, 0])
    assert np.nanmin(tiles.similarity) < 0.9


@pytest.fixture(scope="module")
def widths():
    return ev.score_box_widths(data.coins() / 255, count=200)


def test_marginalising_finds_the_box_where_joint_map_finds_no_blur(widths):
    best = widths.best
    assert best["joint-map"] == 1
    assert {best[name] for name in ("exact", "gaussian", "laplace", "variational", "zero-sheet")} == {5}
    assert best["independent"] in (4, 5, 6)
    plain, reweighted = (widths.scores[name].mean(0) for name in ("joint-map", "reweighted-map"))
    assert reweighted[4] - reweighted[0] < plain[4] - plain[0]


def test_the_uncertainty_shrinks_with_more_samples(widths):
    one, five, fifty = (widths.posterior(samples)[:, 4].mean() for samples in (1, 5, 50))
    assert one < five < fifty
    assert fifty > 0.95


def test_the_exact_marginal_is_the_integral_and_the_variational_one_bounds_it():
    mixture, model = Mixture(np.array([0.7, 0.3]), np.array([0.05, 1.0])), np.array([[1.0, 0.5], [0.2, 1.0]])
    observed, axis = np.array([[0.3, -1.0], [0.1, 0.0]]), np.linspace(-6, 6, 601)
    density = (mixture.shares * np.exp(-(axis[:, None] ** 2) / (2 * mixture.variances)) / mixture.variances**0.5).sum(1)
    predicted = np.stack(np.meshgrid(axis, axis), -1) @ model.T
    integral = np.array([(np.exp(-((predicted - y) ** 2).sum(-1) / 0.18) @ density) @ density for y in observed])
    exact = mixture.exact(model, observed, 0.3)
    assert np.diff(exact) == pytest.approx(np.diff(-np.log(integral)), abs=1e-6)
    assert (mixture.variational(model, observed, 0.3) + 2 * np.log(0.3) >= exact).all()


def test_a_sparse_prior_prefers_blur_ever_more_in_larger_windows():
    shares = ev.sharp_window_share(data.camera() / 255)
    assert 0.1 > shares[0] > shares[1] > shares[2]
    step = (np.indices((60, 60)).sum(0) > 59).astype(float)
    assert ev.sharp_window_share(step, [59]).tolist() == [1]


def test_low_weights_favour_the_true_width_and_high_ones_no_blur():
    blurred, _ = scenes.blurred(scenes.photo(), np.ones((1, 13)) / 13)
    tried = np.array([1, 5, 9, 13, 17])
    assert tried[ev.joint_map_scores(blurred, tried, [10, 3000]).argmin(1)].tolist() == [13, 1]


def test_the_oracle_converges_to_its_stable_fixed_points():
    zero, unstable, stable = ev.oracle_fixed_points(0.01)
    assert (unstable, stable) == pytest.approx((0.01, 0.99), abs=2e-4)
    settled = ev.oracle_residual([0.9 * unstable, 1.1 * unstable, 0.5j, 1], 0.01, 40)
    assert settled == pytest.approx([zero, stable, stable, stable])
    assert ev.oracle_fixed_points(0.3) == (0,)
    assert ev.oracle_residual([1.0], 0.3, 100) == pytest.approx([0])


@pytest.mark.parametrize(("noise", "helps"), [(0.001, True), (0.03, False)])
def test_the_oracle_predicts_the_error_and_the_boost(psf, noise, helps):
    errors = ev.oracle_errors(scenes.photo(), psf, noise=noise)
    assert errors.measured == pytest.approx(errors.predicted, rel=0.05)
    assert errors.measured_boost[0] == pytest.approx(errors.predicted_boost[0], rel=0.1)
    assert (errors.measured_boost[0] > 0) == helps


FLAT = np.ones((50, 50))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ev.aligned_ssd(FLAT, FLAT[1:]), "Crop them"),
        (lambda: ev.aligned_ssd(FLAT[:20], FLAT[:20]), "border=15"),
        (lambda: ev.aligned_ssd(FLAT * np.nan, FLAT), "NaN"),
        (lambda: ev.psf_error(0 * FLAT, FLAT), "no light"),
        (lambda: ev.reference_restoration(np.ones((50, 50, 3)), FLAT), "one grey channel"),
        (lambda: ev.calibrate_psf(FLAT, FLAT, 5), "no structure"),
        (lambda: ev.calibrate_psf(FLAT, FLAT, (5, 5, 5)), "psf_size has 3 values"),
        (lambda: ev.calibrate_psf(FLAT, FLAT, 5, exclude=FLAT[1:]), "exclude mask"),
        (lambda: ev.score_box_widths(FLAT), "flat"),
        (lambda: ev.score_box_widths(FLAT, width=12), "narrower"),
        (lambda: ev.sharp_window_share(FLAT, [60]), "does not fit"),
        (lambda: ev.oracle_fixed_points(0), "above 0"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(bd.InputError, match=message):
        call()
