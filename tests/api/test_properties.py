"""What holds for every shape, data type, order of axes, mask and chunking."""

import dask.array as da
import numpy as np
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import napari_blinddeconv as bd
from napari_blinddeconv.solver.estimators import ESTIMATORS
from napari_blinddeconv.solver.restorers import RESTORERS

TYPES = "u1", "u2", ">u2", "i2", ">i4", "i8", "f2", "f4", ">f4", "f8"
restorers = st.sampled_from(list(RESTORERS))
seeds = st.integers(0, 999).map(np.random.default_rng)


@st.composite
def stacks(draw, least=1):
    """Whole numbers up to 120 with the axes in their usual order, those axes, and a PSF."""
    lengths = {axis: draw(st.integers(1, 3)) for axis in "TCZ" if draw(st.booleans())}
    lengths |= {axis: draw(st.integers(least, 40)) for axis in "YX"}
    rng, spatial = draw(seeds), 2 + ("Z" in lengths)
    smooth = ndimage.gaussian_filter(rng.random(list(lengths.values())), 1, axes=(-2, -1))
    psf = 0.05 + rng.random([draw(st.integers(1, 6)) for _ in range(spatial)])
    return np.rint(120 * smooth), "".join(lengths), psf


@given(stack=stacks(), method=st.sampled_from(list(ESTIMATORS)), restorer=restorers)
def test_any_shape_comes_back_finite_with_a_proper_psf(stack, method, restorer):
    image, axes, _ = stack
    result = bd.deconvolve(image, axes=axes, method=method, restorer=restorer, psf_size=5, effort="quick")
    spatial = tuple(range(-2 - ("Z" in axes), 0))
    assert (result.image.shape, result.image.dtype, np.isfinite(result.image).all()) == (image.shape, "f4", True)
    assert (result.psf.min() >= 0, all(result.psf.shape[axis] % 2 for axis in spatial)) == (True, True)
    np.testing.assert_allclose(result.psf.sum(spatial), 1, atol=1e-5)


@given(stack=stacks(), restorer=restorers, dtype=st.sampled_from(TYPES), data=st.data())
def test_the_type_and_the_order_of_the_axes_change_nothing(stack, restorer, dtype, data):
    image, axes, psf = stack
    order = data.draw(st.permutations(range(image.ndim)))
    # The PSF's axes are the image's spatial ones, in the order ZYX.
    moved = bd.deconvolve(
        image.astype(dtype).transpose(order), psf, axes="".join(axes[i] for i in order), restorer=restorer
    )
    expected = bd.deconvolve(image, psf, axes=axes, restorer=restorer).image
    np.testing.assert_array_equal(moved.image, expected.transpose(order))


@given(
    stack=stacks(least=12), restorer=restorers, rng=seeds, share=st.floats(0.001, 0.3), whole=st.booleans(),
    rubbish=st.sampled_from([np.nan, np.inf, -1e30, 255]), blind=st.booleans(),
)  # fmt: skip
def test_what_lies_under_a_mask_has_no_say(stack, restorer, rng, share, whole, rubbish, blind):
    image, axes, psf = stack
    mask = rng.random(image.shape if whole else image.shape[-2:]) < share
    options = {"axes": axes, "exclude": mask, "restorer": restorer, "psf_size": 5, "effort": "quick"}
    clean, broken = (
        bd.deconvolve(i, None if blind else psf, **options) for i in (image, np.where(mask, rubbish, image))
    )
    np.testing.assert_array_equal(broken.psf, clean.psf)
    np.testing.assert_array_equal(np.where(mask, 0, broken.image), np.where(mask, 0, clean.image))


@settings(max_examples=15)
@given(stack=stacks(least=12), restorer=restorers, wrap=st.sampled_from([da.from_array, zarr.array]), data=st.data())
def test_the_chunks_of_the_image_and_of_its_mask_change_nothing(stack, restorer, wrap, data):
    image, axes, psf = stack
    mask, chunkings = image == 60, st.tuples(*(st.integers(-(-n // 3), n) for n in image.shape))
    lazy, lazy_mask = (wrap(array, chunks=data.draw(chunkings)) for array in (image, mask))
    np.testing.assert_array_equal(
        bd.deconvolve(lazy, psf, axes=axes, exclude=lazy_mask, restorer=restorer).image,
        bd.deconvolve(image, psf, axes=axes, exclude=mask, restorer=restorer).image,
    )
