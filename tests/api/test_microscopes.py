"""Each kind of microscope's PSF, against what its paper says."""

import numpy as np
import pytest
from scipy import ndimage, special

import napari_blinddeconv as bd
import recordings as rec
from napari_blinddeconv.io import facts
from napari_blinddeconv.solver.model import psf as psfs

SPACING = 0.05, 0.02, 0.02


def widths(optics, shape=(61, 61, 61)):
    return np.multiply(psfs.fwhm(bd.optical_psf(shape, SPACING, optics)), SPACING)


def test_two_photons_have_the_widths_of_zipfel_williams_and_webb():
    na, index, laser = 1.0, 1.333, 0.92
    lateral = 0.325 * laser / (2**0.5 * na**0.91)
    axial = 0.532 * laser / 2**0.5 / (index - (index**2 - na**2) ** 0.5)
    found = widths({"na": na, "wavelength_nm": 520, "excitation_nm": 920, "kind": "two-photon"})
    assert found == pytest.approx(2 * np.log(2) ** 0.5 * np.array([axial, lateral, lateral]), rel=0.08)


@pytest.mark.parametrize(("na", "index"), [(0.8, 1.0), (1.2, 1.333), (1.4, 1.518)])
def test_a_wide_aperture_has_the_focus_of_richards_and_wolf(na, index):
    angles = np.linspace(0, np.arcsin(na / index), 500)
    sine, cosine, radii = np.sin(angles), np.cos(angles), np.arange(-30, 31) * SPACING[-1]
    along = 2 * np.pi * index / 0.52 * radii[:, None] * sine
    weights = sine * (1 + cosine), sine**2, sine * (1 - cosine)
    first, second, third = (special.jv(order, along) @ (np.sqrt(cosine) * each) for order, each in enumerate(weights))
    theirs = first**2 + 2 * second**2 + third**2
    ours = bd.optical_psf((61, 61), SPACING[-1], {"na": na, "wavelength_nm": 520, "immersion_index": index})[30]
    np.testing.assert_allclose(ours / ours.max(), theirs / theirs.max(), atol=0.03)
    assert psfs.fwhm(ours)[0] * SPACING[-1] > 1.07 * 0.514 * 0.52 / na  # which is the scalar width


def test_a_confocal_pinhole_sections_as_wilson_says():
    """Wilson (2011), Journal of Microscopy 244, 113: the width of the response to a thin sheet."""
    na, index, spacing = 0.55, 1.333, (0.15, 0.08, 0.08)
    for size in (0.2, 1.0):
        optics = {"na": na, "wavelength_nm": 520, "immersion_index": index, "kind": "confocal", "pinhole_au": size}
        sheet = bd.optical_psf((81, 101, 101), spacing, optics).sum((1, 2))
        theirs = 0.67 * 0.52 / (index - (index**2 - na**2) ** 0.5) * (1 + 1.47 * size**3) ** (1 / 3)
        assert psfs.fwhm(sheet)[0] * spacing[0] == pytest.approx(theirs, rel=0.08)


def test_sted_reaches_its_stated_width_and_keeps_a_confocals_depth():
    optics = {"na": 1.4, "wavelength_nm": 650}
    sted, confocal = widths(optics | {"kind": "sted", "sted_nm": 80}), widths(optics | {"kind": "confocal"})
    assert sted == pytest.approx([confocal[0], 0.08, 0.08], rel=0.06)
    with pytest.raises(bd.InputError, match="sted_nm"):
        widths(optics | {"kind": "sted"})


def test_a_spinning_disk_sections_down_to_the_crosstalk_of_its_pinholes():
    optics, shape, spacing = {"na": 1.2, "wavelength_nm": 520}, (41, 161, 161), (0.2, 0.1, 0.1)
    disk, confocal = (
        bd.optical_psf(shape, spacing, optics | {"kind": kind}).sum((1, 2)) for kind in ("spinning-disk", "confocal")
    )
    open_share = np.pi / (2 * 3**0.5) / 5**2
    assert disk[0] / disk.max() == pytest.approx(open_share / 0.8, rel=0.35)
    assert confocal[0] / confocal.max() < disk[0] / disk.max() / 3


def test_a_deep_psf_does_not_depend_on_how_wide_it_is_asked_for():
    optics = {"na": 1.0, "wavelength_nm": 520, "immersion_index": 1.333, "sample_index": 1.38, "depth_um": 500}
    narrow, wide = (
        bd.optical_psf((31, side, side), (0.4, 0.08, 0.08), optics)[:, side // 2, side // 2] for side in (21, 201)
    )
    np.testing.assert_allclose(narrow / narrow.max(), wide / wide.max(), atol=0.05)


@pytest.mark.parametrize("kind", ["sted", "processed"])
def test_a_stack_that_is_sharper_than_its_lens_does_not_get_the_psf_of_that(kind):
    rng, truth = np.random.default_rng(0), np.zeros((20, 64, 64))
    truth[*(rng.integers(2, n - 2, 200) for n in truth.shape)] = rng.uniform(1e3, 4e3, 200)
    truth = ndimage.gaussian_filter(truth, 0.6) + 5
    image, optics = rng.poisson(ndimage.gaussian_filter(truth, 1.3)), {"na": 1.4, "wavelength_nm": 650, "kind": kind}
    result = bd.deconvolve(image, spacing=(0.06, 0.03, 0.03), optics=optics)
    assert np.std(result.image - truth) < np.std(image - truth)
    assert rec.warns(result, "already sharpened") == (kind == "processed")


@pytest.mark.parametrize(
    ("mode", "kind"),
    [
        ("LaserScanningConfocalMicroscopy", "confocal"),
        ("SpinningDiskConfocal", "spinning-disk"),
        (["fluorescence", "spinningDiskConfocal"], "spinning-disk"),
        ("MultiPhotonMicroscopy", "two-photon"),
        ("STED", "sted"),
        ("StructuredIllumination", "processed"),
        ("SPIM", "light-sheet"),
        ("WideField", None),
        ("FluorescenceLifetime", None),
    ],
)
def test_acquisition_modes_name_their_kind(mode, kind):
    assert facts.kind_of(mode) == kind
