"""Making a case of a sharp scene, a blur and a camera."""

import numpy as np
from scipy import ndimage

import simulate
from blur import Blur
from cameras import CAMERAS
from cases import SceneCase
from simulate import Array, Random


def recorded(
    name: str,
    scene: Array,
    blur: Blur,
    camera: str,
    rng: Random,
    *,
    view: tuple[slice, ...] | None = None,
    peak: float | None = None,
) -> SceneCase:
    """The recording peaks at `peak` photons, by default 100 to 5000.

    It shows `view`, by default the part whose light comes from within the scene.
    """
    if view is None:
        view = simulate.field_of_view(scene, blur.central_psf)
    if peak is None:
        peak = np.exp(rng.uniform(np.log(100), np.log(5000)))
    scene = simulate.exposed(scene, 1)
    light = blur.apply(scene)[view]
    exposure = peak / np.percentile(light, 99.9)
    frame = CAMERAS[camera](exposure * light, rng)
    truth = frame.offset + frame.gain * exposure * scene[view]
    return SceneCase(name, frame.values, truth, blur.central_psf, valid=clear_of(frame.saturated()))


def clear_of(saturated: Array) -> Array:
    """The pixels that are more than two away from any that is `saturated`."""
    return ~ndimage.maximum_filter(saturated, 5)
