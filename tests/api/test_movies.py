"""A time lapse whose frames borrow from their neighbours."""

from functools import cache

import dask.array as da
import numpy as np
import pytest
import scenes
from scipy import ndimage, signal

import napari_blinddeconv as bd
import recordings as rec

PSF = rec.gaussian(3.5)
FLASH = 4, 50, 60


@cache
def movie(shape=(110, 120), flash=0):
    """It drifts and bleaches."""
    scene, psf = rec.specimen(shape, rec.gaussian(1, len(shape)), peak=60, floor=5)[1], rec.gaussian(3.5, len(shape))
    truth = np.stack(
        [(1 - 0.04 * t) * ndimage.shift(scene, np.linspace(0.3, 0.9, len(shape)) * t, mode="reflect") for t in range(9)]
    )
    if flash:
        truth[FLASH] += flash
    padded = np.pad(truth, [(0, 0), *((n // 2,) * 2 for n in psf.shape)], "reflect")
    return rec.exposed(signal.fftconvolve(padded, psf[None], "valid")), truth, psf


def restored(frames, psf=PSF, **options):
    return bd.deconvolve(frames, psf, axes="T" + "ZYX"[-frames.ndim + 1 :], **{"frames": "movie"} | options)


@pytest.mark.parametrize("shape", [(110, 120), (16, 56, 56)])
def test_frames_come_out_cleaner_than_by_themselves(shape):
    frames, truth, psf = movie(shape)
    together, apart = (
        bd.deconvolve(frames, psf, axes="T" + "ZYX"[-len(shape) :], frames=mode).image for mode in ("movie", "shared")
    )
    assert scenes.rms(together - truth) < 0.93 * scenes.rms(apart - truth)


def test_a_flash_stays_in_its_frame():
    excess = restored(movie(flash=2500)[0]).image - restored(movie()[0]).image
    shares = excess[:, FLASH[1] - 5 : FLASH[1] + 6, FLASH[2] - 5 : FLASH[2] + 6].sum((1, 2)) / 2500
    assert shares[FLASH[0]] == pytest.approx(1, abs=0.15)
    assert np.abs(np.delete(shares, FLASH[0])).max() < 0.1


def test_each_frame_keeps_its_own_light():
    frames = movie()[0].copy()
    frames[3] *= 1.3
    frames[6, :, :60] *= 1.1
    light = restored(frames).image.reshape(9, 110, 2, 60).sum((1, 3))
    np.testing.assert_allclose(light, frames.reshape(9, 110, 2, 60).sum((1, 3)), rtol=0.02)


def test_a_cut_and_a_lost_frame_lend_nothing():
    frames, truth = (each.copy() for each in movie()[:2])
    frames[5:], truth[5:], frames[1] = frames[5:, ::-1], truth[5:, ::-1], np.nan
    together, apart = (bd.deconvolve(frames, PSF, axes="TYX", frames=mode).image for mode in ("movie", "shared"))
    assert np.isnan(together[1]).all()
    for frame in (0, 4, 5):
        assert scenes.rms(together[frame] - truth[frame]) < 1.03 * scenes.rms(apart[frame] - truth[frame])


def test_a_long_movie_reads_only_a_frames_neighbours():
    read, frames = set(), np.tile(movie()[0], (6, 1, 1))

    def noted(block, block_info):
        read.add(block_info[0]["chunk-location"][0])
        return block

    result = restored(da.from_array(frames, (1, -1, -1)).map_blocks(noted, dtype=frames.dtype, meta=frames[:0]))
    read.clear()
    np.testing.assert_allclose(result.image[13], restored(frames[9:18]).image[4], rtol=1e-3, atol=0.01)
    assert read == set(range(9, 18))


def test_a_blind_movie_has_one_psf_and_comes_out_sharper():
    frames, truth, _ = movie()
    result = restored(frames, None)
    assert result.psf.ndim == 2
    assert scenes.rms(result.image - truth) < 0.75 * scenes.rms(frames - truth)


def test_a_movie_needs_frames():
    with pytest.raises(bd.InputError, match='frames="movie" needs a T axis'):
        bd.deconvolve(movie()[0][0], frames="movie")
